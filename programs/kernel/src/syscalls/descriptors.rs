//! The calls that duplicate, configure and close descriptors, and that create pipes and `eventfd`s.

use std::rc::Rc;

use libc::{O_ASYNC, O_CLOEXEC, O_DIRECT, O_NONBLOCK};
use syscalls::x86_64::Sysno;

use super::machine_files::copy_of;
use crate::caller::Caller;
use crate::descriptors::{DescriptorTable, is_modelled, may_be_machines};
use crate::disk::file::DiskFile;
use crate::disk::live::Argument::{self, Fd, Int};
use crate::disk::{live, locks};
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::File;
use crate::file::device::Device;
use crate::file::eventfd::Counter;
use crate::file::pipe::Half;
use crate::memory::Ptr;

/// Fails with `EINVAL` if `flags` has any flag that is not `allowed`.
pub fn allow_only(flags: i32, allowed: i32) -> Result<()> {
    require(flags & !allowed == 0, libc::EINVAL)
}

/// Gives each of two files a descriptor, and writes both descriptors to `to`.
pub fn add_pair(
    caller: &Caller<'_>,
    files: [Rc<File>; 2],
    flags: i32,
    to: Ptr<[i32; 2]>,
) -> Result<()> {
    // A bad pointer must fail before any descriptor is used up.
    caller.memory.write(to, [-1, -1])?;
    caller.process.descriptors.require_room(2)?;
    let [first, second] = files.map(|file| caller.add_file(file, flags));
    caller.memory.write(to, [first?, second?])
}

pub fn pipe(caller: &Caller<'_>, pipefd: Ptr<[i32; 2]>) -> Result<()> {
    pipe2(caller, pipefd, 0)
}

pub fn pipe2(caller: &Caller<'_>, pipefd: Ptr<[i32; 2]>, flags: i32) -> Result<()> {
    allow_only(flags, O_CLOEXEC | O_NONBLOCK | O_DIRECT)?;
    add_pair(caller, crate::file::pipe::pipe(flags), flags, pipefd)
}

pub fn eventfd(caller: &Caller<'_>, initval: u32) -> Result<i32> {
    eventfd2(caller, initval, 0)
}

pub fn eventfd2(caller: &Caller<'_>, initval: u32, flags: i32) -> Result<i32> {
    allow_only(flags, O_CLOEXEC | O_NONBLOCK | libc::EFD_SEMAPHORE)?;
    let is_semaphore = flags & libc::EFD_SEMAPHORE != 0;
    caller
        .add_file(File::new(flags, |watchers| Counter::new(initval, is_semaphore, watchers)), flags)
}

pub fn close(caller: &Caller<'_>, fd: i32) -> Result<()> {
    caller.process.descriptors.close(fd)
}

/// Closes only the caller's own descriptors, although other processes may have numbers in the range.
pub fn close_range(caller: &Caller<'_>, first: u32, last: u32, flags: u32) -> Result<()> {
    /// Inherited descriptors are looked for below this number.
    const SEARCHED: i32 = 1024;
    allow_only(flags as i32, (libc::CLOSE_RANGE_CLOEXEC | libc::CLOSE_RANGE_UNSHARE) as i32)?;
    require(first <= last, libc::EINVAL)?;
    let table = &caller.process.descriptors;
    let inherited =
        table.as_shared().into_iter().flat_map(|it| (0..SEARCHED).filter(|&fd| it.may_inherit(fd)));
    let all = inherited.chain(table.numbers()).filter(|&fd| (first..=last).contains(&(fd as u32)));
    for fd in all.filter(|&fd| caller.any_file(fd).is_ok()) {
        match flags & libc::CLOSE_RANGE_CLOEXEC {
            0 => table.close(fd)?,
            _ => table.set_closes_on_exec(fd, true),
        }
    }
    Ok(())
}

/// Gives a file a new descriptor. `/dev/null` takes the place of a standard stream that a function has closed, which
/// is how some daemons detach from their terminal.
pub fn add_any(caller: &Caller<'_>, file: Rc<File>, flags: i32) -> Result<i32> {
    let table = &caller.process.descriptors;
    let closed = table.as_shared().ok().and_then(|table| table.closed_stream());
    match closed.filter(|_| matches!(file.downcast(), Ok(Device::Null))) {
        Some(fd) => table.replace(fd, file, flags).map(|()| fd),
        None => caller.add_file(file, flags),
    }
}

pub fn dup(caller: &Caller<'_>, oldfd: i32) -> Result<i32> {
    add_any(caller, caller.file(oldfd)?, 0)
}

pub fn dup2(caller: &Caller<'_>, oldfd: i32, newfd: i32) -> Result<i32> {
    if oldfd == newfd {
        caller.any_file(oldfd).map(|_| newfd)
    } else {
        dup3(caller, oldfd, newfd, 0)
    }
}

pub fn dup3(caller: &Caller<'_>, oldfd: i32, newfd: i32, flags: i32) -> Result<i32> {
    allow_only(flags, O_CLOEXEC)?;
    require(oldfd != newfd, libc::EINVAL)?;
    let file = if may_be_machines(newfd) { caller.any_file(oldfd) } else { caller.file(oldfd) }?;
    caller.process.descriptors.replace(newfd, copy_of(caller, file)?, flags).map(|()| newfd)
}

/// Gives a file a new descriptor that is at least `lowest`.
fn duplicate_from(caller: &Caller<'_>, lowest: i32, file: Rc<File>, flags: i32) -> Result<i32> {
    match &caller.process.descriptors {
        all @ DescriptorTable::Private(table) => {
            require((lowest as usize) < all.limit(), libc::EINVAL)?;
            table.insert_from(lowest as usize, file, flags)
        }
        DescriptorTable::Shared(table) => {
            // One above the highest number so far is always met.
            let is_next = || is_modelled(lowest) && table.admits(lowest - 1);
            require(lowest == 0 || table.admits(lowest) || is_next(), libc::EINVAL)?;
            table.insert(file, flags)
        }
    }
}

/// `arg` is an integer or a pointer, depending on `cmd`.
pub async fn fcntl(caller: &Caller<'_>, fd: i32, cmd: i32, arg: usize) -> Result<usize> {
    let (file, table) = (caller.file(fd)?, &caller.process.descriptors);
    let (stored, flags) = (DiskFile::of(&file), arg as i32);
    let is_live = file.is_stored && stored.is_none();
    match cmd {
        libc::F_DUPFD | libc::F_DUPFD_CLOEXEC => {
            let flags = if cmd == libc::F_DUPFD { 0 } else { O_CLOEXEC };
            return duplicate_from(caller, arg as i32, file, flags).map(|fd| fd as usize);
        }
        libc::F_GETPIPE_SZ | libc::F_SETPIPE_SZ => {
            let pipe = file.downcast::<Half>().map_err(|_| Errno(libc::EBADF))?;
            if cmd == libc::F_SETPIPE_SZ {
                pipe.set_capacity(arg as u32)?;
            }
            return Ok(pipe.capacity());
        }
        libc::F_GETFD => return Ok(table.closes_on_exec(fd).into()),
        libc::F_SETFD => table.set_closes_on_exec(fd, flags & libc::FD_CLOEXEC != 0),
        libc::F_GETFL if is_live => return live::call(caller, Sysno::fcntl, &[Fd(fd), Int(cmd)]),
        libc::F_GETFL => {
            let mode = if file.is_nonblocking.get() { O_NONBLOCK } else { 0 };
            return Ok((file.object().access() | mode | file.idle_flags.get()) as usize);
        }
        libc::F_SETFL if is_live => {
            return live::call(caller, Sysno::fcntl, &[Fd(fd), Int(cmd), Int(flags)]);
        }
        libc::F_SETFL => {
            if let Some(stored) = stored {
                stored.require_access()?;
                stored.set_flags(flags)?;
            } else {
                set_unstored_flags(&file, flags)?;
            }
            file.is_nonblocking.set(flags & O_NONBLOCK != 0);
        }
        _ if !locks::is_lock_command(cmd) => return Err(INVALID),
        _ if is_live => return lock_live_file(caller, fd, cmd, Ptr::new(arg)).await,
        _ => {
            let (stored, lock) = (stored.ok_or(INVALID)?, Ptr::new(arg));
            stored.require_access()?;
            let request = caller.memory.read(lock)?;
            if let Some(answer) =
                locks::lock_bytes(&stored.open, caller.process.id, cmd, request).await?
            {
                caller.memory.write(lock, answer)?;
            }
        }
    }
    Ok(0)
}

/// Returns whether a file takes `O_ASYNC`.
fn may_signal(file: &File) -> bool {
    matches!(file.object().file_type(), libc::S_IFIFO | libc::S_IFSOCK)
}

/// Sets the status flags other than `O_NONBLOCK` of a file that is not on a disk.
fn set_unstored_flags(file: &File, flags: i32) -> Result<()> {
    match file.downcast::<Half>() {
        Ok(pipe) => pipe.is_direct.set(flags & O_DIRECT != 0),
        Err(_) => require(flags & O_DIRECT == 0, libc::EINVAL)?,
    }
    let kept = libc::O_APPEND | libc::O_NOATIME | if may_signal(file) { O_ASYNC } else { 0 };
    file.idle_flags.set(flags & kept);
    Ok(())
}

async fn lock_live_file(
    caller: &Caller<'_>,
    fd: i32,
    cmd: i32,
    lock: Ptr<libc::flock>,
) -> Result<usize> {
    let arguments = |cmd| [Fd(fd), Int(cmd), Argument::record(lock)];
    let attempt = match cmd {
        libc::F_SETLKW => libc::F_SETLK,
        libc::F_OFD_SETLKW => libc::F_OFD_SETLK,
        _ => return live::call(caller, Sysno::fcntl, &arguments(cmd)),
    };
    live::wait_for_lock(caller, Sysno::fcntl, &arguments(attempt)).await
}

/// Each modelled request that has an argument takes a pointer to an `int`.
pub fn ioctl(caller: &Caller<'_>, fd: i32, request: u32, argp: Ptr<i32>) -> Result<()> {
    let (file, table) = (caller.file(fd)?, &caller.process.descriptors);
    DiskFile::of(&file).map_or(Ok(()), |stored| stored.require_access())?;
    match libc::Ioctl::from(request) {
        libc::FIONBIO => file.is_nonblocking.set(caller.memory.read(argp)? != 0),
        libc::FIONREAD => caller.memory.write(argp, file.object().unread()? as i32)?,
        libc::TIOCOUTQ => caller.memory.write(argp, file.object().unsent()? as i32)?,
        libc::FIOASYNC => {
            let flag = if caller.memory.read(argp)? == 0 { 0 } else { O_ASYNC };
            require(flag == 0 || may_signal(&file), libc::ENOTTY)?;
            file.idle_flags.update(|flags| flags & !O_ASYNC | flag);
        }
        libc::FIOCLEX => table.set_closes_on_exec(fd, true),
        libc::FIONCLEX => table.set_closes_on_exec(fd, false),
        request if caller.process.is_executable() && file.socket().is_ok() => {
            super::adapters::ioctl(caller, request, argp.at_offset(0))?
        }
        _ => return Err(Errno(libc::ENOTTY)),
    }
    Ok(())
}
