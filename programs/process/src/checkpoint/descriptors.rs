//! The real descriptors of a run at a checkpoint, and putting them back after a branch.
//!
//! Stations share the simulator's table of descriptors, and so do their frozen copies. So if a run has stations, its
//! branches share the holder's table too, and the holder keeps a *spare* of each descriptor in case one closes it.

use std::fs;
use std::os::fd::{AsRawFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};

use super::obstacle::Obstacle;
use crate::functions::sys::{gate, inherited};

/// Spares have numbers from here up. Processes see no difference in the numbers below it.
const FIRST_SPARE: usize = 512;

/// What is known of one descriptor.
#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub fd: usize,
    /// The length of its file, if that is a memory file.
    pub memory_length: Option<usize>,
    offset: Option<usize>,
    spare: Option<usize>,
    is_closed_at_exec: bool,
}

pub struct Descriptors {
    /// All that are open, with the spares, from the lowest up.
    pub entries: Vec<Entry>,
    pub is_table_shared: bool,
    spares: Vec<OwnedFd>,
}

/// Makes a call that takes only integers.
fn ask(number: libc::c_long, [a, b, c]: [usize; 3]) -> Option<usize> {
    // SAFETY: the callers pass no pointers, and close or replace only the descriptors of a branch that has ended.
    usize::try_from(unsafe { gate::call(number, [a, b, c, 0, 0, 0]) }).ok()
}

fn control(fd: usize, command: i32, argument: usize) -> Option<usize> {
    ask(libc::SYS_fcntl, [fd, command as usize, argument])
}

/// Returns each open descriptor, and whether it is closed at `exec`.
fn open_now() -> Option<Vec<(usize, bool)>> {
    let names = fs::read_dir("/proc/self/fd").ok()?.flatten();
    let numbers = Vec::from_iter(names.filter_map(|it| it.file_name().to_str()?.parse().ok()));
    // The folder's own descriptor is closed by now.
    let with_flag = |fd| Some((fd, control(fd, libc::F_GETFD, 0)? != 0));
    Some(numbers.into_iter().filter_map(with_flag).collect())
}

/// Returns the descriptors that this program was started with. Every run shares those with its parent.
pub fn inherited() -> Vec<RawFd> {
    open_now().into_iter().flatten().filter(|it| !it.1).map(|it| it.0 as RawFd).collect()
}

impl Descriptors {
    /// Lists the open descriptors, and makes spares if the table will be shared. The `exempt` ones are only kept open.
    pub fn list(exempt: &[RawFd], is_table_shared: bool) -> Result<Self, Obstacle> {
        let (mut entries, mut spares) = (Vec::new(), Vec::new());
        for (fd, is_closed_at_exec) in open_now().ok_or(Obstacle::Unsupported)? {
            let mut entry = Entry { fd, is_closed_at_exec, ..Entry::default() };
            if !exempt.contains(&(fd as RawFd)) {
                entry.examine()?;
                if is_table_shared {
                    let spare = control(fd, libc::F_DUPFD_CLOEXEC, FIRST_SPARE);
                    let spare = *entry.spare.insert(spare.ok_or(Obstacle::Resources)?);
                    // SAFETY: the descriptor is new.
                    spares.push(unsafe { OwnedFd::from_raw_fd(spare as RawFd) });
                }
            }
            entries.push(entry);
        }
        let of_spare =
            |spare: &OwnedFd| Entry { fd: spare.as_raw_fd() as usize, ..Entry::default() };
        entries.extend(spares.iter().map(of_spare));
        entries.sort_unstable_by_key(|it| it.fd);
        Ok(Self { entries, is_table_shared, spares })
    }

    /// Returns the numbers of the spares, which a branch must leave open for its holder.
    pub fn into_spares(self) -> impl Iterator<Item = RawFd> {
        self.spares.into_iter().map(IntoRawFd::into_raw_fd)
    }
}

impl Entry {
    fn examine(&mut self) -> Result<(), Obstacle> {
        let status = inherited::status(self.fd as i32);
        let access = control(self.fd, libc::F_GETFL, 0).unwrap_or(0) as i32 & libc::O_ACCMODE;
        // A seal that a branch added could not be taken off again.
        let seals = control(self.fd, libc::F_GET_SEALS, 0);
        let is_memory = status.st_nlink == 0 && seals == Some(libc::F_SEAL_SEAL as usize);
        match status.st_mode & libc::S_IFMT {
            libc::S_IFREG if access == libc::O_RDONLY => {}
            libc::S_IFREG if is_memory => self.memory_length = Some(status.st_size as usize),
            libc::S_IFDIR | libc::S_IFCHR => {}
            _ => return Err(Obstacle::Descriptor(self.fd as RawFd)),
        }
        self.offset = ask(libc::SYS_lseek, [self.fd, 0, libc::SEEK_CUR as usize]);
        Ok(())
    }

    /// Puts the descriptor's offset back.
    pub fn rewind(&self) {
        self.offset.map(|offset| ask(libc::SYS_lseek, [self.fd, offset, libc::SEEK_SET as usize]));
    }
}

/// Makes a shared table have exactly these entries again. It does not allocate.
pub fn restore_table(entries: &[Entry]) -> Option<()> {
    let mut next = 0;
    for &Entry { fd, spare, is_closed_at_exec, .. } in entries {
        if next < fd {
            ask(libc::SYS_close_range, [next, fd - 1, 0])?;
        }
        if let Some(spare) = spare {
            let flags = if is_closed_at_exec { libc::O_CLOEXEC } else { 0 };
            ask(libc::SYS_dup3, [spare, fd, flags as usize])?;
        }
        next = fd + 1;
    }
    ask(libc::SYS_close_range, [next, u32::MAX as usize, 0]).map(drop)
}
