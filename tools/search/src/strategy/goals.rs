//! How common each feature is, which features are goals, and how much work each goal deserves.

use std::collections::BTreeMap;
use std::sync::Arc;

use twinclock_executor::rand::Sequence;

use super::goal::{Candidate, Goal};
use crate::case::Case;
use crate::trail::{COUNTS_A_SUBJECT, Trail};

/// The most features that are told apart. Two that share a counter count as one.
const MOST_FEATURES: usize = 1 << 21;

/// The most goals that are kept from one round to the next. Within a round there may be twice as many.
const MOST_GOALS: usize = 1_024;

/// A feature becomes a goal only if no more than one run in this many has had it.
const RARE: u64 = 4;

/// The two ways to weigh goals. Neither suits every bug, so they take turns.
#[derive(Clone, Copy)]
pub enum Weighing {
    /// By how few runs have had the feature. This finds what takes a high count of something common.
    Count,
    /// Also by how few runs have reached its edge at all, and by how low its count is. This keeps the counts of busy
    /// loops from crowding out rare code.
    Edge,
}

#[derive(Debug)]
pub struct Goals {
    /// How many runs have been counted.
    pub runs: u64,
    /// For each feature, how many of those runs have had it.
    passes: Vec<u32>,
    pub all: Vec<Goal>,
    /// The index in `all` of each feature's goal.
    indices: BTreeMap<usize, usize>,
}

fn counter_of(feature: u32) -> usize {
    feature as usize % MOST_FEATURES
}

/// Returns the weight of something that this many runs have tried. It falls so fast that the work goes to whatever has
/// had the least, until that has caught up.
pub fn weight_of(runs: f64) -> f64 {
    (runs * runs).recip()
}

impl Goals {
    pub fn new() -> Self {
        Self { runs: 0, passes: vec![0; MOST_FEATURES], all: Vec::new(), indices: BTreeMap::new() }
    }

    /// Returns the weight of the goal with this index.
    pub fn weight(&self, index: usize, weighing: Weighing) -> f64 {
        let Goal { feature, tries, .. } = self.all[index];
        let passes = |feature: usize| match self.passes[feature] {
            // Only the set-up, which every run has, can have hidden an edge's first count.
            0 => (self.runs + tries) as f64,
            passes => f64::from(passes) + tries as f64,
        };
        let count = feature % COUNTS_A_SUBJECT as usize;
        weight_of(match weighing {
            Weighing::Count => passes(feature),
            Weighing::Edge => {
                (passes(feature) * passes(feature - count)).sqrt() * (1 + count) as f64
            }
        })
    }

    /// Whether a run has had the feature of the goal with this index.
    pub fn is_reached(&self, index: usize, trail: &Trail) -> bool {
        trail.features.iter().any(|&it| counter_of(it) == self.all[index].feature)
    }

    /// Drops the commonest goals, if there are too many. That changes the indices of the others.
    pub fn trim(&mut self) {
        if self.all.len() > MOST_GOALS {
            self.all.sort_by_key(|goal| self.passes[goal.feature]);
            self.all.truncate(MOST_GOALS);
            self.indices = self.all.iter().map(|goal| goal.feature).zip(0..).collect();
        }
    }

    /// Counts the features of a run, and returns whether any is new. If the run's case is given, the run is offered to
    /// the goals that it has reached since its last branch.
    pub fn count(
        &mut self,
        trail: &Trail,
        case: Option<&Arc<Case>>,
        random: &mut Sequence,
    ) -> bool {
        self.runs += 1;
        let branched = case.and_then(|it| it.moments().last()).unwrap_or_default();
        let mut is_novel = false;
        for (moment, features) in trail.by_stop() {
            let mut rarest = (u32::MAX, 0, 0);
            for &feature in features {
                let passes = &mut self.passes[counter_of(feature)];
                *passes = passes.saturating_add(1);
                rarest = rarest.min((*passes, feature % COUNTS_A_SUBJECT, feature));
            }
            let (passes, _, feature) = rarest;
            is_novel |= passes == 1;
            // Most features are in nearly every run, and so are not even looked up.
            if let Some(case) =
                case.filter(|_| moment > branched && u64::from(passes) < self.runs.max(2))
                && let Some(goal) = self.goal_of(counter_of(feature))
            {
                goal.offer(Candidate { case, trail, moment }, random);
            }
        }
        is_novel
    }

    /// Returns the goal of a feature, which is added if the feature is rare.
    fn goal_of(&mut self, feature: usize) -> Option<&mut Goal> {
        let is_rare = u64::from(self.passes[feature]) <= 1 + self.runs / RARE;
        let index = match self.indices.get(&feature) {
            Some(&index) => index,
            None if is_rare && self.all.len() < 2 * MOST_GOALS => {
                self.indices.insert(feature, self.all.len());
                self.all.push(Goal::new(feature));
                self.all.len() - 1
            }
            None => return None,
        };
        Some(&mut self.all[index])
    }
}
