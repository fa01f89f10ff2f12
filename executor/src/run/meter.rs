//! Counts events, and notices a run that is getting nowhere.
//!
//! An event costs one increment and one comparison. All the rest happens in a check, which comes
//! every few thousand events, and before every event when a limit is near or the run is shuffled or
//! observed.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use super::Goal;
use crate::error::{ErrorKind, TaskInfo};
use crate::state::Core;
use crate::tenant::Tenancy;

const CHECK_EVERY: u64 = 4096;

/// A livelock's busiest tasks are those of this many polls before the limit.
const TALLIED: u64 = 10_000;

/// Each number is a count of events since the runtime was made.
#[derive(Default)]
pub(crate) struct Meter {
    events: Cell<u64>,
    /// How many of those were arrivals of input.
    pub inputs: Cell<u64>,
    next_check: Cell<u64>,
    instant_began: Cell<u64>,
    last_foreground: Cell<u64>,
    shuffled: Cell<Option<u64>>,
    interrupted: Cell<bool>,
    instant: RefCell<InstantRecord>,
    pub watch: RefCell<Option<Watch>>,
}

type Watch = Box<dyn Fn(twinclock_time::Instant, u64)>;

/// What the checks have seen of one instant.
#[derive(Default)]
struct InstantRecord {
    began: u64,
    most_tasks: usize,
    /// Polls of each task, with the order in which it was first seen.
    tally: HashMap<TaskInfo, (u64, usize)>,
}

impl Meter {
    #[inline]
    pub fn events(&self) -> u64 {
        self.events.get()
    }

    #[inline]
    pub fn saw_event(&self) {
        self.events.set(self.events() + 1);
    }

    /// Starts the livelock count again. Running out of work counts as a new instant, since input
    /// that is stamped now may bring any amount more.
    #[inline]
    pub fn saw_new_instant(&self) {
        self.instant_began.set(self.events());
    }

    #[inline]
    pub fn saw_foreground(&self) {
        self.last_foreground.set(self.events());
    }

    pub fn last_foreground(&self) -> u64 {
        self.last_foreground.get()
    }

    #[inline]
    pub fn is_check_due(&self) -> bool {
        self.events() >= self.next_check.get()
    }

    /// Makes the loop ask, before the next event, whether the run is over.
    #[inline]
    pub fn interrupt(&self) {
        self.interrupted.set(true);
    }

    #[inline]
    pub fn is_interrupted(&self) -> bool {
        self.interrupted.get()
    }

    pub fn set_interrupt(&self, interrupted: bool) {
        self.interrupted.set(interrupted);
    }
}

impl Core {
    /// Decides whether the event that is due may run, and when to check again.
    #[cold]
    pub(super) fn check_progress(&self, goal: Goal) -> Result<(), ErrorKind> {
        let (meter, events) = (&self.meter, self.meter.events());
        if events >= self.config.event_limit {
            return Err(ErrorKind::EventLimit { limit: self.config.event_limit });
        }
        meter.watch.borrow().iter().for_each(|watch| watch(self.now(), events));
        let polls = events - meter.instant_began.get();
        let limit = self.check_livelock(polls)?;
        if self.driver.is_none() {
            // A task that yields until a job is done would otherwise keep the instant from ending.
            // Not among tenants, where the count of polls depends on the neighbours.
            let is_overdue = polls >= CHECK_EVERY && self.tenants.get() == Tenancy::None;
            if is_overdue && self.jobs.are_outstanding() {
                self.deliver_oldest_job((goal == Goal::Tick).then(std::time::Instant::now))?;
            }
            // Only between instants, so that a background task that spins counts as a livelock.
            if polls == 0 && goal.can_deadlock() {
                self.check_starvation(limit)?;
            }
        }
        let tally_begins = meter.instant_began.get().saturating_add(limit.saturating_sub(TALLIED));
        let mut next = (events + CHECK_EVERY).min(self.config.event_limit).min(tally_begins);
        if self.driver.is_none() && goal.can_deadlock() {
            next = next.min(meter.last_foreground.get().saturating_add(limit));
        }
        if self.config.shuffle || self.is_observed() {
            next = events + 1;
            self.shuffle();
            self.observe_event();
        }
        meter.next_check.set(next);
        Ok(())
    }

    /// If the run is shuffled, draws which of the due events is next, once for each event.
    pub(crate) fn shuffle(&self) {
        let turn = Some(self.meter.events());
        if self.config.shuffle
            && self.events.borrow().has_due()
            && self.meter.shuffled.replace(turn) != turn
        {
            self.events.borrow_mut().promote(|count| self.streams.borrow_mut().shuffle(count));
        }
    }

    /// Returns the livelock limit, unless the `polls` of this instant have reached it.
    fn check_livelock(&self, polls: u64) -> Result<u64, ErrorKind> {
        let mut instant = self.meter.instant.borrow_mut();
        if instant.began != self.meter.instant_began.get() {
            *instant =
                InstantRecord { began: self.meter.instant_began.get(), ..Default::default() };
        }
        // The peak, so that the limit does not fall below work that is done as tasks finish.
        instant.most_tasks = instant.most_tasks.max(self.tasks.borrow().len());
        let limit = self.config.livelock_limit_for(instant.most_tasks);
        if polls >= limit {
            let mut tally: Vec<_> = instant.tally.drain().collect();
            tally.sort_by_key(|&(_, (polls, seen))| (u64::MAX - polls, seen));
            let busiest = tally.into_iter().take(5).map(|(task, _)| task).collect();
            self.meter.saw_new_instant();
            return Err(ErrorKind::Livelock { polls, busiest });
        }
        if polls >= limit.saturating_sub(TALLIED) {
            let event = self.events.borrow().peek();
            if let Some((task, _)) = event.and_then(|event| self.subject(event)) {
                let seen = instant.tally.len();
                instant.tally.entry(task).or_insert((0, seen)).0 += 1;
            }
        }
        Ok(limit)
    }

    /// Fails if only the background has run for `limit` events, and nothing will change that.
    fn check_starvation(&self, limit: u64) -> Result<(), ErrorKind> {
        let quiet = self.meter.events() - self.meter.last_foreground.get();
        if quiet < limit {
            return Ok(());
        }
        self.meter.saw_foreground();
        let hope = self.guards.get() > 0 || self.has_foreground_timer();
        if hope { Ok(()) } else { Err(self.deadlock(quiet)) }
    }

    pub(super) fn has_foreground_timer(&self) -> bool {
        let is_foreground = |event| self.subject(event).is_some_and(|(_, foreground)| foreground);
        self.events.borrow().pending().any(is_foreground)
    }
}

/// The branch that a `select!` of `count` branches tries first.
#[inline]
pub fn first_branch(count: usize) -> usize {
    crate::context::try_with(|core| match core {
        Some(core) if core.config.shuffle => core.streams.borrow_mut().shuffle(count),
        _ => 0,
    })
}
