//! What one run is asked to do, and what it reports.

use std::collections::BTreeMap;
use std::path::PathBuf;

use twinclock_executor::seam::warnings::Noted;
use twinclock_executor::time::Instant;

use crate::case::{Case, Draws, Milestone, Reordering};
use crate::cause::Cause;
use crate::odds::Outlook;
use crate::site_kind::SiteKind;
use crate::trail::Trail;

/// A timeline is printed with at most this many lines.
const LISTED: usize = 40;

/// One run to do.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Request {
    /// The case to run.
    pub case: Case,
    /// What to record.
    pub detail: Detail,
    /// Whether to print as little as possible.
    pub is_quiet: bool,
    /// Where to write a page, if the run fails.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::path"))]
    pub page: Option<PathBuf>,
    /// The odds of the case's failure, for the page.
    pub outlook: Outlook,
}

/// What a record contains besides its counts and its faults. Each option makes the run slower.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Detail {
    /// Nothing more.
    #[default]
    Counts,
    /// [`Record::milestones`]
    Milestones,
    /// [`Record::trail`]
    Trail,
    /// Up to this many [`Record::alternatives`].
    Alternatives(usize),
    /// [`Record::listed`], [`Record::draws`], [`Record::turns`], and firings and reorderings in the timeline.
    Lists,
}

/// What has happened in one run.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Record {
    /// Why the run has failed, if it has.
    pub cause: Option<Cause>,
    /// What has looked wrong in the run, without failing it.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::warnings"))]
    pub warnings: Noted,
    /// The first instant after the run's set-up, or zero if it has none.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub start: Instant,
    /// When the run ended.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub end: Instant,
    /// The last time at which the run had a process that a debugger could show, counted from its start.
    pub last_process: Option<std::time::Duration>,
    /// How many events the run has had.
    pub events: u64,
    /// Whether the model's own code has used `sim::rand`.
    pub has_drawn: bool,
    /// The sites that the run has reached.
    pub sites: Vec<SiteCount>,
    /// The sites that other programs have told the run of, reached or not.
    pub declared: Vec<Declared>,
    /// What the run has added up with `sim::search::count`.
    pub counts: BTreeMap<String, u64>,
    /// The faults, firings and reorderings of the run, in words and in order of time.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::timeline"))]
    pub timeline: Vec<(Instant, String)>,
    /// The parts of the case that had nothing to act on, in words.
    pub unused: Vec<String>,
    /// Whether the run's page has been written.
    pub has_page: bool,
    /// Whether a thread has been preempted.
    pub has_preempted: bool,
    /// How many steps PCT has taken. It is zero under any other order.
    pub pct_steps: u64,
    /// The milestones that the run has passed since the case's last branch.
    pub milestones: Vec<Milestone>,
    /// The run's features, and when they came.
    pub trail: Trail,
    /// The other picks that were possible at the choices after the case's last reordering.
    pub alternatives: Vec<Reordering>,
    /// A case that lists what happened, and so repeats it.
    pub listed: Option<Case>,
    /// All that the workload has drawn, unless that is too much to list.
    pub draws: Option<Draws>,
    /// The instants at which the run has drawn a value or chosen an order, in nanoseconds. A long run gives an
    /// even sample of them.
    pub turns: Vec<u64>,
}

/// The counts of one site in one run.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct SiteCount {
    /// The site's macro.
    pub kind: SiteKind,
    /// The site's label.
    pub label: String,
    /// How often the site was reached.
    pub hits: u64,
    /// How often the site was true, or fired.
    pub trues: u64,
}

/// A site of another program, which the linker does not list.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Declared {
    /// The macro that the site is like.
    pub kind: SiteKind,
    /// The site's label.
    pub label: String,
    /// The site's file and line, if the program has given them.
    pub place: Option<String>,
    /// Whether a sweep that never reaches the site is warned of it.
    pub must_be_hit: bool,
}

impl Declared {
    /// Returns the site's place as it follows a label in a report, or nothing if that is unknown.
    pub(crate) fn in_brackets(&self) -> String {
        self.place.as_ref().map(|place| format!(" ({place})")).unwrap_or_default()
    }
}

impl SiteCount {
    /// Returns the count that the site's [`Milestone`]s refer to.
    pub fn progress(&self) -> u64 {
        match self.kind {
            SiteKind::Sometimes | SiteKind::Reachable => self.trues,
            SiteKind::Buggify => 1 + self.trues,
            SiteKind::Always => 1,
        }
    }
}

impl Request {
    /// Returns a request for a run that prints as little as possible.
    pub fn quiet(case: Case, detail: Detail) -> Self {
        Self { case, detail, is_quiet: true, ..Self::default() }
    }
}

impl Record {
    /// Returns the timeline as indented lines, which end with the failure. The start of a long timeline
    /// is left out.
    pub fn story(&self) -> String {
        let repeats = Vec::from_iter(self.timeline.chunk_by(PartialEq::eq));
        let (skipped, shown) = repeats.split_at(repeats.len().saturating_sub(LISTED));
        let skipped: usize = skipped.iter().map(|same| same.len()).sum();
        let lines = shown.iter().map(|same| match same {
            [only] => only.clone(),
            _ => (same[0].0, format!("{}, {} times", same[0].1, same.len())),
        });
        let failure =
            self.cause.iter().map(|it| (self.end, format!("the run fails: {}", it.summary)));
        let lines =
            Vec::from_iter(lines.chain(failure).map(|(time, text)| (time.to_string(), text)));
        let width = lines.iter().map(|(time, _)| time.chars().count()).max().unwrap_or(0);
        let head = (skipped > 0).then(|| format!("  and {skipped} before these:\n"));
        head.into_iter()
            .chain(lines.iter().map(|(time, text)| format!("  {time:>width$}  {text}\n")))
            .collect()
    }
}
