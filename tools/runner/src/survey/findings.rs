//! One cause of failures or of warnings, as a value.

use std::path::{Path, PathBuf};
use std::time::Duration;

use twinclock_executor::time::Instant;
use twinclock_search::{Case, Detail, Odds, Outlook, Request};

use crate::failure::{Attempt, without_seed_hint};
use crate::report::{Failed, reduce, write_case};
use crate::runner::Runner;
use crate::subject::Subject;
use crate::warnings::WarningSums;

/// The failures, or the warnings, of a sweep that have one cause.
#[derive(Clone, Debug, Default)]
pub struct Finding {
    cause: String,
    summary: String,
    message: String,
    story: String,
    original: Option<String>,
    outlook: Outlook,
    runs: u64,
    seed: u64,
    case: Option<PathBuf>,
    page: Option<PathBuf>,
    debug_time: Option<Duration>,
}

impl Finding {
    /// Returns text that is equal for findings with the same cause, also in different sweeps.
    pub fn cause(&self) -> &str {
        &self.cause
    }

    /// Returns one line that says what has gone wrong.
    pub fn summary(&self) -> &str {
        &self.summary
    }

    /// Returns the whole message. For a failure that was shrunk, it is that of the shrunk run.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Returns how the run was shrunk, and then what was done to it, a line for each fault. That is followed by the
    /// shrunk workload, and by when the failure became certain. It may be empty.
    pub fn story(&self) -> &str {
        &self.story
    }

    /// Returns the first lines of the message that the failure had before it was shrunk, if they were different.
    pub fn original_message(&self) -> Option<&str> {
        self.original.as_deref()
    }

    /// Returns how likely the failure was from several moments of the shrunk run, in order of time. It is empty if
    /// the run was not shrunk, or if shrinking has used up its time.
    pub fn odds(&self) -> &[Odds] {
        &self.outlook.samples
    }

    /// Returns the earliest of the [`odds`](Self::odds) from which on every branch has failed, if there is one.
    pub fn certain_from(&self) -> Option<&Odds> {
        self.outlook.certain()
    }

    /// Returns how many runs have had this cause.
    pub fn runs(&self) -> u64 {
        self.runs
    }

    /// Returns the seed of the first such run. `SIM_SEED` repeats the run, unless there is a [`case`](Self::case).
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// Returns the file with which `SIM_CASE` repeats the run that the story tells.
    pub fn case(&self) -> Option<&Path> {
        self.case.as_deref()
    }

    /// Returns the HTML page of the run, if one has been written.
    pub fn page(&self) -> Option<&Path> {
        self.page.as_deref()
    }

    /// Returns the simulated time to give to `SIM_DEBUG_AT`: that of a warning, or the last time at which the
    /// failed run had a process. It is `None` if gdb would have no process to show.
    pub fn debug_time(&self) -> Option<Duration> {
        self.debug_time
    }

    /// Describes a failed run without running it again.
    pub(super) fn as_it_is(failed: &Failed<'_>, runs: u64) -> Self {
        let Failed { case, failure, cause, record } = failed;
        Self {
            cause: cause.key(),
            summary: cause.summary.clone(),
            message: without_seed_hint(&failure.to_string(), case.seed),
            story: if record.timeline.is_empty() { String::new() } else { record.story() },
            runs,
            seed: case.seed,
            debug_time: record.last_process,
            ..Self::default()
        }
    }

    /// Shrinks a failed run, and saves its case and its page. `index` is the number of its cause, from 0.
    pub(super) fn explained(
        runner: Runner<'_>,
        failed: &Failed<'_>,
        index: usize,
        runs: u64,
    ) -> Self {
        let subject = runner.subject;
        if !failed.failure.has_record() {
            return Self::as_it_is(failed, runs).saved(subject, failed.case, index);
        }
        let wants_list = !failed.case.is_only_a_seed() || failed.is_shrinkable(subject);
        let reduced = reduce(runner, failed, wants_list);
        let (case, outlook) = (reduced.case.clone(), reduced.outlook.clone());
        let page = subject.page_path(index);
        let request =
            Request { page: page.clone(), outlook, ..Request::quiet(case.clone(), Detail::Lists) };
        let Attempt { failure, record } = runner.attempt(request);
        let (Some(failure), Some(cause)) = (&failure, &record.cause) else {
            let mut finding = Self::as_it_is(failed, runs).saved(subject, failed.case, index);
            finding.message += "\nthe run was repeated, and this time it has passed, so it is not deterministic: \
                                look for the cause with SIM_CHECK=1";
            return finding;
        };
        let again = Failed { case: &case, failure, cause, record: &record };
        Self {
            seed: failed.case.seed,
            page: page.filter(|_| record.has_page),
            story: reduced.story(&record),
            original: failed.briefly(failure),
            outlook: reduced.outlook,
            ..Self::as_it_is(&again, runs).saved(subject, &case, index)
        }
    }

    pub(super) fn of_warnings(subject: &Subject, warnings: &WarningSums) -> Vec<Self> {
        let findings = warnings.sums.iter().enumerate().map(|(index, sum)| {
            let finding = Self {
                cause: sum.cause.key(),
                summary: sum.cause.summary.clone(),
                message: sum.first.to_string(),
                runs: sum.runs,
                seed: sum.case.seed,
                debug_time: subject.is_isolated.then(|| sum.first.time - Instant::ZERO),
                ..Self::default()
            };
            finding.saved_at(subject, &sum.case, subject.path(index, "warning.case"))
        });
        findings.collect()
    }

    pub(super) fn with_files(self, case: Option<PathBuf>, page: Option<PathBuf>) -> Self {
        Self { case, page, ..self }
    }

    /// Writes the case's file, unless its seed says all.
    pub(super) fn saved(self, subject: &Subject, case: &Case, index: usize) -> Self {
        self.saved_at(subject, case, subject.path(index, "case"))
    }

    fn saved_at(mut self, subject: &Subject, case: &Case, path: PathBuf) -> Self {
        if !case.is_only_a_seed() {
            match write_case(subject, case.clone(), &self.story, &path) {
                Ok(()) => self.case = Some(path),
                Err(report) => self.message += &format!("\n{report}"),
            }
        }
        self
    }
}
