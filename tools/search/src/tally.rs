//! The counts of the sites over a whole sweep.

use std::collections::BTreeMap;

use crate::owner::Owner;
use crate::plural::counted;
use crate::record::{Declared, Record};
use crate::site::Site;
use crate::site_kind::SiteKind;

/// At most this many sites are listed as never reached.
const LISTED: usize = 50;

#[derive(Clone, Copy, Debug, Default)]
struct Counts {
    hits: u64,
    trues: u64,
    /// How many runs have reached the site. `true_runs` counts the runs in which it was true.
    runs: u64,
    true_runs: u64,
}

/// The sums of some runs' records. The order of adding does not matter.
#[derive(Debug, Default)]
pub struct Tally {
    runs: u64,
    most_pct_steps: u64,
    sites: BTreeMap<(SiteKind, String), Counts>,
    declared: BTreeMap<(SiteKind, String), Declared>,
}

impl Tally {
    /// Adds a run.
    pub fn add(&mut self, record: &Record) {
        self.runs += 1;
        self.most_pct_steps = self.most_pct_steps.max(record.pct_steps);
        for site in &record.sites {
            let counts = self.sites.entry((site.kind, site.label.clone())).or_default();
            counts.hits += site.hits;
            counts.trues += site.trues;
            counts.runs += 1;
            counts.true_runs += u64::from(site.trues > 0);
        }
        for site in &record.declared {
            let known = self.declared.entry((site.kind, site.label.clone()));
            known.and_modify(|it| *it = site.min(it).clone()).or_insert_with(|| site.clone());
        }
    }

    /// Returns how many runs have been added.
    pub fn runs(&self) -> u64 {
        self.runs
    }

    /// Returns the most steps that PCT has taken in any one run.
    pub fn most_pct_steps(&self) -> u64 {
        self.most_pct_steps
    }

    /// Whether the program, or one that it has started, may have a site, reached or not.
    pub fn has_sites(&self) -> bool {
        cfg!(target_family = "wasm") || Site::all().next().is_some() || !self.declared.is_empty()
    }

    /// Returns a line of the summary for each site of the program.
    pub fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for ((kind, label), &Counts { hits, trues, runs, true_runs }) in &self.sites {
            let reached = format!("reached {} in {}", counted(hits, "time"), counted(runs, "run"));
            let outcome = match kind {
                SiteKind::Always if trues < hits => {
                    format!(", false {}", counted(hits - trues, "time"))
                }
                SiteKind::Always | SiteKind::Reachable => String::new(),
                SiteKind::Sometimes => format!(", true {} in {true_runs}", counted(trues, "time")),
                SiteKind::Buggify => format!(", fired {} in {true_runs}", counted(trues, "time")),
            };
            lines.push(format!("  {kind:10} {label:?}: {reached}{outcome}"));
        }
        let own = self.unreached().into_iter().map(declaration);
        let unreached = Vec::from_iter(self.unreached_elsewhere().chain(own));
        for site @ Declared { kind, label, .. } in unreached.iter().take(LISTED) {
            lines.push(format!("  {kind:10} {label:?}: never reached{}", site.in_brackets()));
        }
        if unreached.len() > LISTED {
            lines.push(format!("  and {} more were never reached", unreached.len() - LISTED));
        }
        lines
    }

    fn has_reached(&self, site: &Site) -> bool {
        self.sites.contains_key(&(site.kind, site.label.into()))
    }

    /// Returns the sites of the executable that no run has reached. Those that a sweep aims for come first, since
    /// a long list is cut.
    fn unreached(&self) -> Vec<&'static Site> {
        let mut unreached = Vec::from_iter(Site::all().filter(|site| !self.has_reached(site)));
        unreached.sort_by_key(|site| (!site.kind.is_a_goal(), site.file, site.line, site.label));
        unreached
    }

    /// Returns the sites of other programs that no run has reached.
    fn unreached_elsewhere(&self) -> impl Iterator<Item = Declared> {
        let unreached = self.declared.iter().filter(|(key, _)| !self.sites.contains_key(key));
        unreached.map(|(_, site)| site.clone())
    }

    /// Returns a report if any `sometimes!` or `reachable!` of `owner` has never been reached, or a site that another
    /// program has said must be.
    pub fn never_reached(&self, owner: Owner<'_>) -> Option<String> {
        // A label that several sites share does not tell which of their functions was entered.
        let is_unique = |site: &Site| {
            Site::all().filter(|it| (it.kind, it.label) == (site.kind, site.label)).count() == 1
        };
        let reached = Site::all().filter(|site| self.has_reached(site) && is_unique(site));
        let (entered, mut missed) = (Vec::from_iter(reached.map(Site::function)), self.unreached());
        missed.retain(|site| site.kind.is_a_goal() && owner.owns(site, &entered));
        let elsewhere = self.unreached_elsewhere().filter(|site| site.must_be_hit);
        let missed = Vec::from_iter(missed.into_iter().map(declaration).chain(elsewhere));
        let lines = missed.iter().take(LISTED).map(|site @ Declared { kind, label, .. }| {
            format!("  {kind} {label:?}{}\n", site.in_brackets())
        });
        let (sites, runs) = (counted(missed.len(), "site"), counted(self.runs, "run"));
        let (were, lines) =
            (if missed.len() == 1 { "was" } else { "were" }, String::from_iter(lines));
        let advice = "run more seeds, or change the test so that it gets there";
        (!missed.is_empty())
            .then(|| format!("{sites} {were} never reached in {runs}:\n{lines}{advice}"))
    }

    /// Returns a report if any `sometimes!` has been reached but has never been true.
    pub fn never_true(&self) -> Option<String> {
        let unmet = self
            .sites
            .iter()
            .filter(|((kind, _), it)| *kind == SiteKind::Sometimes && it.trues == 0);
        let lines = unmet.map(|((kind, label), counts)| {
            let site = Site::all().find(|site| site.kind == *kind && site.label == label);
            let declared = self.declared.get(&(*kind, label.clone())).cloned();
            let site = site.map(declaration).or(declared);
            let place = site.map(|it| it.in_brackets()).unwrap_or_default();
            let reached = counted(counts.hits, "time");
            format!("sometimes! {label:?} was reached {reached} and was never true{place}\n")
        });
        let report = String::from_iter(lines);
        let advice = "run more seeds, or change the test so that it can come about";
        (!report.is_empty()).then(|| format!("{report}{advice}"))
    }
}

fn declaration(site: &Site) -> Declared {
    let (kind, place) = (site.kind, Some(format!("{}:{}", site.file, site.line)));
    Declared { kind, label: site.label.into(), place, must_be_hit: kind.is_a_goal() }
}
