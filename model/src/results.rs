//! Confidence intervals from replications.

use std::collections::BTreeMap;
use std::f64::consts::FRAC_PI_2;
use std::fmt;

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;

use crate::stats::Summary;
use crate::table::{Kind, Table, rounded};

/// One run's means and, for the first run, its whole summary.
pub(crate) type Run = (Vec<(String, (f64, Kind))>, Option<Summary>);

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
        for (run, (means, summary)) in runs.into_iter().enumerate() {
            results.first_run = results.first_run.or(summary);
            for (name, (mean, kind)) in means {
                let position = *positions.entry(name.clone()).or_insert_with(|| {
                    results.measures.push(Measure {
                        name,
                        kind,
                        values: vec![
                            if kind == Kind::Level { 0.0 } else { f64::NAN };
                            results.runs
                        ],
                    });
                    results.measures.len() - 1
                });
                let measure = &mut results.measures[position];
                (measure.values[run], measure.kind) = (mean, measure.kind.max(kind));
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
                &[it.mean, it.half_width, it.low(), it.high(), it.runs as f64],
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

/// The mean over runs, with its Student-t confidence interval. With one run, the interval is NaN.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    mean: f64,
    half_width: f64,
    runs: usize,
}

impl Estimate {
    fn new(values: &[f64], confidence: f64) -> Self {
        let values = values.iter().filter(|value| value.is_finite());
        let runs = values.clone().count();
        let mean = values.clone().sum::<f64>() / runs as f64;
        let squares: f64 = values.map(|value| (value - mean) * (value - mean)).sum();
        let half_width = match runs {
            0 | 1 => f64::NAN,
            _ => student_t(confidence, runs - 1) * (squares / (runs * (runs - 1)) as f64).sqrt(),
        };
        Self { mean, half_width, runs }
    }

    /// The mean of the runs' means.
    pub fn mean(&self) -> f64 {
        self.mean
    }

    /// Half the width of the interval.
    pub fn half_width(&self) -> f64 {
        self.half_width
    }

    /// The lower end of the interval.
    pub fn low(&self) -> f64 {
        self.mean - self.half_width
    }

    /// The upper end of the interval.
    pub fn high(&self) -> f64 {
        self.mean + self.half_width
    }

    /// Whether `value` is in the interval.
    pub fn contains(&self, value: f64) -> bool {
        (self.low()..=self.high()).contains(&value)
    }

    /// How many runs had this measure.
    pub fn runs(&self) -> usize {
        self.runs
    }
}

impl fmt::Display for Estimate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.runs {
            0 => f.write_str("no value"),
            1 => f.write_str(&rounded(self.mean)),
            _ => write!(f, "{} ± {}", rounded(self.mean), rounded(self.half_width)),
        }
    }
}

/// The `t` such that Student's distribution has the share `confidence` between `-t` and `t`.
///
/// With `t = sqrt(freedom) * tan(angle)`, that share is a finite series in the angle's cosine, which
/// is then solved by bisection.
fn student_t(confidence: f64, freedom: usize) -> f64 {
    let share = |angle: f64| {
        let (sin, cos, is_odd) = (libm::sin(angle), libm::cos(angle), freedom % 2 == 1);
        let (mut term, mut sum) = (if is_odd { cos } else { 1.0 }, 0.0);
        for power in (freedom % 2..freedom - 1).step_by(2) {
            sum += term;
            term *= cos * cos * (power + 1) as f64 / (power + 2) as f64;
        }
        if is_odd { (angle + sin * sum) / FRAC_PI_2 } else { sin * sum }
    };
    let (mut low, mut high) = (0.0, FRAC_PI_2);
    for _ in 0..60 {
        let middle = f64::midpoint(low, high);
        if share(middle) < confidence { low = middle } else { high = middle }
    }
    (freedom as f64).sqrt() * libm::tan(low)
}

#[cfg(test)]
mod tests {
    #[test]
    fn critical_values_are_those_of_the_tables() {
        for (confidence, freedom, expected) in [
            (0.95, 1, 12.706),
            (0.95, 2, 4.303),
            (0.95, 9, 2.262),
            (0.99, 4, 4.604),
            (0.90, 30, 1.697),
            (0.95, 100_000, 1.960),
        ] {
            assert!((super::student_t(confidence, freedom) - expected).abs() < 0.0006, "{freedom}");
        }
    }
}
