//! The calls that open, create, list, rename and remove names, and that change the working directory.
//!
//! Each older call is passed on to its `…at` form.

use std::ffi::{CStr, c_char};

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW, O_CREAT, O_TMPFILE};
use syscalls::x86_64::Sysno;
use twinclock_fs::seam::{Errno as DiskError, New, Options, Replace, Subject};

use super::descriptors::add_any;
use super::machine_files;
use super::route::{Backing, Target, backing, disk, path_at, target};
use crate::caller::Caller;
use crate::disk::file::DiskFile;
use crate::disk::live;
use crate::disk::live::Argument::{self, Fd, Int, Long};
use crate::disk::system::{Use, opens_kernel_file, opens_to_read};
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::File;
use crate::file::device::Device;
use crate::host::HostId;
use crate::memory::Ptr;

pub async fn open(
    caller: &Caller<'_>,
    pathname: Ptr<c_char>,
    flags: i32,
    mode: u32,
) -> Result<i32> {
    openat(caller, AT_FDCWD, pathname, flags, mode).await
}

pub async fn creat(caller: &Caller<'_>, pathname: Ptr<c_char>, mode: u32) -> Result<i32> {
    openat(caller, AT_FDCWD, pathname, O_CREAT | libc::O_WRONLY | libc::O_TRUNC, mode).await
}

pub async fn openat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    flags: i32,
    mode: u32,
) -> Result<i32> {
    let pathname = caller.memory.read_string(pathname)?;
    // A caller that creates no file may leave `mode` out, and its register then holds anything.
    let mode = if flags & O_CREAT != 0 || flags & O_TMPFILE == O_TMPFILE { mode } else { 0 };
    caller.process.descriptors.require_room(1)?;
    if let Some(device) = Device::at(caller.kernel(), pathname.as_bytes()) {
        require(flags & (O_CREAT | libc::O_EXCL) != O_CREAT | libc::O_EXCL, libc::EEXIST)?;
        require(flags & libc::O_DIRECTORY == 0, libc::ENOTDIR)?;
        return add_any(caller, File::new(flags, |_| device), flags);
    }
    let purpose = if opens_to_read(flags) { Use::Read } else { Use::Change };
    match target(caller, dirfd, &pathname, 0, purpose)? {
        Target::Disk(volume, path) => {
            let access = flags & libc::O_ACCMODE;
            let options = Options {
                may_read: access != libc::O_WRONLY,
                may_write: access != libc::O_RDONLY,
                mode: caller.process.directory.apply_umask(mode),
                ..Options::default()
            };
            let file = volume.open(path.location(), options.with_flags(flags)).await?;
            // The fourth access mode needs both permissions, and gives neither.
            if access == libc::O_ACCMODE {
                file.options(|it| (it.may_read, it.may_write) = (false, false))?;
            }
            caller.add_file(DiskFile::wrap(file, flags), flags)
        }
        Target::Live => live::open(caller, dirfd, &pathname, flags, mode),
        Target::System => open_system_file(caller, dirfd, &pathname, flags),
        Target::Unstored(_) => Err(INVALID),
    }
}

/// Answers an `openat` of one of the real kernel's files that any host may read. Returns `None` for any other.
pub fn open_kernel_file(
    caller: &Caller<'_>,
    pathname: Ptr<c_char>,
    flags: i32,
) -> Option<Result<usize>> {
    let pathname = caller.memory.read_string(pathname).ok()?;
    let open = || open_system_file(caller, AT_FDCWD, &pathname, flags).map(|fd| fd as usize);
    opens_kernel_file(pathname.as_bytes(), flags).then(open)
}

fn open_system_file(caller: &Caller<'_>, dirfd: i32, pathname: &CStr, flags: i32) -> Result<i32> {
    // An absolute path needs no directory.
    let start = caller.real(dirfd).unwrap_or(-1);
    let fd = caller.native.open(start, pathname, flags | libc::O_CLOEXEC, 0)?;
    machine_files::adopt(caller, fd, flags)
}

pub async fn getdents64(caller: &Caller<'_>, fd: i32, dirp: Ptr<u8>, count: u32) -> Result<usize> {
    match backing(caller, fd)? {
        Backing::Disk(directory) => {
            directory
                .list(count as usize, |_| (), |records| caller.memory.write_bytes(dirp, records))
                .await
        }
        Backing::Live => {
            let arguments = [Fd(fd), Argument::filled(dirp, count as usize), Int(count as i32)];
            live::call(caller, Sysno::getdents64, &arguments)
        }
        Backing::Device(_) | Backing::Other(_) => Err(Errno(libc::ENOTDIR)),
    }
}

pub async fn mkdir(caller: &Caller<'_>, pathname: Ptr<c_char>, mode: u32) -> Result<()> {
    mkdirat(caller, AT_FDCWD, pathname, mode).await
}

pub async fn mkdirat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    mode: u32,
) -> Result<()> {
    let pathname = caller.memory.read_string(pathname)?;
    let Some(volume) = disk() else {
        let arguments = [Fd(dirfd), Argument::path(&pathname), Int(mode as i32)];
        return live::call(caller, Sysno::mkdirat, &arguments).map(drop);
    };
    let new = New::Directory(caller.process.directory.apply_umask(mode & 0o1777));
    Ok(volume.make(path_at(caller, dirfd, &pathname)?.location(), new).await?)
}

pub async fn rmdir(caller: &Caller<'_>, pathname: Ptr<c_char>) -> Result<()> {
    unlinkat(caller, AT_FDCWD, pathname, libc::AT_REMOVEDIR).await
}

pub async fn unlink(caller: &Caller<'_>, pathname: Ptr<c_char>) -> Result<()> {
    unlinkat(caller, AT_FDCWD, pathname, 0).await
}

pub async fn unlinkat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    flags: i32,
) -> Result<()> {
    let pathname = caller.memory.read_string(pathname)?;
    let Some(volume) = disk() else {
        // On a live root host, the path of a Unix socket is not a real file.
        let sockets = &caller.kernel().unix_names;
        if dirfd == AT_FDCWD && sockets.unlink(HostId::current(), pathname.as_bytes()) {
            return Ok(());
        }
        let arguments = [Fd(dirfd), Argument::path(&pathname), Int(flags)];
        return live::call(caller, Sysno::unlinkat, &arguments).map(drop);
    };
    let path = || path_at(caller, dirfd, &pathname);
    match flags {
        0 => Ok(volume.unlink(path()?.location()).await?),
        libc::AT_REMOVEDIR => Ok(volume.remove_directory(path()?.location()).await?),
        _ => Err(INVALID),
    }
}

pub async fn rename(caller: &Caller<'_>, oldpath: Ptr<c_char>, newpath: Ptr<c_char>) -> Result<()> {
    renameat2(caller, AT_FDCWD, oldpath, AT_FDCWD, newpath, 0).await
}

pub async fn renameat(
    caller: &Caller<'_>,
    olddirfd: i32,
    oldpath: Ptr<c_char>,
    newdirfd: i32,
    newpath: Ptr<c_char>,
) -> Result<()> {
    renameat2(caller, olddirfd, oldpath, newdirfd, newpath, 0).await
}

pub async fn renameat2(
    caller: &Caller<'_>,
    olddirfd: i32,
    oldpath: Ptr<c_char>,
    newdirfd: i32,
    newpath: Ptr<c_char>,
    flags: u32,
) -> Result<()> {
    let (oldpath, newpath) =
        (caller.memory.read_string(oldpath)?, caller.memory.read_string(newpath)?);
    let Some(volume) = disk() else {
        let (old, new) = (Argument::path(&oldpath), Argument::path(&newpath));
        let arguments = [Fd(olddirfd), old, Fd(newdirfd), new, Int(flags as i32)];
        return live::call(caller, Sysno::renameat2, &arguments).map(drop);
    };
    let replace = match flags {
        0 => Replace::Yes,
        libc::RENAME_NOREPLACE => Replace::No,
        libc::RENAME_EXCHANGE => Replace::Exchange,
        _ => return Err(INVALID),
    };
    let (old, new) = (path_at(caller, olddirfd, &oldpath)?, path_at(caller, newdirfd, &newpath)?);
    Ok(volume.rename(old.location(), new.location(), replace).await?)
}

pub async fn link(caller: &Caller<'_>, oldpath: Ptr<c_char>, newpath: Ptr<c_char>) -> Result<()> {
    linkat(caller, AT_FDCWD, oldpath, AT_FDCWD, newpath, 0).await
}

pub async fn linkat(
    caller: &Caller<'_>,
    olddirfd: i32,
    oldpath: Ptr<c_char>,
    newdirfd: i32,
    newpath: Ptr<c_char>,
    flags: i32,
) -> Result<()> {
    let (oldpath, newpath) =
        (caller.memory.read_string(oldpath)?, caller.memory.read_string(newpath)?);
    let Some(volume) = disk() else {
        let (old, new) = (Argument::path(&oldpath), Argument::path(&newpath));
        return live::call(
            caller,
            Sysno::linkat,
            &[Fd(olddirfd), old, Fd(newdirfd), new, Int(flags)],
        )
        .map(drop);
    };
    require(flags & !(AT_EMPTY_PATH | AT_SYMLINK_FOLLOW) == 0, libc::EINVAL)?;
    let follow = if flags & AT_SYMLINK_FOLLOW == 0 { AT_SYMLINK_NOFOLLOW } else { 0 };
    let old = match target(caller, olddirfd, &oldpath, flags, Use::Change)? {
        Target::Disk(_, old) => old,
        Target::Live | Target::System | Target::Unstored(_) => return Err(Errno(libc::EXDEV)),
    };
    let new = path_at(caller, newdirfd, &newpath)?;
    Ok(volume.link(old.subject(flags | follow), new.location()).await?)
}

pub async fn symlink(
    caller: &Caller<'_>,
    target: Ptr<c_char>,
    linkpath: Ptr<c_char>,
) -> Result<()> {
    symlinkat(caller, target, AT_FDCWD, linkpath).await
}

pub async fn symlinkat(
    caller: &Caller<'_>,
    target: Ptr<c_char>,
    newdirfd: i32,
    linkpath: Ptr<c_char>,
) -> Result<()> {
    let (target, linkpath) =
        (caller.memory.read_string(target)?, caller.memory.read_string(linkpath)?);
    let Some(volume) = disk() else {
        let arguments = [Argument::path(&target), Fd(newdirfd), Argument::path(&linkpath)];
        return live::call(caller, Sysno::symlinkat, &arguments).map(drop);
    };
    require(!target.is_empty(), libc::ENOENT)?;
    let path = path_at(caller, newdirfd, &linkpath)?;
    Ok(volume.make(path.location(), New::Symlink(target.as_bytes())).await?)
}

pub async fn readlink(
    caller: &Caller<'_>,
    pathname: Ptr<c_char>,
    buf: Ptr<u8>,
    bufsiz: i32,
) -> Result<usize> {
    readlinkat(caller, AT_FDCWD, pathname, buf, bufsiz).await
}

pub async fn readlinkat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Ptr<c_char>,
    buf: Ptr<u8>,
    bufsiz: i32,
) -> Result<usize> {
    let pathname = caller.memory.read_string(pathname)?;
    let arguments =
        [Fd(dirfd), Argument::path(&pathname), Argument::filled(buf, bufsiz as usize), Int(bufsiz)];
    require(bufsiz > 0 || disk().is_none(), libc::EINVAL)?;
    match target(caller, dirfd, &pathname, AT_EMPTY_PATH, Use::ReadLink)? {
        Target::Disk(volume, path) => {
            let target =
                match volume.read_link(path.subject(AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH)).await {
                    Err(DiskError::Invalid) if pathname.is_empty() => Err(DiskError::NoEntry),
                    result => result,
                }?;
            let length = target.len().min(bufsiz as usize);
            caller.memory.write_bytes(buf, &target[..length]).map(|()| length)
        }
        Target::Live => live::call(caller, Sysno::readlinkat, &arguments),
        Target::System => live::unrecorded(caller, Sysno::readlinkat, &arguments),
        Target::Unstored(_) => Err(Errno(libc::ENOENT)),
    }
}

pub fn getcwd(caller: &Caller<'_>, buf: Ptr<u8>, size: usize) -> Result<usize> {
    if disk().is_none() {
        return live::call(
            caller,
            Sysno::getcwd,
            &[Argument::filled(buf, size), Long(size as i64)],
        );
    }
    let mut path = caller.process.directory.working_path()?;
    path.push(0);
    require(path.len() <= size, libc::ERANGE)?;
    caller.memory.write_bytes(buf, &path).map(|()| path.len())
}

pub fn chdir(caller: &Caller<'_>, path: Ptr<c_char>) -> Result<()> {
    let (path, directory) = (caller.memory.read_string(path)?, &caller.process.directory);
    let Some(volume) = disk() else {
        return live::call(caller, Sysno::chdir, &[Argument::path(&path)]).map(drop);
    };
    directory.change_to(Some(volume.enter(directory.path(path.as_bytes()).subject(0))?));
    Ok(())
}

pub fn fchdir(caller: &Caller<'_>, fd: i32) -> Result<()> {
    match backing(caller, fd)? {
        Backing::Disk(file) => {
            let entered = file.open.volume().enter(Subject::Open(&file.open))?;
            caller.process.directory.change_to(Some(entered));
            Ok(())
        }
        Backing::Live => live::call(caller, Sysno::fchdir, &[Fd(fd)]).map(drop),
        Backing::Device(_) | Backing::Other(_) => Err(Errno(libc::ENOTDIR)),
    }
}

pub fn umask(caller: &Caller<'_>, mask: u32) -> Result<usize> {
    match disk() {
        Some(_) => Ok(caller.process.directory.umask.replace(mask & 0o777) as usize),
        None => live::call(caller, Sysno::umask, &[Int(mask as i32)]),
    }
}
