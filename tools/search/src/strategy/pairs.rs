//! Features that say what a run has done after something rare.
//!
//! A bug often needs ordinary code to run in a state that rare code has left behind. That reaches no new edge. So each
//! stop of a trail is also paired with the rarest stops before it, and each such *pair* is counted like an edge. A stop
//! is represented by its rarest subject.

use super::goals::Goals;
use crate::trail::{COUNTS_A_SUBJECT, Trail};

/// Pairs are told apart by a hash of this many bits. Two that share a hash count as one.
const PAIR_BITS: u32 = 16;

/// The most subjects that are told apart. Two that share a counter count as one.
const MOST_SUBJECTS: usize = 1 << 18;

/// A stop is paired with this many earlier subjects.
const PARTNERS: usize = 3;

/// A subject is the first of a pair only if no more than one fresh run in this many has reached it.
const RARE: u32 = 2;

/// A pair is a feature the first few times that a run has it.
const COUNTS_A_PAIR: u8 = 4;

/// Finds the pairs of each run.
#[derive(Debug)]
pub struct Pairs {
    fresh_runs: u32,
    /// For each subject, how many fresh runs have reached it. Branches would inflate this with what they inherit.
    reached: Vec<u32>,
    /// The two subjects of each pair.
    members: Vec<[u32; 2]>,
    /// How often the current run has had each pair. Between runs, all are zero.
    counts: Vec<u8>,
}

fn pair_of(first: u32, second: u32) -> u32 {
    let mix = |value: u64| value.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mix(mix(u64::from(first) << 32 | u64::from(second)) >> 32) >> (64 - PAIR_BITS)) as u32
}

impl Pairs {
    pub fn new() -> Self {
        Self {
            fresh_runs: 0,
            reached: vec![0; MOST_SUBJECTS],
            members: vec![[0; 2]; 1 << PAIR_BITS],
            counts: vec![0; 1 << PAIR_BITS],
        }
    }

    /// Counts the subjects of a run that has no branch.
    pub fn count_fresh(&mut self, trail: &Trail) {
        self.fresh_runs = self.fresh_runs.saturating_add(1);
        for subject in trail.reached() {
            let reached = &mut self.reached[subject as usize % MOST_SUBJECTS];
            *reached = reached.saturating_add(1);
        }
    }

    fn reached(&self, subject: u32) -> u32 {
        self.reached[subject as usize % MOST_SUBJECTS]
    }

    /// Returns about how many fresh runs it would take to reach both subjects of a pair's feature, if they were
    /// independent.
    pub fn rarity(&self, feature: usize) -> f64 {
        let runs = |it| (f64::from(self.fresh_runs) + 1.0) / (f64::from(self.reached(it)) + 1.0);
        self.members[feature / COUNTS_A_SUBJECT as usize].map(runs).iter().product()
    }

    /// Replaces the features of a trail with those of its pairs. `singles` has counted the features that it has now.
    pub fn rewrite(&mut self, trail: &mut Trail, singles: &Goals) {
        let (features, mut start) = (std::mem::take(&mut trail.features), 0);
        let mut partners = Vec::<(u32, u32, u32)>::with_capacity(PARTNERS + 1);
        for stop in &mut trail.stops {
            let end = stop.features as usize;
            let new = features.get(std::mem::replace(&mut start, end)..end).unwrap_or_default();
            let subjects = new.iter().map(|it| it / COUNTS_A_SUBJECT);
            let ranks = subjects.map(|it| (self.reached(it), singles.passes_of(it), it));
            if let Some(rank @ (reached, _, second)) = ranks.min() {
                // A subject that follows itself has its counts already.
                for &(_, _, first) in partners.iter().filter(|it| it.2 != second) {
                    trail.features.extend(self.pass(first, second));
                }
                if reached <= self.fresh_runs / RARE
                    && let Err(place) = partners.binary_search(&rank)
                {
                    partners.insert(place, rank);
                    partners.truncate(PARTNERS);
                }
            }
            stop.features = trail.features.len() as u32;
        }
        trail.reached().for_each(|pair| self.counts[pair as usize] = 0);
    }

    /// Counts a pair in the current run, and returns its feature unless the run has had it too often.
    fn pass(&mut self, first: u32, second: u32) -> Option<u32> {
        let pair = pair_of(first, second);
        let count = self.counts[pair as usize];
        (count < COUNTS_A_PAIR).then(|| {
            self.counts[pair as usize] += 1;
            self.members[pair as usize] = [first, second];
            pair * COUNTS_A_SUBJECT + u32::from(count)
        })
    }
}
