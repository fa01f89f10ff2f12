//! Simulated time: reading it, waiting for it, and scheduling work in it.
//!
//! Time is a whole number of nanoseconds, and it stands still while a task runs. A deadline that
//! overflows is never reached.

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

/// Returns the current simulated time. This is the same as [`Instant::now`].
///
/// # Panics
///
/// Panics if called outside a runtime.
#[inline]
#[track_caller]
pub fn now() -> Instant {
    Instant::now()
}

/// Returns the simulated time of day, as the clock of the caller's host shows it.
///
/// That is the run's start time, plus [`now`], plus the host's clock offset. Unless
/// `Builder::start_time` sets it, the start time is the beginning of 2030 on the virtual clock, and
/// the actual time of day on the real clock.
///
/// # Panics
///
/// Panics if called outside a runtime.
#[track_caller]
pub fn system_time() -> std::time::SystemTime {
    crate::runtime::context::with_current("sim::time::system_time", |core| {
        let (ahead, behind) = core.groups.clock_offset(core.current_group());
        // Clamp each offset to the range of an `Instant`, so that the sum cannot overflow.
        let clamp = |offset| Instant::ZERO + offset - Instant::ZERO;
        let time = core.config.start_time + (core.now() - Instant::ZERO) + clamp(ahead);
        let time = match core.groups.has_drift() {
            true => time + core.groups.drift(core.current_group()).gain_of_day(core.now()),
            false => time,
        };
        // Windows has no times before 1601.
        time.checked_sub(clamp(behind)).unwrap_or(std::time::UNIX_EPOCH)
    })
}
