//! The calls by which a thread sets itself up, and `exit`.

use super::ending::end_thread;
use crate::executable::caller::ExeCaller;
use crate::executable::memory;
use crate::failure::{Errno, INVALID, Refused, Result, require};
use crate::memory::Ptr;
use crate::process::Ending;

/// The first address that is not a user's on Linux.
const END_OF_USER_ADDRESSES: usize = 0x7fff_ffff_f000;

const GS_HINT: &str = "only the fs register has a base of its own for each thread, and gs has none: \
                       turn off the feature of the program that uses gs";

/// Fails with `EPERM` unless `address` may be the base of a segment register.
pub fn require_base(address: usize) -> Result<()> {
    require(address < END_OF_USER_ADDRESSES, libc::EPERM)
}

pub fn arch_prctl(caller: &ExeCaller<'_>, code: i32, addr: usize) -> Result<usize> {
    const ARCH_SET_GS: i32 = 0x1001;
    const ARCH_SET_FS: i32 = 0x1002;
    const ARCH_GET_FS: i32 = 0x1003;
    const ARCH_GET_GS: i32 = 0x1004;
    const ARCH_GET_CPUID: i32 = 0x1011;
    const ARCH_SET_CPUID: i32 = 0x1012;

    let fs_base = caller.exe.context.borrow().registers.fs_base;
    match code {
        ARCH_SET_FS => {
            require_base(addr)?;
            caller.exe.context.borrow_mut().registers.fs_base = addr;
        }
        ARCH_GET_FS => caller.memory.write(Ptr::new(addr), fs_base)?,
        ARCH_GET_GS => caller.memory.write(Ptr::new(addr), 0_usize)?,
        ARCH_SET_GS if addr == 0 => {}
        ARCH_SET_GS => return Err(Refused(GS_HINT)),
        ARCH_GET_CPUID => return Ok(1),
        ARCH_SET_CPUID => return Err(Errno(libc::ENODEV)),
        _ => return Err(INVALID),
    }
    Ok(0)
}

pub fn set_tid_address(caller: &ExeCaller<'_>, tidptr: usize) -> Result<i32> {
    caller.exe.clear_child_tid.set(tidptr);
    Ok(caller.thread.id)
}

/// Ends the calling thread. The process ends with its last thread, and has that thread's status.
pub fn exit(caller: &ExeCaller<'_>, status: i32) -> Result<()> {
    if caller.exe.process.threads.borrow().len() == 1 {
        caller.process.end(Ending::Exited(status & 0xff));
    } else {
        memory::thread_ended(caller.exe);
        end_thread(caller.exe);
    }
    Ok(())
}
