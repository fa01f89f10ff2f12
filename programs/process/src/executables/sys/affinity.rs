//! Keeping a run on one core.
//!
//! Only one of a run's OS processes works at a time. Waking the next on an idle core takes many times as long as
//! switching to it on the same one. So the runtime's thread is pinned, and stations inherit that.

use std::fs::File;
use std::os::fd::AsRawFd;

/// How many runs may claim one core before a new run takes whichever it is on.
const MOST_ON_A_CORE: usize = 8;

/// The calling thread stays on one core until this is dropped.
pub struct Pin {
    before: libc::cpu_set_t,
    _claim: Option<File>,
}

impl Pin {
    /// Chooses a core that as few other runs of this executable use as possible, as those of a sweep do.
    pub fn new() -> Option<Self> {
        // SAFETY: a set consists of integers, and each call is given one whole set.
        unsafe {
            let (mut before, mut only): (libc::cpu_set_t, libc::cpu_set_t) = std::mem::zeroed();
            (libc::sched_getaffinity(0, size_of_val(&before), &mut before) == 0).then_some(())?;
            let (current, count) =
                (usize::try_from(libc::sched_getcpu()).ok()?, libc::CPU_SETSIZE as usize);
            let cores =
                (current..count).chain(0..current).filter(|&core| libc::CPU_ISSET(core, &before));
            let mut places = (0..MOST_ON_A_CORE)
                .flat_map(|level| cores.clone().map(move |it| level * count + it));
            let claim = File::open("/proc/self/exe").ok();
            let place =
                claim.as_ref().and_then(|file| places.find(|&place| try_claim(file, place)));
            libc::CPU_SET(place.unwrap_or(current) % count, &mut only);
            (libc::sched_setaffinity(0, size_of_val(&only), &only) == 0)
                .then_some(Self { before, _claim: claim })
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        // SAFETY: the call reads one set.
        unsafe { libc::sched_setaffinity(0, size_of_val(&self.before), &self.before) };
    }
}

/// A claim is a lock on one byte of the executable. A file that is open only for reading takes only shared locks, so
/// this takes one, and keeps it if nobody else has one too.
fn try_claim(file: &File, place: usize) -> bool {
    let request = |command: i32, kind: i32| {
        let mut lock = libc::flock {
            l_type: kind as i16,
            l_whence: 0,
            l_start: place as i64,
            l_len: 1,
            l_pid: 0,
        };
        // SAFETY: the call uses one `flock`.
        unsafe { libc::fcntl(file.as_raw_fd(), command, &raw mut lock) };
        i32::from(lock.l_type)
    };
    request(libc::F_OFD_SETLK, libc::F_RDLCK);
    let is_free = request(libc::F_OFD_GETLK, libc::F_WRLCK) == libc::F_UNLCK;
    if !is_free {
        request(libc::F_OFD_SETLK, libc::F_UNLCK);
    }
    is_free
}
