//! Opening what a path leads to.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};

use libc::{
    AT_FDCWD, AT_SYMLINK_NOFOLLOW, O_ACCMODE, O_CREAT, O_DIRECTORY, O_EXCL, O_NOFOLLOW, O_PATH,
    O_RDONLY, O_TMPFILE, O_TRUNC, O_WRONLY,
};
use twinclock_executor::seam::runtime::extension;
use twinclock_fs::seam::{Kind, OpenFile, Options};

use super::lower_file::{LowerFile, Origin};
use super::node::{Node, Viewer};
use super::place::{Found, Place};
use super::resolver::{Last, Resolver};
use crate::disk::file::DiskFile;
use crate::failure::{Errno, Result, require};
use crate::file::File;
use crate::file::device::Device;
use crate::file::pipe::{Half, Pipe};
use crate::host::HostId;
use crate::process::Process;

/// Opens a file for a process, as `open` does. A new file may be read and written by all whom the umask allows.
pub async fn open(process: &Process, path: &[u8], flags: i32) -> Result<Rc<File>> {
    open_at(Viewer::of(process), AT_FDCWD, path, flags, 0o666).await
}

/// Opens a file that is to be run, with the checks of `execveat`, whose flags it takes.
pub async fn open_program(
    process: &Process,
    dirfd: i32,
    path: &[u8],
    flags: i32,
) -> Result<Rc<File>> {
    let viewer = Viewer::of(process);
    let place = Resolver::new(viewer).find(dirfd, path, flags)?.place(libc::EACCES)?;
    require(place.kind() != Kind::Symlink, libc::ELOOP)?;
    require(place.kind() == Kind::File, libc::EACCES)?;
    place.allow(viewer, libc::X_OK)?;
    let Some(spot) = place.disk else { return open_lower(viewer, place, O_RDONLY) };
    // A program need not be readable.
    Ok(DiskFile::wrap(
        spot.volume.privileged(true).reopen(&spot.hold(), options(O_RDONLY, 0)).await?,
        O_RDONLY,
    ))
}

fn options(flags: i32, mode: u32) -> Options {
    let (access, is_usable) = (flags & O_ACCMODE, flags & O_PATH == 0);
    let (may_read, may_write) = (is_usable && access != O_WRONLY, access != O_RDONLY);
    Options { may_read, may_write, mode, ..Options::default() }.with_flags(flags)
}

fn wrap(opened: OpenFile, flags: i32) -> Result<Rc<File>> {
    // The fourth access mode needs both permissions, and gives neither.
    if flags & O_ACCMODE == O_ACCMODE {
        opened.options(|it| (it.may_read, it.may_write) = (false, false))?;
    }
    Ok(DiskFile::wrap(opened, flags))
}

/// `openat`, without the descriptor.
pub async fn open_at(
    viewer: Viewer<'_>,
    dirfd: i32,
    path: &[u8],
    flags: i32,
    mode: u32,
) -> Result<Rc<File>> {
    let flags =
        if flags & O_PATH == 0 { flags } else { flags & (O_PATH | O_DIRECTORY | O_NOFOLLOW) };
    let (mut resolver, mode) = (Resolver::new(viewer), viewer.process.directory.apply_umask(mode));
    require(flags & (O_CREAT | O_DIRECTORY) != O_CREAT | O_DIRECTORY, libc::EINVAL)?;
    if flags & O_TMPFILE & !O_DIRECTORY != 0 {
        require(flags & O_DIRECTORY != 0 && flags & O_ACCMODE != O_RDONLY, libc::EINVAL)?;
    }
    let found = match flags & O_CREAT {
        0 => resolver.find(
            dirfd,
            path,
            if flags & O_NOFOLLOW == 0 { 0 } else { AT_SYMLINK_NOFOLLOW },
        )?,
        _ => match find_or_locate(&mut resolver, dirfd, path, flags)? {
            Ok(found) => found,
            Err(last) => {
                let held = last.hold(viewer)?;
                return wrap(held.volume.open(held.location(), options(flags, mode)).await?, flags);
            }
        },
    };
    match found {
        Found::Place(place) => open_place(viewer, place, flags, mode).await,
        Found::Unnamed(file) => reopen_unnamed(&file, flags).await,
    }
}

/// Returns the file that `open` with `O_CREAT` opens or, if there is none, where it is to be created.
fn find_or_locate(
    resolver: &mut Resolver<'_>,
    dirfd: i32,
    path: &[u8],
    flags: i32,
) -> Result<std::result::Result<Found, Last>> {
    let mut last = resolver.locate(dirfd, path)?;
    loop {
        require(!last.has_slash || !last.is_name(), libc::EISDIR)?;
        let Some(entry) = last.entry(resolver.viewer)? else { return Ok(Err(last)) };
        require(flags & O_EXCL == 0, libc::EEXIST)?;
        last = match &entry.lower {
            _ if entry.kind() != Kind::Symlink || flags & O_NOFOLLOW != 0 => {
                return Ok(Ok(Found::Place(entry)));
            }
            Some(Node::Open(_)) => return resolver.follow(last.folder, entry).map(Ok),
            _ => resolver.locate_target(last.folder, &entry)?,
        };
    }
}

async fn open_place(viewer: Viewer<'_>, place: Place, flags: i32, mode: u32) -> Result<Rc<File>> {
    require(place.is_folder() || flags & O_DIRECTORY == 0, libc::ENOTDIR)?;
    let options = options(flags, mode);
    if options.is_unnamed {
        require(!place.is_sealed(), libc::EOPNOTSUPP)?;
    } else if place.disk.is_none() {
        let writes = options.may_write || flags & O_TRUNC != 0;
        if !options.is_path {
            require(place.kind() != Kind::Symlink, libc::ELOOP)?;
            require(!place.is_folder() || !(writes || options.creates), libc::EISDIR)?;
            let wanted = |is_wanted, bit| if is_wanted { bit } else { 0 };
            place
                .allow(viewer, wanted(options.may_read, libc::R_OK) | wanted(writes, libc::W_OK))?;
        }
        if !writes || matches!(place.lower, Some(Node::Special { .. })) {
            return open_lower(viewer, place, flags);
        }
    }
    let spot = place.on_disk(viewer)?;
    let opened =
        spot.volume.privileged(viewer.is_superuser()).reopen(&spot.hold(), options).await?;
    if spot.kind == Kind::Fifo && !options.is_path {
        let file = pipe_of(&opened)?.join(flags, true).await?;
        return Ok(Origin::Fifo(Rc::new(opened)).mark(file));
    }
    wrap(opened, flags)
}

/// The pipes of the named pipes that are open, by host, file system and inode number.
#[derive(Default)]
struct NamedPipes(RefCell<BTreeMap<(HostId, bool, u64), Weak<Pipe>>>);

/// Returns the pipe that all who have a named pipe open share. It goes, with its contents, when the last one closes.
fn pipe_of(file: &OpenFile) -> Result<Rc<Pipe>> {
    let key = (HostId::current(), file.volume().is_in_memory(), file.spot()?.status().0.number);
    let pipes = extension("a named pipe", Rc::<NamedPipes>::default);
    let mut pipes = pipes.0.borrow_mut();
    pipes.retain(|_, pipe| pipe.strong_count() > 0);
    let pipe = pipes.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| Pipe::new(0));
    pipes.insert(key, Rc::downgrade(&pipe));
    Ok(pipe)
}

fn open_lower(viewer: Viewer<'_>, place: Place, flags: i32) -> Result<Rc<File>> {
    let node = place.lower.ok_or(Errno(libc::ENOENT))?;
    let file = match &node {
        Node::Special { open, .. } if flags & O_PATH == 0 => open(viewer, flags)?,
        _ => {
            let file = LowerFile::new(viewer, node.clone(), flags)?;
            File::new(flags, |_| file)
        }
    };
    Ok(Origin::Lower(place.path, node).mark(file))
}

/// Opens a folder with `O_PATH`, at once, so that it can be a working folder.
pub fn hold_folder(viewer: Viewer<'_>, place: Place) -> Result<Rc<File>> {
    match place.disk {
        Some(spot) => Ok(DiskFile::wrap(spot.hold(), O_PATH)),
        None => open_lower(viewer, place, O_PATH),
    }
}

/// Opens a file that has no name anew, through `/proc/self/fd`.
async fn reopen_unnamed(file: &Rc<File>, flags: i32) -> Result<Rc<File>> {
    require(flags & O_DIRECTORY == 0, libc::ENOTDIR)?;
    if let Ok(half) = file.downcast::<Half>() {
        return half.pipe().join(flags, false).await;
    }
    match file.downcast::<Device>() {
        Ok(device) => Ok(File::new(flags, |_| device.clone())),
        Err(_) if file.object().file_type() == libc::S_IFCHR => Ok(file.clone()),
        Err(_) => Err(Errno(libc::ENXIO)),
    }
}
