//! Simulated time: reading it, waiting for it, and scheduling work in it.
//!
//! Time is a whole number of nanoseconds, and it stands still while a task runs. A deadline that
//! overflows means never.

mod at;
mod interval;
mod sleep;
mod timeout;

#[doc(no_inline)]
pub use std::time::Duration;

pub use at::{AtHandle, at};
pub use interval::{Interval, MissedTickBehavior, interval, interval_at};
pub use sleep::{Sleep, sleep, sleep_until};
pub use timeout::{Timeout, timeout, timeout_at};
pub use twinclock_time::Instant;

/// The errors of this module.
pub mod error {
    pub use super::timeout::Elapsed;
}

/// The current simulated time; the same as [`Instant::now`].
///
/// # Panics
///
/// Outside a runtime.
#[inline]
#[track_caller]
pub fn now() -> Instant {
    Instant::now()
}
