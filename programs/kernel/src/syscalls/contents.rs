//! The calls that read, write, resize, sync and lock the contents of a file on a disk.

use std::ffi::c_char;

use syscalls::x86_64::Sysno;
use twinclock_fs::seam::{Allocation, Kind, Subject, Volume, Whence};

use super::receive::{readv, try_receive};
use super::route::{Backing, backing, disk, is_pipe};
use super::send::writev;
use super::vectors::{self, IoVec};
use crate::caller::Caller;
use crate::disk::live::Argument::{self, Fd, Int, Long};
use crate::disk::{live, locks};
use crate::failure::{Errno, Failure, INVALID, Result, require};
use crate::memory::{Ptr, Span};

const NOT_SEEKABLE: Failure = Errno(libc::ESPIPE);

/// The flags that both `preadv2` and `pwritev2` accept.
const TRANSFER_FLAGS: i32 = libc::RWF_HIPRI | libc::RWF_DSYNC | libc::RWF_SYNC | libc::RWF_APPEND;

pub async fn pread64(
    caller: &Caller<'_>,
    fd: i32,
    buf: Ptr<u8>,
    count: usize,
    offset: i64,
) -> Result<usize> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            file.read(caller.memory, &[buf.span(count)?], Some(offset as u64)).await
        }
        Backing::Live => live::read(caller, fd, &[buf.span(count)?], Some(offset)),
        _ if offset < 0 => Err(INVALID),
        Backing::Device(file) => Ok(try_receive(caller, &file, &[buf.span(count)?], false)?.count),
        Backing::Other(_) => Err(NOT_SEEKABLE),
    }
}

pub async fn pwrite64(
    caller: &Caller<'_>,
    fd: i32,
    buf: Ptr<u8>,
    count: usize,
    offset: i64,
) -> Result<usize> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            caller.write_file(&file, &[buf.span(count)?], Some(offset as u64), 0).await
        }
        Backing::Live => live::write(caller, fd, &[buf.span(count)?], Some(offset)),
        _ if offset < 0 => Err(INVALID),
        Backing::Device(file) => {
            caller.memory.with_bytes(&[buf.span(count)?], |bytes| file.object().write(bytes, None))
        }
        Backing::Other(_) => Err(NOT_SEEKABLE),
    }
}

/// To `preadv2` and `pwritev2`, an offset of -1 means the file's position. To the older calls it is invalid,
/// so they pass on another invalid offset.
fn never_the_position(offset: i64) -> i64 {
    if offset == -1 { -2 } else { offset }
}

pub async fn preadv(
    caller: &Caller<'_>,
    fd: i32,
    iov: Ptr<IoVec>,
    iovcnt: i32,
    pos_l: i64,
) -> Result<usize> {
    preadv2(caller, fd, iov, iovcnt, never_the_position(pos_l), 0, 0).await
}

pub async fn pwritev(
    caller: &Caller<'_>,
    fd: i32,
    iov: Ptr<IoVec>,
    iovcnt: i32,
    pos_l: i64,
) -> Result<usize> {
    pwritev2(caller, fd, iov, iovcnt, never_the_position(pos_l), 0, 0).await
}

/// On a 64-bit system `pos_l` is the whole offset.
pub async fn preadv2(
    caller: &Caller<'_>,
    fd: i32,
    iov: Ptr<IoVec>,
    iovcnt: i32,
    pos_l: i64,
    _pos_h: i64,
    flags: i32,
) -> Result<usize> {
    let (spans, offset) =
        (|| vectors::spans(caller, iov, iovcnt as usize), (pos_l != -1).then_some(pos_l));
    match backing(caller, fd)? {
        Backing::Disk(_) | Backing::Device(_) | Backing::Other(_) if pos_l < -1 => Err(INVALID),
        Backing::Disk(file) => {
            file.require_readable()?;
            let spans = spans()?;
            if Span::total(&spans) == 0 {
                return Ok(0);
            }
            require(flags & !(TRANSFER_FLAGS | libc::RWF_NOWAIT) == 0, libc::EOPNOTSUPP)?;
            require(flags & !libc::RWF_HIPRI == 0 || file.kind()? == Kind::File, libc::EOPNOTSUPP)?;
            file.read(caller.memory, &spans, offset.map(|it| it as u64)).await
        }
        Backing::Live if flags != 0 => Err(Errno(libc::EOPNOTSUPP)),
        Backing::Live => live::read(caller, fd, &spans()?, offset),
        Backing::Other(_) if offset.is_some() => Err(NOT_SEEKABLE),
        _ if flags & !TRANSFER_FLAGS != 0 => Err(Errno(libc::EOPNOTSUPP)),
        Backing::Device(_) | Backing::Other(_) => readv(caller, fd, iov, iovcnt).await,
    }
}

/// On a 64-bit system `pos_l` is the whole offset.
pub async fn pwritev2(
    caller: &Caller<'_>,
    fd: i32,
    iov: Ptr<IoVec>,
    iovcnt: i32,
    pos_l: i64,
    _pos_h: i64,
    flags: i32,
) -> Result<usize> {
    let (spans, offset) =
        (|| vectors::spans(caller, iov, iovcnt as usize), (pos_l != -1).then_some(pos_l));
    match backing(caller, fd)? {
        Backing::Disk(_) | Backing::Device(_) | Backing::Other(_) if pos_l < -1 => Err(INVALID),
        Backing::Disk(file) => {
            file.require_writable()?;
            let spans = spans()?;
            require(flags & !TRANSFER_FLAGS == 0 || Span::total(&spans) == 0, libc::EOPNOTSUPP)?;
            caller.write_file(&file, &spans, offset.map(|it| it as u64), flags).await
        }
        Backing::Live if flags != 0 => Err(Errno(libc::EOPNOTSUPP)),
        Backing::Live => live::write(caller, fd, &spans()?, offset),
        Backing::Other(_) if offset.is_some() => Err(NOT_SEEKABLE),
        _ if flags & !TRANSFER_FLAGS != 0 => Err(Errno(libc::EOPNOTSUPP)),
        Backing::Device(_) | Backing::Other(_) => writev(caller, fd, iov, iovcnt).await,
    }
}

pub fn lseek(caller: &Caller<'_>, fd: i32, offset: i64, whence: i32) -> Result<u64> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            file.require_access()?;
            let whence = match whence {
                libc::SEEK_SET => Whence::Start,
                libc::SEEK_CUR => Whence::Current,
                libc::SEEK_END => Whence::End,
                libc::SEEK_DATA => Whence::Data,
                libc::SEEK_HOLE => Whence::Hole,
                _ => return Err(INVALID),
            };
            Ok(file.open.seek(whence, offset)?)
        }
        Backing::Live => live::call(caller, Sysno::lseek, &[Fd(fd), Long(offset), Int(whence)])
            .map(|it| it as u64),
        _ if !(libc::SEEK_SET..=libc::SEEK_HOLE).contains(&whence) => Err(INVALID),
        Backing::Other(file) if is_pipe(&file) || file.socket().is_ok() => Err(NOT_SEEKABLE),
        // Seeking a device, a counter, a timer or an `epoll` set does nothing.
        Backing::Device(_) | Backing::Other(_) => Ok(0),
    }
}

pub async fn truncate(caller: &Caller<'_>, path: Ptr<c_char>, length: i64) -> Result<()> {
    let path = caller.memory.read_string(path)?;
    let Some(volume) = disk() else {
        return live::call(caller, Sysno::truncate, &[Argument::path(&path), Long(length)])
            .map(drop);
    };
    require(length >= 0, libc::EINVAL)?;
    let path = caller.process.directory.path(path.as_bytes());
    check_growth(caller, volume, path.subject(0), length as u64)?;
    Ok(volume.truncate(path.location(), length as u64).await?)
}

/// Fails with `EFBIG` if a file would grow to `length`, and that is beyond the process's limit.
pub fn check_growth(
    caller: &Caller<'_>,
    volume: Volume,
    file: Subject<'_>,
    length: u64,
) -> Result<()> {
    let is_within = caller.process.attributes.most_file_bytes.get().is_none_or(|it| length <= it);
    require(is_within || length <= volume.status(file)?.length, libc::EFBIG)
}

pub async fn ftruncate(caller: &Caller<'_>, fd: i32, length: i64) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) if length >= 0 => {
            check_growth(caller, file.open.volume(), Subject::Open(&file.open), length as u64)?;
            Ok(file.open.truncate(length as u64).await?)
        }
        Backing::Live => live::call(caller, Sysno::ftruncate, &[Fd(fd), Long(length)]).map(drop),
        _ => Err(INVALID),
    }
}

pub async fn fallocate(
    caller: &Caller<'_>,
    fd: i32,
    mode: i32,
    offset: i64,
    len: i64,
) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            file.require_access()?;
            let allocation = allocation(mode, offset, len)?;
            file.require_writable()?;
            let end = offset as u64 + len as u64;
            if allocation.extends {
                check_growth(caller, file.open.volume(), Subject::Open(&file.open), end)?;
            }
            Ok(file.open.allocate(allocation, offset as u64, len as u64).await?)
        }
        Backing::Live => {
            live::call(caller, Sysno::fallocate, &[Fd(fd), Int(mode), Long(offset), Long(len)])
                .map(drop)
        }
        Backing::Device(file) | Backing::Other(file) => {
            allocation(mode, offset, len)?;
            require(file.object().access() & libc::O_ACCMODE != libc::O_RDONLY, libc::EBADF)?;
            Err(if is_pipe(&file) { NOT_SEEKABLE } else { Errno(libc::ENODEV) })
        }
    }
}

/// Checks the arguments of `fallocate`, and returns what its `mode` asks for.
fn allocation(mode: i32, offset: i64, len: i64) -> Result<Allocation> {
    require(offset >= 0 && len > 0, libc::EINVAL)?;
    let extends = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
    match mode & !libc::FALLOC_FL_KEEP_SIZE {
        0 => Ok(Allocation { zeroes: false, allocates: true, extends }),
        libc::FALLOC_FL_ZERO_RANGE => Ok(Allocation { zeroes: true, allocates: true, extends }),
        libc::FALLOC_FL_PUNCH_HOLE if !extends => {
            Ok(Allocation { zeroes: true, allocates: false, extends })
        }
        _ => Err(Errno(libc::EOPNOTSUPP)),
    }
}

pub async fn fsync(caller: &Caller<'_>, fd: i32) -> Result<()> {
    sync_file(caller, Sysno::fsync, fd).await
}

pub async fn fdatasync(caller: &Caller<'_>, fd: i32) -> Result<()> {
    sync_file(caller, Sysno::fdatasync, fd).await
}

async fn sync_file(caller: &Caller<'_>, number: Sysno, fd: i32) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) if number == Sysno::fdatasync => Ok(file.open.sync_data().await?),
        Backing::Disk(file) => Ok(file.open.sync().await?),
        Backing::Live => live::call(caller, number, &[Fd(fd)]).map(drop),
        Backing::Device(_) | Backing::Other(_) => Err(INVALID),
    }
}

pub async fn sync(caller: &Caller<'_>) -> Result<()> {
    match disk() {
        Some(volume) => Ok(volume.sync_all().await?),
        None => live::call(caller, Sysno::sync, &[]).map(drop),
    }
}

pub async fn syncfs(caller: &Caller<'_>, fd: i32) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            file.require_access()?;
            Ok(file.open.volume().sync_all().await?)
        }
        Backing::Live => live::call(caller, Sysno::syncfs, &[Fd(fd)]).map(drop),
        Backing::Device(_) | Backing::Other(_) => Ok(()),
    }
}

pub async fn flock(caller: &Caller<'_>, fd: i32, operation: i32) -> Result<()> {
    let attempt = [Fd(fd), Int(operation | libc::LOCK_NB)];
    match backing(caller, fd)? {
        Backing::Disk(file) => locks::lock_whole(&file.open, operation).await,
        Backing::Live if operation & libc::LOCK_NB != 0 => {
            live::call(caller, Sysno::flock, &attempt).map(drop)
        }
        Backing::Live => live::wait_for_lock(caller, Sysno::flock, &attempt).await.map(drop),
        Backing::Device(_) | Backing::Other(_) => locks::requested_by(operation).map(drop),
    }
}
