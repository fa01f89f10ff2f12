//! Deciding who answers a call about a file: the host's simulated disk, the real file system, or neither.

use std::ffi::CStr;
use std::rc::Rc;

use libc::{AT_EMPTY_PATH, AT_FDCWD};
use twinclock_fs::seam::Volume;

use crate::caller::Caller;
use crate::disk::directory::Path;
use crate::disk::file::DiskFile;
use crate::disk::system::{Use, is_real_file};
use crate::failure::{Errno, Refused, Result, hint, require};
use crate::file::device::Device;
use crate::file::{File, Orphan};

/// What is behind a descriptor.
pub enum Backing {
    /// A file on the host's simulated disk.
    Disk(Rc<DiskFile>),
    /// A real file that a process of a live root host has opened.
    Live,
    /// A file of `/dev`, or a file that an executable sees beneath the disk.
    Device(Rc<File>),
    /// A pipe, a socket or the like.
    Other(Rc<File>),
}

/// Returns the file behind the descriptor of a call about files. A descriptor of the real system is refused.
fn file(caller: &Caller<'_>, fd: i32) -> Result<Rc<File>> {
    if caller.real(fd).is_some() { Err(Refused(hint::REAL_FILE)) } else { caller.file(fd) }
}

/// Returns what is behind `fd`. A descriptor of the real system is refused: `machine_files.rs` has already
/// answered any call that may use one.
pub fn backing(caller: &Caller<'_>, fd: i32) -> Result<Backing> {
    let file = file(caller, fd)?;
    require(!matches!(file.downcast(), Ok(Orphan::Stale)), libc::ESTALE)?;
    Ok(match DiskFile::of(&file) {
        Some(stored) => {
            caller.note_use_of_file(fd);
            Backing::Disk(stored)
        }
        None if file.is_stored => Backing::Live,
        None if file.downcast::<Device>().is_ok() || is_lower(&file) => Backing::Device(file),
        None => Backing::Other(file),
    })
}

/// Returns whether this is a regular file or a folder that is not on a disk. Only executables have those.
pub fn is_lower(file: &File) -> bool {
    matches!(file.object().file_type(), libc::S_IFREG | libc::S_IFDIR)
}

pub fn is_pipe(file: &File) -> bool {
    file.object().file_type() == libc::S_IFIFO
}

/// Returns the file behind the descriptor of a socket call. An orphan passes, and fails in its own way.
#[inline]
pub fn socket_file(caller: &Caller<'_>, sockfd: i32) -> Result<Rc<File>> {
    let file = caller.file(sockfd)?;
    require(file.socket().is_ok() || file.downcast::<Orphan>().is_ok(), libc::ENOTSOCK)?;
    Ok(file)
}

/// Returns the current host's simulated disk. It is `None` on a live root host, whose files are real.
///
/// This is for functions. Each call that uses it has another form for executables, in `executable/files/`.
pub fn disk() -> Option<Volume> {
    Volume::for_process()
}

/// Resolves the `dirfd` and `pathname` of a call on a simulated disk.
pub fn path_at<'a>(caller: &Caller<'_>, dirfd: i32, pathname: &'a CStr) -> Result<Path<'a>> {
    let bytes = pathname.to_bytes();
    // An empty path is not found, whatever the descriptor is.
    if dirfd == AT_FDCWD || matches!(bytes, [] | [b'/', ..]) {
        caller.thread.note_use_of_host();
        return Ok(caller.process.directory.path(bytes));
    }
    let directory = DiskFile::of(&*file(caller, dirfd)?).ok_or(Errno(libc::ENOTDIR))?;
    Ok(Path { start: Some(directory.open.clone()), bytes })
}

/// The file that an `…at` call is about.
pub enum Target<'a> {
    /// A file on the host's simulated disk.
    Disk(Volume, Path<'a>),
    /// A real file of a live root host.
    Live,
    /// A real file that a simulated host may read (see `disk/system.rs`).
    System,
    /// A descriptor that is not on any disk.
    Unstored(Rc<File>),
}

/// Returns the file that a call is about. If `flags` has `AT_EMPTY_PATH`, an empty path means `dirfd` itself.
pub fn target<'a>(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: &'a CStr,
    flags: i32,
    purpose: Use,
) -> Result<Target<'a>> {
    if pathname.is_empty() && flags & AT_EMPTY_PATH != 0 && dirfd != AT_FDCWD {
        if caller.real(dirfd).is_some() && purpose != Use::Change {
            return Ok(Target::System);
        }
        return Ok(match backing(caller, dirfd)? {
            Backing::Disk(file) => Target::Disk(
                file.open.volume(),
                Path { start: Some(file.open.clone()), bytes: b"" },
            ),
            Backing::Live => Target::Live,
            Backing::Device(file) | Backing::Other(file) => Target::Unstored(file),
        });
    }
    let Some(volume) = disk() else { return Ok(Target::Live) };
    let (executable, starts_real) = (caller.native.executable(), caller.real(dirfd).is_some());
    if is_real_file(volume, executable, starts_real, pathname.to_bytes(), purpose) {
        return Ok(Target::System);
    }
    Ok(Target::Disk(volume, path_at(caller, dirfd, pathname)?))
}
