//! A process's working directory and umask, and paths on a simulated disk.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;

use libc::{AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW};
use twinclock_fs::seam::{Follow, Kind, Location, OpenFile, Subject, Volume};

use crate::failure::{Errno, Result, require};
use crate::file::File;

/// A path, with the directory that it starts from. That directory stays open for the length of the call.
pub struct Path<'a> {
    /// `None` stands for the root.
    pub start: Option<Rc<OpenFile>>,
    pub bytes: &'a [u8],
}

impl Path<'_> {
    pub fn location(&self) -> Location<'_> {
        Location { start: self.start.as_deref(), path: self.bytes }
    }

    /// Returns the file that the path names. Of `flags`, `AT_SYMLINK_NOFOLLOW` and `AT_EMPTY_PATH` are used.
    pub fn subject(&self, flags: i32) -> Subject<'_> {
        let follow =
            if flags & AT_SYMLINK_NOFOLLOW == 0 { Follow::Always } else { Follow::IfSlash };
        match (self.bytes.is_empty() && flags & AT_EMPTY_PATH != 0, &self.start) {
            (true, Some(file)) => Subject::Open(file),
            (true, None) => Subject::At(Location { start: None, path: b"/" }, follow),
            (false, _) => Subject::At(self.location(), follow),
        }
    }
}

/// Resolves the paths of a process's Unix sockets. A socket's file is identified on its host by a number.
pub trait SocketPaths {
    /// Creates the file of a socket with these permissions, and returns its number.
    fn make_socket(&self, path: &[u8], mode: u32) -> Result<u64>;

    /// Returns the number of a socket's file, if the process may connect through it.
    fn find_socket(&self, path: &[u8]) -> Result<u64>;

    /// Returns whether anything has this path. A link at its end is not followed.
    fn exists(&self, path: &[u8]) -> bool;
}

/// A process's working directory and its umask.
pub struct Directory {
    /// `None` stands for the root.
    working: RefCell<Option<Rc<OpenFile>>>,
    /// An executable's working directory, which need not be on the disk. `None` stands for the root.
    pub entered: RefCell<Option<Rc<File>>>,
    /// Only an executable has this.
    pub socket_paths: OnceCell<Box<dyn SocketPaths>>,
    pub umask: Cell<u32>,
}

impl Default for Directory {
    fn default() -> Self {
        Self {
            working: RefCell::default(),
            entered: RefCell::default(),
            socket_paths: OnceCell::new(),
            umask: Cell::new(0o022),
        }
    }
}

impl Directory {
    /// Returns the copy that a child process gets.
    pub fn fork(&self) -> Self {
        Self {
            working: self.working.clone(),
            entered: self.entered.clone(),
            socket_paths: OnceCell::new(),
            umask: self.umask.clone(),
        }
    }

    /// Sets the working directory. `None` stands for the root.
    pub fn change_to(&self, directory: Option<OpenFile>) {
        self.working.replace(directory.map(Rc::new));
        self.entered.take();
    }

    /// Returns the absolute path of the working directory.
    pub fn working_path(&self) -> Result<Vec<u8>> {
        Ok(self.working.borrow().as_ref().map_or(Ok(b"/".into()), |it| it.path())?)
    }

    /// Returns a path that starts from the working directory, unless it is absolute.
    pub fn path<'a>(&self, bytes: &'a [u8]) -> Path<'a> {
        Path { start: self.working.borrow().clone().filter(|_| !bytes.starts_with(b"/")), bytes }
    }

    /// Returns the permissions of a new file for which `mode` was requested.
    pub fn apply_umask(&self, mode: u32) -> u32 {
        mode & 0o7777 & !self.umask.get()
    }

    /// Returns what resolves the paths of Unix sockets, if they are files. For a function on a live root host they
    /// are not.
    pub fn socket_paths(&self) -> Option<&dyn SocketPaths> {
        match self.socket_paths.get() {
            Some(paths) => Some(&**paths),
            None => Volume::for_process().map(|_| self as _),
        }
    }
}

/// A function's paths lead to its host's disk.
impl SocketPaths for Directory {
    fn make_socket(&self, path: &[u8], mode: u32) -> Result<u64> {
        Ok(disk()?.make_socket(self.path(path).location(), mode)?)
    }

    fn find_socket(&self, path: &[u8]) -> Result<u64> {
        let status = disk()?.status(self.path(path).subject(0))?;
        require(status.mode & libc::S_IWUSR != 0, libc::EACCES)?;
        require(status.kind == Kind::Socket, libc::ECONNREFUSED).map(|()| status.number)
    }

    fn exists(&self, path: &[u8]) -> bool {
        disk()
            .is_ok_and(|volume| volume.status(self.path(path).subject(AT_SYMLINK_NOFOLLOW)).is_ok())
    }
}

fn disk() -> Result<Volume> {
    Volume::for_process().ok_or(Errno(libc::ENOENT))
}
