//! How far beyond the oldest time a worker lets itself run.

use std::time::Duration;

use twinclock_executor::time::Instant;

/// The rate of rewinds is judged after this many events.
const SAMPLE: u32 = 128;

/// The window shrinks when more than one in this many is rewound, and grows when fewer than one in
/// `RARE` is.
const OFTEN: u32 = 8;
const RARE: u32 = 24;

/// It does not grow while a worker has this many events that are not final, and shrinks at twice as
/// many. More would gain nothing, and a worker that is never wrong would fill the memory cap.
const AMPLE: usize = 256;

pub(crate) struct Window {
    pub length: Duration,
    is_fixed: bool,
    /// Until the first shrinking it doubles, to find the model's scale.
    is_searching: bool,
    handled: u32,
    rewound: u32,
    /// Whether rewinds were rare in the last whole sample.
    was_calm: bool,
}

impl Window {
    pub fn new(fixed: Option<Duration>) -> Self {
        let (length, is_fixed) = (fixed.unwrap_or_default(), fixed.is_some());
        Self { length, is_fixed, is_searching: true, handled: 0, rewound: 0, was_calm: true }
    }

    pub fn saw_rewound(&mut self) {
        self.rewound = self.rewound.saturating_add(1);
    }

    /// Counts an event at `time`.
    #[inline]
    pub fn saw_handled(&mut self, time: Instant, oldest: Instant, unsettled: usize) {
        if unsettled >= 2 * AMPLE && !self.is_fixed {
            self.length = self.length.min((time - oldest) / 2);
        }
        self.handled += 1;
        if self.handled == SAMPLE {
            if self.rewound > SAMPLE / OFTEN && !self.is_fixed {
                // From the length in use, which may be much less than the one allowed.
                let length = self.length.min((time - oldest).saturating_mul(2));
                (self.length, self.is_searching) = (length - length / 4, false);
            }
            (self.was_calm, self.handled, self.rewound) = (self.rewound < SAMPLE / RARE, 0, 0);
        }
    }

    /// The window has held the worker back since the oldest time last moved.
    pub fn was_too_short(&mut self, unsettled: usize) {
        if !self.is_fixed && self.was_calm && self.rewound < SAMPLE / RARE && unsettled < AMPLE {
            let more = if self.is_searching { self.length } else { self.length / 16 };
            self.length = self
                .length
                .saturating_add(more + Duration::from_nanos(1))
                .min(Instant::MAX - Instant::ZERO);
        }
    }
}
