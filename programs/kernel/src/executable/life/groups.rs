//! A process's parent, process group and session.

use libc::{EPERM, ESRCH};

use crate::executable::caller::ExeCaller;
use crate::executable::family::{FIRST_GROUP, INIT};
use crate::executable::process::ExeProcess;
use crate::failure::{Result, require};

pub fn getppid(caller: &ExeCaller<'_>) -> Result<i32> {
    Ok(caller.exe.process.parent_id())
}

pub fn getpgrp(caller: &ExeCaller<'_>) -> Result<i32> {
    getpgid(caller, 0)
}

pub fn getpgid(caller: &ExeCaller<'_>, pid: i32) -> Result<i32> {
    Ok(if pid == INIT { INIT } else { caller.exe.process.find(pid)?.family.group.get() })
}

pub fn getsid(caller: &ExeCaller<'_>, pid: i32) -> Result<i32> {
    Ok(if pid == INIT { INIT } else { caller.exe.process.find(pid)?.family.session.get() })
}

pub fn setpgid(caller: &ExeCaller<'_>, pid: i32, pgid: i32) -> Result<()> {
    let own = &caller.exe.process;
    require(pgid >= 0 && (pgid > 0 || pid >= 0), libc::EINVAL)?;
    let target = own.find(pid)?;
    require(pid == 0 || pid == target.id(), libc::EINVAL)?;
    if target.id() != own.id() {
        require(target.parent_id() == own.id(), ESRCH)?;
        require(target.family.session.get() == own.family.session.get(), EPERM)?;
        require(!target.family.has_executed.get(), libc::EACCES)?;
    }
    join_group(&target, pgid)
}

/// Moves a process to a group of its session. Zero stands for the group that has the process's own id.
pub fn join_group(process: &ExeProcess, group: i32) -> Result<()> {
    let (session, group) =
        (process.family.session.get(), if group == 0 { process.id() } else { group });
    let exists = || match process.table.group(group).first() {
        Some(member) => member.family.session.get() == session,
        None => group == FIRST_GROUP && session == FIRST_GROUP,
    };
    require(session != process.id() && (group == process.id() || exists()), EPERM)?;
    process.family.group.set(group);
    Ok(())
}

pub fn setsid(caller: &ExeCaller<'_>) -> Result<i32> {
    let process = &caller.exe.process;
    require(process.table.group(process.id()).is_empty(), EPERM)?;
    process.family.group.set(process.id());
    process.family.session.set(process.id());
    Ok(process.id())
}
