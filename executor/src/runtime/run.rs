//! The run loop: collect messages from other threads, check whether the run is over, advance the
//! clock, and run the events that are due.
//!
//! Only `advance` moves the clock, and never while an event is running or still due.
//!
//! | File | Its job |
//! |---|---|
//! | `run/advance.rs` | Advancing the virtual clock and the real one |
//! | `run/checks.rs` | Limits and livelocks |
//! | `run/order.rs` | The order of an instant's events in a shuffled run |
//! | `run/tick.rs` | The loop in slices, for an application that has its own event loop |
//! | `run/stepper.rs` | The loop one event at a time, for a parallel engine |

mod advance;
mod checks;
mod order;
mod stepper;
mod tick;

use twinclock_time::Instant;

use super::Core;
use crate::base::error::ErrorKind;
use crate::base::ids::TaskRef;
use advance::Advanced;
pub use stepper::{Prepared, Stepper};
pub use tick::{Budget, Tick};

/// The condition on which a run ends successfully.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    /// This task ends.
    Task(TaskRef),
    /// No foreground work remains.
    Quiet,
    /// The clock reaches this instant, and nothing more is due.
    Time(Instant),
    /// This many events have run in total, or no event is left.
    Events(u64),
    /// The caller's own loop decides.
    Open,
}

impl Goal {
    /// Returns the last instant that the run wants to reach, or [`Instant::MAX`].
    fn end(self) -> Instant {
        if let Self::Time(end) = self { end } else { Instant::MAX }
    }

    /// Returns `true` if tasks that wait forever would keep the run from reaching this goal.
    fn can_deadlock(self) -> bool {
        matches!(self, Self::Task(..) | Self::Quiet)
    }
}

impl Core {
    pub(super) fn run(&self, goal: Goal) -> Result<(), ErrorKind> {
        let horizon = goal.end().min(self.config.time_limit);
        let _pacing = self.begin_run(goal)?;
        loop {
            self.collect_mail();
            if self.status.is_interrupted() && self.is_over(goal)? {
                self.catch_up();
                return Ok(());
            }
            let limit = self.observers.before_stop(horizon);
            match self.advance(limit, goal)? {
                Advanced::ToEvent => self.run_events(limit, goal)?,
                Advanced::NotYet => {}
                Advanced::ToHorizon if limit < horizon => self.observers.reach_stop(),
                Advanced::ToHorizon => return self.stop_at(horizon, goal.end()),
                Advanced::Never if goal.can_deadlock() => return Err(self.deadlock(0)),
                Advanced::Never => return Ok(()),
            }
        }
    }

    fn begin_run(&self, goal: Goal) -> Result<impl Drop, ErrorKind> {
        let pacing = self.start_pacing(false)?;
        self.inputs.count_caller_work_as_input(false);
        if goal.can_deadlock() {
            self.meter.saw_new_instant();
        }
        // The goal may have been reached already.
        self.status.interrupt();
        Ok(pacing)
    }

    /// Returns `true` if the goal has been reached, or an error if the run has failed.
    #[cold]
    fn is_over(&self, goal: Goal) -> Result<bool, ErrorKind> {
        self.finish_ending_groups();
        self.status.take_failure()?;
        self.status.clear_interrupt();
        Ok(match goal {
            Goal::Task(task) => self.tasks.find(task).is_none(),
            Goal::Quiet => self.status.foreground() == 0,
            Goal::Time(end) => self.now() > end,
            Goal::Events(count) => {
                // Any event may be the last, so check again after the next one.
                self.status.interrupt();
                self.meter.events() >= count
            }
            Goal::Open => false,
        })
    }

    /// Runs the event that is due. On the virtual clock, which has no driver to ask, it continues
    /// with later events in the fast loop, until the main loop has something else to do.
    #[inline(always)]
    fn run_events(&self, horizon: Instant, goal: Goal) -> Result<(), ErrorKind> {
        self.run_event(goal)?;
        let watcher = self.observers.watcher_of_events();
        watcher.inspect(|watcher| watcher.after_event());
        if self.driver.is_none() && !self.jobs.are_outstanding() {
            match (watcher, self.events.is_large()) {
                (None, true) => self.run_unchecked_events::<true>(horizon, || {}),
                (None, false) => self.run_unchecked_events::<false>(horizon, || {}),
                (Some(it), _) => self.run_unchecked_events::<false>(horizon, || it.after_event()),
            }
        }
        Ok(())
    }

    /// Runs the event that is due, or fails if a limit has been reached.
    #[inline(always)]
    fn run_event(&self, goal: Goal) -> Result<(), ErrorKind> {
        if self.meter.is_check_due() {
            self.check_progress(goal)?;
        }
        if self.events.is_large() {
            self.prefetch_upcoming();
        }
        if let Some(event) = self.events.pop() {
            self.dispatch(event);
        }
        Ok(())
    }

    /// The fast loop, in which a run on the virtual clock spends most of its time.
    #[inline(never)]
    fn run_unchecked_events<const IS_LARGE: bool>(&self, horizon: Instant, after_each: impl Fn()) {
        let inbox = &**self.inputs.inbox();
        while !(self.status.is_interrupted() || self.meter.is_check_due() || inbox.is_filled()) {
            let moved = || self.meter.saw_new_instant();
            let Some(event) = self.events.advance_and_pop(horizon, moved) else { return };
            if IS_LARGE {
                self.prefetch_upcoming();
            }
            self.dispatch(event);
            after_each();
        }
    }

    /// Prefetches the tasks of upcoming events, so that a large model does not stall on cache misses.
    #[inline(always)]
    fn prefetch_upcoming(&self) {
        #[inline(never)]
        fn fetch_batch(core: &Core) {
            core.events.take_batch(|indices| core.tasks.fetch(indices.iter().copied()));
        }

        if self.events.has_batch() {
            fetch_batch(self);
        }
        if let Some(tasks) = self.events.look_ahead() {
            self.tasks.prefetch(tasks);
        }
    }

    #[cold]
    fn deadlock(&self, background_events: u64) -> ErrorKind {
        let tasks = self.tasks.foreground(&self.groups);
        let mut details = self.observers.list_threads().map_or(Vec::new(), |list| list());
        details.extend(self.observers.explain_deadlock());
        let paused = self.pauses.groups().into_iter().filter_map(|group| self.groups.name(group));
        details.extend(paused.map(|host| format!("the host {host} is paused")));
        ErrorKind::Deadlock { tasks, background_events, details }
    }
}
