//! The calls on a file's contents, where a file of the lower layer needs another answer than a pipe gets. Each
//! leaves any other file to the function that `syscalls/` has for the call.

use std::ffi::c_char;
use std::fs;
use std::io::{self, IoSliceMut};
use std::rc::Rc;
use std::time::UNIX_EPOCH;

use libc::AT_FDCWD;
use twinclock_fs::seam::{Kind, New, OpenFile, Options, Subject, Volume};

use super::lower_file::{LowerFile, Origin};
use super::node::Node;
use super::resolver::{find, find_open, viewer};
use crate::caller::Caller;
use crate::disk::file::DiskFile;
use crate::disk::locks;
use crate::failure::{Errno, Result, require};
use crate::file::File;
use crate::memory::{Ptr, Span};
use crate::syscalls::contents as shared;
use crate::syscalls::copying;
use crate::syscalls::vectors::{self, IoVec};

/// Reads a regular file of either layer at an offset. It fills `buffer` unless the file ends first.
pub async fn read_at(file: &File, offset: u64, buffer: &mut [u8]) -> Result<usize> {
    let Some(stored) = DiskFile::of(file) else {
        return LowerFile::of(file)
            .ok_or(Errno(libc::ESPIPE))?
            .read_at(offset, &mut [IoSliceMut::new(buffer)]);
    };
    let mut done = 0;
    while done < buffer.len() {
        let at = offset.saturating_add(done as u64);
        match stored.open.read(Some(at), &mut [IoSliceMut::new(&mut buffer[done..])]).await? {
            0 => break,
            count => done += count,
        }
    }
    Ok(done)
}

/// Returns a read-only descriptor of the machine's file that `file` is, if it is one. Do not keep it: their number
/// is bounded only while they are not kept.
pub fn real_descriptor(file: &File) -> Result<Option<Rc<fs::File>>> {
    match LowerFile::of(file).map(|it| (it, &it.node)) {
        Some((lower, Node::Real(real))) => {
            lower.require_access().and_then(|()| real.descriptor()).map(Some)
        }
        _ => Ok(None),
    }
}

fn read_lower(
    caller: &Caller<'_>,
    lower: &LowerFile,
    spans: &[Span],
    offset: i64,
) -> Result<usize> {
    require(
        offset >= 0 && offset.checked_add_unsigned(Span::total(spans) as u64).is_some(),
        libc::EINVAL,
    )?;
    if offset == 0 {
        lower.refresh(viewer(caller))?;
    }
    caller.memory.fill(spans, |buffers| lower.read_at(offset as u64, buffers))
}

pub async fn pread64(
    caller: &Caller<'_>,
    fd: i32,
    buf: Ptr<u8>,
    count: usize,
    offset: i64,
) -> Result<usize> {
    match LowerFile::of(&*caller.file(fd)?) {
        Some(lower) => read_lower(caller, lower, &[buf.span(count)?], offset),
        None => shared::pread64(caller, fd, buf, count, offset).await,
    }
}

pub async fn preadv(
    caller: &Caller<'_>,
    fd: i32,
    iov: Ptr<IoVec>,
    iovcnt: i32,
    pos_l: i64,
) -> Result<usize> {
    require(pos_l >= 0, libc::EINVAL)?;
    preadv2(caller, fd, iov, iovcnt, pos_l, 0, 0).await
}

pub async fn preadv2(
    caller: &Caller<'_>,
    fd: i32,
    iov: Ptr<IoVec>,
    iovcnt: i32,
    pos_l: i64,
    pos_h: i64,
    flags: i32,
) -> Result<usize> {
    match LowerFile::of(&*caller.file(fd)?).filter(|_| pos_l != -1) {
        Some(lower) => {
            read_lower(caller, lower, &vectors::spans(caller, iov, iovcnt as usize)?, pos_l)
        }
        None => shared::preadv2(caller, fd, iov, iovcnt, pos_l, pos_h, flags).await,
    }
}

pub fn lseek(caller: &Caller<'_>, fd: i32, offset: i64, whence: i32) -> Result<u64> {
    match LowerFile::of(&*caller.file(fd)?) {
        Some(lower) if (offset, whence) == (0, libc::SEEK_SET) => {
            lower.refresh(viewer(caller)).and(lower.seek(0, whence))
        }
        Some(lower) => lower.seek(offset, whence),
        None => shared::lseek(caller, fd, offset, whence),
    }
}

pub async fn truncate(caller: &Caller<'_>, path: Ptr<c_char>, length: i64) -> Result<()> {
    require(length >= 0, libc::EINVAL)?;
    let (place, viewer) = (find(caller, AT_FDCWD, path, 0)?.place(libc::EINVAL)?, viewer(caller));
    require(!place.is_folder(), libc::EISDIR)?;
    require(place.kind() == Kind::File, libc::EINVAL)?;
    place.allow(viewer, libc::W_OK)?;
    let file = place.on_disk(viewer)?.hold();
    shared::check_growth(caller, file.volume(), Subject::Open(&file), length as u64)?;
    Ok(file.volume().privileged(true).resize(&file, length as u64).await?)
}

/// Syncs a file of the lower layer. That has an effect only on a folder that the disk has got since it was opened.
async fn sync_lower(caller: &Caller<'_>, fd: i32) -> Result<()> {
    let place = find_open(caller, fd)?.place(libc::EINVAL)?;
    require(!place.is_sealed(), libc::EINVAL)?;
    let Some(spot) = place.disk else { return Ok(()) };
    Ok(spot.volume.reopen(&spot.hold(), Default::default()).await?.sync().await?)
}

pub async fn fsync(caller: &Caller<'_>, fd: i32) -> Result<()> {
    if LowerFile::of(&*caller.file(fd)?).is_some() {
        sync_lower(caller, fd).await
    } else {
        shared::fsync(caller, fd).await
    }
}

pub async fn fdatasync(caller: &Caller<'_>, fd: i32) -> Result<()> {
    if LowerFile::of(&*caller.file(fd)?).is_some() {
        sync_lower(caller, fd).await
    } else {
        shared::fdatasync(caller, fd).await
    }
}

pub async fn sync(_: &Caller<'_>) -> Result<()> {
    Ok(Volume::for_executable().sync_all().await?)
}

pub async fn syncfs(caller: &Caller<'_>, fd: i32) -> Result<()> {
    match find_open(caller, fd)?.place(libc::EINVAL) {
        Ok(place) if place.file_system() == super::place::FileSystem::Root => sync(caller).await,
        _ => Ok(()),
    }
}

pub async fn sendfile(
    caller: &Caller<'_>,
    out_fd: i32,
    in_fd: i32,
    offset: Ptr<i64>,
    count: usize,
) -> Result<usize> {
    let source = caller.file(in_fd)?;
    let Some(lower) = LowerFile::of(&source) else {
        return copying::sendfile(caller, out_fd, in_fd, offset, count).await;
    };
    lower.require_access()?;
    let start = caller.memory.read_optional(offset)?.unwrap_or(lower.position.get() as i64);
    require(start >= 0 && start.checked_add_unsigned(count as u64).is_some(), libc::EINVAL)?;
    let target = copying::target_of_sendfile(caller, out_fd)?;
    require(count == 0 || !lower.node.is_folder(), libc::EINVAL)?;
    let left = lower.length().saturating_sub(start as u64);
    let mut bytes = vec![0; count.min(copying::MOST_COPIED).min(left as usize)];
    if bytes.is_empty() {
        return Ok(0);
    }
    lower.read_at(start as u64, &mut [IoSliceMut::new(&mut bytes)])?;
    let count = copying::deliver(caller, &target, None, &bytes).await?;
    match offset.is_null() {
        true => lower.position.set(start as u64 + count as u64),
        false => caller.memory.write(offset, start + count as i64)?,
    }
    Ok(count)
}

/// Returns the file that holds the locks of a lower file. For a folder, that is the disk's folder. For any other
/// file it is an empty one in the host's memory, outside `/dev/shm`.
async fn locked<'a>(caller: &Caller<'_>, fd: i32, lower: &'a LowerFile) -> Result<&'a OpenFile> {
    if let Some(file) = lower.locked.get() {
        return Ok(file);
    }
    let (place, options) = (
        find_open(caller, fd)?.place(libc::EINVAL)?,
        Options { may_read: true, ..Options::default() },
    );
    let spot = match place.is_folder() && !place.is_sealed() {
        true => place.on_disk(viewer(caller))?,
        false => {
            let (root, name) = (Volume::in_memory().root(), place.number().to_string());
            let make = || root.provide(name.as_bytes(), New::File(0o400), UNIX_EPOCH, io::empty());
            root.entry(name.as_bytes()).map_or_else(make, Ok)?
        }
    };
    let file = spot.volume.privileged(true).reopen(&spot.hold(), options).await?;
    Ok(lower.locked.get_or_init(|| file))
}

pub async fn flock(caller: &Caller<'_>, fd: i32, operation: i32) -> Result<()> {
    let file = caller.file(fd)?;
    match (LowerFile::of(&file), Origin::of(&file)) {
        (Some(lower), _) => locks::lock_whole(locked(caller, fd, lower).await?, operation).await,
        (_, Some(Origin::Fifo(open))) => locks::lock_whole(open, operation).await,
        _ => shared::flock(caller, fd, operation).await,
    }
}

/// Returns whether `fcntl` must leave a command to [`lock_lower_bytes`].
pub fn locks_lower_bytes(file: &File, cmd: i32) -> bool {
    locks::is_lock_command(cmd) && LowerFile::of(file).is_some()
}

/// Carries out one of `fcntl`'s lock commands on a file of the lower layer.
pub async fn lock_lower_bytes(
    caller: &Caller<'_>,
    fd: i32,
    cmd: i32,
    lock: Ptr<libc::flock>,
) -> Result<()> {
    let file = caller.file(fd)?;
    let lower = LowerFile::of(&file).ok_or(Errno(libc::EBADF))?;
    let (locked, request) = (locked(caller, fd, lower).await?, caller.memory.read(lock)?);
    let base = match request.l_whence.into() {
        libc::SEEK_CUR => lower.position.get(),
        libc::SEEK_END => lower.length(),
        _ => 0,
    };
    let l_start = request.l_start.checked_add_unsigned(base).ok_or(Errno(libc::EOVERFLOW))?;
    match locks::lock_bytes(locked, caller.process.id, cmd, libc::flock { l_start, ..request })
        .await?
    {
        Some(answer) if answer.l_type == libc::F_UNLCK as i16 => {
            caller.memory.write(lock, libc::flock { l_type: answer.l_type, ..request })
        }
        answer => answer.map_or(Ok(()), |it| caller.memory.write(lock, it)),
    }
}
