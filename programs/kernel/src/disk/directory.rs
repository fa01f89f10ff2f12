//! A process's working directory and umask, and paths on a simulated disk.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use libc::{AT_EMPTY_PATH, AT_SYMLINK_NOFOLLOW};
use twinclock_fs::seam::{Errno as DiskError, Follow, Kind, Location, OpenFile, Subject, Volume};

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

/// A process's working directory and its umask.
pub struct Directory {
    /// `None` stands for the root.
    working: RefCell<Option<Rc<OpenFile>>>,
    /// An executable's working directory, which need not be on the disk. `None` stands for the root.
    pub entered: RefCell<Option<Rc<File>>>,
    pub umask: Cell<u32>,
}

impl Default for Directory {
    fn default() -> Self {
        Self { working: RefCell::default(), entered: RefCell::default(), umask: Cell::new(0o022) }
    }
}

impl Directory {
    /// Returns the copy that a child process gets.
    pub fn fork(&self) -> Self {
        Self {
            working: self.working.clone(),
            entered: self.entered.clone(),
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

    /// Creates the file of a Unix socket, and returns its inode number.
    pub fn make_socket(&self, volume: Volume, path: &[u8], mode: u32) -> Result<u64> {
        match volume.make_socket(self.path(path).location(), self.apply_umask(mode)) {
            Err(DiskError::Exists) => Err(Errno(libc::EADDRINUSE)),
            result => Ok(result?),
        }
    }

    /// Returns the inode number of a Unix socket's file, if the process may connect through it.
    pub fn find_socket(&self, volume: Volume, path: &[u8]) -> Result<u64> {
        let status = volume.status(self.path(path).subject(0))?;
        require(status.mode & libc::S_IWUSR != 0, libc::EACCES)?;
        require(status.kind == Kind::Socket, libc::ECONNREFUSED).map(|()| status.number)
    }
}
