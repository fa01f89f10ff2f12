//! The run itself as a source: what ends it from outside, and what it reads of its own pace.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::seam::journal::refuse_if_journalled;
use twinclock_executor::time::Instant;

use super::{Class, Tap, load_whole, save};

/// The parts of its input.
pub(super) const STOP: u8 = 0;
pub(super) const LAG: u8 = 1;

/// Records a stop from outside, with the simulated time that the wall clock showed.
pub(crate) fn record_stop(reading: Option<Instant>) {
    Tap::new(Class::Run)
        .input(STOP, |bytes| save(&reading.unwrap_or_default().max(Instant::now()), bytes));
}

/// Records an error of the real clock's, if it is one that a replay should end with too.
pub(crate) fn record_lag(error: &ErrorKind) {
    if let ErrorKind::Lag { lag, limit, .. } = error {
        Tap::new(Class::Run).input(LAG, |bytes| save(&(lag, limit), bytes));
    }
}

/// The error that a piece of the run's input stands for.
pub(super) fn ending(part: u8, bytes: &[u8]) -> Option<ErrorKind> {
    let lag = || load_whole::<(Duration, Duration)>(bytes).map(|it| ErrorKind::lag(it.0, it.1));
    if part == STOP { Some(ErrorKind::Stopped) } else { lag() }
}

/// A reading that the model takes. Each kind has its own `memo`.
pub(crate) fn reading<T: Serialize + DeserializeOwned>(
    memo: u8,
    name: &str,
    read: impl Fn() -> T,
) -> T {
    let ask = || Ok(read());
    Tap::new(Class::Run)
        .remembered(memo, format_args!("read {name}"), ask, ask)
        .unwrap_or_else(|_| read())
}

/// What a host does between ticks happens at times that the journal does not have.
pub(crate) fn refuse_tick(is_tick: bool) {
    let instead = "use block_on or run, and have the host send to a sim::io::recorded_inlet";
    if is_tick {
        refuse_if_journalled(|| "what a host does between ticks".into(), instead);
    }
}
