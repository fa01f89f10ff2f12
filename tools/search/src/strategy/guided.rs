//! A sweep that builds new runs from the runs that have got furthest.
//!
//! It keeps a few runs for each milestone. A new run repeats one of them up to its milestone, and draws
//! other values from there. The more runs have passed a milestone, the less often it is chosen. So the
//! newest milestone gets most of the work, and a milestone that leads nowhere gets less and less.
//!
//! There may be no milestone on the way to a bug. So once new milestones stop coming, most runs are
//! fresh seeds.

use std::collections::BTreeMap;

use twinclock_executor::rand::Sequence;

use super::{LONGEST_ROUND, Round, Seeds, Strategy};
use crate::case::{Branch, Case, Milestone, Place};
use crate::record::{Detail, Record, Request};

/// How many runs are kept for each milestone. One is not enough, since its earlier draws may rule out
/// progress.
const KEPT: usize = 8;

/// One run in this many is a fresh seed. While the sweep is stalled, all but one in this many are.
const FRESH: u64 = 4;

/// The sweep is stalled after this many runs with no new milestone.
const STALL: u64 = 256;

/// A round has the number of earlier runs divided by `ROUND_SHARE`, and at least `LEAST_ROUND` runs.
/// Small rounds learn sooner, and large ones fill more cores.
const LEAST_ROUND: u64 = 4;
const ROUND_SHARE: u64 = 16;

/// The runs that have passed one milestone.
#[derive(Debug, Default)]
struct Corpus {
    passes: u64,
    /// How many of the runs reached the milestone after their last branch, and so could be kept.
    offered: u64,
    kept: Vec<(Case, Milestone)>,
}

/// Chooses runs by what earlier ones have reached.
#[derive(Debug)]
pub struct Guided {
    seeds: Seeds,
    random: Sequence,
    runs: u64,
    /// The value of `runs` when the latest new milestone was found.
    runs_at_novelty: u64,
    /// The runs of each milestone, by its label and then by its count.
    corpora: BTreeMap<String, BTreeMap<u64, Corpus>>,
}

impl Guided {
    /// Creates a strategy that takes its fresh runs from `seeds`.
    pub fn new(seeds: Seeds) -> Self {
        Self {
            random: Sequence::new(seeds.seed, "\0guide"),
            seeds,
            runs: 0,
            runs_at_novelty: 0,
            corpora: BTreeMap::new(),
        }
    }

    fn branch(&mut self) -> Option<Case> {
        let all = || self.corpora.values().flat_map(BTreeMap::values);
        let weight = |corpus: &Corpus| (corpus.passes as f64 * corpus.passes as f64).recip();
        let mut left = self.random.fraction() * all().map(weight).sum::<f64>();
        let chosen = all().find(|corpus| {
            left -= weight(corpus);
            left < 0.0
        })?;
        let (mut case, after) =
            chosen.kept[self.random.below(chosen.kept.len() as u64) as usize].clone();
        let salt = 1 + self.random.below(u32::MAX.into());
        case.branches.push(Branch { at: Place::Milestone(after), salt });
        Some(case)
    }
}

impl Strategy for Guided {
    fn next_round(&mut self, most: u64) -> Round {
        let count = (self.runs / ROUND_SHARE).clamp(LEAST_ROUND, LONGEST_ROUND).min(most);
        let request = |_| {
            self.runs += 1;
            let is_stalled = self.runs - self.runs_at_novelty > STALL;
            let is_fresh = self.runs.is_multiple_of(FRESH) != is_stalled;
            let branch = if is_fresh { None } else { self.branch() };
            Request::quiet(branch.unwrap_or_else(|| self.seeds.next_case()), Detail::Milestones)
        };
        Round::of((0..count).map(request).collect())
    }

    fn learn(&mut self, round: &Round, index: u64, record: Record) {
        let case = round.request(index).case;
        // A run that has failed is not kept. Runs that branch from it would mostly find the same failure
        // again.
        for milestone in record.milestones.into_iter().filter(|_| record.cause.is_none()) {
            let of_label = self.corpora.entry(milestone.label.clone()).or_default();
            let corpus = of_label.entry(milestone.count).or_default();
            if corpus.offered == 0 {
                self.runs_at_novelty = self.runs;
            }
            corpus.offered += 1;
            match self.random.below(corpus.offered) as usize {
                _ if corpus.kept.len() < KEPT => corpus.kept.push((case.clone(), milestone)),
                slot @ ..KEPT => corpus.kept[slot] = (case.clone(), milestone),
                _ => {}
            }
        }
        for site in &record.sites {
            let passed =
                self.corpora.get_mut(&site.label).map(|it| it.range_mut(..=site.progress()));
            passed.into_iter().flatten().for_each(|(_, corpus)| corpus.passes += 1);
        }
    }
}
