//! Which real descriptors a process inherits, and what they refer to.
//!
//! A descriptor that is open when the run starts is the harness's: a capture, a journal, the way to report the
//! outcome. To a process it is not open. One that is opened later is the model's, which may pass it to a process.

use std::cell::Cell;

use twinclock_kernel::RealKind;

use super::gate;

/// The harness's descriptors are looked for in this many groups of 32, which covers the usual limit.
const GROUPS: usize = 32;

thread_local! {
    /// A bit for each of the harness's descriptors. Only the runtime's thread uses this.
    static HARNESS: Cell<[u32; GROUPS]> = const { Cell::new([0; GROUPS]) };
    static HAS_LOOKED: Cell<bool> = const { Cell::new(false) };
}

/// Notes that every descriptor that is open now belongs to the harness. Only a thread's first call counts.
pub fn hide_open_descriptors() {
    if HAS_LOOKED.replace(true) {
        return;
    }
    HARNESS.set(std::array::from_fn(|group| {
        let entry = |bit| libc::pollfd {
            fd: (32 * group + bit) as i32,
            events: 0,
            revents: libc::POLLNVAL,
        };
        let mut entries: [_; 32] = std::array::from_fn(entry);
        let mut at_once = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        let arguments = [entries.as_mut_ptr() as usize, 32, &raw mut at_once as usize, 0, 0, 0];
        // SAFETY: the kernel uses that many entries, and one timeout.
        unsafe { gate::call(libc::SYS_ppoll, arguments) };
        entries
            .iter()
            .rfold(0, |bits, entry| bits << 1 | u32::from(entry.revents != libc::POLLNVAL))
    }));
}

/// Notes that the harness has opened another descriptor.
#[cfg(target_arch = "x86_64")]
pub fn hide(fd: i32) {
    let mut groups = HARNESS.get();
    groups.get_mut(fd as usize / 32).map(|group| *group |= 1 << (fd % 32)).unwrap_or_default();
    HARNESS.set(groups);
}

/// Returns whether a real descriptor is open, and is not the harness's.
pub fn is_inherited(fd: i32) -> bool {
    let group = HARNESS.get().get(fd as usize / 32).copied().unwrap_or(0);
    let ask = [fd as usize, libc::F_GETFD as usize, 0, 0, 0, 0];
    // SAFETY: the call takes only integers, and changes nothing.
    group >> (fd % 32) & 1 == 0 && unsafe { gate::call(libc::SYS_fcntl, ask) } >= 0
}

/// Returns the status of a real descriptor. It is all zeros if the descriptor is not open.
pub fn status(fd: i32) -> libc::stat {
    // SAFETY: the structure consists of integers.
    let mut status: libc::stat = unsafe { std::mem::zeroed() };
    // SAFETY: the kernel writes one `stat`.
    unsafe { gate::call(libc::SYS_fstat, [fd as usize, &raw mut status as usize, 0, 0, 0, 0]) };
    status
}

fn is_terminal(fd: i32) -> bool {
    let mut size = [0u16; 4];
    let ask = [fd as usize, libc::TIOCGWINSZ as usize, size.as_mut_ptr() as usize, 0, 0, 0];
    // SAFETY: a terminal writes one `winsize`, and any other device refuses.
    unsafe { gate::call(libc::SYS_ioctl, ask) == 0 }
}

/// Returns what a real descriptor refers to.
pub fn kind(fd: i32) -> RealKind {
    let own = status(fd);
    let is_same = |other: libc::stat| (other.st_dev, other.st_ino) == (own.st_dev, own.st_ino);
    match own.st_mode & libc::S_IFMT {
        libc::S_IFSOCK => RealKind::Socket,
        libc::S_IFIFO => RealKind::Pipe,
        libc::S_IFCHR if is_terminal(fd) => RealKind::Terminal,
        libc::S_IFREG if is_same(status(1)) || is_same(status(2)) => RealKind::Other,
        libc::S_IFREG if own.st_nlink == 0 => RealKind::Nameless,
        libc::S_IFREG | libc::S_IFDIR | libc::S_IFBLK => RealKind::Named,
        _ => RealKind::Other,
    }
}
