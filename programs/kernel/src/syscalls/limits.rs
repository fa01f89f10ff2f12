//! The calls about a process's limits, priorities, capabilities and options.
//!
//! A process sees no other process: an id that is not one of its own threads' fails with `ESRCH`. It has no
//! capabilities, whichever user runs the simulator.

use libc::{EINVAL, EPERM, ESRCH, rlimit64};

use crate::caller::Caller;
use crate::failure::{Errno, INVALID, Refused, Result, hint, require};
use crate::host::LAST_CAPABILITY;
use crate::memory::Ptr;
use crate::thread::NAME_SIZE;

pub fn getrlimit(caller: &Caller<'_>, resource: u32, rlim: Ptr<rlimit64>) -> Result<()> {
    caller.memory.write(rlim, caller.process.attributes.limit(resource).ok_or(INVALID)?)
}

pub fn setrlimit(caller: &Caller<'_>, resource: u32, rlim: Ptr<rlimit64>) -> Result<()> {
    require(!rlim.is_null(), libc::EFAULT)?;
    prlimit64(caller, 0, resource, rlim, Ptr::NULL)
}

pub fn prlimit64(
    caller: &Caller<'_>,
    pid: i32,
    resource: u32,
    new_limit: Ptr<rlimit64>,
    old_limit: Ptr<rlimit64>,
) -> Result<()> {
    let attributes = &caller.process.attributes;
    require(attributes.is_own(pid), ESRCH)?;
    let old = attributes.limit(resource).ok_or(INVALID)?;
    if let Some(new) = caller.memory.read_optional(new_limit)? {
        require(new.rlim_cur <= new.rlim_max, EINVAL)?;
        require(new.rlim_max <= old.rlim_max, EPERM)?;
        attributes.set_limit(resource, new);
        if resource == libc::RLIMIT_NOFILE {
            caller.process.descriptors.set_limit(new.rlim_cur as usize);
            if super::route::disk().is_none() {
                caller.kernel().machine.allow_descriptors(new.rlim_cur);
            }
        }
    }
    caller.memory.write_optional(old_limit, old)
}

/// Calls `visit` with the nice value of each thread that `which` and `who` select. A process is alone in its
/// group, and is its user's only one.
fn each_nice(caller: &Caller<'_>, which: u32, who: i32, visit: impl FnMut(&mut i32)) -> Result<()> {
    let threads = match which {
        libc::PRIO_PROCESS if who == 0 => caller.thread.id..=caller.thread.id,
        libc::PRIO_PROCESS => who..=who,
        libc::PRIO_PGRP | libc::PRIO_USER => {
            let user = || caller.kernel().machine.user_and_group().0 as i32;
            let own = if which == libc::PRIO_PGRP { caller.process.id } else { user() };
            require(who == 0 || who == own, ESRCH)?;
            0..=i32::MAX
        }
        _ => return Err(INVALID),
    };
    let mut nice = caller.process.attributes.nice.borrow_mut();
    require(nice.range_mut(threads).map(|(_, it)| it).map(visit).count() > 0, ESRCH)
}

/// The system call returns 20 less the nice value, so that its result is never negative.
pub fn getpriority(caller: &Caller<'_>, which: u32, who: i32) -> Result<i32> {
    let mut least = i32::MAX;
    each_nice(caller, which, who, |nice| least = least.min(*nice)).map(|()| 20 - least)
}

/// The value can be read back, and has no other effect, because the event queue alone orders threads.
pub fn setpriority(caller: &Caller<'_>, which: u32, who: i32, prio: i32) -> Result<()> {
    each_nice(caller, which, who, |nice| *nice = prio.clamp(-20, 19))
}

/// The header holds a version and a process id. Each set of capabilities is 12 bytes.
pub fn capget(caller: &Caller<'_>, hdrp: Ptr<[i32; 2]>, datap: Ptr<u8>) -> Result<()> {
    const LATEST_VERSION: i32 = 0x2008_0522;
    let [version, pid] = caller.memory.read(hdrp)?;
    let sets = match version {
        0x1998_0330 => 1,
        0x2007_1026 | LATEST_VERSION => 2,
        _ => {
            caller.memory.write(hdrp, [LATEST_VERSION, pid])?;
            return require(datap.is_null(), EINVAL);
        }
    };
    if datap.is_null() {
        return Ok(());
    }
    require(pid >= 0, EINVAL)?;
    require(caller.process.attributes.is_own(pid), ESRCH)?;
    caller.memory.write_zeros(datap, 12 * sets)
}

/// An option that is listed here can be set and read back, and has no other effect. Any other fails with
/// `EINVAL`, as on a kernel that lacks it.
pub fn prctl(caller: &Caller<'_>, op: i32, arg2: usize) -> Result<usize> {
    use libc::*;
    const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;
    const TIMER_SLACK: usize = 50_000;

    let options = &caller.process.attributes.options;
    let get = |setter, initial| options.borrow().get(&setter).copied().unwrap_or(initial);
    let set = |value, is_valid| {
        require(is_valid, EINVAL)?;
        options.borrow_mut().insert(op, value);
        Ok(0)
    };
    let write = |value: usize| caller.memory.write(Ptr::new(arg2), value as i32).map(|()| 0);
    match op {
        PR_SET_NAME => set_name(caller, Ptr::new(arg2)).map(|()| 0),
        PR_GET_NAME => {
            caller.memory.write_bytes(Ptr::<u8>::new(arg2), &caller.thread.name()).map(|()| 0)
        }
        PR_SET_DUMPABLE | PR_SET_KEEPCAPS => set(arg2, arg2 <= 1),
        PR_GET_DUMPABLE => Ok(get(PR_SET_DUMPABLE, 1)),
        PR_GET_KEEPCAPS => Ok(get(PR_SET_KEEPCAPS, 0)),
        PR_SET_NO_NEW_PRIVS => set(1, arg2 == 1),
        PR_GET_NO_NEW_PRIVS => Ok(get(PR_SET_NO_NEW_PRIVS, 0)),
        PR_SET_PDEATHSIG => set(arg2, arg2 <= 64),
        PR_GET_PDEATHSIG => write(get(PR_SET_PDEATHSIG, 0)),
        PR_SET_CHILD_SUBREAPER | PR_SET_THP_DISABLE => set((arg2 != 0).into(), true),
        PR_GET_CHILD_SUBREAPER => write(get(PR_SET_CHILD_SUBREAPER, 0)),
        PR_GET_THP_DISABLE => Ok(get(PR_SET_THP_DISABLE, 0)),
        PR_SET_TIMERSLACK => set(if arg2 as isize > 0 { arg2 } else { TIMER_SLACK }, true),
        PR_GET_TIMERSLACK => Ok(get(PR_SET_TIMERSLACK, TIMER_SLACK)),
        PR_CAPBSET_READ => require(arg2 <= LAST_CAPABILITY, EINVAL).map(|()| 1),
        PR_CAPBSET_DROP | PR_SET_SECUREBITS | PR_SET_MM => Err(Errno(EPERM)),
        PR_GET_SECCOMP | PR_GET_SECUREBITS | PR_SET_PTRACER | PR_SET_VMA => Ok(0),
        PR_SET_SECCOMP | PR_SET_SYSCALL_USER_DISPATCH => Err(Refused(hint::OTHER)),
        _ => Err(INVALID),
    }
}

/// A name that fills its buffer need not end with a null, so this reads one byte at a time.
fn set_name(caller: &Caller<'_>, from: Ptr<u8>) -> Result<()> {
    let (mut name, mut byte) = (Vec::new(), [0]);
    while name.len() < NAME_SIZE - 1 {
        caller.memory.read_bytes(from.element(name.len()), &mut byte)?;
        if byte == [0] {
            break;
        }
        name.extend(byte);
    }
    caller.thread.set_name(String::from_utf8_lossy(&name).into());
    Ok(())
}

/// Succeeds and has no effect. The model has no swap, and real locked memory would count against a limit that
/// all hosts share.
pub fn mlock(_: &Caller<'_>) -> Result<()> {
    Ok(())
}

pub use {mlock as mlock2, mlock as mlockall, mlock as munlock, mlock as munlockall};
