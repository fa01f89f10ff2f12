//! The calls that open, create, list, rename and remove names, and that change the working folder.
//!
//! Each resolves its paths, fails if it would remove a name of the lower layer, and leaves the rest to the disk.

use std::collections::BTreeSet;
use std::ffi::c_char;

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_FOLLOW, AT_SYMLINK_NOFOLLOW};
use twinclock_fs::seam::{Entry, Kind, New, Replace, Subject};

use super::lower_file::LowerFile;
use super::node::Viewer;
use super::opening::{hold_folder, open_at};
use super::place::{Found, Place};
use super::resolver::{NOT_FOUND, Resolver, find, locate, viewer};
use crate::caller::Caller;
use crate::disk::file::DiskFile;
use crate::disk::records;
use crate::failure::{Errno, INVALID, Result, require};
use crate::memory::Ptr;
use crate::process::Process;

type Path = Ptr<c_char>;

pub async fn openat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    flags: i32,
    mode: u32,
) -> Result<i32> {
    let pathname = caller.memory.read_string(pathname)?;
    caller.process.descriptors.require_room(1)?;
    caller.add_file(open_at(viewer(caller), dirfd, pathname.as_bytes(), flags, mode).await?, flags)
}

pub async fn getdents64(caller: &Caller<'_>, fd: i32, dirp: Ptr<u8>, count: u32) -> Result<usize> {
    list(caller, fd, count, |records| caller.memory.write_bytes(dirp, records)).await
}

/// glibc used this call until version 2.28. Its records are those of `getdents64`, with the type moved from before the
/// name to the last byte.
pub async fn getdents(caller: &Caller<'_>, fd: i32, dirp: Ptr<u8>, count: u32) -> Result<usize> {
    const LENGTH_AT: usize = 16;
    const TYPE_AT: usize = 18;
    let deliver = |records: &[u8]| {
        let (mut records, mut start) = (records.to_vec(), 0);
        while let Some(&[low, high, ..]) = records.get(start + LENGTH_AT..) {
            let end = start + usize::from(u16::from_ne_bytes([low, high]));
            records[start + TYPE_AT..end].rotate_left(1);
            start = end;
        }
        caller.memory.write_bytes(dirp, &records)
    };
    list(caller, fd, count, deliver).await
}

/// Gives `deliver` a folder's next entries, as at most `count` bytes of `struct linux_dirent64`. Returns their size.
async fn list(
    caller: &Caller<'_>,
    fd: i32,
    count: u32,
    deliver: impl Fn(&[u8]) -> Result<()>,
) -> Result<usize> {
    let (file, viewer) = (caller.file(fd)?, viewer(caller));
    let place = || Found::of(viewer, &file)?.place(libc::ENOTDIR);
    if let Some(stored) = DiskFile::of(&file) {
        let merge =
            |entries: &mut _| place().iter().for_each(|it| add_lower_entries(viewer, it, entries));
        return stored.list(count as usize, merge, deliver).await;
    }
    let lower = LowerFile::of(&file).ok_or(Errno(libc::ENOTDIR))?;
    lower.require_access()?;
    require(lower.node.is_folder(), libc::ENOTDIR)?;
    if lower.position.get() == 0 || lower.listing.borrow().is_empty() {
        let dot = |name: &[u8]| Entry { name: name.into(), number: 1, kind: Kind::Directory };
        let mut entries = vec![dot(b"."), dot(b"..")];
        if let Some(spot) = place()?.disk {
            let options = twinclock_fs::seam::Options { may_read: true, ..Default::default() };
            entries.extend(
                spot.volume.privileged(true).reopen(&spot.hold(), options).await?.list().await?,
            );
        }
        add_lower_entries(viewer, &place()?, &mut entries);
        lower.listing.replace(entries);
    }
    let (records, position) =
        records::directory_entries(&lower.listing.borrow(), lower.position.get(), count as usize)?;
    deliver(&records)?;
    lower.position.set(position);
    Ok(records.len())
}

/// Completes a folder's `entries`, which are the two dots and what the disk has, with what the lower layer has.
fn add_lower_entries(viewer: Viewer<'_>, folder: &Place, entries: &mut Vec<Entry>) {
    entries[0].number = folder.number();
    entries[1].number = folder.parent(viewer).map_or(1, |parent| parent.number());
    let Some(lower) = &folder.lower else { return };
    let mut names = Vec::from_iter(entries.drain(2..).map(|entry| entry.name));
    let known = BTreeSet::from_iter(names.iter().cloned());
    names.extend(lower.names(viewer).into_iter().filter(|name| !known.contains(name)));
    entries.extend(names.into_iter().filter_map(|name| {
        folder.entry(viewer, &name).map(|it| Entry { name, number: it.number(), kind: it.kind() })
    }));
}

async fn make(caller: &Caller<'_>, dirfd: i32, pathname: Path, new: New<'_>) -> Result<()> {
    let held = locate(caller, dirfd, pathname)?.hold_new(viewer(caller))?;
    Ok(held.volume.make(held.location(), new).await?)
}

pub async fn mkdirat(caller: &Caller<'_>, dirfd: i32, pathname: Path, mode: u32) -> Result<()> {
    make(
        caller,
        dirfd,
        pathname,
        New::Directory(caller.process.directory.apply_umask(mode & 0o1777)),
    )
    .await
}

/// Nobody may create a device, as in a container.
pub async fn mknodat(caller: &Caller<'_>, dirfd: i32, pathname: Path, mode: u32) -> Result<()> {
    let permissions = caller.process.directory.apply_umask(mode);
    let new = match mode & libc::S_IFMT {
        0 | libc::S_IFREG => New::File(permissions),
        libc::S_IFIFO => New::Fifo(permissions),
        libc::S_IFSOCK => New::Socket(permissions),
        libc::S_IFDIR => return Err(Errno(libc::EPERM)),
        libc::S_IFCHR | libc::S_IFBLK => {
            require(
                locate(caller, dirfd, pathname)?.entry(viewer(caller))?.is_none(),
                libc::EEXIST,
            )?;
            return Err(Errno(libc::EPERM));
        }
        _ => return Err(INVALID),
    };
    make(caller, dirfd, pathname, new).await
}

pub async fn symlinkat(
    caller: &Caller<'_>,
    target: Path,
    newdirfd: i32,
    linkpath: Path,
) -> Result<()> {
    let target = caller.memory.read_string(target)?;
    require(!target.is_empty(), libc::ENOENT)?;
    make(caller, newdirfd, linkpath, New::Symlink(target.as_bytes())).await
}

/// Fails if a name is the lower layer's, and so cannot be removed or moved.
fn require_removable(entry: &Place) -> Result<()> {
    require(entry.lower.is_none(), if entry.is_sealed() { libc::EACCES } else { libc::EROFS })
}

pub async fn unlinkat(caller: &Caller<'_>, dirfd: i32, pathname: Path, flags: i32) -> Result<()> {
    require(flags & !libc::AT_REMOVEDIR == 0, libc::EINVAL)?;
    let (last, viewer, wants_folder) =
        (locate(caller, dirfd, pathname)?, viewer(caller), flags != 0);
    match &last.name[..] {
        _ if !wants_folder => require(last.is_name(), libc::EISDIR)?,
        b"" => return Err(Errno(libc::EBUSY)),
        b"." => return Err(INVALID),
        name => require(name != b"..", libc::ENOTEMPTY)?,
    }
    let entry = last.entry(viewer)?.ok_or(NOT_FOUND)?;
    if entry.lower.is_some() {
        require(wants_folder || !entry.is_folder(), libc::EISDIR)?;
        require(entry.is_folder() || !(wants_folder || last.has_slash), libc::ENOTDIR)?;
    }
    require_removable(&entry)?;
    let held = last.hold(viewer)?;
    Ok(match wants_folder {
        true => held.volume.remove_directory(held.location()).await,
        false => held.volume.unlink(held.location()).await,
    }?)
}

pub async fn renameat2(
    caller: &Caller<'_>,
    olddirfd: i32,
    oldpath: Path,
    newdirfd: i32,
    newpath: Path,
    flags: u32,
) -> Result<()> {
    let replace = match flags {
        0 => Replace::Yes,
        libc::RENAME_NOREPLACE => Replace::No,
        libc::RENAME_EXCHANGE => Replace::Exchange,
        _ => return Err(INVALID),
    };
    let (old, new, viewer) =
        (locate(caller, olddirfd, oldpath)?, locate(caller, newdirfd, newpath)?, viewer(caller));
    require(old.folder.file_system() == new.folder.file_system(), libc::EXDEV)?;
    require(old.is_name(), libc::EBUSY)?;
    require(new.is_name(), if replace == Replace::No { libc::EEXIST } else { libc::EBUSY })?;
    let (moved, replaced) = (old.entry(viewer)?.ok_or(NOT_FOUND)?, new.entry(viewer)?);
    require(replace != Replace::No || replaced.is_none(), libc::EEXIST)?;
    require(replace != Replace::Exchange || replaced.is_some(), libc::ENOENT)?;
    require_removable(&moved)?;
    // A file of the disk may take the name of a lower file, which it then hides.
    match replaced.filter(|it| it.lower.is_some()) {
        Some(it) if replace == Replace::Exchange || it.is_folder() && moved.is_folder() => {
            require_removable(&it)?
        }
        Some(it) => {
            require(!moved.is_folder() && !old.has_slash && !new.has_slash, libc::ENOTDIR)?;
            require(!it.is_folder(), libc::EISDIR)?;
        }
        None => {}
    }
    let (old, new) = (old.hold(viewer)?, new.hold(viewer)?);
    Ok(old.volume.rename(old.location(), new.location(), replace).await?)
}

pub async fn linkat(
    caller: &Caller<'_>,
    olddirfd: i32,
    oldpath: Path,
    newdirfd: i32,
    newpath: Path,
    flags: i32,
) -> Result<()> {
    require(flags & !(AT_EMPTY_PATH | AT_SYMLINK_FOLLOW) == 0, libc::EINVAL)?;
    let follow = if flags & AT_SYMLINK_FOLLOW == 0 { AT_SYMLINK_NOFOLLOW } else { 0 };
    let (old, viewer) = (find(caller, olddirfd, oldpath, flags | follow)?, viewer(caller));
    let last = locate(caller, newdirfd, newpath)?;
    let (new, old) = (last.hold_new(viewer)?, old.place(libc::EXDEV)?);
    require(old.file_system() == last.folder.file_system(), libc::EXDEV)?;
    let old = old.on_disk(viewer)?.hold();
    Ok(new.volume.link(Subject::Open(&old), new.location()).await?)
}

pub fn readlinkat(
    caller: &Caller<'_>,
    dirfd: i32,
    pathname: Path,
    buf: Ptr<u8>,
    bufsiz: i32,
) -> Result<usize> {
    require(bufsiz > 0, libc::EINVAL)?;
    let (pathname, viewer) = (caller.memory.read_string(pathname)?, viewer(caller));
    let errno = if pathname.is_empty() { libc::ENOENT } else { libc::EINVAL };
    let found = Resolver::new(viewer).find(
        dirfd,
        pathname.as_bytes(),
        AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH,
    )?;
    let target = found.place(errno)?.target(viewer).ok_or(Errno(errno))?;
    let length = target.len().min(bufsiz as usize);
    caller.memory.write_bytes(buf, &target[..length]).map(|()| length)
}

pub fn getcwd(caller: &Caller<'_>, buf: Ptr<u8>, size: usize) -> Result<usize> {
    let folder = Resolver::new(viewer(caller)).descriptor(AT_FDCWD)?.place(libc::ENOENT)?;
    require(!folder.is_removed(), libc::ENOENT)?;
    let path =
        if folder.path.is_empty() { b"/\0".into() } else { [&folder.path[..], b"\0"].concat() };
    require(path.len() <= libc::PATH_MAX as usize, libc::ENAMETOOLONG)?;
    require(path.len() <= size, libc::ERANGE)?;
    caller.memory.write_bytes(buf, &path).map(|()| path.len())
}

fn enter(viewer: Viewer<'_>, found: Found) -> Result<()> {
    let folder = found.place(libc::ENOTDIR)?;
    require(folder.is_folder(), libc::ENOTDIR)?;
    folder.allow(viewer, libc::X_OK)?;
    viewer.process.directory.entered.replace(Some(hold_folder(viewer, folder)?));
    Ok(())
}

pub fn chdir(caller: &Caller<'_>, path: Path) -> Result<()> {
    enter(viewer(caller), find(caller, AT_FDCWD, path, 0)?)
}

pub fn fchdir(caller: &Caller<'_>, fd: i32) -> Result<()> {
    enter(viewer(caller), Found::of(viewer(caller), &caller.file(fd)?)?)
}

/// Changes a process's working folder, as `chdir` does.
pub fn change_folder(process: &Process, path: &[u8]) -> Result<()> {
    let viewer = Viewer::of(process);
    enter(viewer, Resolver::new(viewer).find(AT_FDCWD, path, 0)?)
}

pub fn umask(caller: &Caller<'_>, mask: u32) -> Result<u32> {
    Ok(caller.process.directory.umask.replace(mask & 0o777))
}
