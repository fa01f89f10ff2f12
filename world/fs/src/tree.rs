//! A file system in memory, with no tasks, clock or faults.
//!
//! The tree always holds what a program sees now. The changes that a crash may undo are kept beside it,
//! in undo logs: each file logs its unsynced changes (`contents.rs`), and the tree logs the unsynced
//! changes of names (`name_log.rs`). A sync discards part of a log, and a crash undoes part of it
//! (`crash.rs`). So the cost of both depends on the size of the logs, and never on the size of the disk.
//!
//! - A node exists while a name, an open file or the log of names refers to it.
//! - A node occupies disk space only while a name or an open file refers to it.
//! - All unsynced changes are numbered in one sequence. A change's number is its *order* ([`Stamp`]).
//!
//! | File | Its job |
//! |---|---|
//! | `ids.rs` | How nodes, names and changes are identified |
//! | `node.rs` | One file, directory, symbolic link or socket |
//! | `contents.rs` | A regular file's bytes, and their undo log |
//! | `path.rs` | Resolving a path |
//! | `names.rs` | Creating, linking, renaming and removing |
//! | `name_log.rs` | The undo log of those changes of names |
//! | `syncs.rs` | What each kind of sync makes durable |
//! | `length.rs` | Drawing the length that a crash leaves to one file |
//! | `outcome.rs` | Drawing which of one file's changes survive a crash |
//! | `crash.rs` | Applying a crash, or a failed sync |
//! | `cache.rs` | Writing old changes back, and evicting pages |
//! | `heap.rs` | Prefaulting memory for new pages |

mod cache;
mod contents;
mod crash;
#[cfg(target_os = "linux")]
mod heap;
mod ids;
mod length;
mod name_log;
mod names;
mod node;
mod outcome;
mod path;
mod syncs;
mod tear;

use std::collections::BTreeSet;
use std::time::SystemTime;

use slab::Slab;
use twinclock_executor::time::Instant;

use crate::errno::{Errno, Result, require};
pub use contents::{Contents, LARGEST_FILE, Origin, PAGE};
pub use ids::{Name, NodeId, ROOT, Stamp};
use name_log::NameLog;
pub use names::Replace;
pub use node::{Body, Directory, MAY_READ, MAY_SEARCH, MAY_WRITE, Node};
pub use outcome::CrashDraws;
pub use path::Follow;
pub(crate) use path::is_separator;
pub use syncs::Scope;

/// The most bytes that the undo logs may hold. Beyond this, the oldest changes are written back, which
/// makes them durable.
const MAX_UNSYNCED: usize = 256 << 20;

/// The estimated size of a change in a log, apart from the pages that it keeps.
const CHANGE_SIZE: usize = 256;

#[derive(Clone)]
pub struct Tree {
    nodes: Slab<Node>,
    names: NameLog,
    /// The files that have unsynced changes, or pages that a failed sync has dropped.
    unsynced: BTreeSet<NodeId>,
    /// How many pages files occupy.
    used: u64,
    next_number: u64,
    next_order: u64,
    /// The order before which syncs have committed ext4's journal.
    committed: u64,
    /// Roughly how many bytes have been added to the logs since their size was last measured.
    growth: usize,
    /// The simulated time of the current operation, and the host's time of day.
    pub now: (Instant, SystemTime),
    /// Whether the current operation is the superuser's, and so needs no permission.
    pub is_privileged: bool,
}

impl std::ops::Index<NodeId> for Tree {
    type Output = Node;

    #[inline]
    fn index(&self, id: NodeId) -> &Node {
        &self.nodes[id]
    }
}

impl std::ops::IndexMut<NodeId> for Tree {
    #[inline]
    fn index_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id]
    }
}

impl Tree {
    /// Creates a tree with only `/` and `/tmp`, whose timestamps are `time`.
    pub fn new(time: SystemTime) -> Self {
        // The root's inode number is 2, as in ext4.
        Self::numbered_from(2, time)
    }

    /// Creates a new tree that reuses none of this tree's inode numbers.
    pub fn emptied(&self, time: SystemTime) -> Self {
        Self::numbered_from(self.next_number, time)
    }

    fn numbered_from(next_number: u64, time: SystemTime) -> Self {
        let mut tree = Self {
            nodes: Slab::new(),
            names: NameLog::default(),
            unsynced: BTreeSet::new(),
            used: 0,
            next_number,
            next_order: 0,
            committed: 0,
            growth: 0,
            now: (Instant::ZERO, time),
            is_privileged: false,
        };
        tree.add(Body::Directory(Directory::default()), 0o755);
        tree[ROOT].links = 1;
        let made = tree.make(ROOT, b"tmp", Body::Directory(Directory::default()), 0o1777);
        made.expect("the root is empty");
        tree.sync_all(u64::MAX);
        tree
    }

    fn add(&mut self, body: Body, mode: u32) -> NodeId {
        let (number, time) = (self.next_number, self.now.1);
        self.next_number += 1;
        self.nodes.insert(Node {
            number,
            body,
            mode,
            owner: [None; 2],
            extended: Default::default(),
            is_linkable: false,
            accessed: time,
            modified: time,
            changed: time,
            created: time,
            failed_syncs: 0,
            made: self.next_order,
            // `F_SEAL_SEAL`
            seals: 1,
            relinked: self.next_order,
            parent: ROOT,
            label: Name::default(),
            links: 0,
            opens: 0,
            logged: 0,
            charged: 0,
        })
    }

    /// Returns the [`Stamp::order`] that the next change will have.
    #[inline]
    pub fn next_order(&self) -> u64 {
        self.next_order
    }

    #[inline]
    fn stamp(&mut self) -> Stamp {
        self.next_order += 1;
        Stamp { order: self.next_order - 1, time: self.now.0 }
    }

    /// Returns how many pages files occupy.
    #[inline]
    pub fn used(&self) -> u64 {
        self.used
    }

    /// Fails with `EACCES` unless a node has all of these permissions.
    #[inline]
    pub fn allow(&self, id: NodeId, wanted: u32) -> Result<()> {
        require(self[id].mode & wanted == wanted || self.is_privileged, Errno::Access)
    }

    /// Creates a file that is in no directory, and is shown as `label`. The caller must open it at once.
    pub fn add_nameless(&mut self, label: &[u8]) -> NodeId {
        let id = self.add(Body::File(Contents::default()), 0o777);
        self[id].label = label.into();
        id
    }

    pub fn hold_open(&mut self, id: NodeId) {
        self[id].opens += 1;
    }

    pub fn close(&mut self, id: NodeId) {
        self[id].opens -= 1;
        self.release(id);
    }

    #[inline]
    fn recharge(&mut self, id: NodeId) {
        let node = &mut self.nodes[id];
        let pages = if node.links + node.opens > 0 { node.pages() } else { 0 };
        self.used = self.used + pages - std::mem::replace(&mut node.charged, pages);
    }

    /// Updates the space that a node is charged for, and frees the node if nothing refers to it. If a
    /// crash has left a directory with no name, everything in that directory is released too.
    fn release(&mut self, id: NodeId) {
        let (mut next, mut others) = (Some(id), Vec::new());
        while let Some(id) = next.take().or_else(|| others.pop()) {
            let Some(node) = self.nodes.get(id) else { continue };
            let is_unused = node.links + node.opens + node.logged == 0;
            self.recharge(id);
            if !is_unused {
                continue;
            }
            self.unsynced.remove(&id);
            if let Body::Directory(directory) = self.nodes.remove(id).body {
                directory.entries.values().for_each(|&child| self[child].links -= 1);
                others.extend(directory.entries.values());
            }
        }
    }

    /// Changes the contents of a regular file.
    #[inline]
    pub fn change(&mut self, id: NodeId, change: impl FnOnce(&mut Contents, Origin)) {
        #[cfg(target_os = "linux")]
        let used = self.used;
        let (stamp, time) = (self.stamp(), self.now.1);
        let node = &mut self[id];
        (node.modified, node.changed) = (time, time);
        let origin = Origin { stamp, path: node.label.clone() };
        let contents = node.contents_mut();
        change(contents, origin);
        let newest = contents.sizes().next_back().filter(|(order, _)| *order == stamp.order);
        self.unsynced.insert(id);
        self.recharge(id);
        self.note_growth(newest.map_or(0, |(_, size)| size as u64));
        #[cfg(target_os = "linux")]
        if self.used / heap::STEP > used / heap::STEP {
            heap::prepare();
        }
    }

    pub fn flip_bit(&mut self, id: NodeId, offset: u64, bit: u8) {
        self[id].contents_mut().flip_bit(offset, bit);
        self.recharge(id);
    }

    #[inline]
    fn note_growth(&mut self, size: u64) {
        self.growth += CHANGE_SIZE + size.min(MAX_UNSYNCED as u64) as usize;
        if self.growth > MAX_UNSYNCED / 4 {
            self.write_back();
        }
    }

    /// Keeps the logs within [`MAX_UNSYNCED`] by syncing the oldest changes, as a kernel writes back
    /// its dirty pages.
    #[cold]
    fn write_back(&mut self) {
        self.growth = 0;
        let files = self.unsynced.iter().filter_map(|&id| self[id].contents().ok());
        let mut sizes: Vec<_> = files.flat_map(Contents::sizes).chain(self.name_sizes()).collect();
        sizes.sort_unstable();
        let mut total = 0;
        let newest_over_limit = sizes.iter().rev().find(|(_, size)| {
            total += CHANGE_SIZE + size;
            total > MAX_UNSYNCED * 3 / 4
        });
        if let Some((order, _)) = newest_over_limit {
            self.sync_all(order + 1);
        }
    }
}
