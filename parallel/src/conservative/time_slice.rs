//! Noticing a wall time between events, without reading the clock for each.

use std::time::{Duration, Instant as WallInstant};

/// The most events between two looks at the clock.
const LONGEST_STRIDE: u32 = 16;

/// Looks get rarer for as long as they come within this of each other.
const OFTEN: Duration = Duration::from_micros(20);

pub(crate) struct Watch {
    pub until: WallInstant,
    /// Whether to look after every event.
    is_urgent: bool,
    last_look: WallInstant,
    stride: u32,
    left: u32,
}

impl Watch {
    pub fn new(now: WallInstant) -> Self {
        Self { until: now, is_urgent: false, last_look: now, stride: 1, left: 1 }
    }

    pub fn set(&mut self, until: WallInstant, is_urgent: bool) {
        (self.until, self.is_urgent) = (until, is_urgent);
        self.left = if is_urgent { 1 } else { self.left };
    }

    /// Call it after each event.
    #[inline]
    pub fn is_up(&mut self) -> bool {
        self.left -= 1;
        self.left == 0 && self.look()
    }

    fn look(&mut self) -> bool {
        let now = WallInstant::now();
        let is_often = now - std::mem::replace(&mut self.last_look, now) < OFTEN;
        self.stride =
            if is_often && !self.is_urgent { LONGEST_STRIDE.min(2 * self.stride) } else { 1 };
        self.left = self.stride;
        now >= self.until
    }
}
