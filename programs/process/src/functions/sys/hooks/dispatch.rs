//! Sends a system call to the model or to the real kernel, whether a hook or the trap has caught it.

use std::ffi::{CStr, c_long};
use std::slice;

use twinclock_kernel::{Syscall, Sysno, is_modelled};

use crate::functions::sys::fiber::{Mechanism, Shared};
use crate::functions::sys::{gate, machine, mappings, real_effects, trap};
use crate::functions::{outside, policy};

/// Returns a call with these first arguments. The rest are zero.
#[inline(always)]
pub fn syscall<const N: usize>(number: Sysno, values: [usize; N]) -> Syscall {
    Syscall {
        number,
        arguments: std::array::from_fn(|index| values.get(index).copied().unwrap_or(0)),
    }
}

/// Has the model answer a system call.
///
/// # Safety
///
/// The arguments must be valid for the call.
pub unsafe fn ask<const N: usize>(thread: &Shared, sysno: Sysno, values: [usize; N]) -> isize {
    // SAFETY: the caller has vouched for the arguments.
    unsafe { thread.system_call(sysno.name(), syscall(sysno, values)) }
}

/// Returns the call that has `number` on this architecture.
#[inline]
pub fn sysno(number: c_long) -> Option<Sysno> {
    let native = syscalls::Sysno::new(number as usize)?;
    #[cfg(target_arch = "x86_64")]
    return Some(native);
    #[cfg(not(target_arch = "x86_64"))]
    return native.name().parse().ok();
}

/// Converts a reply to the convention of most libc functions: a failure sets `errno` and returns -1.
#[inline]
pub fn with_errno(reply: isize) -> isize {
    if !(-4095..0).contains(&reply) {
        return reply;
    }
    // SAFETY: it points to the caller's own `errno`.
    unsafe { *libc::__errno_location() = -reply as i32 };
    -1
}

/// Returns whether this is the call by which glibc's `free` reads the machine's policy on overcommitting memory.
/// It holds a lock of the allocator then, so the model, which allocates, must not answer.
///
/// # Safety
///
/// The arguments must be valid for the call.
#[inline]
unsafe fn is_inside_free(call: &Syscall) -> bool {
    let [_, pathname, flags, ..] = call.arguments;
    (call.number, flags as i32) == (Sysno::openat, libc::O_CLOEXEC)
        && pathname != 0
        // SAFETY: the second argument of `openat` is a C string.
        && unsafe { CStr::from_ptr(pathname as _) } == c"/proc/sys/vm/overcommit_memory"
}

/// Answers a call that code outside any process makes on a modelled descriptor. Returns `None` if libc must
/// answer.
///
/// # Safety
///
/// The arguments must be valid for the call.
#[inline(always)]
pub unsafe fn from_outside(call: &Syscall) -> Option<isize> {
    real_effects::note(call);
    let [fd, second, count, ..] = call.arguments;
    match call.number {
        _ if !is_modelled(fd as i32) => None,
        Sysno::write if count == 0 => outside::write(fd as i32, &[]),
        Sysno::write if second == 0 => Some(-(libc::EFAULT as isize)),
        Sysno::write => {
            // SAFETY: the caller has vouched for the buffer, and it is not null.
            outside::write(fd as i32, unsafe { slice::from_raw_parts(second as _, count) })
        }
        Sysno::close => outside::close(fd as i32),
        Sysno::fcntl => outside::fcntl(second as i32),
        _ => None,
    }
}

/// Answers a system call that a thread of a process has made by its number.
///
/// # Safety
///
/// The arguments must be valid for the call.
#[inline]
pub unsafe fn by_number(
    thread: &Shared,
    number: c_long,
    arguments: [usize; 6],
    is_from_libc: bool,
) -> isize {
    let Some(call) = sysno(number).map(|number| Syscall { number, arguments }) else {
        return -(libc::ENOSYS as isize);
    };
    // SAFETY: the caller has vouched for the arguments.
    unsafe {
        match policy::is_for_machine(&call, is_from_libc) {
            true => mappings::call(number, arguments),
            false if is_from_libc && is_inside_free(&call) => -(libc::ENOENT as isize),
            false if is_from_libc => thread.system_call_from_libc(call),
            false => thread.system_call(call.number.name(), call),
        }
    }
}

/// Answers a system call that was trapped.
///
/// # Safety
///
/// The arguments must be valid for the call.
unsafe fn trapped(number: c_long, arguments: [usize; 6], is_from_libc: bool) -> isize {
    // SAFETY: the caller has vouched for the arguments.
    unsafe {
        match Shared::current() {
            Some(thread) => by_number(thread, number, arguments, is_from_libc),
            None => gate::call(number, arguments),
        }
    }
}

/// Returns the best way to run threads that is both allowed and available, and sets up the trap if that is part
/// of it. This must be called on the runtime's thread.
pub fn choose_mechanism(may_lend: bool, may_trap: bool) -> Mechanism {
    let has_trap_handler = may_trap && trap::install(trapped);
    machine::find_libc();
    Mechanism::choose(may_lend, has_trap_handler)
}
