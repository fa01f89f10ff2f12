//! The means of each replication, by measure.

use std::collections::BTreeMap;
use std::fmt;

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;

use crate::estimate::Estimate;
use crate::stats::Summary;
use crate::table::{Kind, Table};

/// What one replication contributes.
pub(crate) struct Run {
    means: Vec<Mean>,
    /// Only the first run keeps its whole summary.
    summary: Option<Summary>,
}

struct Mean {
    name: String,
    kind: Kind,
    value: f64,
}

impl Run {
    pub fn new(summary: Summary, is_first: bool) -> Self {
        let measures = summary.measures().into_iter();
        let means = measures.map(|(name, it)| Mean { name, kind: it.kind(), value: it.mean() });
        Self { means: means.collect(), summary: is_first.then_some(summary) }
    }
}

/// What [`Replications`](crate::Replications) found. It prints as its [`table`](Self::table).
#[derive(Clone, Debug)]
pub struct Results {
    pub(crate) measures: Vec<Measure>,
    pub(crate) runs: usize,
    pub(crate) confidence: f64,
    seed: u64,
    first_run: Option<Summary>,
}

#[derive(Clone, Debug)]
pub(crate) struct Measure {
    pub name: String,
    pub kind: Kind,
    /// One for each run, and NaN for a run that had no such figure.
    values: Vec<f64>,
}

impl Results {
    pub(crate) fn new(runs: Vec<Run>, seed: u64, confidence: f64) -> Self {
        let mut results =
            Self { measures: Vec::new(), runs: runs.len(), confidence, seed, first_run: None };
        let mut positions = BTreeMap::new();
        for (run, Run { means, summary }) in runs.into_iter().enumerate() {
            results.first_run = results.first_run.or(summary);
            for Mean { name, kind, value } in means {
                let position = *positions.entry(name.clone()).or_insert_with(|| {
                    let if_unused = if kind == Kind::Level { 0.0 } else { f64::NAN };
                    let values = vec![if_unused; results.runs];
                    results.measures.push(Measure { name, kind, values });
                    results.measures.len() - 1
                });
                let measure = &mut results.measures[position];
                measure.values[run] = value;
                // An empty tally does not know that it is of durations, so the greater kind wins.
                measure.kind = measure.kind.max(kind);
            }
        }
        results
    }

    /// Each run's mean of the measure with this name, in order. For a run that never used the name,
    /// it is zero for a level and NaN for anything else.
    pub fn values(&self, name: &str) -> Option<&[f64]> {
        Some(&self.measures.iter().find(|measure| measure.name == name)?.values)
    }

    /// The estimate of the measure with this name. [`Summary`] says what the names are.
    pub fn estimate(&self, name: &str) -> Option<Estimate> {
        Some(Estimate::new(self.values(name)?, self.confidence))
    }

    /// This scenario less `baseline`, run by run, for each measure that both have.
    ///
    /// Paired runs share their luck, so the intervals are much tighter than the scenarios' own. One
    /// that leaves out zero is a real difference. It fails unless both have the same seed and count.
    pub fn minus(&self, baseline: &Self) -> Result<Self, Error> {
        if (self.runs, self.seed) != (baseline.runs, baseline.seed) {
            let [ours, theirs] =
                [self, baseline].map(|it| format!("{} runs of seed {}", it.runs, it.seed));
            return Err(Error::setting(
                "the baseline",
                theirs,
                format!("to be paired it needs {ours}"),
            ));
        }
        let difference = |measure: &Measure| {
            let pairs = measure.values.iter().zip(baseline.values(&measure.name)?);
            Some(Measure {
                values: pairs.map(|(ours, theirs)| ours - theirs).collect(),
                ..measure.clone()
            })
        };
        let measures = self.measures.iter().filter_map(difference).collect();
        Ok(Self { measures, first_run: None, ..*self })
    }

    /// The whole summary of the first run. A difference has none.
    pub fn first_run(&self) -> Option<&Summary> {
        self.first_run.as_ref()
    }

    /// A row for each measure, to print or export.
    pub fn table(&self) -> Table {
        let mut table = Table::new(&["mean", "half_width", "low", "high", "runs"]);
        for Measure { name, kind, values } in &self.measures {
            let it = Estimate::new(values, self.confidence);
            table.push(
                name.clone(),
                *kind,
                &[it.mean(), it.half_width(), it.low(), it.high(), it.runs() as f64],
            );
        }
        table
    }
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table().fmt(f)
    }
}
