//! The faults of a host's resolver and of its processes' waits, and the draws that a fault makes while it lasts.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use twinclock_executor::rand::Generator;

/// How often a fault strikes, with a random stream that nothing else draws from.
#[derive(Clone, Debug)]
pub struct Odds {
    /// The chance for each occasion.
    pub percent: u8,
    /// Decides whether the fault strikes, and how.
    pub random: Generator,
}

impl Odds {
    /// Draws whether the fault strikes on this occasion.
    pub fn strikes(&mut self) -> bool {
        self.random.below(100) < self.percent.into()
    }
}

/// The faults that one host's kernel has, through all of the host's lives. It also notes whether the host has done
/// anything that they would affect.
#[derive(Debug, Default)]
pub struct KernelFaults {
    /// Whether the names of other hosts cannot be looked up.
    pub fails_lookups: Cell<bool>,
    /// Whether the host has ever looked up a name.
    pub has_looked_up: Cell<bool>,
    /// Whether a process of the host has ever waited in a call that can fail with `EINTR` without a handler.
    pub has_waited: Cell<bool>,
    /// Whether the host has ever run an executable, which may have handlers.
    pub has_run_executable: Cell<bool>,
    /// The longest that such a wait lasts before it is interrupted.
    interruptions: RefCell<Option<(Duration, Generator)>>,
}

impl KernelFaults {
    /// Has each wait that begins from now on interrupted after a random time up to the given one.
    pub fn set_interruptions(&self, interruptions: Option<(Duration, Generator)>) {
        self.interruptions.replace(interruptions);
    }

    /// Whether waits are being interrupted.
    #[inline]
    pub fn interrupts(&self) -> bool {
        self.interruptions.borrow().is_some()
    }

    /// Draws how long a wait lasts before it is interrupted, if it is.
    pub fn draw_interruption(&self) -> Option<Duration> {
        let (longest, mut random) = self.interruptions.borrow().clone()?;
        let nanos = u64::try_from(longest.as_nanos()).unwrap_or(u64::MAX).max(1);
        Some(Duration::from_nanos(1 + random.below(nanos)))
    }
}
