//! The calls that change names. Where several errors apply, each call returns the one that Linux would.

use super::path::{Last, Location, check_path};
use super::{Body, Contents, Directory, Follow, MAY_SEARCH, MAY_WRITE, Name, NodeId, Tree};
use crate::errno::{Errno, Result, require};
use crate::report::Operation;

/// What a rename does if the new name already exists.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Replace {
    /// The file that has the new name is replaced.
    Yes,
    /// The rename fails (`RENAME_NOREPLACE`).
    No,
    /// The two files swap names (`RENAME_EXCHANGE`).
    Exchange,
}

impl Location {
    /// Returns the last component's name. Fails with `errno` if the path ends in `.` or `..`, or is the
    /// root.
    fn name(&self, errno: Errno) -> Result<Name> {
        if let Last::Name(name) = &self.last { Ok(name.clone()) } else { Err(errno) }
    }
}

impl Body {
    pub fn directory() -> Self {
        Self::Directory(Directory::default())
    }

    pub fn symlink(target: &[u8]) -> Result<Self> {
        check_path(target).map(|()| Self::Symlink(target.into()))
    }
}

impl Tree {
    /// Checks that a new entry may be created at `path`, and returns its directory and its name.
    fn check_new_entry(
        &self,
        start: NodeId,
        path: &[u8],
        is_directory: bool,
    ) -> Result<(NodeId, Name)> {
        let location = self.locate(start, path)?;
        let name = location.name(Errno::Exists)?;
        require(self.look_up(&location)?.is_none(), Errno::Exists)?;
        require(is_directory || !location.has_slash, Errno::NoEntry)?;
        self.allow(location.directory, MAY_WRITE).map(|()| (location.directory, name))
    }

    fn insert(&mut self, directory: NodeId, name: Name, body: Body, mode: u32) -> NodeId {
        let (id, path) = (self.add(body, mode), self.label(directory, &name));
        if self[id].is_directory() {
            let creations = self.unsynced_creations(directory).chain([self[id].made]).collect();
            self[id].directory_mut().pending.creations = creations;
        }
        self.edit(
            Operation::Create { path, kind: self[id].kind() },
            &[(directory, name, Some(id))],
        );
        id
    }

    /// `mkdir`, `symlink` or `mknod`.
    pub fn make(&mut self, start: NodeId, path: &[u8], body: Body, mode: u32) -> Result<NodeId> {
        let (directory, name) =
            self.check_new_entry(start, path, matches!(body, Body::Directory(_)))?;
        Ok(self.insert(directory, name, body, mode))
    }

    /// Returns the node that `open` with `O_CREAT` opens, and whether that node was just created.
    pub fn find_or_create(
        &mut self,
        mut start: NodeId,
        path: &[u8],
        follow: Follow,
        mode: u32,
    ) -> Result<(NodeId, bool)> {
        let (mut path, symlinks) = (Name::from(path), &mut 0);
        loop {
            let location = self.locate_counting(start, &path, symlinks)?;
            require(
                !location.has_slash || location.name(Errno::Invalid).is_err(),
                Errno::IsDirectory,
            )?;
            start = location.directory;
            let Some(id) = self.look_up(&location)? else {
                self.allow(start, MAY_WRITE)?;
                let (name, body) =
                    (location.name(Errno::NoEntry)?, Body::File(Contents::default()));
                return Ok((self.insert(start, name, body, mode), true));
            };
            match self.target(id, symlinks)? {
                Some(target) if follow == Follow::Always => path = target,
                _ => return Ok((id, false)),
            }
        }
    }

    /// Creates a file with no name, as `O_TMPFILE` does. The caller must open it at once.
    pub fn make_unnamed(
        &mut self,
        directory: NodeId,
        mode: u32,
        is_linkable: bool,
    ) -> Result<NodeId> {
        self[directory].directory()?;
        self.allow(directory, MAY_WRITE | MAY_SEARCH)?;
        let id = self.add(Body::File(Contents::default()), mode);
        self[id].label = self.label(directory, format!("#{}", self[id].number).as_bytes());
        self[id].is_linkable = is_linkable;
        Ok(id)
    }

    pub fn link(&mut self, id: NodeId, start: NodeId, path: &[u8]) -> Result<()> {
        let (directory, name) = self.check_new_entry(start, path, false)?;
        require(!self[id].is_directory(), Errno::NotPermitted)?;
        require(self[id].links > 0 || self[id].is_linkable, Errno::NoEntry)?;
        self[id].is_linkable = false;
        let (from, to) = (self[id].label.clone(), self.label(directory, &name));
        self.edit(Operation::Link { from, to }, &[(directory, name, Some(id))]);
        Ok(())
    }

    pub fn unlink(&mut self, start: NodeId, path: &[u8]) -> Result<()> {
        let location = self.locate(start, path)?;
        let name = location.name(Errno::IsDirectory)?;
        let is_directory = self[self.look_up(&location)?.ok_or(Errno::NoEntry)?].is_directory();
        if location.has_slash {
            return Err(if is_directory { Errno::IsDirectory } else { Errno::NotDirectory });
        }
        self.allow_removal(location.directory, is_directory, false)?;
        self.remove(location.directory, name);
        Ok(())
    }

    pub fn remove_directory(&mut self, start: NodeId, path: &[u8]) -> Result<()> {
        let location = self.locate(start, path)?;
        let name = location.name(match location.last {
            Last::DotDot => Errno::NotEmpty,
            Last::Root => Errno::Busy,
            _ => Errno::Invalid,
        })?;
        let id = self.look_up(&location)?.ok_or(Errno::NoEntry)?;
        self.allow_removal(location.directory, self[id].is_directory(), true)?;
        require(self[id].directory()?.entries.is_empty(), Errno::NotEmpty)?;
        self.remove(location.directory, name);
        Ok(())
    }

    fn allow_removal(&self, from: NodeId, is_directory: bool, wants_directory: bool) -> Result<()> {
        self.allow(from, MAY_WRITE)?;
        let mismatch = if is_directory { Errno::IsDirectory } else { Errno::NotDirectory };
        require(is_directory == wants_directory, mismatch)
    }

    fn remove(&mut self, directory: NodeId, name: Name) {
        let path = self.label(directory, &name);
        self.edit(Operation::Remove { path }, &[(directory, name, None)]);
    }

    /// Renames a node. Returns the moved node if it has replaced another.
    pub fn rename(
        &mut self,
        (from_start, from): (NodeId, &[u8]),
        (to_start, to): (NodeId, &[u8]),
        replace: Replace,
    ) -> Result<Option<NodeId>> {
        let (from, to) = (self.locate(from_start, from)?, self.locate(to_start, to)?);
        let from_name = from.name(Errno::Busy)?;
        let to_name = to.name(if replace == Replace::No { Errno::Exists } else { Errno::Busy })?;
        let id = self.look_up(&from)?.ok_or(Errno::NoEntry)?;
        let (other, is_exchange) = (self.look_up(&to)?, replace == Replace::Exchange);
        require(replace != Replace::No || other.is_none(), Errno::Exists)?;
        require(!is_exchange || other.is_some(), Errno::NoEntry)?;

        let is_directory = self[id].is_directory();
        let other_is_directory = other.is_some_and(|other| self[other].is_directory());
        let will_be_directory = if is_exchange { other_is_directory } else { is_directory };
        require(is_directory || !from.has_slash, Errno::NotDirectory)?;
        require(will_be_directory || !to.has_slash, Errno::NotDirectory)?;
        require(self.ancestors(to.directory).all(|above| above != id), Errno::Invalid)?;
        let is_above = self.ancestors(from.directory).any(|above| Some(above) == other);
        require(!is_above, if is_exchange { Errno::Invalid } else { Errno::NotEmpty })?;
        if other == Some(id) {
            return Ok(None);
        }

        self.allow(from.directory, MAY_WRITE)?;
        let is_there_directory = if other.is_some() { other_is_directory } else { is_directory };
        self.allow_removal(to.directory, is_there_directory, will_be_directory)?;
        if from.directory != to.directory {
            // Moving a directory rewrites its `..`, which needs write permission.
            let moved = [Some(id), other.filter(|_| is_exchange)].into_iter().flatten();
            moved
                .filter(|&it| self[it].is_directory())
                .try_for_each(|it| self.allow(it, MAY_WRITE))?;
        }
        if let Some(replaced) = other.filter(|_| other_is_directory && !is_exchange) {
            require(self[replaced].directory()?.entries.is_empty(), Errno::NotEmpty)?;
        }

        let operation = Operation::Rename {
            from: self.label(from.directory, &from_name),
            to: self.label(to.directory, &to_name),
        };
        let left = other.filter(|_| is_exchange);
        self.edit(
            operation,
            &[(from.directory, from_name, left), (to.directory, to_name, Some(id))],
        );
        Ok(other.filter(|_| !is_exchange).map(|_| id))
    }
}
