//! All the state of one disk: its tree, its open files, its settings and its history.
//!
//! Nothing here waits, or runs user code. `volume.rs` does the waiting.

mod cache;
mod locks;
mod mirrors;
mod power;
mod seals;
mod timing;
mod transfers;

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashMap;
use twinclock_executor::rand::{Generator, stream};
use twinclock_executor::time::{now, system_time};

use crate::conditions::{Conditions, CrashModel};
use crate::counters::Counters;
use crate::errno::{Errno, Result};
use crate::options::Options;
use crate::report::Crash;
use crate::tree::{NodeId, PAGE, Tree};
pub use locks::{Conflict, Lock, Locks, Owner};
pub use mirrors::{Mirror, WHOLE_FILE};
pub use power::Snapshot;
pub use seals::Seals;
pub use timing::{Cost, Timing};

/// The default size of a sector, and the smallest unit that a device can address.
const USUAL_SECTOR: usize = 512;

/// Identifies an open file description. No number is used twice.
pub type Handle = u64;

/// What POSIX calls an open file description.
#[derive(Clone, Copy)]
pub struct Description {
    pub node: NodeId,
    pub options: Options,
    pub position: u64,
    /// How many of the node's failed syncs this description has seen, or was opened after.
    failed_syncs: u32,
}

pub struct Drive {
    pub host: Arc<str>,
    pub tree: Tree,
    open: FxHashMap<Handle, Description>,
    next_handle: Handle,
    pub locks: Locks,
    /// The open files that have been mapped.
    mirrors: BTreeMap<NodeId, mirrors::Mirrored>,
    /// Whether a lock or a stall may have ended since the waiting tasks were last woken.
    pub must_wake_waiters: bool,

    pub conditions: Conditions,
    pub capacity: Option<u64>,
    pub timing: Timing,
    random: Generator,
    pub counters: Counters,

    pub model: CrashModel,
    pub has_garbage: bool,
    pub sector: usize,
    /// While a fault has crashes tear sectors: the streams from which such a crash draws what it loses, and what it
    /// tears.
    pub tear: Option<[Generator; 2]>,
    /// How old an unsynced change is when it becomes durable, if time makes it so.
    pub write_back_delay: Option<Duration>,
    /// The crash point, if one is set: the number that the user gave, and the value that
    /// `counters.operations` has when it is reached.
    pub crash_point: Option<(u64, u64)>,
    /// How many syncs are left until the one that the host crashes in place of, that one included.
    pub syncs_to_crash: Option<u64>,
    /// A callback that crashes the host. It is set when the host's `Disk` is first requested.
    pub power_failure: Option<Rc<dyn Fn()>>,
    /// The latest few crashes that lost something, followed by the very latest crash.
    pub crashes: VecDeque<Crash>,
}

impl Drive {
    pub fn new(host: Arc<str>) -> Self {
        Self {
            tree: Tree::new(system_time()),
            open: FxHashMap::default(),
            next_handle: 0,
            locks: Locks::default(),
            mirrors: BTreeMap::new(),
            must_wake_waiters: false,
            conditions: Conditions::new(),
            capacity: None,
            timing: Timing::default(),
            // A model's own stream names are unlikely to start with a NUL, so this name will not collide
            // with them.
            random: stream(format!("\0disk {host}")),
            counters: Counters::default(),
            model: CrashModel::default(),
            has_garbage: false,
            sector: USUAL_SECTOR,
            tear: None,
            write_back_delay: None,
            crash_point: None,
            syncs_to_crash: None,
            power_failure: None,
            crashes: VecDeque::new(),
            host,
        }
    }

    /// Performs a call's work. Returns `None`, without doing the work, if the call is the crash point.
    #[inline]
    pub fn act<T>(&mut self, cost: Cost, work: impl FnOnce(&mut Self) -> T) -> Option<T> {
        if cost.is_operation() {
            self.counters.operations += 1;
            if self.crash_point.is_some_and(|(_, count)| count == self.counters.operations) {
                return None;
            }
            if cost == Cost::Sync
                && let Some(left) = self.syncs_to_crash
            {
                self.syncs_to_crash = (left > 1).then(|| left - 1);
                self.syncs_to_crash?;
            }
        }
        if matches!(cost, Cost::Write(_) | Cost::Change) {
            self.set_time();
        }
        Some(work(self))
    }

    /// Gives the tree the current time. Call it before changing the tree.
    #[inline]
    pub fn set_time(&mut self) {
        self.tree.now = (now(), system_time());
    }

    /// Draws whether an event with this chance happens. A chance of zero consumes no random draw.
    #[inline]
    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.random.fraction() < chance
    }

    /// Fails with `EIO`, with the chance that `write_errors` gives.
    #[inline]
    pub fn try_change(&mut self) -> Result<()> {
        self.try_with(self.conditions.write_errors)
    }

    #[inline]
    fn try_with(&mut self, chance: f64) -> Result<()> {
        let fails = self.happens(chance);
        self.counters.errors += u64::from(fails);
        if fails { Err(Errno::Io) } else { Ok(()) }
    }

    /// Returns the unit in which the device is addressed, which `O_DIRECT` transfers must be aligned to.
    #[inline]
    pub fn alignment(&self) -> usize {
        self.sector.max(USUAL_SECTOR)
    }

    /// Returns how many more pages files may occupy.
    #[inline]
    pub fn room(&self) -> u64 {
        self.capacity
            .map_or(u64::MAX, |bytes| (bytes / PAGE as u64).saturating_sub(self.tree.used()))
    }

    pub fn open(&mut self, node: NodeId, options: Options) -> Handle {
        self.tree.hold_open(node);
        self.next_handle += 1;
        let failed_syncs = self.tree[node].failed_syncs;
        self.open
            .insert(self.next_handle, Description { node, options, position: 0, failed_syncs });
        self.next_handle
    }

    /// Returns a handle's description. Fails with `ESTALE` if, since the file was opened, the host has
    /// crashed or been killed, or the disk has been wiped.
    #[inline]
    pub fn description(&mut self, handle: Handle) -> Result<&mut Description> {
        self.open.get_mut(&handle).ok_or(Errno::Stale)
    }

    /// Returns a handle's description for I/O. Fails with `EBADF` if it was opened with `O_PATH`.
    #[inline]
    pub fn usable(&mut self, handle: Handle) -> Result<Description> {
        let description = *self.description(handle)?;
        if description.options.is_path { Err(Errno::BadDescriptor) } else { Ok(description) }
    }

    pub fn close(&mut self, handle: Handle) {
        let Some(Description { node, .. }) = self.open.remove(&handle) else { return };
        self.unlock_all(node, Owner::Whole(handle));
        self.unlock_all(node, Owner::OpenFile(handle));
        self.close_node(node);
    }

    pub fn unlock_all(&mut self, node: NodeId, owner: Owner) {
        self.must_wake_waiters |= self.locks.unlock(node, owner, 0..u64::MAX);
    }
}
