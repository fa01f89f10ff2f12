//! Pacing a run: the [`Driver`] trait, and what a driver may do to its runtime.

use twinclock_time::Instant;

pub use crate::remote::inbox::Unparker;
use crate::runtime::Core;
use crate::runtime::context::{try_with, with_current};
pub use crate::runtime::driver::{Driver, InboxProbe, WaitRequest, Wake};

const WHAT: &str = "the real clock";

/// Moves the clock forward to `to`, or to the next event if that comes first.
pub fn advance_idle(to: Instant) {
    with_current(WHAT, |core| core.advance_idle(to));
}

/// The time of the next event.
pub fn next_deadline() -> Option<Instant> {
    with_current(WHAT, |core| core.events.next_deadline())
}

/// Holds or releases all events.
pub fn set_paused(is_paused: bool) {
    with_current(WHAT, |core| core.status.set_paused(is_paused));
}

/// Brings pending input forward to `limit`, after a change of pace has left its stamps in the future.
pub fn restamp_input(limit: Instant) {
    with_current(WHAT, |core| {
        core.events.restamp_input(limit, |index, turn| core.tasks.turn_moved(index, turn));
    });
}

/// Blocks, if the caller's run is ahead of the wall clock, until output would no longer leave early.
#[inline]
pub fn catch_up() {
    try_with(|core| core.map(Core::catch_up));
}

/// Like [`catch_up`], for output that can be tried again: it gives up with `false` if a command of a
/// control handle comes first.
pub fn try_catch_up() -> bool {
    let is_time = |core: &Core| core.driver.as_ref().is_none_or(|it| it.catch_up(core.now(), true));
    try_with(|core| core.is_none_or(is_time))
}
