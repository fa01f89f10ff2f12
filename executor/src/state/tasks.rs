//! The task table, which owns every future.
//!
//! | State | Its future is | It has a turn | It leaves the state when |
//! |---|---|---|---|
//! | woken, as a new task is | in the table | yes | its turn or its alarm comes: it is *running* |
//! | running | checked out, on the stack of `Core::poll` | if it is woken meanwhile | the poll ends: it is *waiting*, *woken* or *ended* |
//! | waiting | in the table | no | it is woken or aborted, or its alarm comes |
//! | ended | dropped | no | never: its entry is vacant, and its keys are stale |
//!
//! - A future is polled or dropped only while it is *checked out*: moved out of the table. It cannot
//!   be checked out again until it has been checked in. So no destructor, crash or shutdown can reach
//!   a future that is running.
//! - A task has at most one turn in the event queue, and its entry records where that turn is.
//! - An abort only marks a task and wakes it. Its turn then drops the future, instead of polling it.
//!
//! This file changes the states of tasks. `tasks/entry.rs` defines an entry, `tasks/lookup.rs` has
//! the queries, and `tasks/prefetch.rs` has the cache hints.

mod entry;
mod lookup;
mod prefetch;

use std::any::Any;
use std::cell::{RefCell, RefMut};
use std::collections::BTreeMap;
use std::task::Waker;

use twinclock_time::Instant;

use super::events::{Events, Turn};
use super::future::TaskFuture;
use crate::base::error::{ErrorKind, Site};
use crate::base::ids::{Group, Id, TaskKey, TaskRef};
pub(crate) use entry::{Attributes, CheckedOut, Extras, NextTurn, Role, Task};
use entry::{NOBODY, VACANT};

const ALIVE: &str = "the task is alive";

/// The data of a removed task that the caller still has to handle.
pub(crate) struct Removed {
    pub id: Id,
    pub role: Role,
    pub extras: Option<Box<Extras>>,
}

/// What is woken when a task ends.
pub(crate) enum Awaiter {
    Nobody,
    Task(TaskKey),
    Other(Waker),
}

#[derive(Default)]
struct Table {
    /// This is not a `Slab`, which builds an entry on the stack and then copies it: that stalls the
    /// processor. A vacant entry has no future, turn or extras.
    entries: Vec<Task>,
    vacant: Vec<u32>,
    spawned: u64,
}

impl Table {
    /// Returns the task that currently has this index.
    #[inline(always)]
    fn at(&mut self, index: u32) -> Option<&mut Task> {
        self.entries.get_mut(index as usize).filter(|task| task.is_alive())
    }

    #[inline(always)]
    fn get(&mut self, key: TaskKey) -> Option<&mut Task> {
        self.entries.get_mut(key.index() as usize).filter(|task| task.check == key.check())
    }

    #[inline(always)]
    fn find(&mut self, task: TaskRef) -> Option<&mut Task> {
        self.at(task.index).filter(|found| found.id == task.id)
    }

    /// Adds a vacant entry, and returns its index.
    #[cold]
    #[inline(never)]
    fn grow(&mut self, site: Site) -> u32 {
        assert!(self.entries.len() < NOBODY as usize, "more than {NOBODY} tasks are alive");
        self.entries.push(Task::vacant(site));
        self.entries.len() as u32 - 1
    }
}

#[derive(Default)]
pub(crate) struct Tasks {
    table: RefCell<Table>,
    /// The panics of ended tasks that their handles have not received yet.
    panics: RefCell<BTreeMap<Id, ErrorKind>>,
}

/// Adding, checking out and removing tasks.
impl Tasks {
    /// Adds a task, and gives it a turn after all due events.
    #[inline(always)]
    pub fn insert(
        &self,
        future: TaskFuture,
        (role, group, site): (Role, Group, Site),
        events: &Events,
    ) -> TaskRef {
        let mut table = self.table.borrow_mut();
        let index = table.vacant.pop().unwrap_or_else(|| table.grow(site));
        table.spawned += 1;
        let id = Id(table.spawned);
        let task = &mut table.entries[index as usize];
        (task.id, task.check) = (id, TaskKey::check_of(id));
        (task.role, task.group, task.site) = (role, group, site);
        (task.next_turn, task.is_new, task.has_deferred_wake) = (NextTurn::Poll, true, false);
        task.joiner = NOBODY;
        task.future = Some(future);
        task.turn = Some(events.add_turn(index));
        TaskRef { id, index }
    }

    /// Checks out the future of the task whose turn has just left the queue.
    #[inline(always)]
    pub fn check_out_for_turn(&self, index: u32) -> Option<CheckedOut> {
        let mut table = self.table.borrow_mut();
        let task = table.entries.get_mut(index as usize)?;
        task.turn = None;
        task.check_out(index)
    }

    /// Checks out a task's future, and cancels any turn that the task has. Returns `None` if the task
    /// is running or has ended.
    #[inline(always)]
    pub fn check_out(&self, key: TaskKey, events: &Events) -> Option<CheckedOut> {
        let mut table = self.table.borrow_mut();
        let task = table.get(key)?;
        task.cancel_turn(events);
        task.check_out(key.index())
    }

    /// Checks out a task's future so that it can be dropped. A running task is only marked as
    /// aborted.
    pub fn check_out_to_cancel(&self, task: TaskRef, events: &Events) -> Option<CheckedOut> {
        let mut table = self.table.borrow_mut();
        let entry = table.find(task)?;
        entry.next_turn = NextTurn::Cancel;
        let checked_out = entry.check_out(task.index)?;
        entry.cancel_turn(events);
        Some(checked_out)
    }

    /// Puts a future that is still pending back into the table.
    #[inline(always)]
    pub fn check_in(&self, index: u32, future: TaskFuture) {
        let task = &mut self.table.borrow_mut().entries[index as usize];
        (task.future, task.is_new) = (Some(future), false);
    }

    /// Removes a task whose future has been dropped, and wakes the task that awaits it.
    #[inline(always)]
    pub fn remove(&self, index: u32, events: &Events) -> Removed {
        let mut table = self.table.borrow_mut();
        table.vacant.push(index);
        let task = &mut table.entries[index as usize];
        task.check = VACANT;
        task.cancel_turn(events);
        let joiner = task.joiner;
        let removed = Removed { id: task.id, role: task.role, extras: task.extras.take() };
        if let Some(task) = table.at(joiner) {
            task.wake(joiner, events);
        }
        removed
    }
}

/// Waking. Waking or aborting a task that has ended does nothing.
impl Tasks {
    /// Gives a task a turn after all due events, unless it already has one at this instant.
    #[inline(always)]
    pub fn wake(&self, key: TaskKey, events: &Events) {
        if self.wake_quickly(key, events).is_none() {
            self.wake_at(Instant::ZERO, key, events);
        }
    }

    /// The common case of a wake. It makes no function calls, and so needs to save no registers.
    /// Returns `None` in all other cases.
    #[inline(always)]
    fn wake_quickly(&self, key: TaskKey, events: &Events) -> Option<()> {
        let mut table = self.table.try_borrow_mut().ok()?;
        let task = table.get(key).filter(|task| task.turn.is_none())?;
        task.turn = Some(events.add_turn_quickly(key.index())?);
        Some(())
    }

    /// Like [`wake`](Self::wake), for a wake through a `Waker`. During a task's first poll, the turn
    /// is added only when the poll ends. Existing seeds and journals depend on this order.
    pub fn wake_by_waker(&self, key: TaskKey, events: &Events) {
        match self.table.borrow_mut().get(key) {
            Some(task) if task.is_new => task.has_deferred_wake = true,
            Some(task) => task.wake(key.index(), events),
            None => {}
        }
    }

    /// Gives a task a turn at `at` or earlier.
    #[inline(never)]
    pub fn wake_at(&self, at: Instant, key: TaskKey, events: &Events) {
        if let Some(task) = self.table.borrow_mut().get(key) {
            task.wake_at(at, key.index(), events);
        }
    }

    /// Wakes a task, and makes its next turn drop its future. The placeholder task of a blocking job
    /// is not affected.
    pub fn abort(&self, task: TaskRef, events: &Events) {
        let mut table = self.table.borrow_mut();
        if let Some(entry) = table.find(task).filter(|entry| !entry.is_job()) {
            entry.next_turn = NextTurn::Cancel;
            entry.wake(task.index, events);
        }
    }

    /// Records the new place of a task's turn, after the queue has moved it.
    pub fn turn_moved(&self, index: u32, turn: Turn) {
        self.table.borrow_mut().at(index).expect(ALIVE).turn = Some(turn);
    }

    /// Sets what is woken when a task ends. Returns a waker for the caller to drop: the one that was
    /// replaced or, if the task has ended, the new one.
    #[inline(always)]
    #[must_use = "dropping a waker may run user code"]
    pub fn set_awaiter(&self, task: TaskRef, awaiter: Awaiter) -> Option<Waker> {
        let (joiner, watcher) = match awaiter {
            Awaiter::Nobody => (NOBODY, None),
            Awaiter::Task(joiner) => (joiner.index(), None),
            Awaiter::Other(watcher) => (NOBODY, Some(watcher)),
        };
        let mut table = self.table.borrow_mut();
        let Some(task) = table.find(task) else { return watcher };
        task.joiner = joiner;
        match watcher {
            Some(watcher) => task.extras().watcher.replace(watcher),
            None => task.extras.as_mut()?.watcher.take(),
        }
    }

    /// Takes a running task's heap waker out of the table.
    pub fn take_waker(&self, index: u32) -> Option<Waker> {
        self.table.borrow_mut().at(index)?.extras.as_mut()?.waker.take()
    }

    /// Stores a task's heap waker for its later polls. The task's future must have been checked in.
    #[inline(never)]
    pub fn keep_waker(&self, index: u32, waker: Waker, events: &Events) {
        let mut table = self.table.borrow_mut();
        let task = table.at(index).expect(ALIVE);
        task.extras().waker = Some(waker);
        if task.next_turn == NextTurn::Poll {
            task.next_turn = NextTurn::PollWithHeapWaker;
        }
        if std::mem::take(&mut task.has_deferred_wake) {
            task.wake(index, events);
        }
    }
}

/// Holding the tasks of a paused group. An aborted task is dropped even while its group is paused.
impl Tasks {
    pub fn hold(&self, task: TaskRef) {
        if let Some(task) = self.table.borrow_mut().find(task)
            && matches!(task.next_turn, NextTurn::Poll | NextTurn::PollWithHeapWaker)
        {
            task.next_turn = NextTurn::Hold;
        }
    }

    /// Puts back a future that was not polled because its group is paused, and returns that group.
    pub fn check_in_held(&self, index: u32, future: TaskFuture) -> Group {
        let task = &mut self.table.borrow_mut().entries[index as usize];
        (task.future, task.next_turn) = (Some(future), NextTurn::Held);
        task.group
    }

    /// Puts back a future that was not polled because its turn is delayed, and gives it a turn at `start`.
    pub fn check_in_until(
        &self,
        start: Instant,
        key: TaskKey,
        future: TaskFuture,
        events: &Events,
    ) {
        let task = &mut self.table.borrow_mut().entries[key.index() as usize];
        task.future = Some(future);
        if start != Instant::MAX {
            task.wake_at(start, key.index(), events);
        }
    }

    pub fn release(&self, task: TaskRef) {
        if let Some(task) = self.table.borrow_mut().find(task)
            && matches!(task.next_turn, NextTurn::Hold | NextTurn::Held)
        {
            let has_waker = task.has_heap_waker();
            task.next_turn = if has_waker { NextTurn::PollWithHeapWaker } else { NextTurn::Poll };
        }
    }
}

/// Data that is stored with a task, or after it has ended.
impl Tasks {
    #[inline(never)]
    pub fn set_attributes(&self, task: TaskRef, attributes: Attributes) {
        self.table.borrow_mut().find(task).expect(ALIVE).extras().attributes = attributes;
    }

    /// Borrows the value that another crate keeps with a task. Returns `None` if the task has ended.
    pub fn local(&self, task: TaskRef) -> Option<RefMut<'_, Option<Box<dyn Any>>>> {
        let table = self.table.borrow_mut();
        RefMut::filter_map(table, |table| Some(&mut table.find(task)?.extras().local)).ok()
    }

    pub fn keep_panic(&self, id: Id, panic: ErrorKind) {
        self.panics.borrow_mut().insert(id, panic);
    }

    #[inline]
    pub fn take_panic(&self, id: Id) -> Option<ErrorKind> {
        let mut panics = self.panics.borrow_mut();
        if panics.is_empty() { None } else { panics.remove(&id) }
    }

    pub fn take_oldest_panic(&self) -> Option<ErrorKind> {
        self.panics.borrow_mut().pop_first().map(|(_, panic)| panic)
    }
}
