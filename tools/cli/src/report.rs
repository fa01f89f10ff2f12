//! What a sweep, or some of its shards, has found. This is also the format of the JSON report.

mod junit;
mod text;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use serde::{Deserialize, Serialize};

use crate::arguments::Reports;

/// The version of the JSON report that this release writes. It reads that and all earlier ones.
pub const VERSION: u64 = 1;

/// The name of the count of runs in which the chaos has caused a fault.
pub const WITH_A_FAULT: &str = "runs.with-a-fault";

/// The name of the count of runs with a fault before the last `run` has ended. A file with a `check` does not have it.
pub const WITH_A_FAULT_DURING_CLIENTS: &str = "runs.with-a-fault-during-clients";

/// The manual describes each field.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub version: u64,
    pub passed: bool,
    pub file: String,
    /// A hash of the cluster file, its `files` and the values of `--set`.
    pub digest: String,
    pub strict: bool,
    pub first_seed: u64,
    pub planned_runs: Option<u64>,
    /// The numbers of the shards that the report covers, from 1.
    pub shards: Vec<u64>,
    pub shard_count: u64,
    pub runs: u64,
    pub failed_runs: u64,
    pub seconds: f64,
    pub simulated_seconds: f64,
    pub failures: Vec<Finding>,
    pub warnings: Vec<Finding>,
    pub assertions: Vec<Assertion>,
    pub counts: BTreeMap<String, u64>,
}

/// The failures, or the warnings, that have one cause.
#[derive(Default, Serialize, Deserialize)]
pub struct Finding {
    pub cause: String,
    pub summary: String,
    pub message: String,
    pub story: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original_message: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub odds: Vec<Odds>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certain_from: Option<Odds>,
    /// It is zero for a finding about the sweep as a whole, which has no seed and no command.
    pub runs: u64,
    pub seed: Option<u64>,
    pub command: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub debug_command: Option<String>,
    pub case: Option<String>,
    pub case_text: Option<String>,
    pub page: Option<String>,
}

/// How many branches from one moment of a failed run have failed in the same way.
#[derive(Serialize, Deserialize)]
pub struct Odds {
    pub nanoseconds: u64,
    pub branches: u64,
    pub failures: u64,
}

/// The totals of one assertion.
#[derive(Serialize, Deserialize)]
pub struct Assertion {
    pub kind: String,
    pub label: String,
    pub must_be_reached: bool,
    pub times_reached: u64,
    pub times_true: u64,
}

impl Report {
    /// Whether the report covers all shards of its sweep.
    pub fn is_whole(&self) -> bool {
        self.shards.len() as u64 == self.shard_count
    }

    /// Adds the findings that only a whole sweep can give, and sets `passed`.
    pub fn conclude(&mut self) {
        self.failures.retain(|it| it.runs > 0);
        self.warnings.retain(|it| it.runs > 0);
        if self.is_whole() && self.runs > 1 && self.failed_runs == 0 {
            for (summary, advice, is_failure) in self.gaps() {
                let message = format!("{summary}\n{advice}");
                let finding =
                    Finding { cause: summary.clone(), summary, message, ..Finding::default() };
                if is_failure { &mut self.failures } else { &mut self.warnings }.push(finding);
            }
        }
        self.passed = self.failures.is_empty() && self.failed_runs == 0;
    }

    /// Returns what no run has tested, each with advice, and with whether that fails the sweep.
    fn gaps(&self) -> Vec<(String, &'static str, bool)> {
        let of_chaos = [
            (
                WITH_A_FAULT,
                "the chaos has caused no fault in any run",
                "lengthen its `for`, or shorten its `mean_gap`",
            ),
            (
                WITH_A_FAULT_DURING_CLIENTS,
                "in every run, the clients have ended before the first fault",
                "let a `run` go on for $CHAOS_SECONDS, or add a `check`, which runs after the chaos",
            ),
        ];
        let of_chaos = of_chaos.into_iter().find(|it| self.counts.get(it.0) == Some(&0));
        let of_chaos = of_chaos.map(|(_, summary, advice)| (summary.into(), advice, self.strict));
        let of_assertions = self.assertions.iter().filter_map(|it| {
            let (problem, is_failure) = match (it.times_reached, it.times_true) {
                (0, _) if it.must_be_reached => ("reached", self.strict),
                (1.., 0) if it.kind == "sometimes" => ("true", true),
                _ => return None,
            };
            let summary = format!("the assertion `{}` {:?} was never {problem}", it.kind, it.label);
            Some((
                summary,
                "run more seeds, or change the workload so that it can come about",
                is_failure,
            ))
        });
        of_chaos.into_iter().chain(of_assertions).collect()
    }

    /// Prints the report, writes its files, and returns the command's exit status.
    pub fn deliver(&self, files: &Reports) -> Result<ExitCode, String> {
        print(&text::describe(self));
        if let Some(path) = &files.json {
            write(
                path,
                &(serde_json::to_string_pretty(self).map_err(|it| it.to_string())? + "\n"),
            )?;
        }
        if let Some(path) = &files.junit {
            write(path, &junit::document(self))?;
        }
        Ok(if self.passed { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

impl Reports {
    pub fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        self.json.iter_mut().chain(&mut self.junit)
    }

    /// Refuses to replace a file of another kind. `twinclock run --json my.toml` is an easy mistake to make.
    pub fn check(&self) -> Result<(), String> {
        if self.json.is_some() && self.json == self.junit {
            return Err("--json and --junit name the same file: give each its own".into());
        }
        for (option, path, extension, opening) in
            [("--json", &self.json, "json", b'{'), ("--junit", &self.junit, "xml", b'<')]
        {
            let Some(path) = path.as_ref().filter(|it| it.is_file()) else { continue };
            let mut first = [opening];
            let _ = File::open(path).and_then(|mut it| it.read(&mut first));
            if first != [opening] && path.extension().is_none_or(|it| it != extension) {
                return Err(format!(
                    "{option} would replace {}, which is not such a report: give the report's own name after {option}",
                    path.display()
                ));
            }
        }
        Ok(())
    }

    /// Empties the files. So a bad path fails at once, and an earlier report cannot be taken for a new one.
    pub fn empty(&self) -> Result<(), String> {
        self.check()?;
        self.json.iter().chain(&self.junit).try_for_each(|path| write(path, ""))
    }
}

/// Writes a file, and any folders above it.
fn write(path: &Path, text: &str) -> Result<(), String> {
    let written = path
        .parent()
        .map_or(Ok(()), std::fs::create_dir_all)
        .and_then(|()| std::fs::write(path, text));
    written.map_err(|error| format!("could not write {}: {error}", path.display()))
}

/// Prints to standard output. If nothing reads that any more, the files and the exit status still give the result.
pub fn print(text: &str) {
    let _ = std::io::stdout().write_all(text.as_bytes());
}

/// Returns `word` as a POSIX shell needs it.
pub fn shell_word(word: impl AsRef<OsStr>) -> String {
    let word = word.as_ref().to_string_lossy();
    shlex::try_quote(&word).unwrap_or_default().into()
}

/// Returns a count with its noun, such as `1 run` or `2 runs`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
