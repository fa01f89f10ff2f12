//! The run itself as a source: what ends it from outside, and what it reads of its own pace.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::seam::journal::refuse_if_journalled;
use twinclock_executor::time::Instant;

use super::{Tap, load_whole, save};

/// The part of the run's input that is a stop from outside.
pub(super) const STOP: u8 = 0;
/// The part that is a lag beyond the hard limit.
pub(super) const LAG: u8 = 1;

/// Records a stop from outside, with the simulated time that the wall clock showed.
pub(crate) fn record_stop(reading: Option<Instant>) {
    Tap::of_run().input(STOP, |bytes| {
        let time = reading.unwrap_or_default().max(Instant::now());
        save(&time, bytes)
    });
}

/// Records an error of the real clock's, if it is one that a replay should end with too.
pub(crate) fn record_lag(error: &ErrorKind) {
    if let ErrorKind::Lag { lag, limit, .. } = error {
        Tap::of_run().input(LAG, |bytes| save(&(lag, limit), bytes));
    }
}

/// The error that a piece of the run's input stands for.
pub(super) fn load_error(part: u8, bytes: &[u8]) -> Option<ErrorKind> {
    if part == STOP {
        return Some(ErrorKind::Stopped);
    }
    let (lag, limit): (Duration, Duration) = load_whole(bytes)?;
    Some(ErrorKind::lag(lag, limit))
}

/// What a model can read of its own pace. Each number is that call's memo in the file.
#[derive(Clone, Copy)]
pub(crate) enum Reading {
    IsPaused = 1,
    Speed = 2,
    Stats = 3,
    WallTime = 4,
}

impl Reading {
    /// Calls `read` and records its answer, or in a replay gives the recorded one.
    pub fn take<T: Serialize + DeserializeOwned>(self, read: impl Fn() -> T) -> T {
        let name = match self {
            Self::IsPaused => "is_paused",
            Self::Speed => "speed",
            Self::Stats => "stats",
            Self::WallTime => "wall_time",
        };
        let call = || Ok(read());
        let answer = Tap::of_run().memoized(self as u8, format_args!("read {name}"), call, call);
        answer.unwrap_or_else(|_| read())
    }
}

/// Fails a run that has a journal. What the application does between ticks happens at times that
/// the journal does not have.
pub(crate) fn refuse_tick() {
    let instead = "use block_on or run, and have the host send to a sim::io::recorded_inlet";
    refuse_if_journalled(|| "what a host does between ticks".into(), instead);
}
