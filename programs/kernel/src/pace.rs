//! The simulated time that a thread's code takes, if a model charges for it or its host lags.
//!
//! A thread waits *after* a call has taken effect, and before it sees the result. It may hold a lock then. So it
//! counts as [ready](Thread::is_ready), and [`Thread::run_on`] lets it go on to its next call. What is left of its
//! work or its stall then waits for it there.

use std::cell::Cell;
use std::time::Duration;

use twinclock_host::Holdup;

use crate::thread::Thread;

/// What a thread still has to wait for.
#[derive(Debug, Default)]
pub struct Pace {
    /// Whether any of the other fields is set.
    is_behind: Cell<bool>,
    work: Cell<Duration>,
    /// Whether the call that is being answered is the thread's own request to be charged.
    has_asked: Cell<bool>,
    /// The stall that [`Thread::run_on`] has interrupted.
    stall: Cell<Option<Holdup>>,
}

impl Thread {
    /// Charges the thread for `work`. It waits when the call that is being answered returns.
    pub fn compute(&self, work: Duration) {
        self.pace.work.update(|owed| owed.saturating_add(work));
        self.pace.has_asked.set(true);
        self.pace.is_behind.set(true);
    }

    /// Returns whether the thread's calls must be passed to [`keep_pace`](Self::keep_pace).
    #[inline]
    pub(crate) fn is_paced(&self) -> bool {
        !self.process.processor.is_free() || self.pace.is_behind.get()
    }

    /// Charges the thread for the call that it has just made, and has it wait for all that it owes. If it
    /// `is_spared`, it waits at a later call instead, unless it has asked to be charged.
    pub(crate) async fn keep_pace(&self, is_spared: bool) {
        let (processor, pace) = (&self.process.processor, &self.pace);
        if !pace.has_asked.take() {
            pace.work.update(|owed| owed.saturating_add(processor.work_of_call()));
            pace.is_behind.set(true);
            if is_spared {
                return;
            }
        }
        let holdup = pace.stall.take().or_else(|| processor.draw_holdup());
        let has_waited = match holdup {
            Some(holdup) => self.unless_run_on(processor.wait_out(holdup)).await,
            None => true,
        };
        if !has_waited {
            return pace.stall.set(holdup.filter(|it| matches!(it, Holdup::Stall(_))));
        }
        let mut work = pace.work.get();
        while !work.is_zero() {
            let stint = processor.begin_work();
            let has_waited = self.unless_run_on(processor.work(stint, work)).await;
            self.process.processor_time.add(self.id, processor.end_work(stint, &mut work));
            pace.work.set(work);
            if !has_waited {
                return;
            }
        }
        pace.is_behind.set(false);
    }
}
