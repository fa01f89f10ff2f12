//! The calls about the host and about scheduling, and those that an ordinary user may not make.
//!
//! What a thread sets about its scheduling can be read back and is inherited. It has no other effect, because the
//! event queue alone orders threads. No process has capabilities, even if its user is root.

use std::rc::Rc;

use libc::{EINVAL, EPERM, ESRCH};
use syscalls::x86_64::Sysno;

use super::facts::{FREE_MEMORY, thread_count};
use crate::caller::Caller;
use crate::clock::{Clock, timespec, timeval};
use crate::executable::caller::ExeCaller;
use crate::executable::thread::{ExeThread, Scheduling};
use crate::failure::{Errno, Failure, INVALID, Refused, Result, require};
use crate::host::{LAST_CAPABILITY, MEMORY, PROCESSORS};
use crate::memory::{Ptr, encode};
use crate::syscalls::{Syscall, answer_if_immediate};

/// Returns the thread of the caller's host that `pid` selects.
fn thread(caller: &ExeCaller<'_>, pid: i32) -> Result<Rc<ExeThread>> {
    if pid == 0 {
        Ok(caller.exe.clone())
    } else {
        caller.exe.process.table.thread(pid).ok_or(Errno(ESRCH))
    }
}

/// Like [`thread`], for a call that changes the thread. Its user must be the caller's.
fn own_thread(caller: &ExeCaller<'_>, pid: i32) -> Result<Rc<ExeThread>> {
    let (thread, (user, _)) = (thread(caller, pid)?, caller.process.user_and_group());
    let owner = thread.process.base.credentials().map(|it| [it.user.real, it.user.effective]);
    require(owner.is_some_and(|ids| ids.contains(&user)), EPERM).map(|()| thread)
}

/// Gives the answer that functions get to a call, as if `thread` had made it with the caller's memory.
fn answer_for(
    caller: &ExeCaller<'_>,
    thread: &ExeThread,
    number: Sysno,
    given: &[usize],
) -> Result<usize> {
    let other = Caller { thread: &thread.base, process: &thread.base.process, ..**caller };
    let arguments = std::array::from_fn(|index| given.get(index).copied().unwrap_or(0));
    answer_if_immediate(&other, &Syscall { number, arguments }).expect("the call never waits")
}

pub fn sysinfo(caller: &ExeCaller<'_>, info: Ptr<libc::sysinfo>) -> Result<()> {
    let bytes = encode!(libc::sysinfo {
        uptime: Clock::Monotonic.read().as_secs() as _,
        procs: thread_count() as _,
        totalram: MEMORY,
        freeram: FREE_MEMORY,
        mem_unit: 1,
    });
    caller.memory.write_bytes(info, &bytes)
}

/// A thread runs on the first processor that it is allowed.
pub fn getcpu(caller: &ExeCaller<'_>, cpu: Ptr<u32>, node: Ptr<u32>) -> Result<()> {
    caller.memory.write_optional(cpu, caller.exe.scheduling.get().processors.trailing_zeros())?;
    caller.memory.write_optional(node, 0)
}

pub fn sched_getaffinity(
    caller: &ExeCaller<'_>,
    pid: i32,
    cpusetsize: u32,
    mask: Ptr<usize>,
) -> Result<usize> {
    require(cpusetsize > 0 && cpusetsize.is_multiple_of(usize::BITS / 8), EINVAL)?;
    let processors = thread(caller, pid)?.scheduling.get().processors;
    caller.memory.write(mask, processors.into()).map(|()| size_of::<usize>())
}

pub fn sched_setaffinity(
    caller: &ExeCaller<'_>,
    pid: i32,
    cpusetsize: u32,
    mask: Ptr<u8>,
) -> Result<()> {
    let mut first = [0];
    caller.memory.read_bytes(mask, &mut first[..cpusetsize.min(1) as usize])?;
    let (thread, processors) = (own_thread(caller, pid)?, first[0] & ((1 << PROCESSORS) - 1));
    require(processors != 0, EINVAL)?;
    thread.scheduling.update(|it| Scheduling { processors, ..it });
    Ok(())
}

pub fn sched_getscheduler(caller: &ExeCaller<'_>, pid: i32) -> Result<usize> {
    require(pid >= 0, EINVAL)?;
    answer_for(caller, &*thread(caller, pid)?, Sysno::sched_getscheduler, &[])
}

pub fn sched_getparam(caller: &ExeCaller<'_>, pid: i32, param: usize) -> Result<usize> {
    require(pid >= 0 && param != 0, EINVAL)?;
    answer_for(caller, &*thread(caller, pid)?, Sysno::sched_getparam, &[0, param])
}

pub fn sched_setscheduler(
    caller: &ExeCaller<'_>,
    pid: i32,
    policy: usize,
    param: usize,
) -> Result<usize> {
    require(pid >= 0 && param != 0, EINVAL)?;
    answer_for(caller, &*own_thread(caller, pid)?, Sysno::sched_setscheduler, &[0, policy, param])
}

pub fn sched_setparam(caller: &ExeCaller<'_>, pid: i32, param: usize) -> Result<usize> {
    require(pid >= 0 && param != 0, EINVAL)?;
    answer_for(caller, &*own_thread(caller, pid)?, Sysno::sched_setparam, &[0, param])
}

/// A thread is never preempted, which Linux reports as a time slice of zero.
pub fn sched_rr_get_interval(
    caller: &ExeCaller<'_>,
    pid: i32,
    tp: Ptr<libc::timespec>,
) -> Result<()> {
    require(pid >= 0, EINVAL)?;
    thread(caller, pid)?;
    caller.memory.write(tp, timespec(Default::default()))
}

/// Returns the threads that the arguments of `getpriority` select. There is at least one.
fn selected(caller: &ExeCaller<'_>, which: u32, who: i32) -> Result<Vec<Rc<ExeThread>>> {
    let process = &caller.exe.process;
    let user = if who == 0 { caller.process.user_and_group().0 } else { who as u32 };
    let processes = match which {
        libc::PRIO_PROCESS => return Ok(vec![thread(caller, who)?]),
        libc::PRIO_PGRP => {
            process.table.group(if who == 0 { process.family.group.get() } else { who })
        }
        libc::PRIO_USER => process
            .table
            .all()
            .into_iter()
            .filter(|it| it.base.user_and_group().0 == user)
            .collect(),
        _ => return Err(INVALID),
    };
    let threads = Vec::from_iter(processes.iter().flat_map(|it| it.threads()));
    require(!threads.is_empty(), ESRCH).map(|()| threads)
}

fn nice(thread: &ExeThread) -> i32 {
    thread.process.base.attributes.nice.borrow().get(&thread.base.id).copied().unwrap_or(0)
}

/// The system call returns 20 less the nice value, so that its result is never negative.
pub fn getpriority(caller: &ExeCaller<'_>, which: u32, who: i32) -> Result<i32> {
    Ok(20 - selected(caller, which, who)?.iter().map(|it| nice(it)).min().unwrap_or(0))
}

/// The nice value can only be raised.
pub fn setpriority(caller: &ExeCaller<'_>, which: u32, who: i32, prio: i32) -> Result<()> {
    let set = |thread: &Rc<ExeThread>| {
        own_thread(caller, thread.base.id)?;
        require(prio >= nice(thread), libc::EACCES)?;
        thread.process.base.attributes.nice.borrow_mut().insert(thread.base.id, prio.min(19));
        Ok(())
    };
    // A thread that cannot be changed does not keep the others from it.
    Vec::from_iter(selected(caller, which, who)?.iter().map(set)).into_iter().collect()
}

/// The values of `which` are one above those of `getpriority`.
pub fn ioprio_get(caller: &ExeCaller<'_>, which: u32, who: i32) -> Result<i32> {
    let threads = selected(caller, which.wrapping_sub(1), who)?;
    Ok(threads.iter().map(|it| it.scheduling.get().io_priority).min().unwrap_or(0).into())
}

/// A priority is a class, which is none, real time, best effort or idle, above 13 bits that hold a level.
pub fn ioprio_set(caller: &ExeCaller<'_>, which: u32, who: i32, ioprio: u32) -> Result<()> {
    let io_priority = ioprio as u16;
    match (io_priority >> 13, io_priority & 0x1fff) {
        (0, 0) | (2, ..8) | (3, _) => {}
        (1, _) => return Err(Errno(EPERM)),
        _ => return Err(INVALID),
    }
    for thread in selected(caller, which.wrapping_sub(1), who)? {
        own_thread(caller, thread.base.id)?
            .scheduling
            .update(|it| Scheduling { io_priority, ..it });
    }
    Ok(())
}

/// Addresses are never random, so `ADDR_NO_RANDOMIZE` can be set. Any other personality fails with `EINVAL`.
pub fn personality(caller: &ExeCaller<'_>, persona: u32) -> Result<u32> {
    let old = caller.exe.scheduling.get();
    if persona != u32::MAX {
        require(persona & !(libc::ADDR_NO_RANDOMIZE as u32) == 0, EINVAL)?;
        caller.exe.scheduling.set(Scheduling { personality: persona, ..old });
    }
    Ok(old.personality)
}

/// The header holds a version and a thread's id.
pub fn capget(caller: &ExeCaller<'_>, hdrp: Ptr<[i32; 2]>, datap: usize) -> Result<usize> {
    let [_, pid] = caller.memory.read(hdrp)?;
    let thread = thread(caller, pid).unwrap_or_else(|_| caller.exe.clone());
    answer_for(caller, &thread, Sysno::capget, &[hdrp.address(), datap])
}

/// A thread may only give up capabilities, and it has none.
pub fn capset(caller: &ExeCaller<'_>, hdrp: Ptr<[i32; 2]>, datap: Ptr<[u32; 3]>) -> Result<()> {
    let [version, pid] = caller.memory.read(hdrp)?;
    capget(caller, hdrp, 0)?;
    require(caller.memory.read(hdrp)?[0] == version, EINVAL)?;
    require(pid == 0 || pid == caller.thread.id, EPERM)?;
    let sets = if version == 0x1998_0330 { 1 } else { 2 };
    (0..sets)
        .try_for_each(|index| require(caller.memory.read(datap.element(index))? == [0; 3], EPERM))
}

/// Filters of system calls and user dispatch fail with `EINVAL`, as on a kernel that was built without them.
pub fn prctl(caller: &ExeCaller<'_>, op: i32, arg2: usize, arg3: usize) -> Result<usize> {
    use libc::*;
    match (op, arg2 as i32) {
        (PR_CAP_AMBIENT, _) if arg3 > LAST_CAPABILITY => Err(INVALID),
        (
            PR_CAP_AMBIENT,
            PR_CAP_AMBIENT_IS_SET | PR_CAP_AMBIENT_LOWER | PR_CAP_AMBIENT_CLEAR_ALL,
        ) => Ok(0),
        (PR_CAP_AMBIENT, PR_CAP_AMBIENT_RAISE) => Err(Errno(EPERM)),
        (PR_GET_TID_ADDRESS, _) => {
            caller.memory.write(Ptr::new(arg2), caller.exe.clear_child_tid.get()).map(|()| 0)
        }
        (PR_GET_TIMING, _) => Ok(PR_TIMING_STATISTICAL as usize),
        _ => match answer_for(caller, caller.exe, Sysno::prctl, &[op as usize, arg2]) {
            Err(Refused(_)) => Err(INVALID),
            result => result,
        },
    }
}

pub fn clock_settime(_: &ExeCaller<'_>, clockid: i32) -> Result<()> {
    Err(Errno(if clockid == libc::CLOCK_REALTIME { EPERM } else { EINVAL }))
}

/// The clock can be read but not adjusted. It reports that it is synchronized.
pub fn adjtimex(caller: &ExeCaller<'_>, buf: Ptr<libc::timex>) -> Result<i32> {
    let modes: u32 = caller.memory.read(buf.at_offset(0))?;
    require(modes == 0 || modes == libc::ADJ_OFFSET_SS_READ, EPERM)?;
    let time = timeval(Clock::Realtime.read());
    let bytes = encode!(libc::timex {
        modes: modes,
        constant: 2,
        precision: 1,
        tolerance: 500 << 16,
        time: time,
        tick: 10_000
    });
    caller.memory.write_bytes(buf, &bytes).map(|()| libc::TIME_OK)
}

pub fn clock_adjtime(caller: &ExeCaller<'_>, clk_id: i32, buf: Ptr<libc::timex>) -> Result<i32> {
    Clock::new(clk_id)?;
    require(clk_id == libc::CLOCK_REALTIME, libc::EOPNOTSUPP)?;
    adjtimex(caller, buf)
}

const QUEUE_HINT: &str = "a simulated host has no System V or POSIX message queues: configure the \
                          program to use a socket or a pipe, or run it in a guest";

/// Returns the error of a call that fails whatever its arguments are, if `number` is one.
#[inline]
#[rustfmt::skip]
pub fn denial(number: Sysno) -> Option<Failure> {
    use Sysno::*;
    match number {
        msgget | mq_open => Some(Refused(QUEUE_HINT)),
        // No queue can exist, and a tool such as `ipcs` only looks for one.
        msgsnd | msgrcv | msgctl | mq_unlink | mq_timedsend | mq_timedreceive | mq_notify | mq_getsetattr => {
            Some(Errno(libc::ENOSYS))
        }
        // These need a capability, or are commonly barred in containers.
        mount | umount2 | pivot_root | chroot | fsopen | fsmount | fspick | fsconfig | move_mount | open_tree
        | mount_setattr | swapon | swapoff | quotactl | quotactl_fd | open_by_handle_at | fanotify_init
        | reboot | kexec_load | kexec_file_load | init_module | finit_module | delete_module | acct | syslog
        | sethostname | setdomainname | settimeofday | iopl | ioperm | vhangup
        | ptrace | process_vm_readv | process_vm_writev => Some(Errno(EPERM)),
        // Linux has dropped these, or can be built without them.
        seccomp | sched_setattr | add_key | request_key | modify_ldt | migrate_pages | lookup_dcookie | uselib | ustat
        | inotify_init | inotify_init1 | inotify_add_watch | inotify_rm_watch
        | sysfs | _sysctl | nfsservctl | create_module | query_module | get_kernel_syms | getpmsg | putpmsg
        | afs_syscall | security | vserver | epoll_ctl_old | epoll_wait_old | set_thread_area
        | get_thread_area | map_shadow_stack | lsm_get_self_attr | lsm_set_self_attr | lsm_list_modules
        // These are newer than Linux 6.1, or need an object that no call here creates.
        | getxattrat | setxattrat | listxattrat | removexattrat | file_getattr | file_setattr | open_tree_attr
        | uprobe | uretprobe | process_mrelease | set_mempolicy_home_node | fanotify_mark | pkey_free | pkey_mprotect
        | io_submit | io_cancel | io_destroy | io_getevents | io_pgetevents | landlock_add_rule
        | landlock_restrict_self => {
            Some(Errno(libc::ENOSYS))
        }
        _ => None,
    }
}
