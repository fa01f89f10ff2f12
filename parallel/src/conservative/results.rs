//! What workers leave when a run ends, and which of their errors is the one reported.

use std::collections::BTreeMap;

use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind, TaskInfo};
use twinclock_io::Stats;

use super::round::End;
use crate::engine::Settings;
use crate::entities::value::Value;

/// The results of one or more workers. All workers have the same `end`, `time` and `rounds`.
pub(crate) struct PartialOutcome {
    end: End,
    pub time: Instant,
    pub rounds: u64,
    pub events: u64,
    /// By entity.
    pub answers: BTreeMap<usize, Value>,
    /// By entity.
    pub stats: BTreeMap<usize, Stats>,
    pub errors: Vec<Error>,
    /// These fail a run that has nothing else wrong with it, or that is stuck.
    pub untaken_panics: Vec<Error>,
    /// The foreground tasks that had not ended.
    pub foreground: Vec<TaskInfo>,
}

impl PartialOutcome {
    pub(super) fn new(end: End, time: Instant, rounds: u64, errors: Vec<Error>) -> Self {
        Self {
            end,
            time,
            rounds,
            events: 0,
            answers: BTreeMap::new(),
            stats: BTreeMap::new(),
            errors,
            untaken_panics: Vec::new(),
            foreground: Vec::new(),
        }
    }

    pub(super) fn join(mut self, mut other: Self) -> Self {
        self.events += other.events;
        self.answers.append(&mut other.answers);
        self.stats.append(&mut other.stats);
        self.errors.append(&mut other.errors);
        self.untaken_panics.append(&mut other.untaken_panics);
        self.foreground.append(&mut other.foreground);
        self
    }

    /// Why the run failed, as far as these workers know.
    pub(super) fn take_failure(&mut self, settings: &Settings) -> Option<Failure> {
        if let Some(failure) = take_earliest(&mut self.errors, Failure::STOPPED_THE_RUN) {
            return Some(failure);
        }
        let mut untaken_panic = || take_earliest(&mut self.untaken_panics, Failure::UNTAKEN_PANIC);
        let kind = match self.end {
            End::Failed => return None,
            End::Finished => return untaken_panic(),
            End::TimeLimit => ErrorKind::time_limit(settings.config.time_limit - Instant::ZERO),
            End::Deadlock { background_events } => {
                if let Some(failure) = untaken_panic() {
                    return Some(failure);
                }
                let mut tasks = std::mem::take(&mut self.foreground);
                if tasks.is_empty() {
                    // The stuck tasks are on another rank.
                    return None;
                }
                tasks.sort_by(|one, other| one.host().cmp(&other.host()));
                ErrorKind::deadlock(tasks, background_events)
            }
        };
        Some(Failure::new(Failure::UNFINISHED, Error::at(kind, self.time, settings.config.seed)))
    }
}

fn take_earliest(errors: &mut Vec<Error>, class: u8) -> Option<Failure> {
    let failures = errors.drain(..).map(|error| Failure::new(class, error));
    failures.min_by(|one, other| one.precedence.cmp(&other.precedence))
}

pub(super) struct Failure {
    pub precedence: Precedence,
    pub error: Error,
}

/// Of several failures, the least is reported. No part of this depends on placement.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Precedence {
    /// One of the constants of [`Failure`].
    pub class: u8,
    pub time: Instant,
    /// The name of the entity that panicked, if one did.
    pub entity: String,
}

impl Failure {
    const STOPPED_THE_RUN: u8 = 0;
    const UNTAKEN_PANIC: u8 = 1;
    /// A deadlock, or the time limit.
    const UNFINISHED: u8 = 2;
    /// An answer could not pass between ranks.
    pub const BAD_ANSWER: u8 = u8::MAX;

    pub fn new(class: u8, error: Error) -> Self {
        let entity = match error.kind() {
            ErrorKind::Panic { task, .. } => task.host(),
            _ => None,
        };
        let entity = entity.unwrap_or_default().into();
        Self { precedence: Precedence { class, time: error.time(), entity }, error }
    }
}
