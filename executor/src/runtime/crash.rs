//! Ending a group: what a host's crash does to its tasks and `at` events.
//!
//! The caller may itself be one of the group's tasks, or a destructor of one. A running future cannot
//! be dropped, so in that case the group is ended a second time, before the next event.

use super::Core;
use crate::base::ids::{Group, TaskRef};

impl Core {
    #[inline(never)]
    pub(super) fn add_to_group(&self, group: Group, task: TaskRef) {
        self.groups.add_task(group, task, |&task| self.tasks.find(task).is_some());
        if self.pauses.has(group) || self.is_delayed(group, task) {
            self.tasks.hold(task);
        }
    }

    /// Drops a group's tasks, in the order they were spawned, and then its `at` events.
    pub fn end_group(&self, group: Group) {
        self.groups.set_ended(group, true);
        self.pauses.end(group);
        self.turn_delays.end(group);
        let has_running_tasks = self.end_idle_members(group);
        if has_running_tasks || self.current_group() == group {
            self.groups.end_later(group);
            self.status.interrupt();
        }
    }

    /// Ends the tasks and events that [`end_group`](Self::end_group) could not end. It is called
    /// between events.
    pub(super) fn finish_ending_groups(&self) {
        while let Some(group) = self.groups.next_to_end() {
            self.end_idle_members(group);
        }
    }

    /// Drops a group's `at` events, and its tasks that are not running. Returns `true` if running
    /// tasks remain.
    fn end_idle_members(&self, group: Group) -> bool {
        let is_idle = |&task: &TaskRef| self.tasks.find(task).is_some_and(|it| !it.is_running());
        let _held = self.groups.hold(group);
        // Destructors may add tasks and events to the group, so repeat until they add no more.
        loop {
            let alive = self.groups.tasks(group, |&task| self.tasks.find(task).is_some());
            let idle: Vec<_> = alive.iter().copied().filter(is_idle).collect();
            let events = self.groups.take_events(group);
            if idle.is_empty() && events.is_empty() {
                return !alive.is_empty();
            }
            idle.into_iter().for_each(|task| self.cancel_now(task));
            let _group = self.groups.enter(Some(group));
            let actions = events.into_iter().filter_map(|key| self.cancel_at(key));
            actions.for_each(|action| self.drop_action(action));
        }
    }
}
