//! The names of runtimes, tasks, groups and tenants.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};

/// Names a runtime. No id is used twice in a process, and a runtime never changes thread.
///
/// Handles carry this and no reference to their runtime, which keeps reference counts off the hot
/// path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuntimeId(pub(crate) u64);

impl RuntimeId {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        // Relaxed: only uniqueness matters.
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Tells a task from all others of its runtime. Ids count up from 1 in the order of spawning, so
/// they are the same in every run with the same seed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub(crate) u64);

impl From<Id> for u64 {
    fn from(id: Id) -> Self {
        id.0
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Finds exactly one task, or none once that has ended. They sort in the order of spawning.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct TaskRef {
    pub id: Id,
    /// Its place in the task table, which a later task may get.
    pub index: u32,
}

impl TaskRef {
    #[inline]
    pub fn key(self) -> TaskKey {
        TaskKey::new(self.index, TaskKey::check_of(self.id))
    }
}

/// A [`TaskRef`] in one word, for waking. It keeps only the low 29 bits of the id, so a stale key
/// may find the task that was spawned 2^29 later. That costs a spurious poll and no more.
///
/// The top three bits are zero, and an event keeps its kind there.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct TaskKey(pub u64);

impl TaskKey {
    pub const BITS: u32 = 61;

    #[inline]
    pub fn new(index: u32, check: u32) -> Self {
        Self(u64::from(check) << 32 | u64::from(index))
    }

    /// The part of an id that a key keeps.
    #[inline]
    pub fn check_of(id: Id) -> u32 {
        id.0 as u32 & ((1 << (Self::BITS - 32)) - 1)
    }

    #[inline]
    pub fn index(self) -> u32 {
        self.0 as u32
    }

    #[inline]
    pub fn check(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// Names tasks of the current runtime that live and die together: one life of a host, from its start
/// to its crash, or an entity of a parallel run.
///
/// Tasks and `at` events join the group of whoever makes them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Group(pub(crate) u32);

impl Group {
    /// Where tasks start.
    pub const ROOT: Self = Self(0);

    /// Its number.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// Names one of several independent parts of a model that share the current runtime.
///
/// A parallel run packs many entities into each runtime, and which of them share one must not show
/// in any result. So each is a tenant, with random streams, hash keys and statistics of its own. A
/// tenant is a [`Group`], and owns the groups that its code makes. A runtime starts with one
/// tenant, and an ordinary runtime has no more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tenant(pub(crate) u32);

impl Tenant {
    /// Its number.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}
