//! Input on its way into the model: each item stays hidden until the time at which it was seen.

use std::sync::Arc;

use twinclock_executor::seam::{Bound, Callback, Signal, schedule};
use twinclock_executor::time::Instant;

use crate::backlog::Backlog;
use crate::live::Live;

/// A bounded queue between a source of input and the tasks that read it.
#[derive(Debug)]
pub struct Intake<T> {
    pub(crate) backlog: Backlog<T>,
    gate: Arc<Gate>,
}

/// Each item has an event, which lets one more item through.
#[derive(Debug)]
struct Gate {
    visible: Arc<Bound<usize>>,
    signal: Signal,
}

impl Callback for Gate {
    fn call(self: Arc<Self>) {
        *self.visible.get() += 1;
        self.signal.raise();
    }
}

impl<T> Intake<T> {
    /// An intake that is full once its items weigh `limit` or more.
    pub fn new(limit: usize) -> Self {
        let gate = Arc::new(Gate { visible: Bound::new(0), signal: Signal::outside() });
        Self { backlog: Backlog::new(limit), gate }
    }

    /// Whether there is room. After a "no", a later [`take`](Self::take) says when to ask again.
    pub fn has_room(&self) -> bool {
        self.backlog.has_room()
    }

    /// Adds an item that has just been read, on any thread, after asking for room.
    pub fn push(&self, item: T, weight: usize) {
        self.backlog.push(item, weight);
    }

    /// Schedules, inside the runtime, the event of each item that has none yet.
    pub fn announce(&self) {
        let live = Live::current();
        self.backlog.announce(|arrived| {
            let at = live.as_ref().map_or(Instant::ZERO, |live| live.stamp_of(arrived));
            schedule(at, self.gate.clone());
        });
    }

    /// Whether `wanted` accepts the oldest item, visible or not. Any thread may ask.
    pub fn holds(&self, wanted: impl FnOnce(&T) -> bool) -> bool {
        self.backlog.peek(wanted).unwrap_or(false)
    }

    /// Raised when an item becomes visible.
    pub fn signal(&self) -> &Signal {
        &self.gate.signal
    }

    /// Looks at the next visible item.
    #[track_caller]
    pub fn peek<R>(&self, look: impl FnOnce(&T) -> R) -> Option<R> {
        let visible = *self.gate.visible.get();
        if visible > 0 { self.backlog.peek(look) } else { None }
    }

    /// Takes the next visible item, and says whether a source that found no room should go on.
    #[track_caller]
    pub fn take(&self) -> Option<(T, bool)> {
        self.take_counting(|_| true)
    }

    /// Like [`take`](Self::take), counting toward the responsiveness only if `is_input` says so.
    #[track_caller]
    pub(crate) fn take_counting(&self, is_input: impl FnOnce(&T) -> bool) -> Option<(T, bool)> {
        let mut visible = self.gate.visible.get();
        *visible = visible.checked_sub(1)?;
        let (item, arrived, restart) = self.backlog.pop()?;
        if is_input(&item) {
            Live::handled(arrived);
        }
        Some((item, restart))
    }
}
