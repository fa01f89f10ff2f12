//! Estimating how likely a failure was from moments of its run, and finding when it became certain.
//!
//! A branch repeats the run up to a moment, and from there ignores all that the case lists: the faults, firings,
//! order and draws are those of a fresh seed. Once every branch from a moment must fail, so must every branch from
//! a later one. So bisection finds the first such moment. Any runs that are left go to earlier moments, for the curve
//! on the page.

use std::collections::BTreeMap;

use twinclock_executor::seam::threads::on_all_cores;
use twinclock_executor::time::Instant;

use super::{Allowance, Run};
use crate::case::Case;
use crate::cause::Cause;
use crate::odds::{Odds, Outlook};
use crate::record::{Detail, Record, Request};

/// The least and the most branches from each moment.
const BRANCHES: (u64, u64) = (8, 40);

/// The least and the most moments that may be tried. Three are enough for both sides of one fault, and the start.
const MOMENTS: (u64, u64) = (3, 20);

/// A moment gets more than the least number of branches only if the allowance covers this many moments.
const ENOUGH_MOMENTS: u64 = 12;

/// The curve has moments that divide the time before the failure became certain into this many parts.
const PARTS: u64 = 4;

/// A moment that may be tried: the start or the end of an instant at which chance has had a say.
#[derive(Clone, Copy, Default)]
struct Candidate {
    is_just_after: bool,
    /// Whether the instant has a line in the story. Those are the likeliest turning points, and are tried first.
    is_told: bool,
}

/// Estimates the odds of the failure of `case`, whose run has given `record`.
pub fn estimate_odds(
    case: &Case,
    record: &Record,
    cause: &Cause,
    allowance: Allowance,
    run: Run<'_>,
) -> Outlook {
    if record.start > record.end {
        return Outlook::default();
    }
    let branches = (allowance.runs / ENOUGH_MOMENTS).clamp(BRANCHES.0, BRANCHES.1);
    let moments_left = (allowance.runs / branches).clamp(MOMENTS.0, MOMENTS.1);
    let fails = |time, salt| {
        let branch = Case { drawn_from: Some(time), ..case.branched_at(time, salt) };
        let record = run(Request::quiet(branch, Detail::Counts));
        record.cause.is_some_and(|it| it.is_same_as(cause))
    };
    // All branches of a moment run in a row, so that they can start from one checkpoint.
    let count_failures = |time| {
        let job = |number| match allowance.budget.is_spent() {
            true => Err(()),
            false => Ok(fails(time, number + 1).then_some(())),
        };
        on_all_cores(branches, None, job).ok().map(|failures| failures.len() as u64)
    };
    let mut sampler = Sampler {
        candidates: candidates(record),
        samples: BTreeMap::new(),
        branches,
        moments_left,
        count_failures: &count_failures,
    };
    sampler.explore(record.start.as_nanos(), record.end.as_nanos());
    Outlook { samples: sampler.samples.into_values().collect() }
}

/// Returns the moments that may be tried, by their times in nanoseconds. None is within the set-up.
fn candidates(record: &Record) -> BTreeMap<u64, Candidate> {
    let (start, end) = (record.start.as_nanos(), record.end.as_nanos());
    let mut all = BTreeMap::<u64, Candidate>::new();
    let told = record.timeline.iter().map(|(time, _)| (time.as_nanos(), true));
    let others = record.turns.iter().chain([&start, &end]).map(|&nanos| (nanos, false));
    for (nanos, is_told) in told.chain(others) {
        all.entry(nanos).or_default().is_told |= is_told;
        let after = all.entry(nanos.saturating_add(1)).or_default();
        *after = Candidate { is_just_after: true, is_told: after.is_told || is_told };
    }
    all.retain(|nanos, _| (start..=end).contains(nanos));
    all
}

struct Sampler<'a> {
    candidates: BTreeMap<u64, Candidate>,
    samples: BTreeMap<u64, Odds>,
    branches: u64,
    moments_left: u64,
    /// Returns how many branches from a time fail, or `None` if the wall time has run out.
    count_failures: &'a dyn Fn(Instant) -> Option<u64>,
}

impl Sampler<'_> {
    /// Samples moments until it has enough, or returns `None` once it may do no more.
    fn explore(&mut self, start: u64, end: u64) -> Option<()> {
        if self.is_certain_from(start)? {
            return Some(());
        }
        let (mut open, mut certain) = (start, end.saturating_add(1));
        while let Some(middle) = self.between(open, certain) {
            *if self.is_certain_from(middle)? { &mut certain } else { &mut open } = middle;
        }
        for part in (1..PARTS).rev() {
            let (&nanos, _) =
                self.candidates.range(..=start + (open - start) / PARTS * part).next_back()?;
            self.is_certain_from(nanos)?;
        }
        Some(())
    }

    /// Returns the middle one of the moments between two others, if there are any.
    fn between(&self, open: u64, certain: u64) -> Option<u64> {
        let middle = |must_be_told: bool| {
            let inside = self.candidates.range(open + 1..certain);
            let inside = Vec::from_iter(inside.filter(|(_, it)| it.is_told || !must_be_told));
            inside.get(inside.len() / 2).map(|(nanos, _)| **nanos)
        };
        middle(true).or_else(|| middle(false))
    }

    /// Returns whether all branches from a moment fail.
    fn is_certain_from(&mut self, nanos: u64) -> Option<bool> {
        if !self.samples.contains_key(&nanos) {
            self.moments_left = self.moments_left.checked_sub(1)?;
            let (time, branches) = (Instant::from_nanos(nanos), self.branches);
            let failures = (self.count_failures)(time)?;
            let is_just_after = self.candidates[&nanos].is_just_after;
            self.samples.insert(nanos, Odds { time, is_just_after, branches, failures });
        }
        Some(self.samples[&nanos].is_unanimous())
    }
}
