//! A sweep that builds new runs from the runs that have shown a rare feature.
//!
//! A *feature* is a count of an edge of the code, of a kind of log line or system call, or of a site. A run has
//! thousands, and most are in every run. Of those that come at one moment, only the rarest can become a *goal*. The
//! sweep keeps a few *starts* for each goal: a run that has reached it, and the moment from which to go on. The
//! [pairs](super::pairs) of a run are features too, with goals of their own.
//!
//! [`Purpose`] lists the kinds of run that it does. There may be no feature on the way to a bug. So once new subjects
//! stop coming, more and more runs are those of a blind sweep, which do not even pay for recording their features.

use std::sync::Arc;

use twinclock_executor::rand::Sequence;

use super::goal::Candidate;
use super::goals::{Goals, Weighing, weight_of};
use super::pairs::Pairs;
use super::{LONGEST_ROUND, Round, Seeds, Strategy};
use crate::case::{Case, Moment};
use crate::record::{Detail, Record, Request};
use crate::trail::Trail;

/// A round has the number of earlier runs divided by `ROUND_SHARE`, and at least `LEAST_ROUND` runs, not counting
/// blind ones. Small rounds learn sooner, and large ones fill more cores.
const LEAST_ROUND: u64 = 8;
const ROUND_SHARE: u64 = 16;

/// The most branches of one start that come in a row. Isolated runs share what comes before it.
const LONGEST_BATCH: usize = 8;

/// Goals get at most this many runs for each other run that records its features.
const BRANCH_ODDS: f64 = 10.0;

/// The share of a goal's runs that are probes.
const PROBE_SHARE: f64 = 0.25;

/// Under chaos, the share of the runs without a goal that aim a fault.
const AIMED_SHARE: f64 = 0.4;

/// Each `STALL` runs with no new subject add one blind run for each other run, up to `MOST_BLIND`. New counts and pairs
/// do not end a stall, since they keep coming whether or not they lead anywhere.
const STALL: u64 = 2_048;
const MOST_BLIND: u64 = 15;

/// A run with this many branches is not built on.
const MOST_BRANCHES: usize = 200;

/// The share of the draws of a goal that are among pairs, once `PAIRS_FROM` runs have shown what is rare.
const PAIR_SHARE: f64 = 0.5;
const PAIRS_FROM: u64 = 16;

/// The share of the other draws that weigh by edge.
const EDGE_SHARE: f64 = 0.5;

/// The ways to draw a goal. Pairs are kept apart, since there are enough of them to crowd out all else.
const LOTTERIES: [(Level, Weighing); 3] = [
    (Level::Singles, Weighing::Count),
    (Level::Singles, Weighing::Edge),
    (Level::Pairs, Weighing::Edge),
];

/// Whether features are those that a run has recorded, or its pairs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Level {
    Singles,
    Pairs,
}

/// Where a goal is, until the end of the round.
#[derive(Clone, Copy, Debug)]
struct GoalId {
    level: Level,
    index: usize,
}

/// Why a run was chosen.
#[derive(Clone, Copy, Debug)]
enum Purpose {
    /// A fresh seed, with its features.
    Fresh,
    /// A fresh seed, without its features.
    Blind,
    /// To go on from this start of this goal.
    Pursue(GoalId, Moment),
    /// To find out whether this goal is certain at this moment before a start. A workload may have
    /// drawn its next input before the feature showed. If the run reaches the goal, the moment becomes a start.
    Probe(GoalId, Moment),
    /// To branch at any feature of a run with chaos. A branch often begins with a prompt fault, so this aims faults
    /// at each part of the code, however little time that takes.
    Aim,
}

/// Chooses runs by the features of earlier ones.
#[derive(Debug)]
pub struct ByFeatures {
    seeds: Seeds,
    random: Sequence,
    /// The goals of each level.
    goals: [Goals; 2],
    pairs: Pairs,
    /// How many fresh seeds have been run, blind or not.
    seeds_run: u64,
    /// How many runs there have been since the latest that had a new subject, blind or not.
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
            goals: [Goals::new(), Goals::new()],
            pairs: Pairs::new(),
            seeds_run: 0,
            quiet_runs: 0,
            targets: Vec::new(),
            round: Vec::new(),
        }
    }

    /// Returns how many runs have recorded their features.
    fn runs(&self) -> u64 {
        self.goals[Level::Singles as usize].runs
    }

    fn add_seeds(&mut self, count: usize, purpose: Purpose) {
        self.round.extend((0..count).map(|_| (Arc::new(self.seeds.next_case()), purpose)));
    }

    fn add_branches(&mut self, count: usize, parent: &Case, moment: Moment, purpose: Purpose) {
        let mut branch = || parent.branched(moment, 1 + self.random.below(u32::MAX.into()));
        self.round.extend((0..count).map(|_| (Arc::new(branch()), purpose)));
    }

    /// Returns the weight of the goal with this index in a lottery.
    fn weight(&self, (level, weighing): (Level, Weighing), index: usize) -> f64 {
        let goals = &self.goals[level as usize];
        let weight = goals.weight(index, weighing);
        match level {
            Level::Singles => weight,
            Level::Pairs => weight * self.pairs.rarity(goals.all[index].feature),
        }
    }

    /// Draws a goal by its weight, or returns `None` if a fresh run is to have the turn. Fresh seeds weigh as much as a
    /// goal that half of them reach, so common goals get little work.
    fn draw_goal(&mut self, weights: &[Vec<f64>; LOTTERIES.len()]) -> Option<GoalId> {
        let has_pairs =
            self.runs() >= PAIRS_FROM && !self.goals[Level::Pairs as usize].all.is_empty();
        let lottery = match has_pairs && self.random.fraction() < PAIR_SHARE {
            true => 2,
            false => usize::from(self.random.fraction() < EDGE_SHARE),
        };
        let all = weights[lottery].iter().sum::<f64>();
        let of_seeds = weight_of(self.seeds_run.max(1) as f64 / 2.0).max(all / BRANCH_ODDS);
        let mut left = self.random.fraction() * (all + of_seeds);
        let index = weights[lottery].iter().position(|weight| {
            left -= weight;
            left < 0.0
        })?;
        Some(GoalId { level: LOTTERIES[lottery].0, index })
    }

    /// Adds `count` runs that build on one start of a goal.
    fn pursue(&mut self, id: GoalId, count: usize) {
        let goal = &mut self.goals[id.level as usize].all[id.index];
        goal.tries += count as u64;
        let (start, mut left) = (goal.choose(&mut self.random).clone(), count);
        for _ in 0..count {
            if (start.is_spent || self.random.fraction() < PROBE_SHARE)
                && let Some(moment) = start.draw_earlier(&mut self.random)
            {
                self.add_branches(1, &start.case, moment, Purpose::Probe(id, moment));
                left -= 1;
            }
        }
        self.add_branches(left, &start.case, start.moment, Purpose::Pursue(id, start.moment));
    }

    /// Counts one level of a run's features, and returns whether it has a new subject. The run is built on only if its
    /// case is given.
    fn count(
        &mut self,
        level: Level,
        trail: &Trail,
        case: Option<&Arc<Case>>,
        purpose: Purpose,
    ) -> bool {
        let goals = &mut self.goals[level as usize];
        let is_novel = goals.count(trail, case, &mut self.random);
        match (purpose, case) {
            (Purpose::Probe(id, moment), Some(case))
                if id.level == level && goals.is_reached(id.index, trail) =>
            {
                goals.all[id.index].keep_if_early(Candidate { case, trail, moment });
            }
            (Purpose::Pursue(id, moment), _)
                if id.level == level && !goals.is_reached(id.index, trail) =>
            {
                goals.all[id.index].forget(moment);
            }
            _ => {}
        }
        is_novel
    }
}

impl Strategy for ByFeatures {
    fn next_round(&mut self, most: u64) -> Round {
        self.goals.iter_mut().for_each(Goals::trim);
        let mut weights = LOTTERIES.map(|lottery| {
            let indices = 0..self.goals[lottery.0 as usize].all.len();
            Vec::from_iter(indices.map(|index| self.weight(lottery, index)))
        });
        self.round.clear();
        let size = (self.runs() / ROUND_SHARE).clamp(LEAST_ROUND, LONGEST_ROUND) as usize;
        let (batch, targets) = ((size / 4).min(LONGEST_BATCH), std::mem::take(&mut self.targets));
        while self.round.len() < size {
            if let Some(goal) = self.draw_goal(&weights) {
                self.pursue(goal, batch);
                for (lottery, weights) in LOTTERIES.into_iter().zip(&mut weights) {
                    if lottery.0 == goal.level {
                        weights[goal.index] = self.weight(lottery, goal.index);
                    }
                }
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
        let ((case, purpose), mut trail) = (self.round[index as usize].clone(), record.trail);
        self.quiet_runs += 1;
        self.seeds_run += u64::from(matches!(purpose, Purpose::Fresh | Purpose::Blind));
        if matches!(purpose, Purpose::Blind) {
            return;
        }
        // Runs that branch from a failure would mostly find the same failure again.
        let is_kept = record.cause.is_none() && case.branches.len() < MOST_BRANCHES;
        if matches!(purpose, Purpose::Fresh) {
            self.pairs.count_fresh(&trail);
            if is_kept && trail.has_chaos && !trail.stops.is_empty() {
                let stop = trail.stops[self.random.below(trail.stops.len() as u64) as usize];
                self.targets.push((case.clone(), stop.moment));
            }
        }
        let kept = is_kept.then_some(&case);
        if self.count(Level::Singles, &trail, kept, purpose) {
            self.quiet_runs = 0;
        }
        self.pairs.rewrite(&mut trail, &self.goals[Level::Singles as usize]);
        self.count(Level::Pairs, &trail, kept, purpose);
    }
}
