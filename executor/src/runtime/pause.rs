//! Pausing a group: what pausing a host does to its tasks and `at` events.
//!
//! The clock keeps moving, and the group's events are still popped at their times. But their work is
//! postponed, and is done in the same order when the group resumes. See `state/pauses.rs`.

use twinclock_time::Key;

use super::poll::SpawnOptions;
use super::{Core, context};
use crate::base::error::Site;
use crate::base::ids::{Group, TaskKey, TaskRef};
use crate::state::events::Action;
use crate::state::future::TaskFuture;
use crate::state::tasks::{Attributes, NextTurn};

/// Owns a deferred `at` event. Dropping it drops the event's action, unless that has run.
struct Deferred(Key);

impl Deferred {
    fn take(&self, work: fn(&Core, Action)) {
        context::with_current("an `at` event", |core| {
            if let Some(action) = core.pauses.take_deferred(self.0) {
                work(core, action);
            }
        });
    }
}

impl Drop for Deferred {
    fn drop(&mut self) {
        self.take(Core::drop_action);
    }
}

impl Core {
    pub(super) fn members(&self, group: Group) -> Vec<TaskRef> {
        self.groups.tasks(group, |&task| self.tasks.find(task).is_some())
    }

    pub fn pause_group(&self, group: Group) {
        self.pauses.begin(group);
        self.members(group).into_iter().for_each(|task| self.tasks.hold(task));
        self.groups.events(group).into_iter().for_each(|key| self.note_paused_event(group, key));
    }

    pub fn resume_group(&self, group: Group) {
        let Some(woken) = self.pauses.end(group) else { return };
        self.members(group).into_iter().for_each(|task| self.tasks.release(task));
        self.hold_delayed(group);
        woken.into_iter().for_each(|task| self.wake(task));
    }

    pub(super) fn note_paused_event(&self, group: Group, key: Key) {
        if let Some(action) = self.events.action_of(key) {
            self.pauses.note_event(group, action, key);
        }
    }

    /// Handles the turn of a task in a paused group: puts the future back unpolled, and records the
    /// task to be woken when the group resumes.
    #[cold]
    pub(super) fn skip_turn(&self, key: TaskKey, future: TaskFuture, turn: NextTurn) {
        let group = self.tasks.check_in_held(key.index(), future);
        if turn == NextTurn::Hold {
            self.pauses.note_turn(group, key);
        }
    }

    /// Defers an `at` event of a paused group until the group resumes. `index` is the index that its
    /// action had.
    #[cold]
    pub(super) fn defer(&self, index: u32, action: Action, site: Site, group: Group) {
        let key = self.pauses.key_of(group, index).expect("a paused group's events are noted");
        self.pauses.defer(key, action);
        self.status.end_foreground_work();
        let (deferred, _group) = (Deferred(key), self.groups.enter(Some(group)));
        let run = async move {
            deferred.take(|core, action| {
                core.status.begin_foreground_work();
                core.perform(action);
            });
        };
        let attributes = Attributes { name: Some("at event".into()), ..Attributes::default() };
        let (_, output) = self.spawn(run, SpawnOptions { attributes, ..Default::default() }, site);
        // The task has not run yet, so there is no result to drop.
        output.detach(Some(&self.blocks));
    }
}
