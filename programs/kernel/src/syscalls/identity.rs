//! The calls by which a process learns about itself and its host, and `exit_group`.

use crate::caller::Caller;
use crate::clock::Clock;
use crate::entropy::MOST_ENTROPY;
use crate::failure::{Result, require};
use crate::host::{MEMORY, PROCESSORS, RELEASE, VERSION};
use crate::memory::{Ptr, encode};
use crate::process::Ending;

pub fn getpid(caller: &Caller<'_>) -> Result<i32> {
    Ok(caller.process.id)
}

/// Every process is a child of `init`.
pub fn getppid(_: &Caller<'_>) -> Result<i32> {
    Ok(1)
}

pub fn gettid(caller: &Caller<'_>) -> Result<i32> {
    Ok(caller.thread.id)
}

pub fn exit_group(caller: &Caller<'_>, status: i32) -> Result<()> {
    caller.process.end(Ending::Exited(status & 0xff));
    Ok(())
}

pub fn getrandom(caller: &Caller<'_>, buf: Ptr<u8>, buflen: usize, _flags: u32) -> Result<usize> {
    let span = buf.span(buflen.min(MOST_ENTROPY))?;
    caller.memory.fill(&[span], |buffers| caller.kernel().fill_random(&mut buffers[0]))
}

pub fn uname(caller: &Caller<'_>, buf: Ptr<libc::utsname>) -> Result<()> {
    const FIELD: usize = 65;
    let host = &*caller.process.host;
    let fields = ["Linux", host, RELEASE, VERSION, std::env::consts::ARCH, "(none)"];
    let mut bytes = [0; size_of::<libc::utsname>()];
    for (field, text) in bytes.chunks_mut(FIELD).zip(fields) {
        let length = text.floor_char_boundary(FIELD - 1);
        field[..length].copy_from_slice(&text.as_bytes()[..length]);
    }
    caller.memory.write_bytes(buf, &bytes)
}

pub fn sysinfo(caller: &Caller<'_>, info: Ptr<libc::sysinfo>) -> Result<()> {
    let bytes = encode!(libc::sysinfo {
        uptime: Clock::Monotonic.read().as_secs() as _,
        procs: 1,
        totalram: MEMORY,
        freeram: MEMORY / 2,
        mem_unit: 1,
    });
    caller.memory.write_bytes(info, &bytes)
}

/// Every thread runs on processor 0 of node 0.
pub fn getcpu(caller: &Caller<'_>, cpu: Ptr<u32>, node: Ptr<u32>) -> Result<()> {
    caller.memory.write_optional(cpu, 0)?;
    caller.memory.write_optional(node, 0)
}

pub fn sched_getaffinity(
    caller: &Caller<'_>,
    _pid: i32,
    cpusetsize: usize,
    mask: Ptr<usize>,
) -> Result<usize> {
    require(cpusetsize >= size_of::<usize>(), libc::EINVAL)?;
    caller.memory.write_zeros(mask, cpusetsize)?;
    caller.memory.write(mask, (1 << PROCESSORS) - 1).map(|()| size_of::<usize>())
}

/// Succeeds and has no effect, because only one thread runs at a time.
pub fn sched_setaffinity(_: &Caller<'_>) -> Result<()> {
    Ok(())
}
