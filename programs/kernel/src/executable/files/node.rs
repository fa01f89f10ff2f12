//! The files that are not on a disk: real ones, and those that the model generates.

use std::any::Any;
use std::collections::BTreeMap;
use std::rc::Rc;

use super::real::Real;
use crate::failure::Result;
use crate::file::File;
use crate::process::Process;

/// The thread that looks a path up. What `/proc/self` leads to depends on it.
#[derive(Clone, Copy)]
pub struct Viewer<'a> {
    pub process: &'a Process,
    /// The id of the thread.
    pub thread: i32,
}

impl<'a> Viewer<'a> {
    /// Returns a process's main thread as a viewer.
    pub fn of(process: &'a Process) -> Self {
        Self { process, thread: process.id }
    }

    /// Returns the effective user and group.
    pub fn owner(self) -> (u32, u32) {
        self.process.user_and_group()
    }

    pub fn is_superuser(self) -> bool {
        self.owner().0 == 0
    }
}

/// A folder whose entries are generated. A lookup must have no effect that a program could see.
pub trait Folder: Any {
    /// Returns the entry that has this name, which is never `.` or `..`.
    fn find(&self, viewer: Viewer<'_>, name: &[u8]) -> Option<Node>;

    /// Returns the names of the entries, in the order in which they are listed.
    fn names(&self, viewer: Viewer<'_>) -> Vec<Vec<u8>>;

    fn permissions(&self) -> u32 {
        0o755
    }
}

pub type Generate = dyn Fn(Viewer<'_>) -> Result<Vec<u8>>;

/// Opens a file, given the flags of `open`.
pub type Opener = dyn Fn(Viewer<'_>, i32) -> Result<Rc<File>>;

/// A file or a folder that is not on a disk. Its inode number is derived from its path.
#[derive(Clone)]
pub enum Node {
    Folder(Rc<dyn Folder>),
    /// A read-only file. Its contents are generated when it is opened, and when it is read again from its start.
    Text(Rc<Generate>),
    /// A symbolic link.
    Link(Rc<[u8]>),
    /// A link such as `/proc/self/fd/0`, which leads to an open file even if that file has no name.
    Open(Rc<File>),
    /// A file with behaviour of its own, such as a device.
    Special {
        /// Its type and its permissions.
        mode: u32,
        /// The major and minor numbers of a device.
        device: (u32, u32),
        open: Rc<Opener>,
    },
    /// A file, a folder or a link of the machine.
    Real(Rc<Real>),
}

impl Node {
    /// Returns a folder with fixed entries, which are listed in the order of their names.
    pub fn folder<'a>(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        let entries = entries.into_iter().map(|(name, node)| (name.into(), node)).collect();
        Self::Folder(Rc::new(Overlay { entries, beneath: None }))
    }

    pub fn text(generate: impl Fn(Viewer<'_>) -> Result<Vec<u8>> + 'static) -> Self {
        Self::Text(Rc::new(generate))
    }

    /// Returns a file whose contents never change.
    pub fn fixed(text: &'static str) -> Self {
        Self::text(move |_| Ok(text.into()))
    }

    pub fn link(target: impl AsRef<[u8]>) -> Self {
        Self::Link(target.as_ref().into())
    }

    /// Returns a character device that anyone may read and write. `open` must return a new [`File`] each time.
    pub fn device(
        major: u32,
        minor: u32,
        open: impl Fn(Viewer<'_>, i32) -> Result<Rc<File>> + 'static,
    ) -> Self {
        Self::Special { mode: libc::S_IFCHR | 0o666, device: (major, minor), open: Rc::new(open) }
    }

    /// Returns the `S_IFMT` bits.
    pub fn file_type(&self) -> u32 {
        match self {
            Self::Folder(_) => libc::S_IFDIR,
            Self::Text(_) => libc::S_IFREG,
            Self::Link(_) | Self::Open(_) => libc::S_IFLNK,
            Self::Special { mode, .. } => mode & libc::S_IFMT,
            Self::Real(real) => real.mode & libc::S_IFMT,
        }
    }

    pub fn permissions(&self) -> u32 {
        match self {
            Self::Folder(folder) => folder.permissions(),
            Self::Text(_) => 0o644,
            Self::Link(_) => 0o777,
            Self::Open(_) => 0o700,
            Self::Special { mode, .. } => mode & 0o7777,
            Self::Real(real) => real.mode & 0o7777,
        }
    }

    pub fn is_folder(&self) -> bool {
        self.file_type() == libc::S_IFDIR
    }

    /// Returns the target of an ordinary symbolic link.
    pub fn target(&self) -> Option<Rc<[u8]>> {
        match self {
            Self::Link(target) => Some(target.clone()),
            Self::Real(real) => real.target.clone(),
            _ => None,
        }
    }

    /// Returns an entry of a folder.
    pub fn find(&self, viewer: Viewer<'_>, name: &[u8]) -> Option<Self> {
        match self {
            Self::Folder(folder) => folder.find(viewer, name),
            Self::Real(real) => real.find(name).map(Self::Real),
            _ => None,
        }
    }

    /// Returns the names in a folder. [`find`](Self::find) may show that some of them are not visible.
    pub fn names(&self, viewer: Viewer<'_>) -> Vec<Vec<u8>> {
        match self {
            Self::Folder(folder) => folder.names(viewer),
            Self::Real(real) => real.names(),
            _ => Vec::new(),
        }
    }

    /// Returns a folder that has `entries`, and those entries of this one that have other names.
    pub fn with(self, entries: impl IntoIterator<Item = (Vec<u8>, Self)>) -> Self {
        let known = match &self {
            Self::Folder(folder) => (&**folder as &dyn Any).downcast_ref::<Overlay>().cloned(),
            _ => None,
        };
        let mut overlay =
            known.unwrap_or(Overlay { entries: BTreeMap::new(), beneath: Some(self) });
        overlay.entries.extend(entries);
        Self::Folder(Rc::new(overlay))
    }
}

/// A folder with fixed entries, which may lie over another folder.
#[derive(Clone)]
struct Overlay {
    entries: BTreeMap<Vec<u8>, Node>,
    beneath: Option<Node>,
}

impl Folder for Overlay {
    fn find(&self, viewer: Viewer<'_>, name: &[u8]) -> Option<Node> {
        self.entries.get(name).cloned().or_else(|| self.beneath.as_ref()?.find(viewer, name))
    }

    fn names(&self, viewer: Viewer<'_>) -> Vec<Vec<u8>> {
        let mut names = self.beneath.as_ref().map_or_else(Vec::new, |it| it.names(viewer));
        names.retain(|name| !self.entries.contains_key(name));
        names.extend(self.entries.keys().cloned());
        names
    }

    fn permissions(&self) -> u32 {
        self.beneath.as_ref().map_or(0o755, Node::permissions)
    }
}
