//! The shell command that repeats a run.

use std::env::args_os;
use std::ffi::OsStr;
use std::path::Path;

use twinclock_search::{Case, Record};

use crate::settings::debug;
use twinclock_search::case::Build;

use crate::subject::Subject;

/// Quotes a word for a POSIX shell, if it needs quotes. On Windows it writes paths with forward slashes,
/// which need none.
pub(super) fn quoted(word: &OsStr) -> String {
    let word = word.to_string_lossy();
    let word = if cfg!(windows) { word.replace('\\', "/").into() } else { word };
    let is_plain = word.chars().all(|it| it.is_alphanumeric() || "-_./:=,%".contains(it));
    if is_plain && !word.is_empty() {
        word.into()
    } else {
        format!("'{}'", word.replace('\'', "'\\''"))
    }
}

/// Returns the command that runs `subject` again with `setting`, such as `SIM_SEED=3`.
pub(super) fn command(subject: &Subject, setting: &str) -> String {
    let clock =
        if subject.test.is_none() && cfg!(feature = "io") { " SIM_CLOCK=virtual" } else { "" };
    let check = if subject.plan.is_checked { " SIM_CHECK=1" } else { "" };
    let is_ignored = args_os().any(|it| it == "--ignored" || it == "--include-ignored");
    let tester = Build::CURRENT.command();
    let command = match subject.test {
        Some(test) if is_ignored => format!("{tester} -- --exact {test} --include-ignored"),
        Some(test) => format!("{tester} -- --exact {test}"),
        None => Vec::from_iter(args_os().map(|word| quoted(&word))).join(" "),
    };
    format!("{setting}{clock}{check} {command}")
}

/// Returns the lines that say how to run one seed again.
pub(super) fn repeat_seed(subject: &Subject, seed: u64) -> String {
    format!("repeat it with:\n  {}", command(subject, &format!("SIM_SEED={seed}")))
}

/// Returns the lines that say how to see the last process of a failed run in gdb, or nothing if the run had no
/// process. `saved` is the file of its case, which a case that is only a seed does not need.
pub(super) fn see_in_gdb(subject: &Subject, record: &Record, case: &Case, saved: &Path) -> String {
    let Some(time) = record.last_process.filter(|_| subject.setup.is_repeatable()) else {
        return String::new();
    };
    let saved = std::path::absolute(saved).unwrap_or_else(|_| saved.into());
    let run = match case.is_only_a_seed() {
        true => format!("SIM_SEED={}", case.seed),
        false => format!("SIM_CASE={}", quoted(saved.as_os_str())),
    };
    let settings = format!("{run} {}={}", debug::TIME, format!("{time:?}").replace('µ', "u"));
    format!("see it in gdb, at this or an earlier time:\n  {}\n", command(subject, &settings))
}
