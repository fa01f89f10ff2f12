//! How long before a deadline to stop sleeping and start spinning.

use std::time::Duration;

/// How the real clock covers the last stretch before a deadline.
///
/// A sleeping thread wakes tens of microseconds late. To be on time, the runtime wakes a *margin*
/// early and spins for the rest, which costs about that much processor time for each deadline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Spin {
    /// The margin follows the wake-up delay that the runtime observes, up to this cap. The default
    /// is a cap of 150 µs.
    Adaptive(Duration),
    /// The margin is always this. `Duration::MAX` never sleeps while an event is pending.
    Fixed(Duration),
    /// Never spin, and be as late as the operating system is.
    Off,
}

impl Default for Spin {
    fn default() -> Self {
        Self::Adaptive(Duration::from_micros(150))
    }
}

const FIRST_GUESS: Duration = Duration::from_micros(100);
const SMALLEST_STEP: Duration = Duration::from_micros(1);

/// A sleep that overruns the margin makes it grow by one part in this many.
const GROWTH_DIVISOR: u32 = 8;
/// Any other sleep makes it shrink by one part in this many.
const DECAY_DIVISOR: u32 = 256;

/// How long before a deadline the pacer stops sleeping.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Margin {
    spin: Spin,
    length: Duration,
}

impl Margin {
    pub fn new(spin: Spin) -> Self {
        let length = match spin {
            Spin::Adaptive(cap) => cap.min(FIRST_GUESS),
            Spin::Fixed(length) => length,
            Spin::Off => Duration::ZERO,
        };
        Self { spin, length }
    }

    pub fn length(self) -> Duration {
        self.length
    }

    /// The margin after a sleep that ended `delay` late.
    ///
    /// A miss adds 32 times what a hit takes away, so it settles where about 3% of sleeps overrun
    /// it. The size of a miss does not count, so one long stall cannot make it spin for long.
    pub fn after(self, delay: Duration) -> Self {
        let Spin::Adaptive(cap) = self.spin else { return self };
        let length = if delay > self.length {
            let step = (self.length / GROWTH_DIVISOR).max(SMALLEST_STEP);
            self.length.saturating_add(step).min(cap)
        } else {
            self.length - self.length / DECAY_DIVISOR
        };
        Self { length, ..self }
    }
}
