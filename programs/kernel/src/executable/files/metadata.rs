//! The calls that read and change a file's status: its permissions, owner and times.

use std::ffi::c_char;

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_STATX_SYNC_TYPE, AT_SYMLINK_NOFOLLOW, timespec};
use twinclock_fs::seam::{Attributes, Kind, OpenFile, Status, Subject, Volume};

use super::node::Viewer;
use super::place::{FileSystem, Found, Place};
use super::resolver::{find, find_open, viewer};
use crate::caller::Caller;
use crate::disk::records;
use crate::failure::{Result, require};
use crate::file::File;
use crate::memory::Ptr;
use crate::process::Process;
use crate::syscalls::metadata::new_time;

type Path = Ptr<c_char>;

/// The flags that say how a path is looked up.
const LOOKUP_FLAGS: i32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;

const STAT_FLAGS: i32 = LOOKUP_FLAGS | libc::AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE;

/// Returns the status of an open file, as `fstat` does.
pub fn status(process: &Process, file: &std::rc::Rc<File>) -> Result<Status> {
    let viewer = Viewer::of(process);
    Ok(Found::of(viewer, file)?.describe(viewer).status)
}

pub fn fstat(caller: &Caller<'_>, fd: i32, statbuf: Ptr<libc::stat>) -> Result<()> {
    let found = Found::of(viewer(caller), &caller.file(fd)?)?;
    caller.memory.write_bytes(statbuf, &found.describe(viewer(caller)).stat())
}

pub fn newfstatat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    statbuf: Ptr<libc::stat>,
    flags: i32,
) -> Result<()> {
    require(flags & !STAT_FLAGS == 0, libc::EINVAL)?;
    caller.memory.write_bytes(
        statbuf,
        &find(caller, dirfd, pathname, flags)?.describe(viewer(caller)).stat(),
    )
}

pub fn statx(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    flags: i32,
    mask: i32,
    statxbuf: Ptr<libc::statx>,
) -> Result<()> {
    let has_one_sync_type = flags & AT_STATX_SYNC_TYPE != AT_STATX_SYNC_TYPE;
    require(
        flags & !STAT_FLAGS == 0 && has_one_sync_type && mask & libc::STATX__RESERVED == 0,
        libc::EINVAL,
    )?;
    let found = find(caller, dirfd, pathname, flags)?;
    let description = found.describe(viewer(caller));
    let is_wanted =
        mask as u32 & libc::STATX_DIOALIGN != 0 && description.status.kind == Kind::File;
    let spot = found.place(libc::EINVAL).ok().and_then(|it| it.disk).filter(|_| is_wanted);
    caller.memory.write_bytes(statxbuf, &description.statx(spot.map(|it| it.volume.alignment())))
}

fn write_statfs(caller: &Caller<'_>, found: Found, buf: Ptr<libc::statfs>) -> Result<()> {
    let record = match found {
        Found::Unnamed(file) => records::statfs_of_open(&file),
        Found::Place(place) => match place.file_system() {
            FileSystem::Proc => records::statfs_without_space(libc::PROC_SUPER_MAGIC),
            FileSystem::Sys => records::statfs_without_space(libc::SYSFS_MAGIC),
            FileSystem::Dev if place.path.starts_with(b"/dev/pts") => {
                records::statfs_without_space(libc::DEVPTS_SUPER_MAGIC)
            }
            FileSystem::Dev => records::statfs_without_space(libc::TMPFS_MAGIC),
            FileSystem::Memory => records::statfs(Volume::in_memory(), 0),
            // The lower layer counts as one block, since no real file system is entirely unused.
            _ => records::statfs(Volume::for_executable(), 1),
        },
    };
    caller.memory.write_bytes(buf, &record)
}

pub fn statfs(caller: &Caller<'_>, path: Path, buf: Ptr<libc::statfs>) -> Result<()> {
    write_statfs(caller, find(caller, AT_FDCWD, path, 0)?, buf)
}

pub fn fstatfs(caller: &Caller<'_>, fd: i32, buf: Ptr<libc::statfs>) -> Result<()> {
    write_statfs(caller, Found::of(viewer(caller), &caller.file(fd)?)?, buf)
}

pub fn faccessat2(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    mode: i32,
    flags: i32,
) -> Result<()> {
    require(mode & !0o7 == 0 && flags & !(LOOKUP_FLAGS | libc::AT_EACCESS) == 0, libc::EINVAL)?;
    match find(caller, dirfd, pathname, flags)? {
        Found::Place(place) => place.allow(viewer(caller), mode),
        Found::Unnamed(_) => require(mode & libc::X_OK == 0, libc::EACCES),
    }
}

/// Holds a file on the disk in order to change its status.
fn hold(caller: &Caller<'_>, place: &Place) -> Result<OpenFile> {
    require(!place.is_sealed(), libc::EPERM)?;
    Ok(place.on_disk(viewer(caller))?.hold())
}

async fn set_attributes(caller: &Caller<'_>, place: Place, attributes: Attributes) -> Result<()> {
    let file = hold(caller, &place)?;
    Ok(file.volume().set_attributes(Subject::Open(&file), attributes).await?)
}

async fn set_mode(caller: &Caller<'_>, found: Found, mode: u32) -> Result<()> {
    match found {
        Found::Place(place) => {
            require(place.kind() != Kind::Symlink, libc::EOPNOTSUPP)?;
            set_attributes(caller, place, Attributes { mode: Some(mode), ..Attributes::default() })
                .await
        }
        Found::Unnamed(file) => {
            require(file.object().file_type() != 0, libc::EOPNOTSUPP)?;
            file.inode().permissions.set(Some(mode & 0o7777));
            Ok(())
        }
    }
}

pub async fn fchmod(caller: &Caller<'_>, fd: i32, mode: u32) -> Result<()> {
    set_mode(caller, find_open(caller, fd)?, mode).await
}

pub async fn fchmodat2(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    mode: u32,
    flags: i32,
) -> Result<()> {
    require(flags & !LOOKUP_FLAGS == 0, libc::EINVAL)?;
    set_mode(caller, find(caller, dirfd, pathname, flags)?, mode).await
}

/// The superuser may give a file to anyone. Another user may only give it to the user's own group.
async fn set_owner(caller: &Caller<'_>, found: Found, owner: u32, group: u32) -> Result<()> {
    let (viewer, wanted) =
        (viewer(caller), [owner, group].map(|id| (id != u32::MAX).then_some(id)));
    let (old, own) = (found.describe(viewer).owner, viewer.owner());
    let is_allowed = wanted[0].is_none_or(|it| it == old.0 && it == own.0)
        && wanted[1].is_none_or(|it| old.0 == own.0 && (it == old.1 || it == own.1));
    require(is_allowed || viewer.is_superuser(), libc::EPERM)?;
    match found {
        Found::Place(place) if !place.is_sealed() => {
            let file = hold(caller, &place)?;
            Ok(file.volume().set_owner(&file, wanted).await?)
        }
        // The owner of a pipe or a device is not kept, and decides nothing.
        _ => Ok(()),
    }
}

pub async fn fchown(caller: &Caller<'_>, fd: i32, owner: u32, group: u32) -> Result<()> {
    set_owner(caller, find_open(caller, fd)?, owner, group).await
}

pub async fn fchownat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    owner: u32,
    group: u32,
    flags: i32,
) -> Result<()> {
    require(flags & !LOOKUP_FLAGS == 0, libc::EINVAL)?;
    set_owner(caller, find(caller, dirfd, pathname, flags)?, owner, group).await
}

/// A null `pathname` means `dirfd` itself, and no `times` mean the present.
async fn set_times(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    times: Option<[timespec; 2]>,
    flags: i32,
) -> Result<()> {
    let times = times.unwrap_or([timespec { tv_sec: 0, tv_nsec: libc::UTIME_NOW }; 2]);
    // As on Linux, a call that changes nothing does not even look for its file.
    if times.iter().all(|it| it.tv_nsec == libc::UTIME_OMIT) {
        return Ok(());
    }
    let is_open = pathname.is_null() && dirfd != AT_FDCWD;
    require(flags & !if is_open { 0 } else { LOOKUP_FLAGS } == 0, libc::EINVAL)?;
    let found =
        if is_open { find_open(caller, dirfd) } else { find(caller, dirfd, pathname, flags) }?;
    let attributes =
        Attributes { mode: None, accessed: new_time(times[0])?, modified: new_time(times[1])? };
    match found {
        Found::Place(place) if place.kind() != Kind::Other => {
            set_attributes(caller, place, attributes).await
        }
        // The times of a pipe or a device are not kept.
        _ => Ok(()),
    }
}

pub async fn utimensat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    times: Ptr<[timespec; 2]>,
    flags: i32,
) -> Result<()> {
    set_times(caller, dirfd, pathname, caller.memory.read_optional(times)?, flags).await
}

/// Each of `times` is a `timeval`: seconds and microseconds.
pub async fn futimesat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    times: Ptr<[[i64; 2]; 2]>,
) -> Result<()> {
    let times = caller.memory.read_optional(times)?;
    require(
        times.iter().flatten().all(|[_, micros]| (0..1_000_000).contains(micros)),
        libc::EINVAL,
    )?;
    let times =
        times.map(|it| it.map(|[tv_sec, micros]| timespec { tv_sec, tv_nsec: micros * 1000 }));
    set_times(caller, dirfd, pathname, times, 0).await
}

pub async fn utime(caller: &Caller<'_>, filename: Path, times: Ptr<[i64; 2]>) -> Result<()> {
    let times = caller
        .memory
        .read_optional(times)?
        .map(|it| it.map(|tv_sec| timespec { tv_sec, tv_nsec: 0 }));
    set_times(caller, AT_FDCWD, filename, times, 0).await
}
