//! What a parallel run leaves behind.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind, TaskInfo};
use twinclock_io::Stats;

use crate::conservative::plan::Plan;
use crate::conservative::ranks::codec::{Value, unbox};
use crate::conservative::round::End;
use crate::engine::Settings;
use crate::entities::model::{Answer, Entity, Handle};

/// The results of a run that ended well.
pub struct Outcome {
    plan: Arc<Plan>,
    time: Instant,
    events: u64,
    rounds: u64,
    answers: BTreeMap<usize, Value>,
    stats: BTreeMap<usize, Stats>,
    workers: Vec<usize>,
}

impl Outcome {
    pub(crate) fn new(plan: Arc<Plan>, remains: Remains) -> Self {
        let Remains { time, events, rounds, answers, stats, .. } = remains;
        let mut workers = vec![0; plan.entities.len()];
        for timeline in &plan.timelines {
            timeline.entities.iter().for_each(|&entity| workers[entity] = timeline.worker);
        }
        Self { plan, time, events, rounds, answers, stats, workers }
    }

    /// What an entity's code returned, or `None` if it had not when the run ended. Under MPI, every
    /// rank has every answer.
    ///
    /// # Panics
    ///
    /// If `answer` is of another model.
    #[track_caller]
    pub fn take<T: 'static>(&mut self, answer: Answer<T>) -> Option<T> {
        self.answers.remove(&self.index(answer.entity)).map(unbox)
    }

    /// The simulated time at which the run ended.
    pub fn time(&self) -> Instant {
        self.time
    }

    /// How many events ran, on all ranks. The arrival of a message is one.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// How many times the workers met. This depends on the placement and on the machine.
    pub fn rounds(&self) -> u64 {
        self.rounds
    }

    /// The shortest delay between timelines, or `Duration::MAX` if no channel joins two.
    pub fn lookahead(&self) -> Duration {
        self.plan.lookahead
    }

    /// The worker that an entity ran on.
    ///
    /// # Panics
    ///
    /// If `entity` is of another model.
    #[track_caller]
    pub fn worker(&self, entity: Entity) -> usize {
        self.workers[self.index(entity.0)]
    }

    /// How well an entity's timeline kept time, if it was pinned to the wall clock in this process.
    ///
    /// # Panics
    ///
    /// If `entity` is of another model.
    #[track_caller]
    pub fn stats(&self, entity: Entity) -> Option<&Stats> {
        self.stats.get(&self.index(entity.0))
    }

    #[track_caller]
    fn index(&self, handle: Handle) -> usize {
        assert!(handle.model == self.plan.model, "this outcome is that of another model");
        handle.index as usize
    }
}

impl fmt::Debug for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Outcome");
        shown.field("time", &self.time).field("events", &self.events).finish_non_exhaustive()
    }
}

/// What one or more workers have left.
pub(crate) struct Remains {
    end: End,
    pub time: Instant,
    rounds: u64,
    pub events: u64,
    pub answers: BTreeMap<usize, Value>,
    pub stats: BTreeMap<usize, Stats>,
    pub failures: Vec<Error>,
    /// These fail a run that has nothing else wrong with it, or that is stuck.
    pub untaken_panics: Vec<Error>,
    pub foreground: Vec<TaskInfo>,
}

impl Remains {
    pub fn new(end: End, time: Instant, rounds: u64, failures: Vec<Error>) -> Self {
        let (events, answers, stats, untaken_panics, foreground) = Default::default();
        Self { end, time, rounds, events, answers, stats, failures, untaken_panics, foreground }
    }

    pub fn join(mut self, mut other: Self) -> Self {
        self.events += other.events;
        self.answers.append(&mut other.answers);
        self.stats.append(&mut other.stats);
        self.failures.append(&mut other.failures);
        self.untaken_panics.append(&mut other.untaken_panics);
        self.foreground.append(&mut other.foreground);
        self
    }

    /// Why the run failed, as far as these workers know.
    pub fn take_cause(&mut self, settings: &Settings) -> Option<Cause> {
        let earliest = |errors: &mut Vec<Error>, gravity| {
            let causes = errors.drain(..).map(|error| Cause::new(gravity, error));
            causes.min_by(|one, other| one.order.cmp(&other.order))
        };
        let (seed, limit) = (settings.config.seed, settings.config.time_limit - Instant::ZERO);
        let ending = |kind| Cause::new(2, Error::at(kind, self.time, seed));
        earliest(&mut self.failures, 0).or_else(|| match self.end {
            End::Failed => None,
            End::TimeLimit => Some(ending(ErrorKind::time_limit(limit))),
            End::Finished => earliest(&mut self.untaken_panics, 1),
            End::Deadlock { background_events } => {
                earliest(&mut self.untaken_panics, 1).or_else(|| {
                    let mut tasks = std::mem::take(&mut self.foreground);
                    tasks.sort_by(|one, other| one.host().cmp(&other.host()));
                    (!tasks.is_empty())
                        .then(|| ending(ErrorKind::deadlock(tasks, background_events)))
                })
            }
        })
    }
}

/// An error, and its claim to be the one that is reported.
pub(crate) struct Cause {
    /// The least wins: by its gravity, its time, and the name of its entity.
    pub order: (u8, Instant, String),
    pub error: Error,
}

impl Cause {
    pub fn new(gravity: u8, error: Error) -> Self {
        let entity = match error.kind() {
            ErrorKind::Panic { task, .. } => task.host(),
            _ => None,
        };
        Self { order: (gravity, error.time(), entity.unwrap_or_default().into()), error }
    }
}
