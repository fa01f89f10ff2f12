//! Searching for failures, and shrinking them.
//!
//! Most of these tests run an ignored test of this same program, and read what it prints.

#[cfg(feature = "search")]
mod branches;
#[cfg(feature = "search")]
mod cases;
#[cfg(feature = "search")]
mod chaos;
#[cfg(all(feature = "process", feature = "search", target_arch = "x86_64"))]
mod checkpoints;
#[cfg(feature = "history")]
mod checks;
#[cfg(feature = "history")]
#[path = "../common/clients.rs"]
mod clients;
#[path = "../common/mod.rs"]
mod common;
mod exhaustive;
#[cfg(feature = "search")]
mod faults;
#[cfg(feature = "search")]
mod guiding;
#[cfg(feature = "history")]
mod histories;
#[cfg(feature = "history")]
mod json_histories;
#[cfg(feature = "search")]
mod lag;
#[cfg(feature = "search")]
mod odds;
#[cfg(all(feature = "history", feature = "report"))]
mod page;
mod priorities;
#[cfg(all(feature = "process", feature = "history"))]
mod processes;
#[cfg(all(feature = "process", feature = "history", target_arch = "x86_64"))]
mod programs;
#[cfg(feature = "search")]
mod shrinking;
mod sites;
mod sweeps;
#[cfg(feature = "history")]
mod transactions;
mod warnings;
#[cfg(feature = "search")]
mod workloads;

/// Runs an ignored test that must pass, and returns all that it printed.
#[track_caller]
fn passing(test: &str, settings: &[(&str, &str)]) -> String {
    let (has_passed, output) = run(test, settings);
    assert!(has_passed, "{output}");
    output
}

/// Runs an ignored test that must fail, and returns all that it printed.
#[track_caller]
fn failing(test: &str, settings: &[(&str, &str)]) -> String {
    let (has_passed, output) = run(test, settings);
    assert!(!has_passed, "{output}");
    output
}

/// Runs an ignored test, whose failure files go to a folder that belongs to the calling test.
fn run(test: &str, settings: &[(&str, &str)]) -> (bool, String) {
    let caller = common::test_name().replace("::", "-");
    let folder = format!("{}/search/{caller}", env!("CARGO_TARGET_TMPDIR"));
    common::run_ignored(
        test,
        &[&[("SIM_FAILURES", &*folder), ("RUST_BACKTRACE", "0")], settings].concat(),
    )
}

/// Returns what follows `start` in each line that contains it.
fn lines_after<'a>(output: &'a str, start: &str) -> Vec<&'a str> {
    output.lines().filter_map(|line| Some(line.split_once(start)?.1)).collect()
}

/// Returns the word that follows the first `start`.
#[track_caller]
fn word_after<'a>(output: &'a str, start: &str) -> &'a str {
    common::assert_contains(output, start);
    lines_after(output, start)[0].split([' ', ',']).next().unwrap()
}
