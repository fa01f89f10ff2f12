//! Who has a resource's units, and who waits for one.
//!
//! | A request that is | Has a unit | And becomes |
//! |---|---|---|
//! | `Waiting` | No | `Granted`, when it is first in the queue and a unit is free or can be taken |
//! | `Granted` | Yes | `Holding`, when its task next polls it; or `Waiting` again, if it is preempted |
//! | `Holding` | Yes | `Preempted`, if a more urgent request takes the unit |
//! | `Preempted` | No | Nothing else |
//!
//! At any stage, a request ends when its future or its guard is dropped. No unit stays free while a
//! request waits. Tasks are woken and interrupted only while the state is not borrowed.

use std::cell::RefCell;
use std::collections::BTreeMap;

use slab::Slab;
use twinclock_executor::seam::tasks::{TaskHandle, running_task};
use twinclock_executor::seam::waits::{Wakeup, wake_each};
use twinclock_executor::task::AbortHandle;
use twinclock_executor::time::Instant;

use super::Preempted;
use crate::interrupt::{Interrupts, interrupt};
use crate::priority_queue::{PriorityQueue, Rank};
use crate::stats::{Gauge, Measured};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stage {
    Waiting,
    Granted,
    Holding,
    Preempted,
}

pub(super) struct Request {
    rank: Rank,
    preempts: bool,
    pub stage: Stage,
    /// When it was made and, once it holds a unit, when it got that.
    since: Instant,
    pub wakeup: Option<Wakeup>,
    /// The task that a preemption interrupts.
    pub holder: Option<AbortHandle>,
}

impl Request {
    fn has_unit(&self) -> bool {
        matches!(self.stage, Stage::Granted | Stage::Holding)
    }
}

pub(super) struct State {
    pub capacity: usize,
    in_use: usize,
    pub requests: Slab<Request>,
    /// How many requests there have been.
    arrivals: u64,
    /// Whether any request so far may preempt.
    has_preemptors: bool,
    queue: PriorityQueue,
    /// The requests with a unit. Only preemption needs this, so it is made at the first attempt.
    users: Option<BTreeMap<Rank, usize>>,
    /// The preempted tasks that are still to be interrupted.
    preempted: Vec<(AbortHandle, Preempted)>,
    gauge: Gauge,
}

impl Measured for State {
    fn gauge(&mut self) -> &mut Gauge {
        &mut self.gauge
    }
}

impl State {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            in_use: 0,
            requests: Slab::new(),
            arrivals: 0,
            has_preemptors: false,
            queue: PriorityQueue::default(),
            users: None,
            preempted: Vec::new(),
            gauge: Gauge::without_puts(capacity as f64),
        }
    }

    #[inline]
    pub fn available(&self) -> usize {
        self.capacity - self.in_use
    }

    pub fn queue_length(&self) -> usize {
        self.queue.len()
    }

    /// Adds a request, which is granted at once if a unit is free, and returns its key.
    #[inline]
    pub fn add_request(&mut self, priority: i64, preempts: bool) -> usize {
        self.arrivals += 1;
        self.has_preemptors |= preempts;
        let rank = Rank { priority, arrival: self.arrivals };
        let since = Instant::now();
        let request =
            Request { rank, preempts, stage: Stage::Waiting, since, wakeup: None, holder: None };
        let key = self.requests.insert(request);
        if self.available() > 0 {
            self.give_unit(key);
        } else {
            self.queue.insert(rank, key);
        }
        self.measure();
        key
    }

    /// Hands a granted request's unit to the running task.
    #[inline]
    pub fn start_holding(&mut self, key: usize) {
        let now = Instant::now();
        let request = &mut self.requests[key];
        self.gauge.usage.takers.time.record_duration(now - request.since);
        request.stage = Stage::Holding;
        request.since = now;
        request.holder = running_task();
    }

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

    /// Grants requests from the front of the queue, up to the first that needs a wake.
    fn grant_next(&mut self, resource: usize) -> Option<Wakeup> {
        let (rank, key) = self.queue.first()?;
        if self.available() == 0 {
            let has_freed_one =
                self.requests[key].preempts && self.preempt(rank.priority, resource);
            if !has_freed_one {
                return None;
            }
        }
        self.queue.remove(rank);
        self.give_unit(key);
        // A request that is being polled, or was put back in the queue, needs no wake.
        self.requests[key].wakeup.take().or_else(|| self.grant_next(resource))
    }

    /// Takes the unit of the least urgent user, if that is less urgent than `priority`.
    fn preempt(&mut self, priority: i64, resource: usize) -> bool {
        let users = self.users.get_or_insert_with(|| {
            let users = self.requests.iter().filter(|(_, request)| request.has_unit());
            users.map(|(key, user)| (user.rank, key)).collect()
        });
        let Some((&rank, &key)) = users.last_key_value() else { return false };
        if rank.priority <= priority {
            return false;
        }
        self.take_unit(rank);
        let victim = &mut self.requests[key];
        if victim.stage == Stage::Granted {
            // Its task has not seen the unit, so it just gets its place in the queue back.
            victim.stage = Stage::Waiting;
            self.queue.insert(rank, key);
        } else {
            victim.stage = Stage::Preempted;
            let held = self.gauge.now() - victim.since;
            let cause = Preempted { held, request: (resource, rank.arrival) };
            self.preempted.extend(victim.holder.clone().map(|task| (task, cause)));
        }
        true
    }

    #[inline]
    fn measure(&mut self) {
        self.gauge.set(self.in_use as f64, self.queue.len(), 0);
    }
}

/// What tells this resource from all others.
pub(super) fn identity(state: &RefCell<State>) -> usize {
    std::ptr::from_ref(state).addr()
}

/// Grants all that it can. Preempted tasks are interrupted before those that take their units wake.
pub(super) fn serve_queue(cell: &RefCell<State>) {
    let mut deferred_wakes = Vec::new();
    wake_each(cell, |state| {
        while let Some(wakeup) = state.grant_next(identity(cell)) {
            if state.preempted.is_empty() {
                return Some(wakeup);
            }
            deferred_wakes.push(wakeup);
        }
        state.measure();
        None
    });
    let preempted = std::mem::take(&mut cell.borrow_mut().preempted);
    for (task, cause) in preempted {
        interrupt(task, cause);
    }
    deferred_wakes.into_iter().for_each(Wakeup::wake);
}

/// Ends a request, at whatever stage it is.
pub(super) fn withdraw(cell: &RefCell<State>, key: usize) {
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
    if state.has_preemptors {
        drop(state);
        serve_queue(cell);
    } else {
        // At most one unit has come free, and no request can take another's.
        let granted = state.grant_next(identity(cell));
        state.measure();
        drop(state);
        Wakeup::wake_any(granted);
    }
    // A task that lets go before it has seen the preemption must not be interrupted by it later.
    if let (Stage::Preempted, Some(task)) = (request.stage, request.holder) {
        let own = (identity(cell), request.rank.arrival);
        let is_own = |cause: &Preempted| cause.request == own;
        task.with_local(|interrupts: &mut Interrupts| {
            interrupts.causes.retain(|cause| !cause.downcast_ref().is_some_and(is_own));
        });
    }
}
