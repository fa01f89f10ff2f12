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
    Sleep { runtime: RuntimeId::current(WHAT), deadline, key: None }
}

/// The future of [`sleep`] and [`sleep_until`]. Dropping it cancels its event.
///
/// It takes its place among the events of its instant when it is first polled.
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Sleep {
    runtime: RuntimeId,
    deadline: Instant,
    /// `None` until the first poll, and stale once the event has run.
    key: Option<Key>,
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
        let has_run = |key| context::with_current(WHAT, |core| core.events.borrow().time_of(key));
        self.key.is_some_and(|key| has_run(key).is_none())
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
        self.key = self.key.map(|key| {
            context::with_current(WHAT, |core| {
                let mut events = core.events.borrow_mut();
                let moved = events.reset(key, deadline);
                moved.unwrap_or_else(|| events.insert(deadline, Event::Unwatched))
            })
        });
    }
}

impl Future for Sleep {
    type Output = ();

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.runtime.assert_current(WHAT);
        context::with_current(WHAT, |core| {
            match self.key {
                None => {
                    let alarm = core.alarm(cx);
                    self.key = Some(core.events.borrow_mut().insert(self.deadline, alarm));
                }
                Some(key) if core.events.borrow().time_of(key).is_none() => return Poll::Ready(()),
                Some(key) => core.readdress(key, cx),
            }
            Poll::Pending
        })
    }
}

impl Drop for Sleep {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.key {
            context::at_home(self.runtime, move |core| _ = core.cancel(key));
        }
    }
}

impl Core {
    /// The event that wakes `cx`.
    #[inline]
    fn alarm(&self, cx: &Context<'_>) -> Event {
        self.task_of(cx.waker()).map_or_else(|| self.indirect_alarm(cx), Event::Alarm)
    }

    #[inline(never)]
    fn indirect_alarm(&self, cx: &Context<'_>) -> Event {
        self.store(Action::Alarm(cx.waker().clone(), self.running.get().map(|it| it.task)))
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
