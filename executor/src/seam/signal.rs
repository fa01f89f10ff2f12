//! How a socket or an inlet tells the tasks that wait on it that something has changed.
//!
//! Like a condition variable, a signal carries no value and does not remember being raised. A waiter
//! checks its condition, waits until the signal is raised, and checks again.

use std::cell::RefCell;
use std::io;
use std::sync::Arc;
use std::task::Context;

use crate::keep_alive::{KeepAlive, keep_alive};
use crate::seam::driver::try_catch_up;
use crate::seam::events::{OnEvent, schedule};
use crate::time::Instant;
use crate::wait::{Confined, Wait, WaitList, Wakeup, wake_each};

#[derive(Default)]
struct Waiters {
    /// The futures of [`Signal::wait`].
    list: WaitList,
    /// The last caller of a `poll_` method. It is not in `list`, because it has no future whose
    /// destructor would remove it.
    poller: Option<(Wakeup, Option<KeepAlive>)>,
    subscriber: Option<Box<(Subscriber, Option<KeepAlive>)>>,
}

/// A function that is called whenever the signal is raised, and the argument to call it with.
pub type Subscriber = (fn(usize), usize);

impl AsMut<WaitList> for Waiters {
    fn as_mut(&mut self) -> &mut WaitList {
        &mut self.list
    }
}

fn raise(waiters: &RefCell<Waiters>) {
    wake_each(waiters, |waiters| waiters.list.call_first());
    let poller = waiters.borrow_mut().poller.take();
    Wakeup::wake_any(poller.map(|(wakeup, _)| wakeup));
    let subscriber = waiters.borrow().subscriber.as_ref().map(|it| it.0);
    if let Some((tell, token)) = subscriber {
        tell(token);
    }
}

impl OnEvent for Waiters {
    fn on_event(waiters: &RefCell<Self>) {
        raise(waiters);
    }
}

/// Wakes all its waiters when it is raised, in the order in which they began to wait. Clones refer to
/// the same signal.
#[derive(Clone, Debug)]
pub struct Signal {
    waiters: Arc<Confined<Waiters>>,
    /// Whether outside input raises the signal. If so, a waiter keeps an idle run alive.
    is_outside: bool,
}

impl Signal {
    /// Creates a signal that the model itself raises.
    pub fn inside() -> Self {
        Self { waiters: Confined::new(Waiters::default()), is_outside: false }
    }

    /// Creates a signal that outside input raises. While a task waits for it, an idle run waits for
    /// input instead of reporting a deadlock.
    pub fn outside() -> Self {
        Self { is_outside: true, ..Self::inside() }
    }

    /// Panics if called on another thread or in another runtime than the signal's own.
    #[inline]
    #[track_caller]
    pub fn assert_at_home(&self) {
        self.waiters.cell();
    }

    /// Waits until the signal is next raised.
    pub async fn wait(&self) {
        let _guard = self.is_outside.then(keep_alive);
        Wait::new(&self.waiters).await;
    }

    /// Returns whether a task is in [`wait`](Self::wait), and has not been woken yet.
    pub fn has_waiters(&self) -> bool {
        self.waiters.get().list.first().is_some()
    }

    /// Registers `cx` to be woken when the signal is next raised. It replaces any earlier
    /// registration.
    pub fn register(&self, cx: &Context<'_>) {
        self.assert_at_home();
        let poller = (Wakeup::new(cx), self.is_outside.then(keep_alive));
        // The old waker is dropped after the borrow has ended, since that may run user code.
        let _displaced = self.waiters.get().poller.replace(poller);
    }

    /// Calls `subscriber` whenever the signal is raised from now on. It replaces any earlier
    /// subscriber.
    pub fn subscribe(&self, subscriber: Subscriber) {
        let subscriber = Box::new((subscriber, self.is_outside.then(keep_alive)));
        let _displaced = self.waiters.get().subscriber.replace(subscriber);
    }

    /// Wakes all waiters, and calls the subscriber.
    #[inline]
    pub fn raise(&self) {
        raise(self.waiters.cell());
    }

    /// Blocks until the wall clock has caught up with the run, so that output is not sent early, and
    /// returns `true`. If a control handle sends a command first, returns `false`, and raises the
    /// signal after the command has been carried out.
    pub fn may_output(&self) -> bool {
        self.assert_at_home();
        let is_time = try_catch_up();
        if !is_time {
            self.raise_at(Instant::ZERO);
        }
        is_time
    }

    /// Schedules the signal to be raised at `at`, as outside input.
    pub fn raise_at(&self, at: Instant) {
        schedule(at, self.waiters.clone());
    }

    /// Undoes the last [`register`](Self::register) and [`subscribe`](Self::subscribe). This works on
    /// any thread, so a destructor may call it.
    pub fn unregister(&self) {
        let forget = |waiters: &RefCell<Waiters>, _| {
            let _poller = waiters.borrow_mut().poller.take();
            let _subscriber = waiters.borrow_mut().subscriber.take();
        };
        self.waiters.release(forget, 0);
    }
}

/// Returns `true` if an operation failed only because it would have had to wait.
pub fn would_block<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}
