//! What a run can add to its own record, without changing what it does.

use twinclock_executor::seam::observe::saw_output;
use twinclock_host::event_log::EventLog;

use crate::trial::Trial;

/// The most different names that one run counts.
const MOST_COUNTS: usize = 1_000;

/// Adds a line to the lane of the caller's host, on the page of a failure. `SIM_CHECK` compares such lines too.
///
/// It prints nothing. Use it for output that the test has taken through a pipe, which the page would lack.
pub fn log(line: &str) {
    let Some(trial) = Trial::find() else { return };
    saw_output(line.as_bytes());
    trial.start_log();
    EventLog::current().inspect(|log| log.line(line));
}

/// Adds `amount` to the run's count with this name. A `Sweep` reports the sums over all its runs.
///
/// A run keeps its first 1,000 names.
pub fn count(name: &str, amount: u64) {
    let Some(trial) = Trial::find() else { return };
    let mut counts = trial.counts.borrow_mut();
    if counts.len() < MOST_COUNTS || counts.contains_key(name) {
        let sum = counts.entry(name.into()).or_default();
        *sum = sum.saturating_add(amount);
    }
}
