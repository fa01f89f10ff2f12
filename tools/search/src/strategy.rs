//! The ways to choose the runs of a sweep. The loop that does the runs is in the runner.
//!
//! A strategy chooses runs in rounds. It is given the records of one round, in order, before it is asked for the
//! next round. So its choices do not depend on the number of cores.

mod exhaustive;
#[cfg(feature = "search")]
mod features;
#[cfg(feature = "search")]
mod goal;
#[cfg(feature = "search")]
mod goals;
#[cfg(feature = "search")]
mod guided;
mod seeds;

use std::fmt;

pub use exhaustive::Exhaustive;
pub use seeds::Seeds;

use crate::record::{Record, Request};

/// The most runs in a round of a strategy that learns from its records.
const LONGEST_ROUND: u64 = 256;

/// Chooses the cases of a sweep.
pub trait Strategy: Send {
    /// Returns up to `most` runs. An empty round ends the sweep.
    fn next_round(&mut self, most: u64) -> Round;

    /// Takes the record of the run with this index in the current round.
    fn learn(&mut self, _round: &Round, _index: u64, _record: Record) {}
}

/// What steers a guided sweep.
#[cfg(feature = "search")]
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guide {
    /// Sites alone. This gives the runs of earlier releases.
    Sites,
    /// Coverage, log lines, system calls and sites.
    Everything,
}

#[cfg(feature = "search")]
impl Guide {
    /// Returns the guide of a sweep that does not name one: the sites, if the executable has any and is not
    /// instrumented.
    pub fn usual() -> Self {
        let is_instrumented = twinclock_executor::seam::hooks::IS_INSTRUMENTED;
        if is_instrumented || crate::SITES.is_empty() { Self::Everything } else { Self::Sites }
    }

    /// Returns the guide's strategy, which takes its fresh runs from `seeds`.
    pub fn strategy(self, seeds: Seeds) -> Box<dyn Strategy> {
        match self {
            Self::Sites => Box::new(guided::Guided::new(seeds)),
            Self::Everything => Box::new(features::ByFeatures::new(seeds)),
        }
    }
}

/// Runs that do not depend on each other's records, and so can be done at the same time.
pub struct Round {
    runs: u64,
    request: Box<dyn Fn(u64) -> Request + Sync>,
}

impl Round {
    fn of(requests: Vec<Request>) -> Self {
        Self {
            runs: requests.len() as u64,
            request: Box::new(move |index| requests[index as usize].clone()),
        }
    }

    /// Returns the number of runs.
    pub fn runs(&self) -> u64 {
        self.runs
    }

    /// Returns the run with this index, from 0.
    pub fn request(&self, index: u64) -> Request {
        (self.request)(index)
    }
}

impl fmt::Debug for Round {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Round").field("runs", &self.runs).finish_non_exhaustive()
    }
}
