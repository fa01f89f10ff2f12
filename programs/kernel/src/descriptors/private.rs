//! The descriptor table of an executable. As on Linux, a new descriptor is the lowest number that is free.
//!
//! A file is never dropped while the table is borrowed, since closing it can run any of the model's code.

use std::cell::{Cell, RefCell};
use std::ops::RangeInclusive;
use std::rc::Rc;

use super::entry::{Entry, MOST_OPEN};
use crate::failure::{Errno, Result, require};
use crate::file::File;

/// The descriptors that one process has open. No other process can use them.
pub struct PrivateTable {
    process_id: i32,
    /// Indexed by descriptor. It never shrinks, and is never longer than [`MOST_OPEN`].
    slots: RefCell<Vec<Option<Entry>>>,
    /// No descriptor below this one is free.
    first_free: Cell<usize>,
    /// `RLIMIT_NOFILE`: every new descriptor is below this number.
    pub(super) limit: Cell<usize>,
}

impl PrivateTable {
    pub(super) fn new(process_id: i32) -> Self {
        let (slots, first_free) = Default::default();
        Self { process_id, slots, first_free, limit: Cell::new(MOST_OPEN) }
    }

    /// Returns a table for a child, in which each descriptor refers to the same file as here.
    pub(super) fn fork(&self, process_id: i32) -> Self {
        let (first_free, limit) = (self.first_free.clone(), self.limit.clone());
        Self { process_id, slots: self.slots.clone(), first_free, limit }
    }

    #[inline]
    pub fn get(&self, fd: i32) -> Option<Rc<File>> {
        Some(self.slots.borrow().get(fd as usize)?.as_ref()?.file.clone())
    }

    /// Returns the lowest free descriptor that is at least `lowest`. Fails with `EMFILE` if there is none.
    fn free_from(&self, lowest: usize) -> Result<usize> {
        let slots = self.slots.borrow();
        (lowest.max(self.first_free.get())..self.limit.get())
            .find(|&fd| slots.get(fd).is_none_or(Option::is_none))
            .ok_or(Errno(libc::EMFILE))
    }

    pub(super) fn require_room(&self, count: usize) -> Result<()> {
        (0..count).try_fold(0, |lowest, _| self.free_from(lowest).map(|fd| fd + 1)).map(drop)
    }

    /// Gives a file the lowest free descriptor that is at least `lowest`.
    pub fn insert_from(&self, lowest: usize, file: Rc<File>, flags: i32) -> Result<i32> {
        let fd = self.free_from(lowest)?;
        if lowest <= self.first_free.get() {
            self.first_free.set(fd + 1);
        }
        self.put(fd, Entry::new(file, flags));
        Ok(fd as i32)
    }

    pub(super) fn replace(&self, fd: i32, file: Rc<File>, flags: i32) -> Result<()> {
        require((fd as usize) < self.limit.get(), libc::EBADF)?;
        let old = self.put(fd as usize, Entry::new(file, flags));
        old.inspect(|old| old.file.object().closed_by(self.process_id));
        Ok(())
    }

    /// Returns the entry that was there before.
    fn put(&self, fd: usize, entry: Entry) -> Option<Entry> {
        let mut slots = self.slots.borrow_mut();
        if slots.len() <= fd {
            slots.resize(fd + 1, None);
        }
        slots[fd].replace(entry)
    }

    pub(super) fn with_entry<R>(&self, fd: i32, work: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        self.slots.borrow_mut().get_mut(fd as usize)?.as_mut().map(work)
    }

    pub(super) fn close(&self, fd: i32) -> Result<()> {
        let entry = self.slots.borrow_mut().get_mut(fd as usize).and_then(Option::take);
        let entry = entry.ok_or(Errno(libc::EBADF))?;
        self.first_free.update(|first| first.min(fd as usize));
        entry.file.object().closed_by(self.process_id);
        Ok(())
    }

    /// Returns the open descriptors in `range`, in order.
    pub fn numbers(&self, range: RangeInclusive<u32>) -> Vec<i32> {
        let slots = self.slots.borrow();
        let range = *range.start() as usize..slots.len().min(*range.end() as usize + 1);
        range.filter(|&fd| slots[fd].is_some()).map(|fd| fd as i32).collect()
    }

    /// Returns the size that Linux's table would have. `select` ignores descriptors from there on.
    pub fn capacity(&self) -> usize {
        self.slots.borrow().len().next_power_of_two().max(64)
    }

    /// Closes each descriptor for whose entry `is_chosen` holds, from the lowest.
    pub(super) fn close_if(&self, is_chosen: impl Fn(&Entry) -> bool) {
        for fd in self.numbers(0..=u32::MAX) {
            if self.with_entry(fd, |entry| is_chosen(entry)) == Some(true) {
                let _ = self.close(fd);
            }
        }
    }
}
