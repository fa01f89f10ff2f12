//! The calls that copy a file's contents: to another descriptor, or into a private mapping.
//!
//! Where the first two calls are not modelled, they return the error after which callers fall back on `read`
//! and `write`.

use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use syscalls::x86_64::Sysno;
use twinclock_fs::seam::{Kind, OpenFile, Whence};

use super::route::{Backing, backing, is_pipe};
use super::send::write_all;
use crate::caller::Caller;
use crate::disk::file::DiskFile;
use crate::failure::{Errno, INVALID, Refused, Result, hint, require};
use crate::file::File;
use crate::file::device::Device;
use crate::machine::NativeArgument::Word;
use crate::memory::Ptr;
use crate::socket::options::Direction;

/// The most bytes that one `sendfile` or `copy_file_range` copies.
pub const MOST_COPIED: usize = 1 << 20;

/// How much of a file is read at a time in order to map it.
const MAPPED_PIECE: usize = 64 << 10;

/// One side of a copy.
struct End {
    /// Where the program keeps the offset. It is null if the copy uses the file's position.
    pointer: Ptr<i64>,
    offset: Option<i64>,
}

impl End {
    fn read(caller: &Caller<'_>, pointer: Ptr<i64>) -> Result<Self> {
        Ok(Self { pointer, offset: caller.memory.read_optional(pointer)? })
    }

    /// Returns the offset at which the copy starts.
    fn start(&self, file: &DiskFile) -> Result<i64> {
        self.offset.map_or_else(|| Ok(file.open.seek(Whence::Current, 0)? as i64), Ok)
    }
}

pub async fn sendfile(
    caller: &Caller<'_>,
    out_fd: i32,
    in_fd: i32,
    offset: Ptr<i64>,
    count: usize,
) -> Result<usize> {
    require(caller.real(in_fd).is_none(), libc::EINVAL)?;
    let source = DiskFile::of(&*caller.file(in_fd)?).ok_or(INVALID)?;
    source.require_readable()?;
    let from = End::read(caller, offset)?;
    let start = from.start(&source)?;
    require(start >= 0 && start.checked_add_unsigned(count as u64).is_some(), libc::EINVAL)?;
    let target = target_of_sendfile(caller, out_fd)?;
    if count == 0 {
        return Ok(0);
    }
    require(source.kind()? == Kind::File, libc::EINVAL)?;
    copy(caller, (&source, from), (&target, End::read(caller, Ptr::NULL)?), count).await
}

/// Returns the file that `sendfile` writes to, if it may.
pub fn target_of_sendfile(caller: &Caller<'_>, out_fd: i32) -> Result<Rc<File>> {
    require(caller.real(out_fd).is_none(), libc::EINVAL)?;
    let target = caller.file(out_fd)?;
    if let Some(target) = DiskFile::of(&target) {
        target.require_writable()?;
        require(!target.has(libc::O_APPEND), libc::EINVAL)?;
    }
    require(!target.is_stored || DiskFile::of(&target).is_some(), libc::EINVAL)?;
    require(target.object().access() & libc::O_ACCMODE != libc::O_RDONLY, libc::EBADF)?;
    Ok(target)
}

pub async fn copy_file_range(
    caller: &Caller<'_>,
    fd_in: i32,
    off_in: Ptr<i64>,
    fd_out: i32,
    off_out: Ptr<i64>,
    len: usize,
    flags: u32,
) -> Result<usize> {
    require(caller.real(fd_in).is_none(), libc::EXDEV)?;
    require(caller.real(fd_out).is_none(), libc::EINVAL)?;
    let (source, target) = match (backing(caller, fd_in)?, backing(caller, fd_out)?) {
        (Backing::Disk(source), Backing::Disk(target)) => (source, target),
        (Backing::Live, _) | (_, Backing::Live) => return Err(Errno(libc::EXDEV)),
        (Backing::Device(lower), Backing::Disk(_))
            if lower.object().file_type() == libc::S_IFREG =>
        {
            return Err(Errno(libc::EXDEV));
        }
        _ => return Err(INVALID),
    };
    source.require_access().and(target.require_access())?;
    let (from, to) = (End::read(caller, off_in)?, End::read(caller, off_out)?);
    require(flags == 0, libc::EINVAL)?;
    let [read, written] = [source.status()?, target.status()?];
    require(read.kind == Kind::File && written.kind == Kind::File, libc::EISDIR)?;
    source.require_readable().and(target.require_writable())?;
    require(!target.has(libc::O_APPEND), libc::EBADF)?;

    let starts = [from.start(&source)?, to.start(&target)?];
    let wraps = |start: &i64| (*start as u64).checked_add(len as u64).is_none();
    require(!starts.iter().any(wraps), libc::EOVERFLOW)?;
    require(starts.iter().all(|&start| start >= 0), libc::EINVAL)?;
    let count = read.length.saturating_sub(starts[0] as u64).min(len as u64);
    let is_one_file = source.open.volume() == target.open.volume() && read.number == written.number;
    require(!is_one_file || starts[0].abs_diff(starts[1]) >= count, libc::EINVAL)?;
    copy(caller, (&source, from), (&*caller.file(fd_out)?, to), len).await
}

/// Copies up to `len` bytes, and moves both ends on.
async fn copy(
    caller: &Caller<'_>,
    (source, from): (&DiskFile, End),
    (target, to): (&File, End),
    len: usize,
) -> Result<usize> {
    let (start, mut bytes) = (from.start(source)?, vec![0; len.min(MOST_COPIED)]);
    let count = source.open.read(Some(start as u64), &mut [IoSliceMut::new(&mut bytes)]).await?;
    let count = deliver(caller, target, to.offset, &bytes[..count]).await?;
    if let Some(offset) = to.offset {
        caller.memory.write(to.pointer, offset + count as i64)?;
    }
    match from.offset {
        Some(_) => caller.memory.write(from.pointer, start + count as i64)?,
        None => drop(source.open.seek(Whence::Start, start + count as i64)?),
    }
    Ok(count)
}

/// Writes what a copy has read, and returns how much of it the target has taken.
pub async fn deliver(
    caller: &Caller<'_>,
    target: &File,
    offset: Option<i64>,
    bytes: &[u8],
) -> Result<usize> {
    let count = bytes.len();
    let attempt = |done: usize| target.object().write(&[IoSlice::new(&bytes[done..])], None);
    Ok(match DiskFile::of(target) {
        Some(target) => {
            caller.write_bytes_to_file(&target, &bytes[..count], offset.map(|it| it as u64)).await?
        }
        None if count == 0 => 0,
        // A pipe takes as much as fits, and the call does not wait to add the rest.
        None if is_pipe(target) => {
            target.retry(target.deadline(Direction::Send, 0), || attempt(0)).await?
        }
        None => write_all(target, count, 0, attempt).await?,
    })
}

/// Maps a file. The front end makes anonymous mappings itself.
///
/// A private mapping is a copy of the file as it is at the time of the call, which POSIX allows.
pub async fn mmap(
    caller: &Caller<'_>,
    addr: Ptr<u8>,
    length: usize,
    prot: i32,
    flags: i32,
    fd: i32,
    offset: u64,
) -> Result<usize> {
    let page = caller.kernel().machine.page_size();
    require(offset.is_multiple_of(page as u64), libc::EINVAL)?;
    let pieces = match backing(caller, fd)? {
        Backing::Disk(file) => {
            file.require_access()?;
            require(length > 0 && flags & libc::MAP_TYPE != 0, libc::EINVAL)?;
            require(file.open.options(|it| it.may_read)?, libc::EACCES)?;
            require(file.kind()? == Kind::File, libc::ENODEV)?;
            if flags & libc::MAP_TYPE != libc::MAP_PRIVATE {
                return Err(Refused(hint::MAPPING));
            }
            let whole_pages = length.checked_next_multiple_of(page).ok_or(Errno(libc::ENOMEM))?;
            nonzero_pieces(&file.open, offset, whole_pages).await?
        }
        Backing::Live => return Err(Refused(hint::MAPPING)),
        Backing::Device(file) if matches!(file.downcast(), Ok(Device::Zero)) => Vec::new(),
        Backing::Device(_) | Backing::Other(_) => return Err(Errno(libc::ENODEV)),
    };

    let (writable, anonymous) = (libc::PROT_READ | libc::PROT_WRITE, flags | libc::MAP_ANONYMOUS);
    let arguments = [addr.address(), length, writable as usize, anonymous as usize, usize::MAX, 0];
    let start = caller.native.call(Sysno::mmap, &arguments.map(Word))?;
    for (at, bytes) in pieces {
        caller.memory.write_bytes(Ptr::<u8>::new(start + at), &bytes)?;
    }
    caller.native.call(Sysno::mprotect, &[start, length, prot as usize].map(Word)).map(|_| start)
}

/// Reads a range of a file in pieces, and returns each with its place in the range. Pieces of zeros are left
/// out, because a new mapping already reads as zeros, and its untouched pages take no memory.
async fn nonzero_pieces(
    file: &OpenFile,
    start: u64,
    length: usize,
) -> Result<Vec<(usize, Vec<u8>)>> {
    let (mut filled, mut pieces) = (0, Vec::new());
    while filled < length {
        let mut bytes = vec![0; MAPPED_PIECE.min(length - filled)];
        let at = start.saturating_add(filled as u64);
        let count = file.read(Some(at), &mut [IoSliceMut::new(&mut bytes)]).await?;
        if count == 0 {
            break;
        }
        bytes.truncate(count);
        pieces.extend((bytes != [0; MAPPED_PIECE][..count]).then_some((filled, bytes)));
        filled += count;
    }
    Ok(pieces)
}
