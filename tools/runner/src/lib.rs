//! Runs the tests and models of twinclock: settings, sweeps of seeds and isolated runs.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! `#[sim::main]` and `#[sim::test]` call an [`Entry`]. It turns the macro's arguments and the environment
//! into a plan, does the runs that the plan asks for, and reports the failures. Each row of this
//! table uses only the rows above it:
//!
//! | Files | Their job |
//! |---|---|
//! | `settings.rs`, `settings/` | Reading the `SIM_` variables |
//! | `trace.rs`, `tracing.rs` | The task timeline of `SIM_TRACE`, and log lines with simulated time |
//! | `setup.rs`, `setup/` | Building a runtime: what is inside `sim::Builder` and `sim::Runtime` |
//! | `plan.rs`, `subject.rs`, `files.rs` | The test or program, which runs to do of it, and where its failures are saved |
//! | `check.rs` | `SIM_CHECK`: comparing two runs of one seed |
//! | `failure.rs`, `returned.rs`, `warnings.rs` | How a run can fail, and the sums of what only looks wrong |
//! | `body.rs` | One run on the calling thread |
//! | `isolation.rs`, `isolation/` | One run in a child OS process. All `unsafe` code is in `isolation/sys.rs` and `isolation/namespace.rs` |
//! | `warm.rs`, `runner.rs` | One run, in whichever of those ways the plan asks for |
//! | `sweep.rs` | The loop that does many runs, with the strategy as a parameter |
//! | `report.rs`, `report/` | Shrinking, printing and saving failures |
//! | `verdict.rs`, `entry.rs` | Following the plan, and ending the test or program with the result |
//! | `debug.rs` | Repeating a run up to a time, and starting gdb |
//! | `survey.rs`, `survey/` | `sim::search::Sweep`: following a plan from code, and returning what was found as values |
#![cfg_attr(not(feature = "process"), forbid(unsafe_code))]

#[cfg(feature = "process")]
#[cfg(not(all(
    target_os = "linux",
    target_env = "gnu",
    target_pointer_width = "64",
    any(target_arch = "x86_64", target_arch = "aarch64"),
    not(target_feature = "crt-static"),
)))]
compile_error!(
    "the `process` feature of twinclock works only on Linux with a dynamically linked glibc, on \
     x86-64 or AArch64: turn it on under [target.'cfg(target_os = \"linux\")'.dev-dependencies]"
);

mod body;
mod check;
#[cfg(all(feature = "process", target_arch = "x86_64"))]
mod debug;
mod entry;
mod failure;
mod files;
#[cfg(feature = "process")]
mod isolation;
mod plan;
mod report;
mod returned;
mod runner;
mod settings;
mod setup;
mod subject;
#[cfg(feature = "search")]
mod survey;
mod sweep;
mod trace;
#[cfg(feature = "tracing")]
pub mod tracing;
mod verdict;
#[cfg(feature = "search")]
mod warm;
mod warnings;

pub use entry::Entry;
pub use plan::Arguments;
pub use returned::{Returned, ReturnedOther, ReturnedResult};
pub use settings::OutputFile;
#[cfg(feature = "io")]
pub use setup::JournalSettings;
pub use setup::{Instance, Scope, Setup};
#[cfg(feature = "search")]
pub use survey::{Finding, SiteTotals, Sweep, SweepReport};
