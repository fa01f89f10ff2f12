//! The calls that send signals. A process can reach only the executables of its own host.

use std::rc::Rc;

use libc::{EAGAIN, EINVAL, EPERM, ESRCH, SI_TKILL};

use super::action::{FIRST_REAL_TIME, SIGNALS};
use super::delivery::real_user;
use super::info::Info;
use super::pending::MOST_QUEUED;
use crate::executable::caller::ExeCaller;
use crate::executable::family::INIT;
use crate::executable::files::path_of;
use crate::executable::life::pidfd;
use crate::executable::process::ExeProcess;
use crate::executable::thread::ExeThread;
use crate::failure::{Errno, Result, require};
use crate::memory::Ptr;

/// Returns how many signals and timers a process may have queued.
pub(super) fn most_queued(process: &ExeProcess) -> usize {
    let limit = process.base.attributes.limit(libc::RLIMIT_SIGPENDING);
    limit.map_or(MOST_QUEUED, |it| MOST_QUEUED.min(it.rlim_cur as usize))
}

/// Sends a signal to one thread of a process, or else to the process. Signal 0 only tests whether that is allowed.
fn send(
    caller: &ExeCaller<'_>,
    to: &ExeProcess,
    thread: Option<&ExeThread>,
    info: Info,
) -> Result<()> {
    require(info.signal == 0 || SIGNALS.contains(&info.signal), EINVAL)?;
    let from = &caller.exe.process;
    let is_users = from
        .base
        .credentials()
        .zip(to.base.credentials())
        .is_some_and(|(it, to)| it.may_signal(&to));
    let is_job_control = info.signal == libc::SIGCONT && from.family.session == to.family.session;
    require(is_users || is_job_control, EPERM)?;
    if info.signal >= FIRST_REAL_TIME && info.code != libc::SI_USER {
        require(to.signals.queued() < most_queued(to), EAGAIN)?;
    }
    match thread {
        _ if info.signal == 0 => {}
        Some(thread) => thread.signals.send(info),
        None => to.signals.send(info),
    }
    Ok(())
}

fn from_caller(caller: &ExeCaller<'_>, signal: i32) -> Info {
    Info::user(signal, caller.process.id, real_user(&caller.exe.process))
}

/// Returns the process that has this id, or that has a thread with it. Nobody may send a signal to `init`.
fn process_of(caller: &ExeCaller<'_>, pid: i32) -> Result<Rc<ExeProcess>> {
    require(pid != INIT, EPERM)?;
    let table = &caller.exe.process.table;
    table.get(pid).or_else(|| Some(table.thread(pid)?.process.clone())).ok_or(Errno(ESRCH))
}

pub fn kill(caller: &ExeCaller<'_>, pid: i32, sig: i32) -> Result<()> {
    let own = &caller.exe.process;
    let targets = match pid {
        1.. => vec![process_of(caller, pid)?],
        0 => own.table.group(own.family.group.get()),
        -1 => own.table.all().into_iter().filter(|it| it.id() != own.id()).collect(),
        _ => own.table.group(pid.wrapping_neg()),
    };
    let results = targets.iter().map(|to| match send(caller, to, None, from_caller(caller, sig)) {
        Err(Errno(EPERM)) if pid == -1 => Ok(()),
        result => result,
    });
    results.fold(Err(Errno(ESRCH)), Result::or)
}

/// Sends a signal to a thread, which must be in the process `tgid` if that is given.
fn send_to_thread(caller: &ExeCaller<'_>, tgid: Option<i32>, tid: i32, info: Info) -> Result<()> {
    require(tid > 0 && tgid.is_none_or(|id| id > 0), EINVAL)?;
    let process = process_of(caller, tgid.unwrap_or(tid))?;
    require(tgid.is_none_or(|id| id == process.id()), ESRCH)?;
    match process.thread(tid) {
        Some(thread) => send(caller, &process, Some(&thread), info),
        // A main thread that has ended can be named until its process is reaped.
        None if tid == process.id() => {
            require(info.signal == 0 || SIGNALS.contains(&info.signal), EINVAL)
        }
        None => Err(Errno(ESRCH)),
    }
}

pub fn tkill(caller: &ExeCaller<'_>, tid: i32, sig: i32) -> Result<()> {
    send_to_thread(caller, None, tid, Info { code: SI_TKILL, ..from_caller(caller, sig) })
}

pub fn tgkill(caller: &ExeCaller<'_>, tgid: i32, tid: i32, sig: i32) -> Result<()> {
    send_to_thread(caller, Some(tgid), tid, Info { code: SI_TKILL, ..from_caller(caller, sig) })
}

/// Fails if a `siginfo_t` for anyone but the calling thread claims to come from the kernel, or from `kill`.
fn require_honest(caller: &ExeCaller<'_>, target: i32, info: &Info) -> Result<()> {
    require(info.code < 0 && info.code != SI_TKILL || target == caller.thread.id, EPERM)
}

pub fn rt_sigqueueinfo(caller: &ExeCaller<'_>, tgid: i32, sig: i32, info: Ptr<Info>) -> Result<()> {
    let info = Info { signal: sig, ..caller.memory.read(info)? };
    require_honest(caller, tgid, &info)?;
    send(caller, &*process_of(caller, tgid)?, None, info)
}

pub fn rt_tgsigqueueinfo(
    caller: &ExeCaller<'_>,
    tgid: i32,
    tid: i32,
    sig: i32,
    info: Ptr<Info>,
) -> Result<()> {
    let info = Info { signal: sig, ..caller.memory.read(info)? };
    require(tgid > 0 && tid > 0, EINVAL)?;
    require_honest(caller, tid, &info)?;
    send_to_thread(caller, Some(tgid), tid, info)
}

/// Returns the process that a `pidfd` refers to. A descriptor of its folder in `/proc` does as well.
fn named_by(caller: &ExeCaller<'_>, fd: i32) -> Result<Rc<ExeProcess>> {
    let path = path_of(&*caller.file(fd)?);
    match path.strip_prefix(b"/proc/").and_then(|id| str::from_utf8(id).ok()?.parse().ok()) {
        Some(id) => process_of(caller, id),
        None => pidfd::process_of(caller, fd),
    }
}

pub fn pidfd_send_signal(
    caller: &ExeCaller<'_>,
    pidfd: i32,
    sig: i32,
    info: Ptr<Info>,
    flags: u32,
) -> Result<()> {
    require(flags == 0, EINVAL)?;
    let (target, given) = (named_by(caller, pidfd)?, caller.memory.read_optional(info)?);
    if let Some(info) = &given {
        require(info.signal == sig, EINVAL)?;
        require_honest(caller, target.id(), info)?;
    }
    send(caller, &target, None, given.unwrap_or_else(|| from_caller(caller, sig)))
}
