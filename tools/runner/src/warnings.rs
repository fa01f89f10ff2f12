//! Summing the warnings of a sweep.

use twinclock_executor::seam::warnings::{Noted, Warning};
use twinclock_search::{Case, Cause};

/// The most different warnings that are printed. The others are only counted.
const MOST_LISTED: usize = 10;

/// The warnings that have one cause. `first` and `case` describe the earliest run that had one.
pub(crate) struct Sum {
    pub first: Warning,
    pub case: Case,
    pub cause: Cause,
    pub times: u64,
    pub runs: u64,
    /// The number of the latest run that is counted in `runs`.
    latest_run: u64,
}

/// The warnings of some runs, by cause. Warnings have one cause if failures with their texts would have.
#[derive(Default)]
pub(crate) struct WarningSums {
    pub runs: u64,
    pub sums: Vec<Sum>,
    /// How many warnings are in none of the sums.
    pub unlisted: u64,
}

impl WarningSums {
    /// Adds the warnings of one run. `case` returns the case that repeats the run.
    pub fn add(&mut self, noted: &Noted, case: impl Fn() -> Case) {
        self.runs += 1;
        self.unlisted += noted.unlisted;
        for warning in &noted.kept {
            let (cause, times, latest_run) = (Cause::of_warning(warning), warning.count, self.runs);
            match self.sums.iter().position(|sum| sum.cause.is_same_as(&cause)) {
                Some(index) => {
                    let sum = &mut self.sums[index];
                    sum.times += times;
                    sum.runs += u64::from(sum.latest_run != latest_run);
                    sum.latest_run = latest_run;
                }
                None if self.sums.len() == MOST_LISTED => self.unlisted += times,
                None => {
                    let (first, case) = (warning.clone(), case());
                    self.sums.push(Sum { first, case, cause, times, runs: 1, latest_run });
                }
            }
        }
    }
}
