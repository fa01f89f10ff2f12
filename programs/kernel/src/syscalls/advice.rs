//! The calls that give the page cache advice about a file. None of them makes anything durable.

use syscalls::x86_64::Sysno;
use twinclock_fs::seam::Kind;

use super::route::{Backing, backing, is_lower, is_pipe};
use crate::caller::Caller;
use crate::disk::live;
use crate::disk::live::Argument::{Fd, Int, Long};
use crate::failure::{Errno, INVALID, Result, require};

/// Linux does not promise that this call makes anything durable, so on a simulated disk it does nothing.
pub fn sync_file_range(
    caller: &Caller<'_>,
    fd: i32,
    offset: i64,
    nbytes: i64,
    flags: u32,
) -> Result<()> {
    const FLAGS: u32 = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    let is_stored = match backing(caller, fd)? {
        Backing::Disk(file) => file.require_access().map(|()| true)?,
        Backing::Live => {
            let arguments = [Fd(fd), Long(offset), Long(nbytes), Int(flags as i32)];
            return live::call(caller, Sysno::sync_file_range, &arguments).map(drop);
        }
        Backing::Device(file) | Backing::Other(file) => is_lower(&file),
    };
    let is_range = offset >= 0 && nbytes >= 0 && offset.checked_add(nbytes).is_some();
    require(is_range && flags & !FLAGS == 0, libc::EINVAL)?;
    require(is_stored, libc::ESPIPE)
}

pub fn readahead(caller: &Caller<'_>, fd: i32, offset: i64, count: i64) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            file.require_readable()?;
            require(file.kind()? == Kind::File && count >= 0, libc::EINVAL)
        }
        Backing::Live => {
            live::call(caller, Sysno::readahead, &[Fd(fd), Long(offset), Long(count)]).map(drop)
        }
        Backing::Other(file) if file.object().access() & libc::O_ACCMODE == libc::O_WRONLY => {
            Err(Errno(libc::EBADF))
        }
        Backing::Device(file) if file.object().file_type() == libc::S_IFREG => {
            require(count >= 0, libc::EINVAL)
        }
        Backing::Device(_) | Backing::Other(_) => Err(INVALID),
    }
}

/// Only `POSIX_FADV_DONTNEED` has an effect, and that shows only after a failed sync.
pub fn fadvise64(caller: &Caller<'_>, fd: i32, offset: i64, len: i64, advice: i32) -> Result<()> {
    let is_valid =
        len >= 0 && (libc::POSIX_FADV_NORMAL..=libc::POSIX_FADV_NOREUSE).contains(&advice);
    match backing(caller, fd)? {
        Backing::Disk(file) if is_valid && advice == libc::POSIX_FADV_DONTNEED && offset >= 0 => {
            let end = if len == 0 { u64::MAX } else { offset as u64 + len as u64 };
            file.open.evict(offset as u64..end)?;
        }
        Backing::Disk(file) => file.require_access()?,
        Backing::Live => {
            let arguments = [Fd(fd), Long(offset), Long(len), Int(advice)];
            return live::call(caller, Sysno::fadvise64, &arguments).map(drop);
        }
        Backing::Device(file) | Backing::Other(file) => require(!is_pipe(&file), libc::ESPIPE)?,
    }
    require(is_valid, libc::EINVAL)
}
