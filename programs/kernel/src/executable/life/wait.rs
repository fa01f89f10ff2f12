//! Waiting for children, and the processor time that they have used.

use std::rc::Rc;
use std::time::Duration;

use libc::{
    __WALL, __WCLONE, __WNOTHREAD, EINVAL, WCONTINUED, WEXITED, WNOHANG, WNOWAIT, WSTOPPED,
};

use super::ending::reap;
use super::pidfd;
use crate::clock::{self, Clock};
use crate::executable::caller::ExeCaller;
use crate::executable::family::Change;
use crate::executable::process::ExeProcess;
use crate::executable::signals::Info;
use crate::failure::{INVALID, Result, require};
use crate::memory::{Plain, Ptr, encode};
use crate::processor::User;

/// The options that both calls take.
const OPTIONS: i32 = WNOHANG | WSTOPPED | WCONTINUED | __WNOTHREAD | __WCLONE | __WALL;

/// Which children a call waits for.
#[derive(Clone, Copy)]
enum Target {
    Any,
    Process(i32),
    Group(i32),
}

impl Target {
    /// Zero stands for the caller's group.
    fn group(caller: &ExeCaller<'_>, id: i32) -> Self {
        Self::Group(if id == 0 { caller.exe.process.family.group.get() } else { id })
    }
}

pub async fn wait4(
    caller: &ExeCaller<'_>,
    pid: i32,
    wstatus: Ptr<i32>,
    options: i32,
    rusage: Ptr<libc::rusage>,
) -> Result<i32> {
    require(options & !OPTIONS == 0, EINVAL)?;
    require(pid != i32::MIN, libc::ESRCH)?;
    let target = match pid {
        1.. => Target::Process(pid),
        -1 => Target::Any,
        _ => Target::group(caller, -pid),
    };
    let Some((child, change)) = wait(caller, target, options | WEXITED).await? else {
        return Ok(0);
    };
    caller.memory.write_optional(wstatus, change.wait_status())?;
    write_usage_of(caller, &child, rusage).map(|()| child.id())
}

pub async fn waitid(
    caller: &ExeCaller<'_>,
    idtype: u32,
    id: i32,
    infop: Ptr<u8>,
    options: i32,
    rusage: Ptr<libc::rusage>,
) -> Result<()> {
    require(options & !(OPTIONS | WEXITED | WNOWAIT) == 0, EINVAL)?;
    require(options & (WEXITED | WSTOPPED | WCONTINUED) != 0, EINVAL)?;
    let (target, is_nonblocking) = match (idtype, id) {
        (libc::P_ALL, _) => (Target::Any, false),
        (libc::P_PID, 1..) => (Target::Process(id), false),
        (libc::P_PGID, 0..) => (Target::group(caller, id), false),
        (libc::P_PIDFD, 0..) => {
            let file = caller.file(id)?;
            (Target::Process(pidfd::id_of(&file)?), file.is_nonblocking.get())
        }
        _ => return Err(INVALID),
    };
    let found = wait(caller, target, options | if is_nonblocking { WNOHANG } else { 0 }).await?;
    require(found.is_some() || options & WNOHANG != 0, libc::EAGAIN)?;
    let mut info = Info::child(0, 0, 0, 0, 0);
    if let Some((child, change)) = found {
        let ((code, status), user) = (change.code_and_status(), child.credentials().user.real);
        info = Info::child(libc::SIGCHLD, code, child.id(), user, status);
        write_usage_of(caller, &child, rusage)?;
    }
    let mut bytes = [0; size_of::<Info>()];
    info.encode(&mut bytes);
    // Linux leaves alone what follows `si_status`.
    if infop.is_null() { Ok(()) } else { caller.memory.write_bytes(infop, &bytes[..28]) }
}

/// Returns the first child with a change to report, or `None` if there is none and the call must not wait.
async fn wait(
    caller: &ExeCaller<'_>,
    target: Target,
    options: i32,
) -> Result<Option<(Rc<ExeProcess>, Change)>> {
    let parent = &caller.exe.process;
    loop {
        let mut children = parent.children();
        children.retain(|child| is_eligible(caller, child, target, options));
        require(!children.is_empty(), libc::ECHILD)?;
        let found =
            children.into_iter().find_map(|it| Some((it.clone(), change_of(&it, options)?)));
        match &found {
            None if options & WNOHANG == 0 => {
                parent.family.child_changed.wait().await;
                continue;
            }
            Some((child, _)) if options & WNOWAIT == 0 && child.has_ended() => {
                parent.family.time_of_children.update(|time| time + time_with_children(child));
                reap(child);
            }
            Some((child, _)) if options & WNOWAIT == 0 => child.family.change.set(None),
            _ => {}
        }
        return Ok(found);
    }
}

fn is_eligible(caller: &ExeCaller<'_>, child: &ExeProcess, target: Target, options: i32) -> bool {
    let is_selected = match target {
        Target::Any => true,
        Target::Process(id) => child.id() == id,
        Target::Group(id) => child.family.group.get() == id,
    };
    let is_clone = child.family.exit_signal.get() != libc::SIGCHLD;
    is_selected
        && (options & __WALL != 0 || is_clone == (options & __WCLONE != 0))
        && (options & __WNOTHREAD == 0 || child.family.parent_thread.get() == caller.thread.id)
        && (options & WEXITED != 0 || !child.has_ended())
}

fn change_of(child: &ExeProcess, options: i32) -> Option<Change> {
    let is_wanted = |change: &Change| match change {
        Change::Continued => options & WCONTINUED != 0,
        // `SIGCONT` ends a stop at once, although the child notes that only in its next turn.
        _ => options & WSTOPPED != 0 && child.signals.is_stopped(),
    };
    child.family.end.get().or(child.family.change.get().filter(is_wanted))
}

fn time_with_children(process: &ExeProcess) -> Duration {
    process.base.processor_time.of(User::Process) + process.family.time_of_children.get()
}

fn write_usage_of(caller: &ExeCaller<'_>, child: &ExeProcess, to: Ptr<libc::rusage>) -> Result<()> {
    if to.is_null() { Ok(()) } else { write_usage(caller, time_with_children(child), to) }
}

/// Every figure but the user time is zero.
fn write_usage(caller: &ExeCaller<'_>, time: Duration, to: Ptr<libc::rusage>) -> Result<()> {
    caller.memory.write_bytes(to, &encode!(libc::rusage { ru_utime: clock::timeval(time) }))
}

pub fn getrusage(caller: &ExeCaller<'_>, who: i32, usage: Ptr<libc::rusage>) -> Result<()> {
    let time = match who {
        libc::RUSAGE_SELF => caller.process.processor_time.of(User::Process),
        libc::RUSAGE_THREAD => caller.process.processor_time.of(User::Thread(caller.thread.id)),
        libc::RUSAGE_CHILDREN => caller.exe.process.family.time_of_children.get(),
        _ => return Err(INVALID),
    };
    write_usage(caller, time, usage)
}

pub fn times(caller: &ExeCaller<'_>, buf: Ptr<[i64; 4]>) -> Result<i64> {
    let ticks = |time: Duration| (time.as_millis() / 10) as i64;
    let own = ticks(caller.process.processor_time.of(User::Process));
    let of_children = ticks(caller.exe.process.family.time_of_children.get());
    caller.memory.write_optional(buf, [own, 0, of_children, 0])?;
    Ok(ticks(Clock::Monotonic.read()))
}
