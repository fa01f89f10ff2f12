//! The address space of a process that has no memory, because it has not been loaded yet or has ended.

use std::ffi::CString;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use crate::failure::{Errno, Result};
use crate::memory::Memory;
use crate::platform::{Context, Space, Trap};

/// An address space in which every operation fails.
pub struct NoSpace;

impl Memory for NoSpace {
    fn copy_in(&self, _: usize, _: &mut [u8]) -> Result<()> {
        Err(Errno(libc::EFAULT))
    }

    fn copy_out(&self, _: usize, _: &[u8]) -> Result<()> {
        Err(Errno(libc::EFAULT))
    }

    fn copy_string_in(&self, _: usize) -> Result<CString> {
        Err(Errno(libc::EFAULT))
    }
}

impl Space for NoSpace {
    fn run(&self, _: &mut Context) -> Trap {
        Trap::Fault { signal: libc::SIGKILL, code: libc::SI_KERNEL, address: 0 }
    }

    fn map(&self, _: Range<usize>, _: i32, _: i32, _: Option<(BorrowedFd<'_>, u64)>) -> Result<()> {
        Err(Errno(libc::ENOMEM))
    }

    fn unmap(&self, _: Range<usize>) -> Result<()> {
        Err(Errno(libc::ENOMEM))
    }

    fn protect(&self, _: Range<usize>, _: i32) -> Result<()> {
        Err(Errno(libc::ENOMEM))
    }

    fn remap(&self, _: Range<usize>, _: Range<usize>) -> Result<()> {
        Err(Errno(libc::ENOMEM))
    }

    fn advise(&self, _: Range<usize>, _: i32) -> Result<()> {
        Err(Errno(libc::ENOMEM))
    }

    fn fork(&self) -> Result<Rc<dyn Space>> {
        Err(Errno(libc::ENOMEM))
    }

    fn syscall_entry(&self) -> usize {
        0
    }
}
