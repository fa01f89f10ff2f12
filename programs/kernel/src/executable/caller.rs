//! What the function for a call of an executable is given about the calling thread.

use std::ffi::CStr;
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::rc::Rc;

use syscalls::x86_64::Sysno;

use super::memory::Mappings;
use super::thread::ExeThread;
use crate::caller::Caller;
use crate::failure::{Errno, Result};
use crate::machine::{Native, NativeArgument, RealKind};

/// The thread of an executable that is making a system call. It dereferences to the plain [`Caller`].
pub struct ExeCaller<'a> {
    base: Caller<'a>,
    pub exe: &'a Rc<ExeThread>,
    /// The mappings that the process had when the call began.
    pub mappings: &'a Rc<Mappings>,
}

impl<'a> ExeCaller<'a> {
    #[inline]
    pub fn new(exe: &'a Rc<ExeThread>, mappings: &'a Rc<Mappings>) -> Self {
        let (thread, memory) = (&*exe.base, &**mappings.space());
        let base = Caller { thread, process: &thread.process, memory, native: &NoNative };
        Self { base, exe, mappings }
    }
}

impl<'a> Deref for ExeCaller<'a> {
    type Target = Caller<'a>;

    #[inline]
    fn deref(&self) -> &Caller<'a> {
        &self.base
    }
}

/// An executable has no real descriptors, and no call is ever made natively for it.
struct NoNative;

impl Native for NoNative {
    fn call(&self, _: Sysno, _: &[NativeArgument<'_>]) -> Result<usize> {
        Err(Errno(libc::ENOSYS))
    }

    fn open(&self, _: i32, _: &CStr, _: i32, _: u32) -> Result<OwnedFd> {
        Err(Errno(libc::ENOENT))
    }

    fn memory_file(&self, _: &CStr, _: u32) -> Result<OwnedFd> {
        Err(Errno(libc::ENOSYS))
    }

    fn duplicate(&self, _: i32) -> Result<OwnedFd> {
        Err(Errno(libc::EBADF))
    }

    fn is_inherited(&self, _: i32) -> bool {
        false
    }

    fn kind(&self, _: i32) -> RealKind {
        RealKind::Other
    }

    fn catch_fault(&self, _: i32) {}

    fn executable(&self) -> &[u8] {
        b""
    }
}
