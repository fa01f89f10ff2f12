//! An open file description, and the interface that each kind of file implements.

use std::any::Any;
use std::cell::{Cell, OnceCell};
use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::time::{Instant, now};

use super::{Events, Inode, Received, Watchers};
use crate::clock::before;
use crate::failure::{Errno, INVALID, Result, WOULD_BLOCK};
use crate::interruption::unless_cut_short;
use crate::socket::Socket;
use crate::socket::address::Address;
use crate::socket::options::Direction;

/// The kernel's `O_LARGEFILE`, which every file has on a 64-bit system. libc's constant is zero there.
pub const LARGE_FILE: i32 = if cfg!(target_arch = "aarch64") { 0o400_000 } else { 0o100_000 };

/// The behaviour of one kind of file.
pub trait Object: Any {
    /// Returns the events that the file is ready for now.
    fn readiness(&self) -> Events;

    fn read(&self, _: &mut [IoSliceMut<'_>], _peek: bool) -> Result<Received> {
        Err(INVALID)
    }

    fn write(&self, _: &[IoSlice<'_>], _to: Option<&Address>) -> Result<usize> {
        Err(INVALID)
    }

    /// Returns how many bytes are waiting to be read, for `FIONREAD`.
    fn unread(&self) -> Result<usize> {
        Err(Errno(libc::ENOTTY))
    }

    /// Returns how much of a socket's send buffer is in use, for `SIOCOUTQ`.
    fn unsent(&self) -> Result<usize> {
        Err(Errno(libc::ENOTTY))
    }

    /// Returns the inode, if the object needs to keep that itself. Otherwise its [`File`] has one.
    fn inode(&self) -> Option<&Inode> {
        None
    }

    /// Returns whether the file is on a disk. Transfers then take time, and do not use `read` and `write` here.
    fn is_stored(&self) -> bool {
        false
    }

    /// Returns the `S_IFMT` bits of a file that is not on a disk.
    fn file_type(&self) -> u32 {
        if self.as_socket().is_some() { libc::S_IFSOCK } else { 0 }
    }

    /// Called when the process with this id closes one of the file's descriptors.
    fn closed_by(&self, _process: i32) {}

    /// Returns the flags that `F_GETFL` reports, apart from those that [`File`] keeps.
    fn access(&self) -> i32 {
        libc::O_RDWR
    }

    fn as_socket(&self) -> Option<&dyn Socket> {
        None
    }

    /// Called when a process that has the file open ends. Returns what its descriptor refers to afterwards.
    fn abandon(&self) -> Orphan {
        Orphan::Dead
    }
}

/// What a descriptor refers to after its process has ended. By then only a static, or a value that the process
/// returned, can still hold the descriptor.
#[derive(Clone)]
pub enum Orphan {
    /// It was a socket. Calls fail with `ENETDOWN`.
    Dead,
    /// It was a file on a disk. Calls fail with `ESTALE`.
    Stale,
    /// It was a way to wake the process: an `eventfd`, a pipe, or a socket pair. It discards what is written and
    /// is never ready. Its other end does not see it close.
    Silent,
    /// It was a device, and keeps working.
    Device(Rc<dyn Object>),
}

/// An open file description. Duplicated descriptors share one.
pub struct File {
    object: Box<dyn Object>,
    watchers: Rc<Watchers>,
    pub is_nonblocking: Cell<bool>,
    /// The status flags that can be set and read back. Only `O_ASYNC` has an effect, and only for an executable.
    pub idle_flags: Cell<i32>,
    inode: Inode,
    /// What an executable has opened to get this file, unless it is a plain file of a disk.
    #[cfg_attr(
        not(target_arch = "x86_64"),
        expect(dead_code, reason = "there are no executables")
    )]
    pub origin: OnceCell<Box<dyn Any>>,
    /// See [`Object::is_stored`].
    pub is_stored: bool,
}

impl File {
    /// Opens the object that `make` returns. Of `flags`, only `O_NONBLOCK` is used.
    pub fn new<O: Object>(flags: i32, make: impl FnOnce(Rc<Watchers>) -> O) -> Rc<Self> {
        let watchers = Watchers::new();
        Self::with_watchers(flags, make(watchers.clone()), watchers)
    }

    pub fn with_watchers(flags: i32, object: impl Object, watchers: Rc<Watchers>) -> Rc<Self> {
        let is_nonblocking = Cell::new(flags & libc::O_NONBLOCK != 0);
        Rc::new(Self {
            is_stored: object.is_stored(),
            object: Box::new(object),
            watchers,
            is_nonblocking,
            idle_flags: Cell::new(0),
            inode: Inode::default(),
            origin: OnceCell::new(),
        })
    }

    #[inline]
    pub fn object(&self) -> &dyn Object {
        &*self.object
    }

    /// Returns the inode of a file that is not on a disk.
    pub fn inode(&self) -> &Inode {
        self.object.inode().unwrap_or(&self.inode)
    }

    pub fn watchers(&self) -> &Watchers {
        &self.watchers
    }

    /// Returns the object if it is an `O`, and otherwise fails with `EINVAL`.
    #[inline]
    pub fn downcast<O: Object>(&self) -> Result<&O> {
        (self.object() as &dyn Any).downcast_ref().ok_or(INVALID)
    }

    #[inline]
    pub fn socket(&self) -> Result<&dyn Socket> {
        self.object.as_socket().ok_or(Errno(libc::ENOTSOCK))
    }

    /// Returns how long a call may wait, as a deadline. It is `Instant::ZERO` for a call that must not wait. Of
    /// `flags`, only `MSG_DONTWAIT` is used.
    #[inline]
    pub fn deadline(&self, direction: Direction, flags: i32) -> Instant {
        if self.is_nonblocking.get() || flags & libc::MSG_DONTWAIT != 0 {
            return Instant::ZERO;
        }
        let timeout = self.object.as_socket().and_then(|it| it.options().timeout(direction));
        now() + timeout.unwrap_or(Duration::MAX)
    }

    /// Waits for the file to change, and returns whether it did before the deadline, and before any signal.
    pub async fn changed(&self, deadline: Instant) -> bool {
        unless_cut_short(before(deadline, self.watchers.changed())).await == Some(true)
    }

    /// Calls `attempt` after each change, until it returns anything but `EAGAIN` or the deadline is reached.
    pub async fn retry<T>(
        &self,
        deadline: Instant,
        mut attempt: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        loop {
            match attempt() {
                Err(WOULD_BLOCK) if self.changed(deadline).await => {}
                result => return result,
            }
        }
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.watchers.close();
    }
}
