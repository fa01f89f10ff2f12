//! The run loop.

mod meter;
mod stepper;
mod tick;

use std::time::Instant as WallInstant;

use twinclock_time::{Instant, publish_now};

use crate::driver::{Driver, InboxProbe, WaitRequest, Wake};
use crate::error::ErrorKind;
use crate::state::Core;
use crate::task::Id;
pub(crate) use meter::Meter;
pub use meter::first_branch;
pub use stepper::{Prepared, Stepper};
pub use tick::{Budget, Tick};

/// What ends a run well.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Goal {
    /// The task with this index and id ends.
    Task(u32, Id),
    /// No foreground work remains.
    Quiet,
    /// The clock reaches this instant, and nothing more is due.
    Time(Instant),
    /// This many events have run in all, or no more will come.
    Events(u64),
    /// A tick's own loop decides.
    Tick,
}

impl Goal {
    /// Whether it is a time, which the clock goes to even with no event there.
    fn has_end(self) -> bool {
        matches!(self, Self::Time(end) if end != Instant::MAX)
    }

    /// Whether tasks that wait for good keep the goal out of reach.
    fn can_deadlock(self) -> bool {
        matches!(self, Self::Task(..) | Self::Quiet)
    }
}

/// Where the clock got to.
enum Next {
    /// An event is due.
    Event,
    /// Something changed that calls for another look.
    Again,
    /// The next event lies beyond the horizon, or beyond the time that a tick has.
    Horizon,
    /// No event is pending, and none can come.
    Nothing,
}

impl Core {
    pub(crate) fn run(&self, goal: Goal) -> Result<(), ErrorKind> {
        let end = if let Goal::Time(end) = goal { end } else { Instant::MAX };
        let horizon = end.min(self.config.time_limit);
        let _pacing = self.start_pacing(false)?;
        self.ticked_to_the_end.set(false);
        if goal.can_deadlock() {
            self.meter.saw_new_instant();
        }
        self.meter.interrupt();
        loop {
            if self.inbox.is_filled() {
                self.collect_mail();
            }
            if self.meter.is_interrupted() {
                if self.is_over(goal)? {
                    self.catch_up();
                    return Ok(());
                }
                if self.paused.get() {
                    self.inbox.wait(None);
                    continue;
                }
            }
            let next = match &self.driver {
                None => self.jump(horizon, goal)?,
                Some(driver) => self.pace(&**driver, horizon, goal)?,
            };
            match next {
                Next::Event => {
                    self.run_event(goal)?;
                    if self.driver.is_none() {
                        self.sprint(horizon);
                    }
                }
                Next::Again => {}
                Next::Horizon => return self.stop_at(horizon, end),
                Next::Nothing if goal.can_deadlock() => return Err(self.deadlock(0)),
                Next::Nothing => return Ok(()),
            }
        }
    }

    /// Runs events on the virtual clock for as long as nothing else needs a look.
    #[inline(never)]
    fn sprint(&self, horizon: Instant) {
        let meter = &self.meter;
        while !(meter.is_interrupted() || meter.is_check_due() || self.inbox.is_filled()) {
            let mut events = self.events.borrow_mut();
            if events.is_large() || self.jobs.are_outstanding() {
                return;
            }
            let moved = |now| {
                publish_now(now);
                meter.saw_new_instant();
            };
            let Some(event) = events.pop_until(horizon, moved) else { return };
            drop(events);
            meter.saw_event();
            self.dispatch(event);
        }
    }

    /// Tells the driver of a run's start and, when the result is dropped, of its end.
    fn start_pacing(&self, is_tick: bool) -> Result<impl Drop, ErrorKind> {
        struct Finish<'a>(Option<&'a dyn Driver>);

        impl Drop for Finish<'_> {
            fn drop(&mut self) {
                self.0.inspect(|driver| driver.finish());
            }
        }

        let finish = Finish(self.driver.as_deref());
        finish.0.map(|driver| driver.start(self.now(), is_tick)).transpose()?;
        Ok(finish)
    }

    /// Whatever may end a run interrupts it, so that other events need not ask this.
    #[cold]
    fn is_over(&self, goal: Goal) -> Result<bool, ErrorKind> {
        self.finish_ending_groups();
        self.take_failure()?;
        self.meter.set_interrupt(matches!(goal, Goal::Events(_)) || self.paused.get());
        Ok(match goal {
            Goal::Task(index, id) => self.tasks.borrow_mut().find(index, id).is_none(),
            Goal::Quiet => self.foreground.get() == 0,
            Goal::Time(end) => self.now() > end,
            Goal::Events(count) => self.meter.events() >= count,
            Goal::Tick => false,
        })
    }

    /// Moves the virtual clock.
    #[inline(always)]
    fn jump(&self, horizon: Instant, goal: Goal) -> Result<Next, ErrorKind> {
        if self.events.borrow().has_due() {
            return Ok(Next::Event);
        }
        if self.jobs.are_outstanding() {
            self.deliver_oldest_job(None)?;
            return Ok(Next::Again);
        }
        if self.advance(horizon) {
            return Ok(Next::Event);
        }
        let later = self.events.borrow_mut().lower_bound().is_some();
        Ok(if later || goal.has_end() {
            Next::Horizon
        } else if self.expects_input(goal) {
            self.meter.saw_new_instant();
            self.inbox.wait(None);
            Next::Again
        } else {
            self.nothing_unless_mail()
        })
    }

    /// Moves the real clock, when the driver lets it.
    #[inline(never)]
    fn pace(&self, driver: &dyn Driver, horizon: Instant, goal: Goal) -> Result<Next, ErrorKind> {
        if self.events.borrow_mut().lower_bound().is_some() || goal.has_end() {
            self.ask(driver, horizon, None)
        } else if self.expects_input(goal) {
            self.ask(driver, self.idle_horizon(horizon), None)
        } else {
            Ok(self.nothing_unless_mail())
        }
    }

    /// How far to wait with no event pending. At infinite speed any instant would come at once.
    fn idle_horizon(&self, horizon: Instant) -> Instant {
        if self.reading().is_some() { horizon } else { Instant::MAX }
    }

    /// The simulated time that the wall clock shows, unless nothing paces the run.
    pub(crate) fn reading(&self) -> Option<Instant> {
        self.driver.as_ref()?.reading()
    }

    /// Asks the driver for the next event, or for the horizon if that comes first.
    fn ask(
        &self,
        driver: &dyn Driver,
        horizon: Instant,
        give_up: Option<WallInstant>,
    ) -> Result<Next, ErrorKind> {
        if !self.events.borrow().has_due() {
            self.meter.saw_new_instant();
        }
        let next = self.events.borrow_mut().lower_bound().filter(|&next| next <= horizon);
        let (until, emulated) = (next.unwrap_or(horizon), self.next_is_emulated());
        let ask = WaitRequest { until, pinned: emulated || next.is_none(), give_up };
        Ok(match driver.wait(ask, InboxProbe(&self.inbox))? {
            Wake::Due if next.is_none() => Next::Horizon,
            Wake::GaveUp => Next::Horizon,
            // Whether a new instant's first event is emulated shows only now. If so, ask again.
            Wake::Due if self.advance(until) && (emulated || !self.next_is_emulated()) => {
                driver.admit(until, emulated)?;
                Next::Event
            }
            Wake::Due | Wake::Input => Next::Again,
        })
    }

    /// Moves the clock to the next event, unless that is after `limit`.
    #[inline(always)]
    fn advance(&self, limit: Instant) -> bool {
        let mut events = self.events.borrow_mut();
        let before = events.now();
        let due = events.advance(limit);
        if events.now() != before {
            publish_now(events.now());
            self.meter.saw_new_instant();
        }
        due
    }

    #[inline(always)]
    fn run_event(&self, goal: Goal) -> Result<(), ErrorKind> {
        if self.meter.is_check_due() {
            self.check_progress(goal)?;
        }
        if self.events.borrow().is_large() {
            self.prefetch_upcoming();
        }
        let event = self.events.borrow_mut().pop();
        if let Some(event) = event {
            self.meter.saw_event();
            self.dispatch(event);
        }
        Ok(())
    }

    fn expects_input(&self, goal: Goal) -> bool {
        self.guards.get() > 0 || self.waits_for_job(goal == Goal::Quiet)
    }

    fn nothing_unless_mail(&self) -> Next {
        if self.inbox.is_filled() { Next::Again } else { Next::Nothing }
    }

    fn stop_at(&self, horizon: Instant, end: Instant) -> Result<(), ErrorKind> {
        if horizon > self.now() {
            self.events.borrow_mut().skip_to(horizon);
            publish_now(self.now());
            self.meter.saw_new_instant();
        }
        if horizon == end {
            Ok(())
        } else {
            Err(ErrorKind::TimeLimit { limit: horizon - Instant::ZERO })
        }
    }

    /// Reports the oldest failure, if there is one.
    #[cold]
    pub(crate) fn take_failure(&self) -> Result<(), ErrorKind> {
        self.failures.borrow_mut().pop_front().map_or(Ok(()), Err)
    }

    #[cold]
    fn deadlock(&self, background_events: u64) -> ErrorKind {
        ErrorKind::Deadlock {
            tasks: self.tasks.borrow().foreground(&self.groups),
            background_events,
        }
    }
}
