//! The calls that take a path.

use std::time::SystemTime;

use super::{OpenFile, Volume};
use crate::conditions::CrashModel;
use crate::drive::{Cost, Drive};
use crate::errno::{Errno, Result, require};
use crate::options::Options;
use crate::status::{Kind, Status};
use crate::tree::{Body, Contents, Follow, MAY_READ, MAY_WRITE, NodeId, ROOT, Replace};

/// A path, and the directory that it starts from if it is relative.
#[derive(Clone, Copy, Debug)]
pub struct Location<'a> {
    /// The directory that a relative path starts from, or `None` for the root.
    pub start: Option<&'a OpenFile>,
    /// The path.
    pub path: &'a [u8],
}

/// The file that a call applies to.
#[derive(Clone, Copy, Debug)]
pub enum Subject<'a> {
    /// An open file.
    Open(&'a OpenFile),
    /// The file at a path.
    At(Location<'a>, Follow),
}

/// A kind of file that can be created without being opened.
#[derive(Clone, Copy, Debug)]
pub enum New<'a> {
    /// A directory with these permissions.
    Directory(u32),
    /// A symbolic link to this path.
    Symlink(&'a [u8]),
    /// An empty regular file with these permissions.
    File(u32),
    /// A named pipe with these permissions.
    Fifo(u32),
    /// A socket's name with these permissions, to which no socket is bound.
    Socket(u32),
}

impl New<'_> {
    /// Returns the body and the permissions of the new node.
    pub(super) fn parts(self) -> Result<(Body, u32)> {
        Ok(match self {
            Self::Directory(mode) => (Body::directory(), mode),
            Self::Symlink(target) => (Body::symlink(target)?, 0o777),
            Self::File(mode) => (Body::File(Contents::default()), mode),
            Self::Fifo(mode) => (Body::Fifo, mode),
            Self::Socket(mode) => (Body::Socket, mode),
        })
    }
}

/// Attributes to set. A crash never undoes them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Attributes {
    /// The permissions.
    pub mode: Option<u32>,
    /// `atime`
    pub accessed: Option<SystemTime>,
    /// `mtime`
    pub modified: Option<SystemTime>,
}

impl Volume {
    /// Returns the node of an open file. Fails with `EXDEV` if the file is on another disk.
    pub(super) fn node(self, drive: &mut Drive, file: &OpenFile) -> Result<NodeId> {
        require(file.volume.index == self.index, Errno::CrossDevice)?;
        Ok(drive.description(file.handle)?.node)
    }

    fn start(self, drive: &mut Drive, at: Location<'_>) -> Result<NodeId> {
        let is_relative = at.path.first().is_some_and(|first| !crate::tree::is_separator(first));
        at.start.filter(|_| is_relative).map_or(Ok(ROOT), |start| self.node(drive, start))
    }

    fn find(self, drive: &mut Drive, subject: Subject<'_>) -> Result<NodeId> {
        match subject {
            Subject::Open(file) => self.node(drive, file),
            Subject::At(at, follow) => {
                let start = self.start(drive, at)?;
                drive.tree.find(start, at.path, follow)
            }
        }
    }

    /// Performs a call that changes a name or an attribute.
    pub(super) async fn change<T>(self, work: impl FnOnce(&mut Drive) -> Result<T>) -> Result<T> {
        self.run(Cost::Change, |drive| {
            drive.try_change().and_then(|()| self.with_rights(drive, work))
        })
        .await
    }

    /// Calls `work` with the rights of this handle.
    pub(super) fn with_rights<T>(self, drive: &mut Drive, work: impl FnOnce(&mut Drive) -> T) -> T {
        drive.tree.is_privileged = self.is_privileged;
        let result = work(drive);
        drive.tree.is_privileged = false;
        result
    }

    /// `open`
    pub async fn open(self, at: Location<'_>, mut options: Options) -> Result<OpenFile> {
        if options.is_path {
            let Options { wants_directory, refuses_symlink, .. } = options;
            options =
                Options { is_path: true, wants_directory, refuses_symlink, ..Options::default() };
        }
        require(
            !options.is_unnamed,
            if options.may_write { Errno::NotSupported } else { Errno::Invalid },
        )?;
        require(!options.creates || !options.wants_directory, Errno::Invalid)?;
        let cost = if options.creates || options.truncates { Cost::Change } else { Cost::Look };
        self.run(cost, |drive| self.with_rights(drive, |drive| self.open_on(drive, at, options)))
            .await
    }

    /// Opens a directory as a process's working directory. It takes no simulated time.
    pub fn enter(self, subject: Subject<'_>) -> Result<OpenFile> {
        self.with(|drive| {
            let node = self.find(drive, subject)?;
            let node = drive.tree.find(node, b".", Follow::Always)?;
            let options = Options { is_path: true, ..Options::default() };
            Ok(OpenFile::new(self, drive, node, options))
        })
    }

    fn open_on(self, drive: &mut Drive, at: Location<'_>, options: Options) -> Result<OpenFile> {
        let is_exclusive = options.creates && options.is_exclusive;
        let follow =
            if is_exclusive || options.refuses_symlink { Follow::IfSlash } else { Follow::Always };
        let start = self.start(drive, at)?;
        if options.creates || options.truncates {
            drive.try_change()?;
        }
        let (id, is_new) = match options.creates {
            true => drive.tree.find_or_create(start, at.path, follow, options.mode)?,
            false => (drive.tree.find(start, at.path, follow)?, false),
        };
        require(is_new || !is_exclusive, Errno::Exists)?;
        // The kernel opens a named pipe with `reopen`, and only for an executable.
        let is_pipe = drive.tree[id].kind() == Kind::Fifo;
        require(!is_pipe || options.is_path || options.wants_directory, Errno::NoAddress)?;
        self.open_node(drive, id, options, is_new)
    }

    pub(super) fn open_node(
        self,
        drive: &mut Drive,
        id: NodeId,
        options: Options,
        is_new: bool,
    ) -> Result<OpenFile> {
        let node = &drive.tree[id];
        require(node.is_directory() || !options.wants_directory, Errno::NotDirectory)?;
        if !is_new && !options.is_path {
            let writes = options.may_write || options.truncates;
            require(node.kind() != Kind::Symlink, Errno::Loop)?;
            require(!node.is_directory() || !(writes || options.creates), Errno::IsDirectory)?;
            let wanted = |is_wanted, bit| if is_wanted { bit } else { 0 };
            drive.tree.allow(id, wanted(options.may_read, MAY_READ) | wanted(writes, MAY_WRITE))?;
            require(node.kind() != Kind::Socket, Errno::NoAddress)?;
            require(!node.is_directory() || !options.is_direct, Errno::Invalid)?;
            if options.truncates && node.kind() == Kind::File {
                drive.check_seals(id, false, |_| 0)?;
                drive.resize(id, 0);
            }
        }
        Ok(OpenFile::new(self, drive, id, options))
    }

    /// `stat`. It takes no simulated time, and never waits.
    pub fn status(self, subject: Subject<'_>) -> Result<Status> {
        self.with(|drive| self.status_on(drive, subject))
    }

    pub(crate) fn status_on(self, drive: &mut Drive, subject: Subject<'_>) -> Result<Status> {
        self.find(drive, subject).map(|id| drive.tree[id].status())
    }

    /// `readlink`
    pub async fn read_link(self, subject: Subject<'_>) -> Result<Vec<u8>> {
        let read = |drive: &mut Drive| {
            let id = self.find(drive, subject)?;
            let Body::Symlink(target) = &drive.tree[id].body else { return Err(Errno::Invalid) };
            Ok(target.to_vec())
        };
        self.look(read).await
    }

    /// `realpath`
    pub async fn canonical(self, at: Location<'_>) -> Result<Vec<u8>> {
        self.look(|drive| self.start(drive, at).and_then(|it| drive.tree.canonical(it, at.path)))
            .await
    }

    /// `mkdir`, `symlink` or `mknod`
    pub async fn make(self, at: Location<'_>, new: New<'_>) -> Result<()> {
        let make = |drive: &mut Drive| {
            let (body, mode) = new.parts()?;
            let start = self.start(drive, at)?;
            drive.tree.make(start, at.path, body, mode).map(drop)
        };
        self.change(make).await
    }

    /// Creates the file of a Unix socket, and returns its inode number. It takes no simulated time.
    pub fn make_socket(self, at: Location<'_>, mode: u32) -> Result<u64> {
        self.with(|drive| {
            drive.set_time();
            let start = self.start(drive, at)?;
            let id = self
                .with_rights(drive, |drive| drive.tree.make(start, at.path, Body::Socket, mode))?;
            Ok(drive.tree[id].number)
        })
    }

    /// Creates a directory and its missing parents durably, as if they had always existed.
    pub fn provide_directory(self, path: &[u8]) -> Result<()> {
        self.with(|drive| drive.provide_directory(path)).map(drop)
    }

    /// `link`
    pub async fn link(self, from: Subject<'_>, to: Location<'_>) -> Result<()> {
        let link = |drive: &mut Drive| {
            let (id, start) = (self.find(drive, from)?, self.start(drive, to)?);
            drive.tree.link(id, start, to.path)
        };
        self.change(link).await
    }

    /// `unlink`
    pub async fn unlink(self, at: Location<'_>) -> Result<()> {
        self.change(|drive| self.start(drive, at).and_then(|it| drive.tree.unlink(it, at.path)))
            .await
    }

    /// `rmdir`
    pub async fn remove_directory(self, at: Location<'_>) -> Result<()> {
        let remove = |drive: &mut Drive| {
            let start = self.start(drive, at)?;
            drive.tree.remove_directory(start, at.path)
        };
        self.change(remove).await
    }

    /// `renameat2`
    pub async fn rename(
        self,
        from: Location<'_>,
        to: Location<'_>,
        replace: Replace,
    ) -> Result<()> {
        let rename = |drive: &mut Drive| {
            let starts = (self.start(drive, from)?, self.start(drive, to)?);
            let replacing =
                drive.tree.rename((starts.0, from.path), (starts.1, to.path), replace)?;
            if let Some(id) = replacing.filter(|_| drive.model == CrashModel::Ext4) {
                drive.tree.flush_replacement(id);
            }
            Ok(())
        };
        self.change(rename).await
    }

    /// `truncate`
    pub async fn truncate(self, at: Location<'_>, length: u64) -> Result<()> {
        let truncate = |drive: &mut Drive| {
            let id = self.find(drive, Subject::At(at, Follow::Always))?;
            drive.tree[id].contents()?;
            drive.tree.allow(id, MAY_WRITE)?;
            drive.truncate(id, length)
        };
        self.run(Cost::Change, truncate).await
    }

    /// `chmod` and `utimensat`
    pub async fn set_attributes(self, subject: Subject<'_>, to: Attributes) -> Result<()> {
        let set = |drive: &mut Drive| {
            let (id, time) = (self.find(drive, subject)?, drive.tree.now.1);
            let node = &mut drive.tree[id];
            node.mode = to.mode.map_or(node.mode, |mode| mode & 0o7777);
            node.accessed = to.accessed.unwrap_or(node.accessed);
            node.modified = to.modified.unwrap_or(node.modified);
            node.changed = time;
            Ok(())
        };
        self.change(set).await
    }
}
