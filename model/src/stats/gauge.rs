//! The statistics that a resource, store or container keeps of itself.

use std::sync::Arc;

use twinclock_executor::seam::runtime::is_shutting_down;
use twinclock_executor::seam::waits::Confined;
use twinclock_executor::time::Instant;

use super::registry::{self, Collector, Owner};
use super::summary::Snapshot;
use super::{LevelSummary, TallySummary};

/// How a [`Resource`](crate::Resource), [`Store`](crate::Store) or
/// [`Container`](crate::Container) has been used.
#[derive(Clone, Debug, PartialEq)]
pub struct Usage {
    capacity: f64,
    level: LevelSummary,
    /// The queue of requests or gets.
    pub(crate) takers: Line,
    /// The queue of puts.
    pub(crate) givers: Line,
    has_puts: bool,
}

/// The statistics of one queue.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Line {
    length: LevelSummary,
    pub time: TallySummary,
    gave_up: u64,
}

impl Line {
    /// Counts a wait that was dropped, unless that is only because the run is over.
    pub fn give_up(&mut self) {
        if !is_shutting_down() {
            self.gave_up += 1;
        }
    }
}

impl Usage {
    /// The mean level as a share of the capacity. It is zero where there is no limit.
    pub fn utilisation(&self) -> f64 {
        self.level.mean() / self.capacity
    }

    /// The units in use, or the items or amount held.
    pub fn level(&self) -> &LevelSummary {
        &self.level
    }

    /// How many requests or gets were waiting.
    pub fn queue_length(&self) -> &LevelSummary {
        &self.takers.length
    }

    /// The seconds that each request or get waited, of those that were served.
    pub fn waiting_time(&self) -> &TallySummary {
        &self.takers.time
    }

    /// How many requests, gets and puts were dropped while they waited.
    pub fn gave_up(&self) -> u64 {
        self.takers.gave_up + self.givers.gave_up
    }

    /// How many puts were waiting for room. A resource has none.
    pub fn put_queue_length(&self) -> &LevelSummary {
        &self.givers.length
    }

    /// The seconds that each put waited, of those that were served.
    pub fn put_waiting_time(&self) -> &TallySummary {
        &self.givers.time
    }

    fn levels(&mut self) -> [&mut LevelSummary; 3] {
        [&mut self.level, &mut self.takers.length, &mut self.givers.length]
    }

    /// Its tallies and levels, by their full names.
    pub(super) fn parts(&self, name: &str) -> Vec<(String, Snapshot)> {
        let is_bounded = self.capacity.is_finite();
        let mut parts = Vec::new();
        let mut add = |what: &str, snapshot| parts.push((format!("{name} {what}"), snapshot));
        if is_bounded {
            add("utilisation", Snapshot::Level(self.level.share_of(self.capacity)));
        }
        if self.has_puts {
            add("level", Snapshot::Level(self.level.clone()));
        }
        add("queue length", Snapshot::Level(self.takers.length.clone()));
        add("waiting time", Snapshot::Tally(self.takers.time.clone()));
        if self.has_puts && is_bounded {
            add("put queue length", Snapshot::Level(self.givers.length.clone()));
            add("put waiting time", Snapshot::Tally(self.givers.time.clone()));
        }
        parts
    }
}

/// Collects a [`Usage`].
pub(crate) struct Gauge {
    owner: Owner,
    pub usage: Usage,
}

impl Gauge {
    /// The gauge of a resource.
    pub fn without_puts(capacity: f64) -> Self {
        Self::new(capacity, 0.0, false)
    }

    /// The gauge of a store or a container.
    pub fn with_puts(capacity: f64, level: f64) -> Self {
        Self::new(capacity, level, true)
    }

    fn new(capacity: f64, level: f64, has_puts: bool) -> Self {
        let mut line =
            Line { length: LevelSummary::new(0.0), time: TallySummary::default(), gave_up: 0 };
        line.time.is_time = true;
        let level = LevelSummary::new(level);
        let usage = Usage { capacity, level, takers: line.clone(), givers: line, has_puts };
        Self { owner: Owner::default(), usage }
    }

    pub fn now(&self) -> Instant {
        self.owner.now()
    }

    /// Records the level, and how many wait to take and to give.
    #[inline]
    pub fn set(&mut self, level: f64, takers: usize, givers: usize) {
        let now = self.now();
        self.usage.level.set(now, level);
        self.usage.takers.length.set(now, f64::from(takers as u32));
        if self.usage.has_puts {
            self.usage.givers.length.set(now, f64::from(givers as u32));
        }
    }
}

/// State with a gauge in it.
pub(crate) trait Measured {
    fn gauge(&mut self) -> &mut Gauge;
}

impl<S: Measured + 'static> Collector for S {
    fn owner(&mut self) -> &mut Owner {
        &mut self.gauge().owner
    }

    fn reset(&mut self, now: Instant) {
        let usage = &mut self.gauge().usage;
        usage.levels().into_iter().for_each(|level| level.reset(now));
        for line in [&mut usage.takers, &mut usage.givers] {
            line.time.reset();
            line.gave_up = 0;
        }
    }

    fn keep_history(&mut self) {
        self.gauge().usage.levels().into_iter().for_each(LevelSummary::keep_history);
    }

    fn snapshot(&mut self, now: Instant) -> Snapshot {
        let usage = &mut self.gauge().usage;
        usage.levels().into_iter().for_each(|level| level.advance(now));
        Snapshot::Usage(Box::new(usage.clone()))
    }
}

#[track_caller]
pub(crate) fn usage<S: Measured + 'static>(state: &Arc<Confined<S>>) -> Usage {
    registry::register(state);
    let mut state = state.get();
    let (now, usage) = (state.gauge().now(), &mut state.gauge().usage);
    usage.levels().into_iter().for_each(|level| level.advance(now));
    usage.clone()
}
