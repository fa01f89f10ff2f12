//! The calls on a file's contents, where a file of the lower layer needs another answer than a pipe gets. Each
//! leaves any other file to the function that `syscalls/` has for the call.

use std::ffi::c_char;
use std::fs;
use std::io::IoSliceMut;
use std::rc::Rc;

use libc::AT_FDCWD;
use twinclock_fs::seam::{Kind, Volume};

use super::lower_file::LowerFile;
use super::node::Node;
use super::resolver::{find, find_open, viewer};
use crate::caller::Caller;
use crate::disk::file::DiskFile;
use crate::failure::{Errno, Result, require};
use crate::file::File;
use crate::memory::{Ptr, Span};
use crate::syscalls::contents as shared;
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
    shared::check_growth(
        caller,
        file.volume(),
        twinclock_fs::seam::Subject::Open(&file),
        length as u64,
    )?;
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
