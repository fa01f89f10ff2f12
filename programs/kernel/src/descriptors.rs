//! Each process's descriptor table.
//!
//! | A process that runs | Has a table from | Whose numbers are |
//! |---|---|---|
//! | An executable | `private.rs` | Its own, from 0, as on Linux |
//! | A function | `shared.rs` | High, and shared with the other functions. Low ones are the real system's |

mod entry;
mod private;
mod shared;

use std::rc::Rc;

use self::entry::Entry;
pub use self::entry::MOST_OPEN;
pub use self::private::PrivateTable;
pub use self::shared::{DescriptorNumbers, STANDARD, SharedTable, is_modelled, may_be_machines};
use crate::failure::{Errno, Result};
use crate::file::File;

/// The descriptors that one process has open. Of the `flags` that its methods take, only `O_CLOEXEC` is used.
pub enum DescriptorTable {
    Private(Box<PrivateTable>),
    Shared(Rc<SharedTable>),
}

impl DescriptorTable {
    /// Returns an empty table for an executable.
    pub fn private(process_id: i32) -> Self {
        Self::Private(Box::new(PrivateTable::new(process_id)))
    }

    /// Returns a table for a function, which has only the descriptors that it inherits from the real system.
    pub fn shared(process_id: i32, numbers: Rc<DescriptorNumbers>) -> Self {
        Self::Shared(SharedTable::new(process_id, numbers))
    }

    /// Returns the table of a child. A function passes no descriptor on.
    pub fn fork(&self, child_id: i32) -> Self {
        match self {
            Self::Private(table) => Self::Private(Box::new(table.fork(child_id))),
            Self::Shared(_) => Self::private(child_id),
        }
    }

    /// Returns the table of a function. Fails with `EBADF` for an executable, which has no real descriptors.
    pub fn as_shared(&self) -> Result<&Rc<SharedTable>> {
        match self {
            Self::Private(_) => Err(Errno(libc::EBADF)),
            Self::Shared(table) => Ok(table),
        }
    }

    /// Returns the soft limit of `RLIMIT_NOFILE`.
    pub fn limit(&self) -> usize {
        match self {
            Self::Private(table) => table.limit.get(),
            Self::Shared(table) => table.limit.get(),
        }
    }

    pub fn set_limit(&self, limit: usize) {
        match self {
            Self::Private(table) => table.limit.set(limit.min(MOST_OPEN)),
            Self::Shared(table) => table.limit.set(limit),
        }
    }

    /// Returns the file that `fd` refers to, if it is in this table.
    #[inline]
    pub fn own_file(&self, fd: i32) -> Option<Rc<File>> {
        match self {
            Self::Private(table) => table.get(fd),
            Self::Shared(table) => table.own_file(fd),
        }
    }

    /// Returns the descriptors that are in this table, in order.
    pub fn numbers(&self) -> Vec<i32> {
        match self {
            Self::Private(table) => table.numbers(0..=u32::MAX),
            Self::Shared(table) => Vec::from_iter(table.numbers()),
        }
    }

    /// Fails with `EMFILE` unless the process may have `count` more descriptors.
    pub fn require_room(&self, count: usize) -> Result<()> {
        match self {
            Self::Private(table) => table.require_room(count),
            Self::Shared(table) => table.require_room(count),
        }
    }

    /// Gives a file a new descriptor.
    pub fn insert(&self, file: Rc<File>, flags: i32) -> Result<i32> {
        match self {
            Self::Private(table) => table.insert_from(0, file, flags),
            Self::Shared(table) => table.insert(file, flags),
        }
    }

    /// Makes `fd` refer to `file`, and closes what it referred to before, as `dup3` does.
    pub fn replace(&self, fd: i32, file: Rc<File>, flags: i32) -> Result<()> {
        match self {
            Self::Private(table) => table.replace(fd, file, flags),
            Self::Shared(table) => table.replace(fd, file, flags),
        }
    }

    fn with_entry<R>(&self, fd: i32, work: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        match self {
            Self::Private(table) => table.with_entry(fd, work),
            Self::Shared(table) => table.with_entry(fd, work),
        }
    }

    /// Returns the `FD_CLOEXEC` flag of an open descriptor. It is set for an orphan, and for a descriptor that a
    /// function inherits, unless that is a standard stream.
    pub fn closes_on_exec(&self, fd: i32) -> bool {
        self.with_entry(fd, |entry| entry.closes_on_exec).unwrap_or(fd >= STANDARD)
    }

    pub fn set_closes_on_exec(&self, fd: i32, is_set: bool) {
        self.with_entry(fd, |entry| entry.closes_on_exec = is_set);
    }

    /// Closes a descriptor. For a real descriptor's number, the caller must have checked that it is open.
    pub fn close(&self, fd: i32) -> Result<()> {
        match self {
            Self::Private(table) => table.close(fd),
            Self::Shared(table) => table.close(fd),
        }
    }

    /// Closes the descriptors of an executable that have `FD_CLOEXEC`.
    pub fn close_on_exec(&self) {
        if let Self::Private(table) = self {
            table.close_if(|entry| entry.closes_on_exec);
        }
    }

    /// Closes every descriptor, because the process has ended.
    pub fn close_all(&self) {
        match self {
            Self::Private(table) => table.close_if(|_| true),
            Self::Shared(table) => table.orphan_all(),
        }
    }
}
