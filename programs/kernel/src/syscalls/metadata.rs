//! The calls that read and change a file's status: its permissions, owner and times.
//!
//! Each older call is passed on to its `…at` form.

use std::ffi::{CStr, c_char};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_STATX_SYNC_TYPE, AT_SYMLINK_NOFOLLOW, timespec};
use syscalls::x86_64::Sysno;
use twinclock_executor::time::system_time;
use twinclock_fs::seam::{Attributes, Kind, Subject, Volume};

use super::route::{Backing, Target, backing, disk, target};
use crate::caller::Caller;
use crate::disk::live;
use crate::disk::live::Argument::{self, Fd, Given, Int};
use crate::disk::records::{self, Description};
use crate::disk::system::Use;
use crate::failure::{INVALID, Result, require};
use crate::file::device::Device;
use crate::memory::Ptr;

/// The flags that say how a path is looked up.
const LOOKUP_FLAGS: i32 = AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH;

/// Fails with `EINVAL` unless `is_valid`. On a live root host the real kernel checks, so that the journal has the
/// call.
fn check_arguments(is_valid: bool) -> Result<()> {
    require(is_valid || disk().is_none(), libc::EINVAL)
}

pub fn stat(caller: &Caller<'_>, pathname: Ptr<c_char>, statbuf: Ptr<libc::stat>) -> Result<()> {
    newfstatat(caller, AT_FDCWD, pathname, statbuf, 0)
}

pub fn lstat(caller: &Caller<'_>, pathname: Ptr<c_char>, statbuf: Ptr<libc::stat>) -> Result<()> {
    newfstatat(caller, AT_FDCWD, pathname, statbuf, AT_SYMLINK_NOFOLLOW)
}

pub fn fstat(caller: &Caller<'_>, fd: i32, statbuf: Ptr<libc::stat>) -> Result<()> {
    stat_at(caller, fd, c"", statbuf, AT_EMPTY_PATH)
}

pub fn newfstatat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    statbuf: Ptr<libc::stat>,
    flags: i32,
) -> Result<()> {
    stat_at(caller, dirfd, &caller.memory.read_string(pathname)?, statbuf, flags)
}

fn stat_at(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: &CStr,
    statbuf: Ptr<libc::stat>,
    flags: i32,
) -> Result<()> {
    let arguments = [Fd(dirfd), Argument::path(pathname), Argument::record(statbuf), Int(flags)];
    match describe(caller, dirfd, pathname, flags, (Sysno::newfstatat, &arguments))? {
        Some(description) => caller.memory.write_bytes(statbuf, &description.stat()),
        None => Ok(()),
    }
}

pub fn statx(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    flags: i32,
    mask: i32,
    statxbuf: Ptr<libc::statx>,
) -> Result<()> {
    let pathname = caller.memory.read_string(pathname)?;
    check_arguments(
        mask & libc::STATX__RESERVED == 0 && flags & AT_STATX_SYNC_TYPE != AT_STATX_SYNC_TYPE,
    )?;
    let arguments =
        [Fd(dirfd), Argument::path(&pathname), Int(flags), Int(mask), Argument::record(statxbuf)];
    match describe(caller, dirfd, &pathname, flags, (Sysno::statx, &arguments))? {
        Some(description) => {
            let is_wanted = mask as u32 & libc::STATX_DIOALIGN != 0;
            let volume = disk().filter(|_| is_wanted && description.status.kind == Kind::File);
            caller.memory.write_bytes(statxbuf, &description.statx(volume.map(Volume::alignment)))
        }
        None => Ok(()),
    }
}

/// Returns the status of a modelled file. For a real file, makes the given native call and returns `None`.
fn describe(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: &CStr,
    flags: i32,
    (number, arguments): (Sysno, &[Argument<'_>]),
) -> Result<Option<Description>> {
    check_arguments(flags & !(LOOKUP_FLAGS | libc::AT_NO_AUTOMOUNT | AT_STATX_SYNC_TYPE) == 0)?;
    let status = match Device::at(caller.kernel(), pathname.to_bytes()) {
        Some(device) => records::status_of(&device),
        None => match target(caller, dirfd, pathname, flags, Use::Read)? {
            Target::Disk(volume, path) => volume.status(path.subject(flags))?,
            Target::Unstored(file) => {
                records::status_of_open(&file, || caller.kernel().next_inode())
            }
            Target::Live => return live::call(caller, number, arguments).map(|_| None),
            Target::System => return live::unrecorded(caller, number, arguments).map(|_| None),
        },
    };
    let (device, owner) = (caller.process.id as u32, caller.kernel().machine.user_and_group());
    Ok(Some(Description { status, device, owner, special: (0, 0) }))
}

pub fn statfs(caller: &Caller<'_>, path: Ptr<c_char>, buf: Ptr<libc::statfs>) -> Result<()> {
    let path = caller.memory.read_string(path)?;
    let Some(volume) = disk() else {
        return live::call(caller, Sysno::statfs, &[Argument::path(&path), Argument::record(buf)])
            .map(drop);
    };
    volume.status(caller.process.directory.path(path.as_bytes()).subject(0))?;
    caller.memory.write_bytes(buf, &records::statfs(volume, 0))
}

pub fn fstatfs(caller: &Caller<'_>, fd: i32, buf: Ptr<libc::statfs>) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            caller.memory.write_bytes(buf, &records::statfs(file.open.volume(), 0))
        }
        Backing::Live => {
            live::call(caller, Sysno::fstatfs, &[Fd(fd), Argument::record(buf)]).map(drop)
        }
        Backing::Device(file) | Backing::Other(file) => {
            caller.memory.write_bytes(buf, &records::statfs_of_open(&file))
        }
    }
}

pub fn access(caller: &Caller<'_>, pathname: Ptr<c_char>, mode: u32) -> Result<()> {
    faccessat2(caller, AT_FDCWD, pathname, mode, 0)
}

pub fn faccessat(caller: &Caller<'_>, dirfd: i32, pathname: Ptr<c_char>, mode: u32) -> Result<()> {
    faccessat2(caller, dirfd, pathname, mode, 0)
}

/// The process owns every simulated file, so only the owner's permissions are checked.
pub fn faccessat2(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    mode: u32,
    flags: i32,
) -> Result<()> {
    let pathname = caller.memory.read_string(pathname)?;
    check_arguments(mode & !0o7 == 0 && flags & !(LOOKUP_FLAGS | libc::AT_EACCESS) == 0)?;
    let may_not_execute = || require(mode & libc::X_OK as u32 == 0, libc::EACCES);
    if Device::at(caller.kernel(), pathname.as_bytes()).is_some() {
        return may_not_execute();
    }
    let arguments = [Fd(dirfd), Argument::path(&pathname), Int(mode as i32), Int(flags)];
    match target(caller, dirfd, &pathname, flags, Use::Read)? {
        Target::Disk(volume, path) => {
            let status = volume.status(path.subject(flags))?;
            require(mode & !(status.mode >> 6) == 0, libc::EACCES)
        }
        Target::Live => live::call(caller, Sysno::faccessat2, &arguments).map(drop),
        Target::System => live::unrecorded(caller, Sysno::faccessat2, &arguments).map(drop),
        Target::Unstored(_) => may_not_execute(),
    }
}

pub async fn chmod(caller: &Caller<'_>, pathname: Ptr<c_char>, mode: u32) -> Result<()> {
    fchmodat(caller, AT_FDCWD, pathname, mode).await
}

pub async fn fchmodat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    mode: u32,
) -> Result<()> {
    fchmodat2(caller, dirfd, pathname, mode, 0).await
}

/// On a live root host `flags` are ignored, because Linux has had this call only since 6.6.
pub async fn fchmodat2(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    mode: u32,
    flags: i32,
) -> Result<()> {
    let pathname = caller.memory.read_string(pathname)?;
    check_arguments(flags & !LOOKUP_FLAGS == 0)?;
    match target(caller, dirfd, &pathname, flags, Use::Change)? {
        Target::Disk(volume, path) => {
            let subject = path.subject(flags);
            require(flags == 0 || volume.status(subject)?.kind != Kind::Symlink, libc::EOPNOTSUPP)?;
            let attributes = Attributes { mode: Some(mode), ..Attributes::default() };
            Ok(volume.set_attributes(subject, attributes).await?)
        }
        Target::Live => {
            let arguments = [Fd(dirfd), Argument::path(&pathname), Int(mode as i32)];
            live::call(caller, Sysno::fchmodat, &arguments).map(drop)
        }
        Target::Unstored(_) => fchmod(caller, dirfd, mode).await,
        Target::System => Err(INVALID),
    }
}

pub async fn fchmod(caller: &Caller<'_>, fd: i32, mode: u32) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            file.require_access()?;
            let attributes = Attributes { mode: Some(mode), ..Attributes::default() };
            Ok(file.open.volume().set_attributes(Subject::Open(&file.open), attributes).await?)
        }
        Backing::Live => live::call(caller, Sysno::fchmod, &[Fd(fd), Int(mode as i32)]).map(drop),
        Backing::Other(file) => {
            require(file.object().file_type() != 0, libc::EOPNOTSUPP)?;
            file.inode().permissions.set(Some(mode & 0o7777));
            Ok(())
        }
        Backing::Device(_) => Err(INVALID),
    }
}

pub fn chown(caller: &Caller<'_>, pathname: Ptr<c_char>, owner: u32, group: u32) -> Result<()> {
    fchownat(caller, AT_FDCWD, pathname, owner, group, 0)
}

pub fn lchown(caller: &Caller<'_>, pathname: Ptr<c_char>, owner: u32, group: u32) -> Result<()> {
    fchownat(caller, AT_FDCWD, pathname, owner, group, AT_SYMLINK_NOFOLLOW)
}

pub fn fchown(caller: &Caller<'_>, fd: i32, owner: u32, group: u32) -> Result<()> {
    if let Backing::Disk(file) = backing(caller, fd)? {
        file.require_access()?;
    }
    chown_at(caller, fd, c"", (owner, group), AT_EMPTY_PATH)
}

pub fn fchownat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    owner: u32,
    group: u32,
    flags: i32,
) -> Result<()> {
    chown_at(caller, dirfd, &caller.memory.read_string(pathname)?, (owner, group), flags)
}

/// Every simulated file belongs to the process's user and group, so only a call that keeps both succeeds.
fn chown_at(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: &CStr,
    (owner, group): (u32, u32),
    flags: i32,
) -> Result<()> {
    check_arguments(flags & !LOOKUP_FLAGS == 0)?;
    let own = caller.kernel().machine.user_and_group();
    let stays = |new: u32, old| new == u32::MAX || new == old;
    let permission = require(stays(owner, own.0) && stays(group, own.1), libc::EPERM);
    match target(caller, dirfd, pathname, flags, Use::Change)? {
        Target::Disk(volume, path) => volume.status(path.subject(flags)).map(|_| permission)?,
        Target::Unstored(_) => permission,
        Target::Live => {
            let arguments = [
                Fd(dirfd),
                Argument::path(pathname),
                Int(owner as i32),
                Int(group as i32),
                Int(flags),
            ];
            live::call(caller, Sysno::fchownat, &arguments).map(drop)
        }
        Target::System => Err(INVALID),
    }
}

/// A null `pathname` means `dirfd` itself, which is how libc implements `futimens`.
pub async fn utimensat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    times: Ptr<[timespec; 2]>,
    flags: i32,
) -> Result<()> {
    require(!pathname.is_null() || dirfd != AT_FDCWD, libc::EFAULT)?;
    let pathname =
        (!pathname.is_null()).then(|| caller.memory.read_string(pathname)).transpose()?;
    let now = timespec { tv_sec: 0, tv_nsec: libc::UTIME_NOW };
    let wanted = caller.memory.read_optional(times)?.unwrap_or([now, now]);
    // As on Linux, a call that changes nothing does not even look for its file.
    if wanted.iter().all(|it| it.tv_nsec == libc::UTIME_OMIT) && disk().is_some() {
        return Ok(());
    }
    check_arguments(flags & !if pathname.is_some() { LOOKUP_FLAGS } else { 0 } == 0)?;
    let lookup = if pathname.is_some() { flags } else { AT_EMPTY_PATH };
    match target(caller, dirfd, pathname.as_deref().unwrap_or_default(), lookup, Use::Change)? {
        Target::Disk(volume, path) => {
            let subject = path.subject(lookup);
            if let Subject::Open(file) = subject
                && pathname.is_none()
            {
                require(!file.options(|it| it.is_path)?, libc::EBADF)?;
            }
            volume.status(subject)?;
            let [accessed, modified] = wanted.map(new_time);
            let attributes = Attributes { mode: None, accessed: accessed?, modified: modified? };
            Ok(volume.set_attributes(subject, attributes).await?)
        }
        Target::Live => {
            let arguments = [
                Fd(dirfd),
                Argument::Path(pathname.as_deref()),
                Given(times.address()),
                Int(flags),
            ];
            live::call(caller, Sysno::utimensat, &arguments).map(drop)
        }
        Target::Unstored(_) => wanted.into_iter().try_for_each(|it| new_time(it).map(drop)),
        Target::System => Err(INVALID),
    }
}

/// Converts one of the two times that `utimensat` is given. Returns `None` if that time is to stay as it is.
pub fn new_time(timespec { tv_sec, tv_nsec }: timespec) -> Result<Option<SystemTime>> {
    let seconds = Duration::from_secs(tv_sec.unsigned_abs().min(1 << 40));
    let second = if tv_sec < 0 { UNIX_EPOCH - seconds } else { UNIX_EPOCH + seconds };
    match tv_nsec {
        libc::UTIME_OMIT => Ok(None),
        libc::UTIME_NOW => Ok(Some(system_time())),
        0..1_000_000_000 => Ok(Some(second + Duration::from_nanos(tv_nsec as u64))),
        _ => Err(INVALID),
    }
}
