//! Making a group's tasks run late: what a lagging host does to them. See `state/turn_delays.rs`.

use twinclock_time::Instant;

use super::Core;
use crate::base::ids::{Group, TaskRef};
use crate::state::turn_delays::TurnDelay;

impl Core {
    /// Returns whether the turns of one of a group's tasks are delayed.
    #[inline]
    pub(super) fn is_delayed(&self, group: Group, task: TaskRef) -> bool {
        self.turn_delays.has(group) && self.tasks.find(task).is_some_and(|it| !it.is_thread())
    }

    pub(super) fn hold_delayed(&self, group: Group) {
        let delayed = self.members(group).into_iter().filter(|&task| self.is_delayed(group, task));
        delayed.for_each(|task| self.tasks.hold(task));
    }

    pub fn delay_turns(&self, group: Group, delay: TurnDelay) {
        self.turn_delays.begin(group, delay);
        self.hold_delayed(group);
    }

    pub fn cut_turn_delays_short(&self, group: Group, is_over: impl Fn(Instant) -> bool) {
        self.turn_delays.cut_short(group, is_over).into_iter().for_each(|task| self.wake(task));
    }

    pub fn end_turn_delays(&self, group: Group) {
        if !self.turn_delays.has(group) {
            return;
        }
        self.cut_turn_delays_short(group, |_| true);
        self.turn_delays.end(group);
        if !self.pauses.has(group) {
            self.members(group).into_iter().for_each(|task| self.tasks.release(task));
        }
    }
}
