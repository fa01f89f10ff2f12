//! The map between simulated time and the wall clock.

use std::time::{Duration, Instant as WallInstant};

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::time::Instant;

/// A speed, and an anchor: two times that stand for the same moment. Every deadline is measured
/// from the anchor, so errors do not add up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pace {
    pub wall: WallInstant,
    pub simulated: Instant,
    /// Simulated seconds in a wall second: more than zero, and perhaps infinite.
    pub speed: f64,
    pub paused: bool,
}

pub(crate) fn check_speed(speed: f64) -> Result<f64, ErrorKind> {
    let refusal = || ErrorKind::setting("speed", speed, "it must be more than zero, or infinite");
    if speed > 0.0 { Ok(speed) } else { Err(refusal()) }
}

impl Pace {
    pub fn new(wall: WallInstant, speed: f64) -> Self {
        Self { wall, simulated: Instant::ZERO, speed, paused: false }
    }

    pub fn is_infinite(&self) -> bool {
        self.speed == f64::INFINITY
    }

    /// The wall time at which `instant` is due, rounded up, or `None` for never. It leaves a pause
    /// aside. All that lies before the anchor is due at the anchor.
    pub fn deadline(&self, instant: Instant) -> Option<WallInstant> {
        let mut wait = instant - self.simulated;
        if self.speed != 1.0 {
            wait = Duration::from_nanos((wait.as_nanos() as f64 / self.speed).ceil() as u64);
        }
        self.wall.checked_add(wait).filter(|_| instant != Instant::MAX)
    }

    /// The simulated time that the wall clock shows at `wall`, or `None` at infinite speed.
    pub fn reading(&self, wall: WallInstant) -> Option<Instant> {
        let run = if self.paused { Duration::ZERO } else { wall.duration_since(self.wall) };
        // However high the speed, input must not be stamped "never".
        let last = Instant::from_nanos(u64::MAX - 1);
        (!self.is_infinite()).then(|| last.min(self.simulated + self.scale(run)))
    }

    /// The simulated time that passes in this much wall time.
    pub fn scale(&self, wall: Duration) -> Duration {
        if self.speed == 1.0 {
            return wall;
        }
        Duration::from_nanos((wall.as_nanos() as f64 * self.speed) as u64)
    }

    /// The same pace with its anchor at `wall`, ready for a change that must not make time jump.
    pub fn moved_to(self, wall: WallInstant) -> Self {
        Self { wall, simulated: self.reading(wall).unwrap_or_default(), ..self }
    }

    /// Fits a changed pace to the run. The anchor is no later than the `next` event, so that old lag
    /// is forgiven and not made up in a sprint, and `now` is at most `lead` ahead of it.
    pub fn fitted(self, now: Instant, next: Option<Instant>, lead: Duration) -> Self {
        let simulated =
            self.simulated.min(next.unwrap_or(Instant::MAX)).max(now - self.scale(lead));
        Self { simulated, ..self }
    }
}
