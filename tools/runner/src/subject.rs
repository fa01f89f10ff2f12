//! The test or program that a macro runs.

use std::env;
use std::panic::Location;

use twinclock_search::Case;

use crate::plan::Plan;
use crate::setup::Setup;

/// A test or program, with its settings.
#[derive(Debug)]
pub(crate) struct Subject {
    /// The settings that each of its runtimes starts from.
    pub setup: Setup,
    /// Which runs to do. It is filled in just before the first run.
    pub plan: Plan,
    /// Whether each run has its own OS process. Without the `process` feature this is always false.
    pub is_isolated: bool,
    /// The test's path within its crate, or `None` for a program.
    pub test: Option<&'static str>,
    /// The test's path, starting with its crate's name.
    pub full_name: Option<&'static str>,
    /// The paths that the test's body mentions (see [`Owner`](twinclock_search::Owner)).
    pub mentions: &'static str,
    /// Where the macro is. Reports give this as the spawn site of the main task.
    pub site: &'static Location<'static>,
    /// The children that hold checkpoints for its isolated runs.
    #[cfg(feature = "process")]
    pub idle: crate::isolation::Idle,
}

impl Subject {
    /// Returns the case that runs `seed` in the plan's order.
    pub fn case_of(&self, seed: u64) -> Case {
        Case::of_seed(seed, self.plan.order.clone())
    }

    /// Whether a sweep discards what its runs print. It does if the harness would show that output only after
    /// a failure, with all runs mixed together. Only the output of an isolated run can be discarded.
    pub fn drops_output_of_sweep(&self) -> bool {
        let is_asked_for = || env::args_os().any(|word| word == "--show-output");
        self.is_isolated && self.test.is_some() && !is_asked_for() && is_output_captured()
    }
}

/// Whether the test harness captures what tests print.
pub(crate) fn is_output_captured() -> bool {
    !env::args_os().any(|word| word == "--nocapture" || word == "--no-capture")
        && env::var_os("RUST_TEST_NOCAPTURE").is_none_or(|value| value == "0")
}
