//! Path resolution for executables, as in Linux's `path_resolution(7)`.
//!
//! Every name is looked up in a [`Place`], so a path can only lead to what is visible. That holds for `..`, which
//! shortens the visible path, and for the target of a symbolic link of either layer, which starts from the visible
//! root. Nothing here waits.

use std::ffi::c_char;

use libc::{AT_EMPTY_PATH, AT_FDCWD, AT_SYMLINK_NOFOLLOW};
use twinclock_fs::seam::{Kind, Location, OpenFile, Volume};

use super::node::{Node, Viewer};
use super::place::{Found, Place};
use crate::caller::Caller;
use crate::failure::{Errno, Failure, Result, require};
use crate::memory::Ptr;

const LONGEST_NAME: usize = 255;
const LONGEST_PATH: usize = 4095;
const MOST_LINKS: u32 = 40;

pub const NOT_FOUND: Failure = Errno(libc::ENOENT);

/// A path that has been resolved up to its last name.
pub struct Last {
    pub folder: Place,
    /// It may be `.` or `..`, and is empty if the path is the root.
    pub name: Vec<u8>,
    pub has_slash: bool,
}

/// The last name of a path, with its folder held open on the disk.
pub struct Held {
    /// The disk, with the caller's rights.
    pub volume: Volume,
    folder: OpenFile,
    name: Vec<u8>,
}

impl Held {
    pub fn location(&self) -> Location<'_> {
        Location { start: Some(&self.folder), path: &self.name }
    }
}

impl Last {
    /// Returns whether the path ends in a name that could be created or removed.
    pub fn is_name(&self) -> bool {
        !matches!(&self.name[..], b"" | b"." | b"..")
    }

    /// Returns what has the name, if anything has. A link is not followed.
    pub fn entry(&self, viewer: Viewer<'_>) -> Result<Option<Place>> {
        step(viewer, &self.folder, &self.name)
    }

    /// Prepares a change of the name on the disk, which gets the folder if it lacks it.
    pub fn hold(&self, viewer: Viewer<'_>) -> Result<Held> {
        let folder = self.folder.on_disk(viewer)?;
        let slash: &[u8] = if self.has_slash { b"/" } else { b"" };
        let volume = folder.volume.privileged(viewer.is_superuser());
        Ok(Held { volume, folder: folder.hold(), name: [&self.name, slash].concat() })
    }

    /// Like [`hold`](Self::hold), for a name that must be new.
    pub fn hold_new(&self, viewer: Viewer<'_>) -> Result<Held> {
        require(self.is_name() && self.entry(viewer)?.is_none(), libc::EEXIST)?;
        self.hold(viewer)
    }
}

fn step(viewer: Viewer<'_>, folder: &Place, name: &[u8]) -> Result<Option<Place>> {
    match name {
        b"" | b"." => Ok(Some(folder.clone())),
        b".." => folder.parent(viewer).map(Some),
        _ if folder.is_removed() => Err(NOT_FOUND),
        _ if name.len() > LONGEST_NAME => Err(Errno(libc::ENAMETOOLONG)),
        _ => Ok(folder.entry(viewer, name)),
    }
}

/// One resolution, which counts the links that it follows.
pub struct Resolver<'a> {
    pub viewer: Viewer<'a>,
    links: u32,
}

impl<'a> Resolver<'a> {
    pub fn new(viewer: Viewer<'a>) -> Self {
        Self { viewer, links: 0 }
    }

    /// Returns what a descriptor refers to. `AT_FDCWD` stands for the working folder.
    pub fn descriptor(&self, fd: i32) -> Result<Found> {
        let process = self.viewer.process;
        match fd {
            AT_FDCWD => match &*process.directory.entered.borrow() {
                Some(file) => Found::of(self.viewer, file),
                None => Ok(Found::Place(Place::root(self.viewer))),
            },
            _ => {
                Found::of(self.viewer, &process.descriptors.own_file(fd).ok_or(Errno(libc::EBADF))?)
            }
        }
    }

    /// Resolves all of a path but its last name.
    pub fn locate(&mut self, dirfd: i32, path: &[u8]) -> Result<Last> {
        require(path.len() <= LONGEST_PATH, libc::ENAMETOOLONG)?;
        let start = match path {
            [] => return Err(NOT_FOUND),
            [b'/', ..] => Place::root(self.viewer),
            _ => self.descriptor(dirfd)?.place(libc::ENOTDIR)?,
        };
        self.locate_from(start, path)
    }

    fn locate_from(&mut self, mut folder: Place, path: &[u8]) -> Result<Last> {
        let mut names = path.split(|&it| it == b'/').filter(|name| !name.is_empty()).peekable();
        let has_slash = path.ends_with(b"/");
        while let Some(name) = names.next() {
            require(folder.is_folder(), libc::ENOTDIR)?;
            folder.allow(self.viewer, libc::X_OK)?;
            if names.peek().is_none() {
                return Ok(Last { folder, name: name.into(), has_slash });
            }
            let entry = step(self.viewer, &folder, name)?.ok_or(NOT_FOUND)?;
            folder = self.follow(folder, entry)?.place(libc::ENOTDIR)?;
        }
        Ok(Last { folder, name: Vec::new(), has_slash })
    }

    /// Resolves all but the last name of the target of `link`, which is an entry of `folder`.
    pub fn locate_target(&mut self, folder: Place, link: &Place) -> Result<Last> {
        self.links += 1;
        require(self.links <= MOST_LINKS, libc::ELOOP)?;
        let target = link.target(self.viewer).filter(|it| !it.is_empty()).ok_or(NOT_FOUND)?;
        let start = if target.starts_with(b"/") { Place::root(self.viewer) } else { folder };
        self.locate_from(start, &target)
    }

    /// Follows an entry of `folder` if it is a link, and otherwise returns the entry itself.
    pub fn follow(&mut self, folder: Place, entry: Place) -> Result<Found> {
        match &entry.lower {
            Some(Node::Open(file)) => Found::of(self.viewer, file),
            _ if entry.kind() != Kind::Symlink => Ok(Found::Place(entry)),
            _ => self.locate_target(folder, &entry).and_then(|last| self.finish(last, true)),
        }
    }

    fn finish(&mut self, last: Last, follows: bool) -> Result<Found> {
        let entry = last.entry(self.viewer)?.ok_or(NOT_FOUND)?;
        let found = if follows || last.has_slash {
            self.follow(last.folder, entry)?
        } else {
            Found::Place(entry)
        };
        require(
            !last.has_slash || matches!(&found, Found::Place(it) if it.is_folder()),
            libc::ENOTDIR,
        )?;
        Ok(found)
    }

    /// Resolves a whole path. Of `flags`, `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH` are used.
    pub fn find(&mut self, dirfd: i32, path: &[u8], flags: i32) -> Result<Found> {
        if path.is_empty() && flags & AT_EMPTY_PATH != 0 {
            return self.descriptor(dirfd);
        }
        self.locate(dirfd, path)
            .and_then(|last| self.finish(last, flags & AT_SYMLINK_NOFOLLOW == 0))
    }
}

pub fn viewer<'a>(caller: &Caller<'a>) -> Viewer<'a> {
    Viewer { process: caller.process, thread: caller.thread.id }
}

/// Resolves the `dirfd` and `pathname` of a call. Of `flags`, `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH` are used.
pub fn find(caller: &Caller<'_>, dirfd: i32, pathname: Ptr<c_char>, flags: i32) -> Result<Found> {
    Resolver::new(viewer(caller)).find(
        dirfd,
        caller.memory.read_string(pathname)?.as_bytes(),
        flags,
    )
}

/// Resolves the `dirfd` and `pathname` of a call up to the last name.
pub fn locate(caller: &Caller<'_>, dirfd: i32, pathname: Ptr<c_char>) -> Result<Last> {
    Resolver::new(viewer(caller)).locate(dirfd, caller.memory.read_string(pathname)?.as_bytes())
}

/// Returns what the descriptor of a call such as `fchmod` refers to. Fails with `EBADF` if it has `O_PATH`.
pub fn find_open(caller: &Caller<'_>, fd: i32) -> Result<Found> {
    let file = caller.file(fd)?;
    require(file.object().access() & libc::O_PATH == 0, libc::EBADF)?;
    Found::of(viewer(caller), &file)
}
