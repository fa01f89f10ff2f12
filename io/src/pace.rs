//! The map between simulated time and the wall clock.

use std::time::Instant as WallInstant;

use twinclock_executor::time::Instant;

/// A pair of times that stand for the same moment. Every deadline is measured from it, so errors
/// do not add up.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    pub wall: WallInstant,
    pub simulated: Instant,
}

impl Pace {
    /// The wall time at which `instant` is due, or `None` for never.
    pub fn deadline(&self, instant: Instant) -> Option<WallInstant> {
        self.wall.checked_add(instant - self.simulated).filter(|_| instant != Instant::MAX)
    }

    /// The simulated time that the wall clock shows at `wall`.
    pub fn reading(&self, wall: WallInstant) -> Instant {
        self.simulated + wall.saturating_duration_since(self.wall)
    }
}
