//! Setting the resource limits of a process. A child inherits them, and `execve` keeps them.

use libc::{EPERM, RLIMIT_NOFILE, rlimit64};

use crate::descriptors::MOST_OPEN;
use crate::executable::caller::ExeCaller;
use crate::failure::{INVALID, Result, require};
use crate::memory::Ptr;
use crate::process::Process;

/// The limits on descriptors that a login gets on most machines.
const USUAL_DESCRIPTORS: rlimit64 = rlimit64 { rlim_cur: 1024, rlim_max: 524_288 };

/// Gives its first limits to a process that the test starts.
pub fn set_usual(process: &Process) {
    set(process, RLIMIT_NOFILE, USUAL_DESCRIPTORS);
}

fn set(process: &Process, resource: u32, limit: rlimit64) {
    process.attributes.set_limit(resource, limit);
    if resource == RLIMIT_NOFILE {
        process.descriptors.set_limit(limit.rlim_cur as usize);
        // The sockets of a live root host are descriptors of the simulator.
        if twinclock_fs::seam::Volume::for_process().is_none() {
            process.kernel.machine.allow_descriptors(limit.rlim_cur);
        }
    }
}

pub fn setrlimit(caller: &ExeCaller<'_>, resource: u32, rlim: Ptr<rlimit64>) -> Result<()> {
    require(!rlim.is_null(), libc::EFAULT)?;
    prlimit64(caller, 0, resource, rlim, Ptr::NULL)
}

pub fn prlimit64(
    caller: &ExeCaller<'_>,
    pid: i32,
    resource: u32,
    new_limit: Ptr<rlimit64>,
    old_limit: Ptr<rlimit64>,
) -> Result<()> {
    let (own, new) = (&caller.exe.process, caller.memory.read_optional(new_limit)?);
    let (target, credentials) = (own.find(pid)?, own.credentials());
    require(target.id() == own.id() || credentials.may_inspect(&target.credentials()), EPERM)?;
    let old = target.base.attributes.limit(resource).ok_or(INVALID)?;
    if let Some(new) = new {
        require(new.rlim_cur <= new.rlim_max, libc::EINVAL)?;
        require(resource != RLIMIT_NOFILE || new.rlim_max <= MOST_OPEN as u64, EPERM)?;
        require(new.rlim_max <= old.rlim_max || credentials.is_privileged(), EPERM)?;
        set(&target.base, resource, new);
    }
    caller.memory.write_optional(old_limit, old)
}
