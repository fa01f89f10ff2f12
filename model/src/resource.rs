//! Units that tasks queue for, hold and give back.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use slab::Slab;
use twinclock_executor::seam::tasks::{TaskHandle, running_task};
use twinclock_executor::seam::waits::{Confined, Wakeup, wake_each};
use twinclock_executor::task::AbortHandle;
use twinclock_executor::time::Instant;

use crate::interrupt::{Mailbox, interrupt};
use crate::ranked::{Rank, Ranked};
use crate::stats::{Gauge, Measured, Usage, begin, enrol, usage};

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

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Waiting,
    /// It has a unit, but its task has not run since.
    Granted,
    Holding,
    Preempted,
}

struct Request {
    rank: Rank,
    preempts: bool,
    stage: Stage,
    /// When it asked and, once it holds a unit, when it got that.
    since: Instant,
    wakeup: Option<Wakeup>,
    holder: Option<AbortHandle>,
}

struct State {
    capacity: usize,
    in_use: usize,
    requests: Slab<Request>,
    asked: u64,
    /// Whether any request so far may preempt.
    has_preemptors: bool,
    queue: Ranked,
    /// The requests with a unit. It is kept only from the first request that may preempt.
    users: Option<BTreeMap<Rank, usize>>,
    /// Preemptions whose tasks are still to be told.
    evicted: Vec<(AbortHandle, Preempted)>,
    gauge: Gauge,
}

impl Measured for State {
    fn gauge(&mut self) -> &mut Gauge {
        &mut self.gauge
    }
}

impl State {
    fn give_unit(&mut self, key: usize) {
        self.in_use += 1;
        self.requests[key].stage = Stage::Granted;
        if let Some(users) = &mut self.users {
            users.insert(self.requests[key].rank, key);
        }
    }

    fn take_unit(&mut self, rank: Rank) {
        self.in_use -= 1;
        if let Some(users) = &mut self.users {
            users.remove(&rank);
        }
    }

    /// Gives the first in the queue a unit, if one is free or can be taken from a lesser request.
    fn serve(&mut self, id: usize) -> Option<Wakeup> {
        let (rank, key) = self.queue.first()?;
        if self.in_use == self.capacity && !(self.requests[key].preempts && self.evict(rank.0, id))
        {
            return None;
        }
        self.queue.remove(rank);
        self.give_unit(key);
        // One that is being polled, or was put back in the queue, needs no wake.
        self.requests[key].wakeup.take().or_else(|| self.serve(id))
    }

    /// Takes the unit of the least urgent user, if that is less urgent than `priority`.
    fn evict(&mut self, priority: i64, resource: usize) -> bool {
        let users = self.users.get_or_insert_with(|| {
            let has_unit =
                |it: &(_, &Request)| matches!(it.1.stage, Stage::Granted | Stage::Holding);
            self.requests.iter().filter(has_unit).map(|(key, user)| (user.rank, key)).collect()
        });
        let Some((&rank, &key)) = users.last_key_value().filter(|(rank, _)| rank.0 > priority)
        else {
            return false;
        };
        self.take_unit(rank);
        let victim = &mut self.requests[key];
        if victim.stage == Stage::Granted {
            // It never knew, so it just gets its place back.
            victim.stage = Stage::Waiting;
            self.queue.insert(rank, key);
        } else {
            victim.stage = Stage::Preempted;
            let cause =
                Preempted { held: self.gauge.now() - victim.since, request: (resource, rank.1) };
            self.evicted.extend(victim.holder.clone().map(|task| (task, cause)));
        }
        true
    }

    #[inline]
    fn measure(&mut self) {
        self.gauge.set(self.in_use as f64, self.queue.len(), 0);
    }
}

fn identity(state: &RefCell<State>) -> usize {
    std::ptr::from_ref(state).addr()
}

/// Serves the queue, and tells those whom that preempts before those who take their place.
fn settle(cell: &RefCell<State>) {
    let mut served = Vec::new();
    wake_each(cell, |state| {
        loop {
            let Some(wakeup) = state.serve(identity(cell)) else {
                state.measure();
                return None;
            };
            if state.evicted.is_empty() {
                return Some(wakeup);
            }
            served.push(wakeup);
        }
    });
    let evicted = std::mem::take(&mut cell.borrow_mut().evicted);
    evicted.into_iter().for_each(|(task, cause)| _ = interrupt(task, cause));
    served.into_iter().for_each(Wakeup::wake);
}

/// Ends a request, at whatever stage it is.
fn withdraw(cell: &RefCell<State>, key: usize) {
    let mut state = cell.borrow_mut();
    let request = state.requests.remove(key);
    match request.stage {
        Stage::Waiting => state.queue.remove(request.rank),
        Stage::Granted | Stage::Holding => state.take_unit(request.rank),
        Stage::Preempted => {}
    }
    if matches!(request.stage, Stage::Waiting | Stage::Granted) {
        state.gauge.usage.takers.give_up();
    }
    if !state.has_preemptors {
        // At most one unit has come free, and nobody can take another's.
        let served = state.serve(identity(cell));
        state.measure();
        drop(state);
        Wakeup::wake_any(served);
    } else {
        drop(state);
        settle(cell);
    }
    // A task that lets go before it has heard of the preemption must not hear of it later.
    if let (Stage::Preempted, Some(task)) = (request.stage, request.holder) {
        let own = (identity(cell), request.rank.1);
        task.with_local(|mailbox: &mut Mailbox| {
            mailbox
                .causes
                .retain(|it| it.downcast_ref().is_none_or(|it: &Preempted| it.request != own));
        });
    }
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
        let state = Confined::new(State {
            capacity,
            in_use: 0,
            requests: Slab::new(),
            asked: 0,
            has_preemptors: false,
            queue: Ranked::default(),
            users: None,
            evicted: Vec::new(),
            gauge: Gauge::new(capacity as f64, 0.0, false),
        });
        Self { state: begin(state) }
    }

    /// Puts its usage in the run's [`summary`](crate::summary), under this name.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn named(self, name: impl Into<String>) -> Self {
        enrol(&self.state, Some(name.into()));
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
        (self.available() > 0).then(|| self.guard(self.ask(0, false)))
    }

    /// How many units there are.
    #[track_caller]
    pub fn capacity(&self) -> usize {
        self.state.get().capacity
    }

    /// How many units are free.
    #[track_caller]
    pub fn available(&self) -> usize {
        let state = self.state.get();
        state.capacity - state.in_use
    }

    /// How many requests wait.
    #[track_caller]
    pub fn queue_length(&self) -> usize {
        self.state.get().queue.len()
    }

    /// Its statistics so far.
    #[track_caller]
    pub fn usage(&self) -> Usage {
        usage(&self.state)
    }

    /// Makes a request, which has a unit at once if one is free.
    fn ask(&self, priority: i64, preempts: bool) -> usize {
        enrol(&self.state, None);
        let mut state = self.state.get();
        state.asked += 1;
        state.has_preemptors |= preempts;
        let (rank, since, is_free) =
            ((priority, state.asked), Instant::now(), state.in_use < state.capacity);
        let request =
            Request { rank, preempts, stage: Stage::Waiting, since, wakeup: None, holder: None };
        let key = state.requests.insert(request);
        if is_free {
            state.give_unit(key);
        } else {
            state.queue.insert(rank, key);
        }
        state.measure();
        if preempts && !is_free {
            drop(state);
            settle(self.state.cell());
        }
        key
    }

    /// Turns a request that has been granted into a guard.
    fn guard(&self, key: usize) -> Guard {
        let (now, state) = (Instant::now(), &mut *self.state.get());
        let request = &mut state.requests[key];
        state.gauge.usage.takers.time.record_duration(now - request.since);
        (request.stage, request.since, request.holder) = (Stage::Holding, now, running_task());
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
        let key = key.unwrap_or_else(|| resource.ask(priority, preempts));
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
    /// The resource, and the request's number there.
    request: (usize, u64),
}

impl Preempted {
    /// Whether the unit was one of `resource`.
    pub fn is_from(&self, resource: &Resource) -> bool {
        self.request.0 == identity(resource.state.cell())
    }

    /// How long the task had held the unit.
    pub fn held(&self) -> Duration {
        self.held
    }
}
