//! The runs that a guided sweep keeps for one rare feature.

use std::sync::Arc;

use twinclock_executor::rand::Sequence;

use crate::case::{Case, Moment};
use crate::trail::Trail;

/// How many of the earliest starts are kept, and how many others.
const EARLIEST: usize = 3;
const SAMPLED: usize = 4;

/// The share of a goal's branches that go on from one of its earliest starts.
const EARLY_SHARE: f64 = 0.75;

/// How many decisions the earlier moments of a start are from it, or from the branch before it.
const DISTANCES: [usize; 12] = [1, 2, 3, 4, 6, 8, 12, 16, 32, 64, 128, 256];

/// A moment of a run that has just ended.
#[derive(Clone, Copy)]
pub struct Candidate<'a> {
    pub case: &'a Arc<Case>,
    pub trail: &'a Trail,
    pub moment: Moment,
}

impl Candidate<'_> {
    /// Returns how far the run has got. Faults are placed by time, so under chaos only time counts. Without it, a
    /// workload's progress shows better in its number of decisions.
    fn progress(self) -> (u64, Moment) {
        (if self.trail.has_chaos { 0 } else { self.trail.decided_before(self.moment) }, self.moment)
    }

    fn start(self) -> Start {
        let Self { case, trail, moment } = self;
        let index_of = |moment| trail.decisions.partition_point(|&it| it < moment);
        // What has led to the moment's feature was decided after the latest branch before it, and often at once.
        let branched = case.moments().take_while(|&it| it < moment).last();
        let (first, end) = (branched.map_or(0, index_of), index_of(moment));
        let distances = DISTANCES.into_iter().take_while(|&it| first + it < end);
        let after_branch = distances.clone().filter(|_| branched.is_some()).map(|it| first + it);
        let indices = distances.map(|it| end - it).chain(after_branch);
        Start {
            case: case.clone(),
            moment,
            progress: self.progress(),
            is_spent: end == trail.decisions.len() && !trail.has_chaos,
            earlier: indices.map(|index| trail.decisions[index]).collect(),
        }
    }
}

/// A run, and a moment of it from which to branch.
#[derive(Clone, Debug)]
pub struct Start {
    pub case: Arc<Case>,
    pub moment: Moment,
    progress: (u64, Moment),
    /// Whether the run decides nothing after `moment`, so that a branch there would change nothing.
    pub is_spent: bool,
    /// Some moments before `moment`, at which the goal may be certain already.
    earlier: Vec<Moment>,
}

impl Start {
    /// Draws one of the moments before the start, if it has any.
    pub fn draw_earlier(&self, random: &mut Sequence) -> Option<Moment> {
        self.earlier.get(random.below(self.earlier.len().max(1) as u64) as usize).copied()
    }
}

/// A rare feature, and the starts that follow it.
#[derive(Debug)]
pub struct Goal {
    pub feature: usize,
    /// How many runs have been built on the goal.
    pub tries: u64,
    offered: u64,
    /// The starts that come soonest in their runs, the soonest first. They leave the most room to get further.
    earliest: Vec<Start>,
    /// A random sample of the starts. The earliest may all have something in common that rules out progress.
    sample: Vec<Start>,
}

impl Goal {
    pub fn new(feature: usize) -> Self {
        Self { feature, tries: 0, offered: 0, earliest: Vec::new(), sample: Vec::new() }
    }

    /// Considers a run that has just reached the goal.
    pub fn offer(&mut self, candidate: Candidate<'_>, random: &mut Sequence) {
        self.offered += 1;
        match random.below(self.offered) as usize {
            _ if self.sample.len() < SAMPLED => self.sample.push(candidate.start()),
            slot @ ..SAMPLED => self.sample[slot] = candidate.start(),
            _ => {}
        }
        self.keep_if_early(candidate);
    }

    /// Keeps a start if it is among the earliest.
    pub fn keep_if_early(&mut self, candidate: Candidate<'_>) {
        let progress = candidate.progress();
        let place = self.earliest.partition_point(|it| it.progress <= progress);
        if place < EARLIEST {
            self.earliest.truncate(EARLIEST - 1);
            self.earliest.insert(place, candidate.start());
        }
    }

    /// Drops the early start at this moment, since a branch from it has missed the goal.
    pub fn forget(&mut self, moment: Moment) {
        self.earliest.retain(|start| start.moment != moment);
    }

    /// Draws a start. The goal must have been offered one.
    pub fn choose(&self, random: &mut Sequence) -> &Start {
        let is_early = random.fraction() < EARLY_SHARE && !self.earliest.is_empty();
        let starts = if is_early { &self.earliest } else { &self.sample };
        &starts[random.below(starts.len() as u64) as usize]
    }
}
