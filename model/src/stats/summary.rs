//! A snapshot of everything in a run that has a name.

use std::fmt;

use twinclock_executor::time::Instant;

use super::{LevelSummary, TallySummary, Usage};
use crate::table::{Kind, Table};

/// What one collector has recorded.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Snapshot {
    Tally(TallySummary),
    Level(LevelSummary),
    Usage(Box<Usage>),
}

/// The statistics of one run, from [`summary`](crate::summary). It prints as its [`table`](Self::table).
///
/// A resource, store or container named `x` gives `x utilisation`, `x queue length` and
/// `x waiting time`. A store or container also gives `x level` and, if it has a limit,
/// `x put queue length` and `x put waiting time`.
#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    pub(super) entries: Vec<(String, Snapshot)>,
    pub(crate) start: Instant,
    pub(crate) end: Instant,
}

impl Summary {
    /// Every tally and level by its full name, with usages taken apart.
    pub(crate) fn measures(&self) -> Vec<(String, Snapshot)> {
        let parts = |(name, snapshot): &(String, Snapshot)| match snapshot {
            Snapshot::Usage(usage) => usage.parts(name),
            single => vec![(name.clone(), single.clone())],
        };
        self.entries.iter().flat_map(parts).collect()
    }

    /// The mean of the measure with this name, if there is one.
    pub fn mean(&self, name: &str) -> Option<f64> {
        let (_, snapshot) = self.measures().into_iter().find(|(other, _)| other == name)?;
        Some(snapshot.mean())
    }

    /// A row for each measure, to print or export.
    pub fn table(&self) -> Table {
        let mut table = Table::new(&["count", "mean", "min", "median", "p95", "max"]);
        for (name, snapshot) in self.measures() {
            let (mean, kind, none) = (snapshot.mean(), snapshot.kind(), f64::NAN);
            let row = match snapshot {
                Snapshot::Tally(it) => [
                    it.count() as f64,
                    mean,
                    it.min(),
                    it.quantile(0.5),
                    it.quantile(0.95),
                    it.max(),
                ],
                Snapshot::Level(it) => [none, mean, it.min(), none, none, it.max()],
                Snapshot::Usage(_) => continue,
            };
            table.push(name, kind, &row);
        }
        table
    }
}

impl Snapshot {
    pub fn mean(&self) -> f64 {
        match self {
            Self::Tally(tally) => tally.mean(),
            Self::Level(level) => level.mean(),
            Self::Usage(usage) => usage.utilisation(),
        }
    }

    pub fn kind(&self) -> Kind {
        match self {
            Self::Tally(tally) if tally.is_time => Kind::Seconds,
            Self::Tally(_) => Kind::Number,
            Self::Level(level) if level.is_share => Kind::Share,
            Self::Level(_) => Kind::Level,
            Self::Usage(_) => Kind::Share,
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table().fmt(f)
    }
}
