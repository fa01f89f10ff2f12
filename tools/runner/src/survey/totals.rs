//! The report of a sweep, and summing the records of its runs.

use std::collections::BTreeMap;
use std::time::Duration;

use twinclock_executor::time::Instant;
use twinclock_search::strategy::{Round, Strategy};
use twinclock_search::{Record, SiteKind};

use super::findings::Finding;

/// The most different names of counts that a sweep keeps.
const MOST_COUNTS: usize = 10_000;

/// What a [`Sweep`](crate::Sweep) has found.
#[derive(Clone, Debug, Default)]
pub struct SweepReport {
    first_seed: u64,
    planned: u64,
    runs: u64,
    failed_runs: u64,
    simulated: Duration,
    pub(super) failures: Vec<Finding>,
    pub(super) warnings: Vec<Finding>,
    sites: BTreeMap<(SiteKind, String), SiteTotals>,
    counts: BTreeMap<String, u64>,
}

/// How often one site was reached in a sweep.
#[derive(Clone, Debug)]
pub struct SiteTotals {
    kind: SiteKind,
    label: String,
    must_be_reached: bool,
    times_reached: u64,
    times_true: u64,
}

impl SweepReport {
    /// Returns the first seed of the whole sweep, which is that of its first shard.
    pub fn first_seed(&self) -> u64 {
        self.first_seed
    }

    /// Returns how many runs were asked of all shards together, or `None` if only a budget limits them.
    pub fn planned_runs(&self) -> Option<u64> {
        Some(self.planned).filter(|&it| it != u64::MAX)
    }

    /// Returns how many runs were done, not counting those of shrinking.
    pub fn runs(&self) -> u64 {
        self.runs
    }

    /// Returns how many of the runs have failed.
    pub fn failed_runs(&self) -> u64 {
        self.failed_runs
    }

    /// Returns the sum of the runs' simulated times.
    pub fn simulated_time(&self) -> Duration {
        self.simulated
    }

    /// Returns the first 100 causes of failure, in the order in which they were found.
    pub fn failures(&self) -> &[Finding] {
        &self.failures
    }

    /// Returns the first 10 causes of warnings.
    pub fn warnings(&self) -> &[Finding] {
        &self.warnings
    }

    /// Returns the sites that the runs have met. The sweep does not judge them: a `sometimes!` that is never true
    /// in one shard may be true in another.
    pub fn sites(&self) -> impl Iterator<Item = &SiteTotals> {
        self.sites.values()
    }

    /// Returns the sums of what the runs have passed to `sim::search::count`, by name. It has up to 10,000 names.
    pub fn counts(&self) -> impl Iterator<Item = (&str, u64)> {
        self.counts.iter().map(|(name, &sum)| (name.as_str(), sum))
    }

    pub(super) fn new(first_seed: u64, planned: u64) -> Self {
        Self { first_seed, planned, ..Self::default() }
    }

    fn site(&mut self, kind: SiteKind, label: &str) -> &mut SiteTotals {
        let new = || SiteTotals {
            kind,
            label: label.into(),
            must_be_reached: false,
            times_reached: 0,
            times_true: 0,
        };
        self.sites.entry((kind, label.into())).or_insert_with(new)
    }

    pub(super) fn add(&mut self, record: &Record) {
        self.runs += 1;
        self.failed_runs += u64::from(record.cause.is_some());
        self.simulated += record.end.saturating_duration_since(Instant::ZERO);
        for site in &record.declared {
            self.site(site.kind, &site.label).must_be_reached |= site.must_be_hit;
        }
        for site in &record.sites {
            let totals = self.site(site.kind, &site.label);
            totals.times_reached += site.hits;
            totals.times_true += site.trues;
        }
        for (name, &amount) in &record.counts {
            if self.counts.len() < MOST_COUNTS || self.counts.contains_key(name) {
                let sum = self.counts.entry(name.clone()).or_default();
                *sum = sum.saturating_add(amount);
            }
        }
    }
}

impl SiteTotals {
    /// Returns the name of the site's macro: `always`, `sometimes`, `reachable` or `buggify`.
    pub fn kind(&self) -> &'static str {
        match self.kind {
            SiteKind::Always => "always",
            SiteKind::Sometimes => "sometimes",
            SiteKind::Reachable => "reachable",
            SiteKind::Buggify => "buggify",
        }
    }

    /// Returns the site's label.
    pub fn label(&self) -> &str {
        &self.label
    }

    /// Returns whether another program has declared the site, and said that a sweep must reach it.
    pub fn must_be_reached(&self) -> bool {
        self.must_be_reached
    }

    /// Returns how often the site was reached.
    pub fn times_reached(&self) -> u64 {
        self.times_reached
    }

    /// Returns how often the site was true, or has fired.
    pub fn times_true(&self) -> u64 {
        self.times_true
    }
}

/// A strategy that also adds each record to a report.
pub(super) struct Totalled {
    pub strategy: Box<dyn Strategy>,
    pub report: SweepReport,
}

impl Strategy for Totalled {
    fn next_round(&mut self, most: u64) -> Round {
        self.strategy.next_round(most)
    }

    fn learn(&mut self, round: &Round, index: u64, record: Record) {
        self.report.add(&record);
        self.strategy.learn(round, index, record);
    }
}
