//! Counts of events, from which `runtime/run/checks.rs` sees that a run is getting nowhere.
//!
//! Every moment here is given as the number of events since the runtime was made. So an event costs
//! one increment, and one comparison with the moment of the next check.

use std::cell::{Cell, RefCell};
use std::cmp::Reverse;
use std::collections::HashMap;

use crate::base::error::TaskInfo;

/// A livelock's report names this many tasks.
const BUSIEST: usize = 5;

#[derive(Default)]
pub(crate) struct Meter {
    events: Cell<u64>,
    /// How many of those were arrivals of input.
    inputs: Cell<u64>,
    next_check: Cell<u64>,
    instant_began: Cell<u64>,
    last_foreground: Cell<u64>,
    last_shuffle: Cell<Option<u64>>,
    instant: RefCell<InstantRecord>,
}

/// What the checks have seen of one instant.
#[derive(Default)]
struct InstantRecord {
    began: u64,
    most_tasks: usize,
    tally: HashMap<TaskInfo, Tally>,
}

struct Tally {
    polls: u64,
    /// How many other tasks were seen before this one.
    rank: usize,
}

impl Meter {
    #[inline(always)]
    pub fn events(&self) -> u64 {
        self.events.get()
    }

    /// The events that have begun, leaving out the arrivals of input.
    pub fn events_but_input(&self) -> u64 {
        self.events() - self.inputs.get()
    }

    #[inline(always)]
    pub fn saw_event(&self) {
        self.events.set(self.events() + 1);
    }

    /// The event that has just begun is an arrival of input.
    pub fn saw_input(&self) {
        self.inputs.update(|count| count + 1);
    }

    /// Starts the livelock count again. Running out of work counts as a new instant, since input
    /// that is stamped now may bring any amount more.
    #[inline(always)]
    pub fn saw_new_instant(&self) {
        self.instant_began.set(self.events());
    }

    pub fn instant_began(&self) -> u64 {
        self.instant_began.get()
    }

    #[inline(always)]
    pub fn saw_foreground(&self) {
        self.last_foreground.set(self.events());
    }

    pub fn last_foreground(&self) -> u64 {
        self.last_foreground.get()
    }

    #[inline(always)]
    pub fn is_check_due(&self) -> bool {
        self.events() >= self.next_check.get()
    }

    pub fn set_next_check(&self, events: u64) {
        self.next_check.set(events);
    }

    /// Says `true` once for each event, so that a shuffled run draws once for it.
    pub fn claim_shuffle(&self) -> bool {
        self.last_shuffle.replace(Some(self.events())) != Some(self.events())
    }

    /// Notes how many tasks are alive, and gives the most that this instant has had.
    pub fn saw_tasks(&self, count: usize) -> usize {
        let mut instant = self.instant.borrow_mut();
        if instant.began != self.instant_began() {
            *instant = InstantRecord { began: self.instant_began(), ..Default::default() };
        }
        instant.most_tasks = instant.most_tasks.max(count);
        instant.most_tasks
    }

    /// Counts a poll of `task` at this instant.
    pub fn tally(&self, task: TaskInfo) {
        let tally = &mut self.instant.borrow_mut().tally;
        let rank = tally.len();
        tally.entry(task).or_insert(Tally { polls: 0, rank }).polls += 1;
    }

    /// Empties the tally, and gives its busiest tasks.
    pub fn take_busiest(&self) -> Vec<TaskInfo> {
        let mut all: Vec<_> = self.instant.borrow_mut().tally.drain().collect();
        all.sort_by_key(|(_, tally)| (Reverse(tally.polls), tally.rank));
        all.into_iter().take(BUSIEST).map(|(task, _)| task).collect()
    }
}
