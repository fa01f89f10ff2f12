//! Waiting for an instant.

use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use twinclock_time::{Instant, Key};

use crate::context::{self, RuntimeId};
use crate::event::{Action, Event};
use crate::state::Core;

const WHAT: &str = "a sleep";

/// Waits for `duration` of simulated time, counted from this call.
///
/// A zero sleep goes behind everything that is already due. `Duration::MAX` never ends.
///
/// ```
/// use sim::time::{Duration, now, sleep};
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// sleep(Duration::from_nanos(1)).await;
/// assert_eq!(now().as_nanos(), 1);
/// # }
/// ```
///
/// # Panics
///
/// Outside a runtime.
#[inline]
#[track_caller]
pub fn sleep(duration: Duration) -> Sleep {
    sleep_until(Instant::now() + duration)
}

/// Waits until `deadline`. One that has passed acts as a zero sleep.
///
/// # Panics
///
/// Outside a runtime.
#[inline]
#[track_caller]
pub fn sleep_until(deadline: Instant) -> Sleep {
    Sleep { runtime: RuntimeId::current(WHAT), deadline, stage: Stage::Unpolled }
}

/// The future of [`sleep`] and [`sleep_until`]. Dropping it cancels its event.
///
/// It takes its place among the events of its instant when it is first polled.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Sleep {
    runtime: RuntimeId,
    deadline: Instant,
    stage: Stage,
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    Unpolled,
    /// The key goes stale when the event runs.
    Scheduled(Key),
    Ended,
}

impl Sleep {
    /// The instant at which it ends.
    pub fn deadline(&self) -> Instant {
        self.deadline
    }

    /// Whether its event has run.
    #[track_caller]
    pub fn is_elapsed(&self) -> bool {
        self.runtime.assert_current(WHAT);
        let Stage::Scheduled(key) = self.stage else { return matches!(self.stage, Stage::Ended) };
        context::with_current(WHAT, |core| core.events.borrow().time_of(key).is_none())
    }

    /// Moves the deadline, even after the sleep has ended, and takes a new place in the order.
    ///
    /// ```
    /// use sim::time::{Duration, now, sleep};
    ///
    /// # #[sim::main(clock = "virtual")] async fn main() {
    /// let mut alarm = std::pin::pin!(sleep(Duration::from_secs(60)));
    /// alarm.as_mut().reset(now() + Duration::from_secs(5));
    /// alarm.await;
    /// assert_eq!(now().to_string(), "5s");
    /// # }
    /// ```
    #[track_caller]
    pub fn reset(mut self: Pin<&mut Self>, deadline: Instant) {
        self.runtime.assert_current(WHAT);
        self.deadline = deadline;
        self.stage = context::with_current(WHAT, |core| {
            let mut events = core.events.borrow_mut();
            let moved = match self.stage {
                Stage::Unpolled => return Stage::Unpolled,
                Stage::Scheduled(key) => events.reset(key, deadline),
                Stage::Ended => None,
            };
            Stage::Scheduled(moved.unwrap_or_else(|| events.insert(deadline, Event::Unwatched)))
        });
    }
}

impl Future for Sleep {
    type Output = ();

    #[inline(always)]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.runtime.assert_current(WHAT);
        context::with_current(WHAT, |core| {
            match self.stage {
                Stage::Unpolled => self.stage = Stage::Scheduled(core.set_alarm(self.deadline, cx)),
                Stage::Scheduled(key) if core.events.borrow().time_of(key).is_some() => {
                    core.readdress(key, cx);
                }
                Stage::Scheduled(_) | Stage::Ended => {
                    self.stage = Stage::Ended;
                    return Poll::Ready(());
                }
            }
            Poll::Pending
        })
    }
}

impl Drop for Sleep {
    #[inline]
    fn drop(&mut self) {
        #[inline(never)]
        fn cancel(runtime: RuntimeId, key: Key) {
            context::at_home(runtime, move |core| _ = core.cancel(key));
        }

        if let Stage::Scheduled(key) = self.stage {
            cancel(self.runtime, key);
        }
    }
}

impl Core {
    #[inline(never)]
    fn set_alarm(&self, deadline: Instant, cx: &Context<'_>) -> Key {
        let alarm = self.alarm(cx);
        self.events.borrow_mut().insert(deadline, alarm)
    }

    /// The event that wakes `cx`.
    #[inline]
    fn alarm(&self, cx: &Context<'_>) -> Event {
        match self.task_of(cx.waker()) {
            Some(task) => Event::Alarm { index: task.index(), check: task.check() },
            None => self.indirect_alarm(cx),
        }
    }

    #[inline(never)]
    fn indirect_alarm(&self, cx: &Context<'_>) -> Event {
        self.store(Action::Alarm(cx.waker().clone(), self.running.task()))
    }

    /// Makes a pending event wake `cx`, in the place that it has.
    fn readdress(&self, key: Key, cx: &Context<'_>) {
        let mut alarm = self.alarm(cx);
        if let Some(event) = self.events.borrow_mut().get_mut(key) {
            std::mem::swap(event, &mut alarm);
        }
        self.discard(alarm);
    }
}
