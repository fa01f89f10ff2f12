//! Path resolution, as in Linux's `path_resolution(7)`.

use super::{Body, MAY_SEARCH, Name, NodeId, ROOT, Tree};
use crate::errno::{Errno, Result, require};

const LONGEST_NAME: usize = 255;
const LONGEST_PATH: usize = 4095;
const MAX_SYMLINKS: u32 = 40;

/// Whether a symbolic link at the end of a path is followed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Follow {
    /// As in `stat`.
    Always,
    /// As in `lstat`: only if the path ends in a slash.
    IfSlash,
}

/// The last component of a path.
#[derive(Clone, PartialEq)]
pub(super) enum Last {
    Name(Name),
    Dot,
    DotDot,
    Root,
}

/// A path that has been resolved up to its last component.
pub(super) struct Location {
    pub directory: NodeId,
    pub last: Last,
    pub has_slash: bool,
}

pub(super) fn check_path(path: &[u8]) -> Result<()> {
    require(!path.contains(&0), Errno::Invalid)?;
    require(path.len() <= LONGEST_PATH, Errno::NameTooLong)?;
    require(!path.is_empty(), Errno::NoEntry)
}

impl Tree {
    /// Returns the node at a path. A relative path starts at `start`.
    pub fn find(&self, start: NodeId, path: &[u8], follow: Follow) -> Result<NodeId> {
        self.find_counting(start, path, follow, &mut 0)
    }

    pub(super) fn locate(&self, start: NodeId, path: &[u8]) -> Result<Location> {
        self.locate_counting(start, path, &mut 0)
    }

    fn find_counting(
        &self,
        start: NodeId,
        path: &[u8],
        follow: Follow,
        symlinks: &mut u32,
    ) -> Result<NodeId> {
        let location = self.locate_counting(start, path, symlinks)?;
        let mut id = self.look_up(&location)?.ok_or(Errno::NoEntry)?;
        if follow == Follow::Always || location.has_slash {
            id = self.follow(location.directory, id, symlinks)?;
        }
        require(!location.has_slash || self[id].is_directory(), Errno::NotDirectory).map(|()| id)
    }

    /// Follows a node in `directory` if it is a symbolic link, and otherwise returns the node itself.
    fn follow(&self, directory: NodeId, id: NodeId, symlinks: &mut u32) -> Result<NodeId> {
        match self.target(id, symlinks)? {
            Some(target) => self.find_counting(directory, &target, Follow::Always, symlinks),
            None => Ok(id),
        }
    }

    /// Returns the node's target if it is a symbolic link, and counts that link against the limit.
    pub(super) fn target(&self, id: NodeId, symlinks: &mut u32) -> Result<Option<Name>> {
        let Body::Symlink(target) = &self[id].body else { return Ok(None) };
        *symlinks += 1;
        require(*symlinks <= MAX_SYMLINKS, Errno::Loop).map(|()| Some(target.clone()))
    }

    pub(super) fn locate_counting(
        &self,
        start: NodeId,
        path: &[u8],
        symlinks: &mut u32,
    ) -> Result<Location> {
        check_path(path)?;
        let mut directory = if path.first().is_some_and(is_separator) { ROOT } else { start };
        let mut components = path.split(is_separator).filter(|it| !it.is_empty()).peekable();
        let has_slash = path.last().is_some_and(is_separator);
        while let Some(component) = components.next() {
            self[directory].directory()?;
            self.allow(directory, MAY_SEARCH)?;
            let last = match component {
                b"." => Last::Dot,
                b".." => Last::DotDot,
                name => Last::Name(name.into()),
            };
            let location = Location { directory, last, has_slash };
            if components.peek().is_none() {
                return Ok(location);
            }
            let next = self.look_up(&location)?.ok_or(Errno::NoEntry)?;
            directory = self.follow(directory, next, symlinks)?;
        }
        Ok(Location { directory, last: Last::Root, has_slash })
    }

    /// Returns the node at a location, if there is one. A symbolic link is not followed.
    pub(super) fn look_up(&self, location: &Location) -> Result<Option<NodeId>> {
        let directory = &self[location.directory];
        match &location.last {
            Last::Dot | Last::Root => Ok(Some(location.directory)),
            _ if directory.links == 0 => Err(Errno::NoEntry),
            Last::DotDot => Ok(Some(directory.parent)),
            Last::Name(name) if name.len() > LONGEST_NAME => Err(Errno::NameTooLong),
            Last::Name(name) => Ok(directory.directory()?.entries.get(name).copied()),
        }
    }

    /// Returns a directory and each directory above it. The directory must still have a name.
    pub(super) fn ancestors(&self, id: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(Some(id), |&id| (id != ROOT).then(|| self[id].parent))
    }

    /// Returns the absolute path of a directory.
    pub fn path_of(&self, id: NodeId) -> Result<Vec<u8>> {
        require(self[id].links > 0, Errno::NoEntry)?;
        Ok(self.label(self[id].parent, self[id].name()).to_vec())
    }

    /// Returns the path that a node was last given, and whether that path still leads to it.
    pub fn last_path_of(&self, id: NodeId) -> (Name, bool) {
        let node = &self[id];
        match id == ROOT
            || self.nodes.contains(node.parent) && self.entry(node.parent, node.name()) == Some(id)
        {
            true => (self.label(node.parent, node.name()), true),
            false => (node.label.clone(), false),
        }
    }

    /// Returns the node that has this name, if `directory` is a directory.
    pub fn entry(&self, directory: NodeId, name: &[u8]) -> Option<NodeId> {
        self[directory].directory().ok()?.entries.get(name).copied()
    }

    /// `realpath`
    pub fn canonical(&self, start: NodeId, path: &[u8]) -> Result<Vec<u8>> {
        let id = self.find(start, path, Follow::Always)?;
        if self[id].is_directory() {
            return self.path_of(id);
        }
        let location = self.locate(start, path)?;
        let entry = self.look_up(&location)?.ok_or(Errno::NoEntry)?;
        match (self.target(entry, &mut 0)?, location.last) {
            (Some(target), _) => self.canonical(location.directory, &target),
            (None, Last::Name(name)) => Ok(self.label(location.directory, &name).to_vec()),
            (None, _) => unreachable!("a path that does not end in a name leads to a directory"),
        }
    }

    /// Returns the entries of a directory, sorted by name.
    pub fn entries(&self, id: NodeId) -> Result<impl Iterator<Item = (&Name, NodeId)>> {
        Ok(self[id].directory()?.entries.iter().map(|(name, &id)| (name, id)))
    }
}

/// Returns whether a byte separates the components of a path. On Windows a backslash does too, because
/// `Path::join` inserts one.
#[inline]
pub(crate) fn is_separator(&byte: &u8) -> bool {
    byte == b'/' || cfg!(windows) && byte == b'\\'
}
