//! A host's clocks that run fast.

use std::time::Duration;

use twinclock_time::Instant;

/// How fast a host's clocks run, and what they have gained on the simulated time.
///
/// They never run slow. So a wait that is timed by the simulated time never ends early by the host's clocks.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Drift {
    parts_per_million: u32,
    /// When the rate was set, as the time since the start of the run.
    since: Duration,
    /// What the monotonic clock had gained by then. It keeps that for good, since it cannot go back.
    monotonic: Duration,
    /// What the time of day had gained by then.
    time_of_day: Duration,
}

impl Drift {
    /// Returns the drift with another rate from `now` on. A rate of zero also sets the time of day right.
    pub fn with_rate(self, parts_per_million: u32, now: Instant) -> Self {
        let (monotonic, time_of_day) = (self.monotonic_gain(now), self.gain_of_day(now));
        let time_of_day = if parts_per_million == 0 { Duration::ZERO } else { time_of_day };
        Self { parts_per_million, since: now - Instant::ZERO, monotonic, time_of_day }
    }

    pub(crate) fn is_fast(self) -> bool {
        self.parts_per_million > 0
    }

    pub(crate) fn monotonic_gain(self, now: Instant) -> Duration {
        self.monotonic + self.latest_gain(now)
    }

    pub(crate) fn gain_of_day(self, now: Instant) -> Duration {
        self.time_of_day + self.latest_gain(now)
    }

    fn latest_gain(self, now: Instant) -> Duration {
        (now - Instant::ZERO - self.since).saturating_mul(self.parts_per_million) / 1_000_000
    }
}
