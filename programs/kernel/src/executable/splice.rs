//! `splice`, `tee` and `vmsplice`: moving bytes to and from a pipe.
//!
//! They copy the bytes, where Linux passes references to pages. A byte leaves its source only if its target takes it.

use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use twinclock_executor::time::Instant;
use twinclock_fs::seam::{Kind, Whence};

use super::caller::ExeCaller;
use super::files::LowerFile;
use crate::disk::file::DiskFile;
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::pipe::Half;
use crate::file::{File, Object};
use crate::memory::{Ptr, Span};
use crate::socket::options::Direction;
use crate::syscalls::vectors::{self, IoVec};

const FLAGS: u32 =
    libc::SPLICE_F_MOVE | libc::SPLICE_F_NONBLOCK | libc::SPLICE_F_MORE | libc::SPLICE_F_GIFT;

/// Returns how long a call may wait for `pipes`.
fn deadline(pipes: &[&File], flags: u32) -> Instant {
    let may_wait =
        flags & libc::SPLICE_F_NONBLOCK == 0 && !pipes.iter().any(|it| it.is_nonblocking.get());
    if may_wait { Instant::MAX } else { Instant::ZERO }
}

fn require_directions(source: &File, target: &File) -> Result<()> {
    let mode = |file: &File| file.object().access() & (libc::O_ACCMODE | libc::O_PATH);
    let is_readable = matches!(mode(source), libc::O_RDONLY | libc::O_RDWR);
    require(is_readable && matches!(mode(target), libc::O_WRONLY | libc::O_RDWR), libc::EBADF)
}

/// Reads the offset that a call gives for a file that is not a pipe.
fn offset_in(caller: &ExeCaller<'_>, file: &File, pointer: Ptr<i64>) -> Result<Option<u64>> {
    let is_suitable = file.is_stored
        || matches!(file.object().file_type(), libc::S_IFSOCK | libc::S_IFCHR | libc::S_IFREG);
    require(is_suitable && (pointer.is_null() || file.socket().is_err()), libc::EINVAL)?;
    caller
        .memory
        .read_optional(pointer)?
        .map(|it| u64::try_from(it).map_err(|_| INVALID))
        .transpose()
}

pub async fn splice(
    caller: &ExeCaller<'_>,
    fd_in: i32,
    off_in: Ptr<i64>,
    fd_out: i32,
    off_out: Ptr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    if len == 0 {
        return Ok(0);
    }
    require(flags & !FLAGS == 0, libc::EINVAL)?;
    let (source, target) = (caller.file(fd_in)?, caller.file(fd_out)?);
    let pipes = [&source, &target].map(|file| file.downcast::<Half>().is_ok());
    require((!pipes[0] || off_in.is_null()) && (!pipes[1] || off_out.is_null()), libc::ESPIPE)?;
    require_directions(&source, &target)?;
    let (pointer, offset, count) = match pipes {
        [true, true] => return between_pipes(&source, &target, len, flags, true).await,
        [true, false] => {
            let offset = offset_in(caller, &target, off_out)?;
            (off_out, offset, from_pipe(caller, &source, &target, offset, len, flags).await?)
        }
        [false, true] => {
            let offset = offset_in(caller, &source, off_in)?;
            (off_in, offset, to_pipe(&source, offset, &target, len, flags).await?)
        }
        [false, false] => return Err(INVALID),
    };
    offset
        .map_or(Ok(()), |it| caller.memory.write(pointer, (it + count as u64) as i64))
        .map(|()| count)
}

pub async fn tee(
    caller: &ExeCaller<'_>,
    fd_in: i32,
    fd_out: i32,
    len: usize,
    flags: u32,
) -> Result<usize> {
    require(flags & !FLAGS == 0, libc::EINVAL)?;
    if len == 0 {
        return Ok(0);
    }
    let (source, target) = (caller.file(fd_in)?, caller.file(fd_out)?);
    require_directions(&source, &target)?;
    between_pipes(&source, &target, len, flags, false).await
}

/// Only its flag makes this call non-blocking. The mode of the pipe does not.
pub async fn vmsplice(
    caller: &ExeCaller<'_>,
    fd: i32,
    iov: Ptr<IoVec>,
    nr_segs: usize,
    flags: u32,
) -> Result<usize> {
    require(flags & !FLAGS == 0, libc::EINVAL)?;
    let (file, spans) = (caller.file(fd)?, vectors::spans(caller, iov, nr_segs)?);
    if Span::total(&spans) == 0 {
        return Ok(0);
    }
    let pipe = file.downcast::<Half>().map_err(|_| Errno(libc::EBADF))?;
    file.retry(deadline(&[], flags), || match pipe.access() & libc::O_ACCMODE {
        libc::O_RDONLY => {
            caller.memory.fill(&spans, |buffers| Ok(pipe.read(buffers, false)?.count))
        }
        _ => pipe
            .room()
            .and_then(|_| caller.memory.with_bytes(&spans, |bytes| pipe.write(bytes, None))),
    })
    .await
}

async fn between_pipes(
    source: &File,
    target: &File,
    len: usize,
    flags: u32,
    takes: bool,
) -> Result<usize> {
    let (from, to) = (source.downcast::<Half>()?, target.downcast::<Half>()?);
    require(!std::ptr::eq(source.inode(), target.inode()), libc::EINVAL)?;
    let deadline = deadline(&[source, target], flags);
    loop {
        source.retry(deadline, || from.peek(0)).await?;
        let room = target.retry(deadline, || to.room()).await?;
        // Another reader may have emptied the source during the second wait.
        if let Ok(bytes) = from.peek(len.min(room)) {
            let count = to.write(&[IoSlice::new(&bytes)], None)?;
            from.skip(if takes { count } else { 0 });
            return Ok(count);
        }
    }
}

async fn from_pipe(
    caller: &ExeCaller<'_>,
    source: &File,
    target: &File,
    offset: Option<u64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let (pipe, sending) = (source.downcast::<Half>()?, target.deadline(Direction::Send, 0));
    require(
        (target.object().access() | target.idle_flags.get()) & libc::O_APPEND == 0,
        libc::EINVAL,
    )?;
    loop {
        let bytes = source.retry(deadline(&[source], flags), || pipe.peek(len)).await?;
        if bytes.is_empty() {
            return Ok(0);
        }
        if let Some(stored) = DiskFile::of(target) {
            // No other reader may get these bytes while the disk works.
            pipe.skip(bytes.len());
            let written = caller.write_bytes_to_file(&stored, &bytes, offset).await;
            pipe.put_back(&bytes[written.unwrap_or(0)..]);
            return written;
        }
        caller.introduce_to(target);
        match target.object().write(&[IoSlice::new(&bytes)], None) {
            Err(Errno(libc::EAGAIN)) if target.changed(sending).await => {}
            written => return written.inspect(|&count| pipe.skip(count)),
        }
    }
}

async fn to_pipe(
    source: &Rc<File>,
    offset: Option<u64>,
    target: &File,
    len: usize,
    flags: u32,
) -> Result<usize> {
    let pipe = target.downcast::<Half>()?;
    // Of the sockets, only a Unix one heeds the call's flag.
    let is_unix = source.socket().is_ok_and(|it| it.options().family == libc::AF_UNIX);
    let heeded =
        if is_unix && flags & libc::SPLICE_F_NONBLOCK != 0 { libc::MSG_DONTWAIT } else { 0 };
    let receiving = source.deadline(Direction::Receive, heeded);
    loop {
        let mut bytes =
            vec![0; target.retry(deadline(&[target], flags), || pipe.room()).await?.min(len)];
        if source.is_stored {
            match from_disk(source, offset, pipe, &mut bytes).await {
                // Another writer has filled the pipe while the disk worked.
                Err(Errno(libc::EAGAIN)) => continue,
                moved => return moved,
            }
        }
        if let Some((lower, offset)) = LowerFile::of(source).zip(offset) {
            let count = lower.read_at(offset, &mut [IoSliceMut::new(&mut bytes)])?;
            return pipe.write(&[IoSlice::new(&bytes[..count])], None);
        }
        match source.object().read(&mut [IoSliceMut::new(&mut bytes)], false) {
            Err(Errno(libc::EAGAIN)) if source.changed(receiving).await => {}
            received => return pipe.write(&[IoSlice::new(&bytes[..received?.count])], None),
        }
    }
}

async fn from_disk(
    source: &Rc<File>,
    offset: Option<u64>,
    pipe: &Half,
    bytes: &mut [u8],
) -> Result<usize> {
    let stored = DiskFile::of(source).ok_or(INVALID)?;
    require(stored.kind()? == Kind::File, libc::EINVAL)?;
    let start = offset.map_or_else(|| stored.open.seek(Whence::Current, 0), Ok)?;
    let count = stored.open.read(Some(start), &mut [IoSliceMut::new(bytes)]).await?;
    let count = pipe.write(&[IoSlice::new(&bytes[..count])], None)?;
    if offset.is_none() {
        stored.open.seek(Whence::Start, (start + count as u64) as i64)?;
    }
    Ok(count)
}
