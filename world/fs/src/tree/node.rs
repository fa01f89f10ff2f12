//! One node of the tree: a regular file, a directory, a symbolic link or a socket. It is an inode.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use super::contents::{Contents, PAGE};
use super::ids::{Name, NodeId};
use crate::errno::{Errno, Result};
use crate::status::{Kind, Status};

/// The owner's bits of a mode. Every caller counts as the owner of every file.
pub const MAY_READ: u32 = 0o400;
pub const MAY_WRITE: u32 = 0o200;
pub const MAY_SEARCH: u32 = 0o100;

/// The orders of a directory's unsynced changes in the name log: all of them, and the newest for each
/// entry.
#[derive(Clone, Default)]
pub struct Pending {
    pub(super) all: BTreeSet<u64>,
    pub(super) newest: BTreeMap<Name, u64>,
    /// The change that created the directory, and those that created the directories above it, if they
    /// were unsynced then.
    pub(super) creations: Vec<u64>,
}

#[derive(Clone, Default)]
pub struct Directory {
    pub(super) entries: BTreeMap<Name, NodeId>,
    pub(super) subdirectories: u32,
    pub(super) pending: Pending,
}

#[derive(Clone)]
pub enum Body {
    File(Contents),
    Directory(Directory),
    Symlink(Name),
    Socket,
    Fifo,
}

#[derive(Clone)]
pub struct Node {
    /// The inode number. No other node of this disk ever has the same one.
    pub number: u64,
    pub body: Body,
    pub mode: u32,
    /// The user and the group that `chown` has set. They are only shown, and decide no permission.
    pub owner: [Option<u32>; 2],
    /// Its extended attributes, by their names.
    pub extended: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Whether the node was created with `O_TMPFILE`, and may still be given its first name.
    pub(super) is_linkable: bool,
    pub accessed: SystemTime,
    pub modified: SystemTime,
    pub changed: SystemTime,
    pub(super) created: SystemTime,
    /// How many syncs of this node have failed.
    pub failed_syncs: u32,
    /// Linux's `F_SEAL_` flags.
    pub seals: u8,
    /// The order of the change that created the node.
    pub(super) made: u64,
    /// The order of the last change to one of the node's names or, for a directory, to an entry.
    pub(super) relinked: u64,
    /// The directory in which the node was last given a name. That directory may be gone if `links` is
    /// zero.
    pub(super) parent: NodeId,
    /// The path that the node was last given, for reports.
    pub(super) label: Name,
    pub(super) links: u32,
    pub opens: u32,
    /// How many times the name log refers to this node.
    pub(super) logged: u32,
    /// The pages that this node contributes to `Tree::used`.
    pub(super) charged: u64,
}

impl Node {
    pub fn kind(&self) -> Kind {
        match self.body {
            Body::File(_) => Kind::File,
            Body::Directory(_) => Kind::Directory,
            Body::Symlink(_) => Kind::Symlink,
            Body::Socket => Kind::Socket,
            Body::Fifo => Kind::Fifo,
        }
    }

    /// Returns the name that the node was last given.
    pub(super) fn name(&self) -> &[u8] {
        self.label.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == Kind::Directory
    }

    pub fn contents(&self) -> Result<&Contents> {
        match &self.body {
            Body::File(contents) => Ok(contents),
            Body::Directory(_) => Err(Errno::IsDirectory),
            _ => Err(Errno::Invalid),
        }
    }

    pub(super) fn contents_mut(&mut self) -> &mut Contents {
        let Body::File(contents) = &mut self.body else {
            unreachable!("the caller has checked that the node is a regular file")
        };
        contents
    }

    pub(super) fn directory(&self) -> Result<&Directory> {
        let Body::Directory(directory) = &self.body else { return Err(Errno::NotDirectory) };
        Ok(directory)
    }

    pub(super) fn directory_mut(&mut self) -> &mut Directory {
        let Body::Directory(directory) = &mut self.body else {
            unreachable!("the caller has checked that the node is a directory")
        };
        directory
    }

    pub(super) fn pages(&self) -> u64 {
        self.contents().map_or(0, Contents::allocated_pages)
    }

    /// Returns the bytes of memory that the node's data uses. Space that is only allocated uses none.
    pub(super) fn memory(&self) -> usize {
        self.contents().map_or(0, |contents| contents.pages.len() * PAGE)
    }

    pub fn status(&self) -> Status {
        let (length, links) = match &self.body {
            Body::File(contents) => (contents.length(), self.links),
            // A directory's own `.` is a link to it, and so is the `..` of each subdirectory.
            Body::Directory(it) => (PAGE as u64, self.links * (2 + it.subdirectories)),
            Body::Symlink(target) => (target.len() as u64, self.links),
            Body::Socket | Body::Fifo => (0, self.links),
        };
        Status {
            kind: self.kind(),
            number: self.number,
            mode: self.mode,
            links: links.into(),
            length,
            allocated: self.pages() * PAGE as u64,
            accessed: Some(self.accessed),
            modified: Some(self.modified),
            changed: Some(self.changed),
            created: Some(self.created),
        }
    }
}
