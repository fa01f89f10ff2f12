//! What recording and replay need to know of a run.

use crate::base::error::TaskInfo;
use crate::runtime::context::{try_with, with_current};

const WHAT: &str = "a journal";

/// How many events have begun, leaving out the arrivals of input.
pub fn position() -> u64 {
    with_current(WHAT, |core| core.meter.events_but_input())
}

/// Whether the last run ended in an error or a panic.
pub fn has_failed() -> bool {
    with_current(WHAT, |core| core.status.has_failed())
}

/// The task that the event which is due will run, if it is known to run one.
pub fn next_task() -> Option<TaskInfo> {
    with_current(WHAT, |core| core.describe(core.next_subject()))
}

/// Fails the caller's run if that is recorded or replayed, because of a source of input that cannot
/// be.
pub fn refuse_if_journalled(source: impl FnOnce() -> String, instead: &'static str) {
    try_with(|core| core.map(|core| core.refuse_if_journalled(source, instead)));
}
