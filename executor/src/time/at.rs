//! Calling a function at an instant.

use std::panic::Location;

use twinclock_time::{Instant, Key};

use crate::context::{self, RuntimeId};
use crate::event::Action;
use crate::state::Core;

/// Calls `event` at `instant`, or at this instant if that has passed.
///
/// It takes its place in the order now, and is foreground work until it runs or is cancelled. It
/// runs inside the runtime, so it may spawn, send and schedule. If it panics, the run fails.
///
/// ```
/// use sim::time::{Duration, at, now};
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let (bell, ring) = sim::sync::oneshot::channel();
/// let false_alarm = at(now() + Duration::from_secs(1), || unreachable!());
/// at(now() + Duration::from_secs(2), || bell.send(now()).unwrap());
/// assert!(false_alarm.cancel());
/// assert_eq!(ring.await.unwrap().to_string(), "2s");
/// # }
/// ```
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn at(instant: Instant, event: impl FnOnce() + 'static) -> AtHandle {
    let site = Location::caller();
    context::with_current("sim::time::at", |core| {
        let group = core.current_group();
        let key = core.schedule(instant, Action::At(Box::new(event), site, group));
        core.add_event_to(group, key);
        core.foreground.update(|count| count + usize::from(instant != Instant::MAX));
        AtHandle { runtime: core.id, key }
    })
}

/// Cancels an [`at`] event. Dropping the handle leaves the event scheduled.
#[derive(Clone, Debug)]
pub struct AtHandle {
    runtime: RuntimeId,
    key: Key,
}

impl AtHandle {
    /// Cancels the event and drops its function. Returns `false` if it has run or was cancelled.
    ///
    /// # Panics
    ///
    /// On another thread, while the event's runtime is alive.
    #[track_caller]
    pub fn cancel(&self) -> bool {
        context::ask(self.runtime, "an AtHandle", |core| core.cancel_at(self.key)).unwrap_or(false)
    }
}

impl Core {
    pub(crate) fn cancel_at(&self, key: Key) -> bool {
        let Some(instant) = self.events.borrow().time_of(key) else { return false };
        if instant != Instant::MAX {
            self.end_foreground_work();
        }
        self.cancel(key)
    }
}
