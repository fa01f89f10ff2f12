//! Units that tasks queue for, hold and give back.

mod state;

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use twinclock_executor::seam::tasks::running_task;
use twinclock_executor::seam::waits::{Confined, Wakeup};

use crate::stats::{Usage, register, register_named, start_now, usage};
use state::{Stage, State, identity, serve_queue, withdraw};

/// A number of identical units, such as tellers or machines. Clones are the same resource.
///
/// Requests are served by priority, and then first come, first served. One that is dropped while it
/// waits leaves the queue and takes nothing.
///
/// ```
/// use sim::model::Resource;
/// use sim::time::{Duration, sleep};
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let tellers = Resource::new(2);
/// let teller = tellers.acquire().await;
/// sleep(Duration::from_secs(60)).await;
/// drop(teller);
/// assert_eq!(tellers.usage().utilisation(), 0.5);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Resource {
    state: Arc<Confined<State>>,
}

impl Resource {
    /// A resource with this many units.
    ///
    /// # Panics
    ///
    /// If `capacity` is zero.
    #[track_caller]
    pub fn new(capacity: usize) -> Self {
        assert!(capacity > 0, "the capacity of a Resource must be at least 1");
        Self { state: start_now(Confined::new(State::new(capacity))) }
    }

    /// Puts its usage in the run's [`summary`](crate::summary), under this name.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn named(self, name: impl Into<String>) -> Self {
        register_named(&self.state, &name.into());
        self
    }

    /// Waits for a unit, which is held until the guard is dropped. The request joins the queue when
    /// it is first polled.
    pub fn acquire(&self) -> Acquire<'_> {
        Acquire { resource: self, priority: 0, preempts: false, key: None }
    }

    /// Takes a unit if one is free.
    #[track_caller]
    pub fn try_acquire(&self) -> Option<Guard> {
        (self.available() > 0).then(|| self.guard(self.request(0, false)))
    }

    /// How many units there are.
    #[track_caller]
    pub fn capacity(&self) -> usize {
        self.state.get().capacity
    }

    /// How many units are free.
    #[track_caller]
    pub fn available(&self) -> usize {
        self.state.get().available()
    }

    /// How many requests wait.
    #[track_caller]
    pub fn queue_length(&self) -> usize {
        self.state.get().queue_length()
    }

    /// Its statistics so far.
    #[track_caller]
    pub fn usage(&self) -> Usage {
        usage(&self.state)
    }

    /// Makes a request, which has a unit at once if one is free.
    fn request(&self, priority: i64, preempts: bool) -> usize {
        register(&self.state);
        let mut state = self.state.get();
        let has_to_wait = state.available() == 0;
        let key = state.add_request(priority, preempts);
        drop(state);
        if preempts && has_to_wait {
            serve_queue(self.state.cell());
        }
        key
    }

    /// Fifo a request that has been granted into a guard.
    fn guard(&self, key: usize) -> Guard {
        self.state.get().start_holding(key);
        Guard { state: self.state.clone(), key }
    }
}

/// The future of [`Resource::acquire`].
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Acquire<'a> {
    resource: &'a Resource,
    priority: i64,
    preempts: bool,
    key: Option<usize>,
}

impl Acquire<'_> {
    /// Sets the priority. A lower number is served first, and the default is 0.
    pub fn priority(mut self, priority: i64) -> Self {
        self.priority = priority;
        self
    }

    /// Lets it take the unit of a holder with a higher priority number, once it is first in the
    /// queue. Of the least urgent holders, the one that asked last loses its unit, and its task is
    /// [`interrupt`](crate::interrupt)ed with a [`Preempted`].
    pub fn preempt(mut self) -> Self {
        self.preempts = true;
        self
    }
}

impl Future for Acquire<'_> {
    type Output = Guard;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Guard> {
        let Self { resource, priority, preempts, key } = *self;
        let key = key.unwrap_or_else(|| resource.request(priority, preempts));
        let mut state = resource.state.get();
        if state.requests[key].stage == Stage::Waiting {
            let _displaced = state.requests[key].wakeup.replace(Wakeup::new(cx));
            drop(state);
            self.key = Some(key);
            return Poll::Pending;
        }
        drop(state);
        self.key = None;
        Poll::Ready(resource.guard(key))
    }
}

impl Drop for Acquire<'_> {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.resource.state.release(withdraw, key);
        }
    }
}

/// A unit of a [`Resource`], given back when this is dropped.
#[derive(Debug)]
#[must_use = "the unit is given back as soon as this is dropped"]
pub struct Guard {
    state: Arc<Confined<State>>,
    key: usize,
}

impl Guard {
    /// Makes the calling task the one that a preemption interrupts. Until then that is the task
    /// which acquired the unit, so call this in a task that was handed the guard.
    #[track_caller]
    pub fn adopt(&self) {
        self.state.get().requests[self.key].holder = running_task();
    }

    /// Whether the unit has been taken away. Dropping the guard then gives nothing back, and calls
    /// off the interrupt if the task has not seen it.
    #[track_caller]
    pub fn is_preempted(&self) -> bool {
        self.state.get().requests[self.key].stage == Stage::Preempted
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.state.release(withdraw, self.key);
    }
}

/// The cause of the interrupt that a task gets when it loses a unit of a [`Resource`].
#[derive(Debug)]
pub struct Preempted {
    held: Duration,
    /// The identity of the resource, and the request's number of arrival there.
    request: (usize, u64),
}

impl Preempted {
    /// Whether the unit was one of `resource`.
    pub fn is_from(&self, resource: &Resource) -> bool {
        let (from, _) = self.request;
        from == identity(resource.state.cell())
    }

    /// How long the task had held the unit.
    pub fn held(&self) -> Duration {
        self.held
    }
}
