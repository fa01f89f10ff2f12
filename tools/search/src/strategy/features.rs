//! A sweep that builds new runs from the runs that have shown a rare feature.
//!
//! A *feature* is a count of an edge of the code, of a kind of log line or system call, or of a site. A run has
//! thousands, and most are in every run. Of those that come at one moment, only the rarest can become a *goal*. The
//! sweep keeps a few *starts* for each goal: a run that has reached it, and the moment from which to go on.
//!
//! [`Purpose`] lists the kinds of run that it does. There may be no feature on the way to a bug. So once new features
//! stop coming, more and more runs are those of a blind sweep, which do not even pay for recording their features.

use std::sync::Arc;

use twinclock_executor::rand::Sequence;

use super::goal::Candidate;
use super::goals::{Goals, Weighing, weight_of};
use super::{LONGEST_ROUND, Round, Seeds, Strategy};
use crate::case::{Case, Moment};
use crate::record::{Detail, Record, Request};

/// A round has the number of earlier runs divided by `ROUND_SHARE`, and at least `LEAST_ROUND` runs, not counting
/// blind ones. Small rounds learn sooner, and large ones fill more cores.
const LEAST_ROUND: u64 = 8;
const ROUND_SHARE: u64 = 16;

/// The most branches of one start that come in a row. Isolated runs share what comes before it.
const LONGEST_BATCH: usize = 8;

/// Goals get at most this many runs for each other run that records its features.
const BRANCH_ODDS: f64 = 5.0;

/// The share of a goal's runs that are probes.
const PROBE_SHARE: f64 = 0.25;

/// Under chaos, the share of the runs without a goal that aim a fault.
const AIMED_SHARE: f64 = 0.4;

/// Each `STALL` runs with no new feature add one blind run for each other run, up to `MOST_BLIND`.
const STALL: u64 = 512;
const MOST_BLIND: u64 = 15;

/// A run with this many branches is not built on.
const MOST_BRANCHES: usize = 200;

/// Why a run was chosen.
#[derive(Clone, Copy, Debug)]
enum Purpose {
    /// A fresh seed, with its features.
    Fresh,
    /// A fresh seed, without its features.
    Blind,
    /// To go on from this start of the goal with this index.
    Pursue(usize, Moment),
    /// To find out whether the goal with this index is certain at this moment before a start. A workload may have
    /// drawn its next input before the feature showed. If the run reaches the goal, the moment becomes a start.
    Probe(usize, Moment),
    /// To branch at any feature of a run with chaos. A branch often begins with a prompt fault, so this aims faults
    /// at each part of the code, however little time that takes.
    Aim,
}

/// Chooses runs by the features of earlier ones.
#[derive(Debug)]
pub struct ByFeatures {
    seeds: Seeds,
    random: Sequence,
    goals: Goals,
    /// How many fresh seeds have been run, blind or not.
    seeds_run: u64,
    /// How many runs there have been since the latest that had a new feature, blind or not.
    quiet_runs: u64,
    /// A moment of each fresh run of the latest round that had chaos.
    targets: Vec<(Arc<Case>, Moment)>,
    round: Vec<(Arc<Case>, Purpose)>,
}

impl ByFeatures {
    /// Creates a strategy that takes its fresh runs from `seeds`.
    pub fn new(seeds: Seeds) -> Self {
        Self {
            random: Sequence::new(seeds.seed, "\0guide"),
            seeds,
            goals: Goals::new(),
            seeds_run: 0,
            quiet_runs: 0,
            targets: Vec::new(),
            round: Vec::new(),
        }
    }

    fn add_seeds(&mut self, count: usize, purpose: Purpose) {
        self.round.extend((0..count).map(|_| (Arc::new(self.seeds.next_case()), purpose)));
    }

    fn add_branches(&mut self, count: usize, parent: &Case, moment: Moment, purpose: Purpose) {
        let mut branch = || parent.branched(moment, 1 + self.random.below(u32::MAX.into()));
        self.round.extend((0..count).map(|_| (Arc::new(branch()), purpose)));
    }

    /// Draws a goal by its weight, or returns `None` if a fresh run is to have the turn. Fresh seeds weigh as much as a
    /// goal that half of them reach, so common goals get little work.
    fn draw_goal(&mut self) -> Option<usize> {
        let weighing = if self.random.below(2) == 0 { Weighing::Edge } else { Weighing::Count };
        let weights = (0..self.goals.all.len()).map(|index| self.goals.weight(index, weighing));
        let all = weights.clone().sum::<f64>();
        let of_seeds = weight_of(self.seeds_run.max(1) as f64 / 2.0).max(all / BRANCH_ODDS);
        let mut left = self.random.fraction() * (all + of_seeds);
        weights.into_iter().position(|weight| {
            left -= weight;
            left < 0.0
        })
    }

    /// Adds `count` runs that build on one start of a goal.
    fn pursue(&mut self, goal: usize, count: usize) {
        self.goals.all[goal].tries += count as u64;
        let (start, mut left) = (self.goals.all[goal].choose(&mut self.random).clone(), count);
        for _ in 0..count {
            if (start.is_spent || self.random.fraction() < PROBE_SHARE)
                && let Some(moment) = start.draw_earlier(&mut self.random)
            {
                self.add_branches(1, &start.case, moment, Purpose::Probe(goal, moment));
                left -= 1;
            }
        }
        self.add_branches(left, &start.case, start.moment, Purpose::Pursue(goal, start.moment));
    }
}

impl Strategy for ByFeatures {
    fn next_round(&mut self, most: u64) -> Round {
        self.goals.trim();
        self.round.clear();
        let size = (self.goals.runs / ROUND_SHARE).clamp(LEAST_ROUND, LONGEST_ROUND) as usize;
        let (batch, targets) = ((size / 4).min(LONGEST_BATCH), std::mem::take(&mut self.targets));
        while self.round.len() < size {
            if let Some(goal) = self.draw_goal() {
                self.pursue(goal, batch);
            } else if !targets.is_empty() && self.random.fraction() < AIMED_SHARE {
                let (case, moment) = &targets[self.random.below(targets.len() as u64) as usize];
                self.add_branches(batch, case, *moment, Purpose::Aim);
            } else {
                self.add_seeds(batch, Purpose::Fresh);
            }
        }
        let stalls = (self.quiet_runs / STALL).min(MOST_BLIND) as usize;
        self.add_seeds(size * stalls, Purpose::Blind);
        self.round.truncate(most.try_into().unwrap_or(usize::MAX));
        let round = self.round.clone();
        let request = move |index| {
            let (case, purpose) = &round[index as usize];
            let detail =
                if matches!(purpose, Purpose::Blind) { Detail::Counts } else { Detail::Trail };
            Request::quiet(Case::clone(case), detail)
        };
        Round { runs: self.round.len() as u64, request: Box::new(request) }
    }

    fn learn(&mut self, _: &Round, index: u64, record: Record) {
        let ((case, purpose), trail) = (&self.round[index as usize], &record.trail);
        self.quiet_runs += 1;
        self.seeds_run += u64::from(matches!(purpose, Purpose::Fresh | Purpose::Blind));
        if matches!(purpose, Purpose::Blind) {
            return;
        }
        // Runs that branch from a failure would mostly find the same failure again.
        let is_kept = record.cause.is_none() && case.branches.len() < MOST_BRANCHES;
        if self.goals.count(trail, is_kept.then_some(case), &mut self.random) {
            self.quiet_runs = 0;
        }
        match *purpose {
            Purpose::Fresh if is_kept && trail.has_chaos && !trail.stops.is_empty() => {
                let stop = trail.stops[self.random.below(trail.stops.len() as u64) as usize];
                self.targets.push((case.clone(), stop.moment));
            }
            Purpose::Probe(goal, moment) if is_kept && self.goals.is_reached(goal, trail) => {
                self.goals.all[goal].keep_if_early(Candidate { case, trail, moment });
            }
            Purpose::Pursue(goal, moment) if !self.goals.is_reached(goal, trail) => {
                self.goals.all[goal].forget(moment);
            }
            _ => {}
        }
    }
}
