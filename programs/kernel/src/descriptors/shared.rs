//! The descriptor table of a function, and the numbers that such tables draw from.
//!
//! A descriptor is in the table of the process that opened it, and closes when that process ends. But
//! processes that share an address space also share descriptors, whether they mean to or not. tokio keeps
//! its signal pipe in a static, and a channel wakes its receiver through the receiver's `eventfd`, from any
//! host. So such processes share one [`DescriptorNumbers`], in which:
//!
//! - Each of the processes may use any number that the model has handed out.
//! - When a process ends, its files close but its numbers stay valid, as *orphans*, until they are closed.
//!
//! | Numbers | Are for | Are reused |
//! |---|---|---|
//! | From 2^24 | Modelled files | Never |
//! | From 2^23 | Real files that a process has opened or duplicated. A backtrace opens some, and must not shift the other numbers | Lowest first |
//! | From 0 | Real descriptors that a process inherits. Closing or replacing one changes only that process's table | |

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fmt;
use std::io::IoSlice;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::entry::{Entry, MOST_OPEN};
use crate::failure::{Errno, Result, require};
use crate::file::{File, Orphan};

const FIRST: i32 = 1 << 24;
const FIRST_OF_MACHINE: i32 = 1 << 23;

/// How many standard streams there are: input, output and error.
pub const STANDARD: i32 = 3;

/// Returns whether a descriptor number is one that the model hands out. Lower numbers are real descriptors.
#[inline(always)]
pub fn is_modelled(fd: i32) -> bool {
    fd >= FIRST_OF_MACHINE
}

/// Returns whether a descriptor with this number may refer to a `MachineFile`.
#[inline(always)]
pub fn may_be_machines(fd: i32) -> bool {
    (0..FIRST).contains(&fd)
}

fn is_inheritable(fd: i32) -> bool {
    (0..FIRST_OF_MACHINE).contains(&fd)
}

/// Where a number that is in use can be found.
#[derive(Clone)]
enum Holder {
    Table(Rc<SharedTable>),
    /// With the id of the process that has ended.
    Orphan(Orphan, i32),
}

/// The descriptor numbers that a group of processes share.
#[derive(Default)]
pub struct DescriptorNumbers {
    holders: RefCell<FxHashMap<i32, Holder>>,
    /// How many numbers have been handed out for modelled files.
    used: Cell<i32>,
    /// How many have been handed out for real files, and which of those are free again.
    used_of_machine: Cell<i32>,
    free_of_machine: RefCell<BTreeSet<i32>>,
}

impl fmt::Debug for DescriptorNumbers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("DescriptorNumbers").field("used", &self.used).finish_non_exhaustive()
    }
}

impl DescriptorNumbers {
    fn holder(&self, fd: i32) -> Result<Holder> {
        self.holders.borrow().get(&fd).cloned().ok_or(Errno(libc::EBADF))
    }

    #[cold]
    fn get(&self, fd: i32) -> Result<Rc<File>> {
        match self.holder(fd)? {
            Holder::Table(table) => table.own_file(fd).ok_or(Errno(libc::EBADF)),
            Holder::Orphan(orphan, _) => Ok(File::new(libc::O_NONBLOCK, |_| orphan)),
        }
    }

    /// Writes to a descriptor without waiting. Code outside any process does this to wake a thread.
    pub fn write(&self, fd: i32, bytes: &[u8]) -> Result<usize> {
        self.get(fd)?.object().write(&[IoSlice::new(bytes)], None)
    }

    /// Closes a descriptor, in whichever table it is.
    pub fn close(&self, fd: i32) -> Result<()> {
        let holder = self.holders.borrow_mut().remove(&fd).ok_or(Errno(libc::EBADF))?;
        if fd < FIRST {
            self.free_of_machine.borrow_mut().insert(fd);
        }
        if let Holder::Table(table) = holder {
            table.remove(fd);
        }
        Ok(())
    }
}

/// What a process has done with a descriptor that it inherited.
#[derive(PartialEq)]
enum Inherited {
    Written,
    /// It has closed the descriptor, or replaced it.
    Closed,
}

/// The descriptors that one process has open.
pub struct SharedTable {
    process_id: i32,
    numbers: Rc<DescriptorNumbers>,
    open: RefCell<FxHashMap<i32, Entry>>,
    inherited: RefCell<FxHashMap<i32, Inherited>>,
    /// How many of the standard streams it still inherits.
    streams: Cell<usize>,
    /// Whether it has used a number that was not open.
    has_guessed: Cell<bool>,
    /// The soft limit on how many descriptors it has.
    pub(super) limit: Cell<usize>,
}

impl SharedTable {
    pub fn new(process_id: i32, numbers: Rc<DescriptorNumbers>) -> Rc<Self> {
        let (open, inherited, has_guessed) = Default::default();
        let (streams, limit) = (Cell::new(STANDARD as usize), Cell::new(MOST_OPEN));
        Rc::new(Self { process_id, numbers, open, inherited, streams, has_guessed, limit })
    }

    /// Fails with `EMFILE` unless the process may have `count` more descriptors.
    pub fn require_room(&self, count: usize) -> Result<()> {
        let open = self.open.borrow().len() + self.streams.get();
        require(open + count <= self.limit.get(), libc::EMFILE)
    }

    /// Gives a file a new descriptor. Of `flags`, only `O_CLOEXEC` is used.
    pub fn insert(self: &Rc<Self>, file: Rc<File>, flags: i32) -> Result<i32> {
        let used = &self.numbers.used;
        self.require_room(1)?;
        require(used.get() < i32::MAX - FIRST, libc::ENFILE)?;
        let fd = FIRST + used.replace(used.get() + 1);
        self.put(fd, file, flags);
        Ok(fd)
    }

    /// Like [`insert`](Self::insert), for a file of the real system.
    pub fn insert_machines(self: &Rc<Self>, file: Rc<File>, flags: i32) -> Result<i32> {
        let used = &self.numbers.used_of_machine;
        self.require_room(1)?;
        require(used.get() < FIRST - FIRST_OF_MACHINE, libc::ENFILE)?;
        let free = self.numbers.free_of_machine.borrow_mut().pop_first();
        let fd = free.unwrap_or_else(|| FIRST_OF_MACHINE + used.replace(used.get() + 1));
        self.put(fd, file, flags);
        Ok(fd)
    }

    /// Returns whether a process may ask for this number: it is below the process's limit, or has been handed
    /// out before.
    pub fn admits(&self, fd: i32) -> bool {
        let bound = match fd {
            FIRST.. => FIRST + self.numbers.used.get(),
            FIRST_OF_MACHINE.. => FIRST_OF_MACHINE + self.numbers.used_of_machine.get(),
            _ => self.limit.get() as i32,
        };
        (0..bound).contains(&fd)
    }

    /// Makes `fd` refer to another file, as `dup3` does.
    pub fn replace(self: &Rc<Self>, fd: i32, file: Rc<File>, flags: i32) -> Result<()> {
        require(self.admits(fd), libc::EBADF)?;
        let _ = self.close(fd);
        self.numbers.free_of_machine.borrow_mut().remove(&fd);
        self.put(fd, file, flags);
        Ok(())
    }

    fn put(self: &Rc<Self>, fd: i32, file: Rc<File>, flags: i32) {
        self.open.borrow_mut().insert(fd, Entry::new(file, flags));
        if is_modelled(fd) {
            self.numbers.holders.borrow_mut().insert(fd, Holder::Table(self.clone()));
        }
    }

    fn remove(&self, fd: i32) {
        let entry = self.open.borrow_mut().remove(&fd);
        entry.inspect(|entry| entry.file.object().closed_by(self.process_id));
    }

    /// Returns the numbers that are in this table, in order.
    pub fn numbers(&self) -> BTreeSet<i32> {
        self.open.borrow().keys().copied().collect()
    }

    /// Returns whether `fd` is a real descriptor's number that the process has neither closed nor replaced.
    pub fn may_inherit(&self, fd: i32) -> bool {
        is_inheritable(fd) && self.inherited.borrow().get(&fd) != Some(&Inherited::Closed)
    }

    /// Returns the lowest standard stream that the process has closed, and not replaced.
    pub fn closed_stream(&self) -> Option<i32> {
        (0..STANDARD).find(|&fd| !self.may_inherit(fd) && self.own_file(fd).is_none())
    }

    /// Notes a write to `fd`, if the process inherits it and it is not a standard stream.
    pub fn note_write(&self, fd: i32) {
        if fd >= STANDARD && self.may_inherit(fd) {
            self.inherited.borrow_mut().insert(fd, Inherited::Written);
        }
    }

    /// Returns whether a write to `fd` has been noted, and forgets that.
    pub fn take_written(&self, fd: i32) -> bool {
        self.may_inherit(fd) && self.inherited.borrow_mut().remove(&fd).is_some()
    }

    /// Notes that the process has used a number that was not open.
    pub fn note_guess(&self) {
        self.has_guessed.set(true);
    }

    /// Returns whether the process may be closing `fd` without knowing what it is, as a daemon closes every
    /// number. It has then either met a number that was not open, or closed all the lower ones. This
    /// always holds for a standard stream.
    pub fn may_close_blindly(&self, fd: i32) -> bool {
        self.has_guessed.get() || (STANDARD..fd).all(|lower| !self.may_inherit(lower))
    }

    /// Returns the id of the process that has `fd` open, or had it open when it ended.
    pub fn owner(&self, fd: i32) -> Result<i32> {
        self.numbers.holder(fd).map(|holder| match holder {
            Holder::Table(table) => table.process_id,
            Holder::Orphan(_, process_id) => process_id,
        })
    }

    /// Returns the file that `fd` refers to, if it is in this table.
    #[inline]
    pub fn own_file(&self, fd: i32) -> Option<Rc<File>> {
        self.open.borrow().get(&fd).map(|entry| entry.file.clone())
    }

    /// Returns the file that `fd` refers to. It may be in another table with the same numbers.
    #[inline]
    pub fn get(&self, fd: i32) -> Result<Rc<File>> {
        self.own_file(fd).map_or_else(|| self.numbers.get(fd), Ok)
    }

    pub(super) fn with_entry<R>(&self, fd: i32, work: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        if is_inheritable(fd) {
            return self.open.borrow_mut().get_mut(&fd).map(work);
        }
        let Ok(Holder::Table(table)) = self.numbers.holder(fd) else { return None };
        table.open.borrow_mut().get_mut(&fd).map(work)
    }

    /// Closes a descriptor. For a real descriptor's number, the caller must have checked that it is open.
    pub fn close(&self, fd: i32) -> Result<()> {
        if !is_inheritable(fd) {
            return self.numbers.close(fd);
        }
        self.streams.update(|count| count - usize::from(fd < STANDARD && self.may_inherit(fd)));
        self.inherited.borrow_mut().insert(fd, Inherited::Closed);
        self.remove(fd);
        Ok(())
    }

    /// Closes every file in the order of the descriptors, and leaves an orphan at each number.
    pub fn orphan_all(&self) {
        let mut entries = Vec::from_iter(self.open.take());
        entries.sort_unstable_by_key(|&(fd, _)| fd);
        for (fd, Entry { file, .. }) in entries {
            file.object().closed_by(self.process_id);
            if is_modelled(fd) {
                let orphan = file.object().abandon();
                self.numbers
                    .holders
                    .borrow_mut()
                    .insert(fd, Holder::Orphan(orphan, self.process_id));
            }
        }
    }
}
