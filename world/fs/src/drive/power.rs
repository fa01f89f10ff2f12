//! What a host's crash or kill does to its disk. Also wipes and snapshots.

use std::collections::VecDeque;

use twinclock_executor::rand::Generator;
use twinclock_executor::time::{now, system_time};

use super::{Drive, Locks};
use crate::conditions::CrashModel;
use crate::report::Crash;
use crate::tree::{CrashDraws, Tree};

/// How many crashes a disk remembers.
const REMEMBERED_CRASHES: usize = 4;

/// One crash in this many keeps every unsynced operation, and another one in this many keeps none.
const ALL_OR_NOTHING_ODDS: u64 = 8;

/// A copy of a disk's files, and the reports of the crashes that led to them.
#[derive(Clone)]
pub struct Snapshot(Tree, VecDeque<Crash>);

impl std::fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

impl Drive {
    /// Borrows the tree, and the source of a crash's random draws. The caller sets its `chance`.
    pub(super) fn draws(&mut self) -> (&mut Tree, CrashDraws<'_>) {
        let draws = CrashDraws {
            random: &mut self.random,
            chance: 0.0,
            journal_end: None,
            has_garbage: self.has_garbage,
            sector: self.sector,
            tears: None,
        };
        (&mut self.tree, draws)
    }

    /// Closes every file, which also releases every lock.
    pub fn close_all(&mut self) {
        let mut nodes: Vec<_> = self.open.drain().map(|(handle, it)| (handle, it.node)).collect();
        nodes.sort_unstable();
        nodes.into_iter().for_each(|(_, node)| self.close_node(node));
        (self.locks, self.must_wake_waiters) = (Locks::default(), true);
        self.timing.forget_transfers();
    }

    pub fn crash(&mut self) {
        let Some([random, tears]) = self.tear.clone() else { return self.lose_unsynced(None) };
        let is_fixed = matches!(self.model, CrashModel::KeepNothing | CrashModel::KeepEverything);
        let own = std::mem::replace(&mut self.random, random);
        self.lose_unsynced((!is_fixed).then_some(tears));
        self.random = own;
    }

    fn lose_unsynced(&mut self, tears: Option<Generator>) {
        self.write_back();
        self.close_all();
        let fixed_chance = match self.model {
            CrashModel::KeepNothing => Some(0.0),
            CrashModel::KeepEverything => Some(1.0),
            _ => [0.0, 1.0].get(self.random.below(ALL_OR_NOTHING_ODDS) as usize).copied(),
        };
        self.tree.now.0 = now();
        let has_journal = self.model == CrashModel::Ext4;
        let (tree, draws) = self.draws();
        let unsynced = tree.crash(CrashDraws { tears, ..draws }, has_journal, |it| {
            fixed_chance.unwrap_or_else(|| it.random.fraction())
        });

        let reached = self.crash_point.take_if(|(_, count)| *count <= self.counters.operations);
        self.counters.crashes += 1;
        self.crashes.pop_back_if(|last| last.kept_everything());
        if self.crashes.len() == REMEMBERED_CRASHES {
            self.crashes.pop_front();
        }
        let (host, point) = (self.host.clone(), reached.map(|(point, _)| point));
        self.crashes.push_back(Crash { host, time: now(), point, unsynced: unsynced.into() });
    }

    /// Removes every file.
    pub fn empty(&mut self) {
        self.close_all();
        self.tree = self.tree.emptied(system_time());
    }

    pub fn wipe(&mut self) {
        self.empty();
        self.counters.wipes += 1;
    }

    /// Returns a copy of the disk's files. No file may be open.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot(self.tree.clone(), self.crashes.clone())
    }

    pub fn restore(&mut self, Snapshot(tree, crashes): &Snapshot) {
        self.close_all();
        (self.tree, self.crashes) = (tree.clone(), crashes.clone());
    }

    /// Returns the notes on this disk's crashes and faults that a failing run prints.
    pub fn notes(&self) -> Vec<String> {
        let mut notes: Vec<_> = self.crashes.iter().map(Crash::to_string).collect();
        let faults = self.counters.faults();
        if !faults.is_empty() {
            notes.push(format!("the disk of {} has had {}", self.host, faults.join(", ")));
        }
        notes
    }
}
