//! The run loop in slices, for a host that has a loop of its own.

use std::time::{Duration, Instant as WallInstant};

use twinclock_time::Instant;

use super::{Goal, Next};
use crate::error::{ErrorKind, MakeKind};
use crate::state::Core;

/// How much one tick may do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Budget {
    /// What is due as it starts.
    Due,
    /// One event of that.
    OneEvent,
    /// Work or wait for at least the first wall time, and start nothing after the second.
    Between(Duration, Duration),
}

/// What a tick did, and when the next one is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    events: u64,
    next_deadline: Option<Instant>,
    wait: Option<Duration>,
    is_finished: bool,
}

impl Tick {
    /// How many events ran.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// Whether due work remains. On the virtual clock, every pending event counts as due.
    pub fn is_due(&self) -> bool {
        self.wait == Some(Duration::ZERO)
    }

    /// The simulated time of the next event.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.next_deadline
    }

    /// The wall time until the next event is due: the timeout for the host's own wait. It is `None`
    /// if no event is pending or the run is paused.
    pub fn wait(&self) -> Option<Duration> {
        self.wait
    }

    /// Whether no foreground work remains, which is when `Runtime::run` would return.
    pub fn is_finished(&self) -> bool {
        self.is_finished
    }
}

impl Core {
    pub(crate) fn tick(&self, budget: Budget) -> Result<Tick, ErrorKind> {
        let (began, events_before) = (WallInstant::now(), self.meter.events());
        let (min, max) = match budget {
            Budget::Between(min, max) => (min, max),
            Budget::Due | Budget::OneEvent => (Duration::ZERO, Duration::MAX),
        };
        if min > max {
            let problem = format!("the minimum cannot be more than the maximum, {max:?}");
            return Err(ErrorKind::setting("tick_for", format!("{min:?}"), problem));
        }
        let (give_up, stop) = (began.checked_add(min), began.checked_add(max));
        let _pacing = self.start_pacing(true)?;
        self.inputs.reset();
        self.collect_mail();
        self.inputs.reset();
        if self.ticked_to_the_end.take() {
            self.stamp_host_work(self.reading().unwrap_or_default());
        }
        // Fixed now, or a model that cannot keep up would never give the thread back.
        let end = match budget {
            Budget::Between(..) => Instant::MAX,
            _ => {
                self.reading().or_else(|| self.next_deadline()).unwrap_or_default().max(self.now())
            }
        };
        let horizon = end.min(self.config.time_limit);
        loop {
            if self.inbox.is_filled() {
                self.collect_mail();
            }
            self.finish_ending_groups();
            self.take_failure()?;
            let has_had_one = budget == Budget::OneEvent && self.meter.events() > events_before;
            let is_flooded = end != Instant::MAX && self.inputs.is_flood();
            if has_had_one || is_flooded || stop.is_some_and(|stop| WallInstant::now() >= stop) {
                break;
            }
            match self.next_in_tick(horizon, give_up)? {
                Next::Event => self.run_event(Goal::Tick)?,
                Next::Again => {}
                Next::Nothing => break,
                Next::Horizon => {
                    self.follow_wall_clock(end)?;
                    self.ticked_to_the_end.set(!self.events.borrow().has_due());
                    break;
                }
            }
        }
        Ok(self.report(self.meter.events() - events_before))
    }

    fn next_in_tick(
        &self,
        horizon: Instant,
        give_up: Option<WallInstant>,
    ) -> Result<Next, ErrorKind> {
        if !self.paused.get() {
            if let Some(driver) = &self.driver {
                let is_idle = self.events.borrow_mut().lower_bound().is_none();
                let horizon = if is_idle { self.idle_horizon(horizon) } else { horizon };
                return self.ask(&**driver, horizon, give_up);
            }
            if self.jobs.are_outstanding() && !self.events.borrow().has_due() {
                let delivered = self.deliver_oldest_job(give_up)?;
                return Ok(if delivered { Next::Again } else { Next::Nothing });
            }
            if self.advance(horizon) {
                return Ok(Next::Event);
            }
            if self.events.borrow_mut().lower_bound().is_some() {
                return Ok(Next::Horizon);
            }
            self.meter.saw_new_instant();
        }
        let has_time = give_up.is_none_or(|give_up| WallInstant::now() < give_up);
        Ok(if has_time && self.inbox.wait(give_up) { Next::Again } else { Next::Nothing })
    }

    /// Ends a tick that has run all that was due. The clock goes on to the wall clock's time, so
    /// that what the host does before the next tick does not lie in the past.
    fn follow_wall_clock(&self, end: Instant) -> Result<(), ErrorKind> {
        let reached = self.reading().or_else(|| self.next_deadline()).unwrap_or_default().min(end);
        if self.reading().is_some() || reached > self.config.time_limit {
            let next = self.events.borrow_mut().next_deadline().unwrap_or(Instant::MAX);
            let reached = reached.min(next);
            self.stop_at(reached.min(self.config.time_limit), reached)?;
        }
        Ok(())
    }

    fn report(&self, events: u64) -> Tick {
        let next_deadline = self.next_deadline();
        let wait = match &self.driver {
            // A stop, or a panic in the last event, must not wait for a timer to be reported.
            _ if !self.failures.borrow().is_empty() => Some(Duration::ZERO),
            _ if self.paused.get() => None,
            Some(driver) => next_deadline.and_then(|next| driver.time_to(next)),
            None => next_deadline.map(|_| Duration::ZERO),
        };
        Tick { events, next_deadline, wait, is_finished: self.foreground.get() == 0 }
    }

    /// The time of the next event, counting those that are still in the inbox or in a job.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        if self.inbox.is_filled() {
            self.collect_mail();
        }
        let job = (self.driver.is_none() && self.jobs.are_outstanding()).then(|| self.now());
        job.or_else(|| self.events.borrow_mut().next_deadline())
    }
}
