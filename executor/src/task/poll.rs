//! Waking, polling and ending tasks.
//!
//! A woken task has one turn in the event queue. The runtime's own sleeps and channels wake a task
//! by its key, and the poll goes straight to the future, with no atomic operation. `async-task`
//! comes in for the first poll, for the last step, and for wakes through a `Waker`: for each of
//! those it hands out a `Runnable`, which must be run before it reports another.

use std::cell::{Cell, RefMut};
use std::task::Waker;

use twinclock_time::Instant;

use super::table::{Link, Task};
use super::{Id, Role, Runnable, TaskKey};
use crate::context;
use crate::error::ErrorKind;
use crate::event::Event;
use crate::mail::{self, Message};
use crate::observe::Step;
use crate::state::Core;

/// The task that is being polled.
#[derive(Clone)]
pub(crate) struct Running {
    task: Cell<TaskKey>,
    /// The address of its allocation, which is what its waker points to, or `NOBODY`.
    pub(super) address: Cell<usize>,
    /// The task whose `Runnable` is wanted only to end it, so that it needs no turn.
    claimed: Cell<Link>,
    /// Set while a `Runnable` is run without a poll: see [`Core::rearm`].
    pub(super) rearming: Cell<Option<Instant>>,
}

/// No waker of a task has this address. Zero will not do: wakers that do nothing have that.
const NOBODY: usize = usize::MAX - 1;

impl Running {
    pub fn new() -> Self {
        Self {
            task: Cell::default(),
            address: Cell::new(NOBODY),
            claimed: Cell::new(Link::NONE),
            rearming: Cell::new(None),
        }
    }

    pub fn last(&self) -> TaskKey {
        self.task.get()
    }

    #[inline]
    pub fn task(&self) -> Option<TaskKey> {
        (self.address.get() != NOBODY).then(|| self.task.get())
    }
}

/// What `async-task` calls on a wake, on whichever thread that happens.
#[inline]
pub(super) fn schedule(runnable: Runnable) {
    let home = runnable.metadata().runtime;
    let mut runnable = Some(runnable);
    let _ = context::visit(home, |core| {
        runnable.take().map(|it| core.hold(it, core.running.rearming.get().unwrap_or_default()))
    });
    if let Some(runnable) = runnable {
        mail::post(home, Message::Woken(runnable));
    }
}

impl Core {
    /// Keeps a woken task's `Runnable`, and gives the task a turn at `at` or earlier.
    fn hold(&self, runnable: Runnable, at: Instant) {
        let index = runnable.metadata().index;
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.at_mut(index);
        task.runnable = Some(runnable);
        if self.running.claimed.get().get() != Some(index) {
            self.give_turn_at(task, index, at);
        }
    }

    /// Puts a task behind everything that is due, unless it has a turn already or has ended.
    #[inline(never)]
    pub(crate) fn wake(&self, key: TaskKey) {
        if let Some(task) = self.tasks.borrow_mut().get_mut(key) {
            self.give_turn(task, key.index());
        }
    }

    #[inline(always)]
    fn give_turn(&self, task: &mut Task, index: u32) {
        match task.turn.get() {
            None => task.turn = self.new_turn(index),
            Some(_) => self.give_turn_at(task, index, Instant::ZERO),
        }
    }

    #[inline(always)]
    pub(super) fn new_turn(&self, index: u32) -> Link {
        Link::to(self.events.borrow_mut().insert_now(Event::Turn(index)).index())
    }

    #[inline(never)]
    fn give_turn_at(&self, task: &mut Task, index: u32, at: Instant) {
        let mut events = self.events.borrow_mut();
        if let Some(turn) = task.turn.get().and_then(|turn| events.key_at(turn)) {
            // Under lag, outside input may have given it a turn that is still far off.
            if events.time_of(turn) <= Some(at.max(events.now())) {
                return;
            }
            events.cancel(turn);
        }
        task.turn = Link::to(events.insert(at, Event::Turn(index)).index());
    }

    #[inline]
    fn cancel_turn(&self, task: &mut Task) {
        #[inline(never)]
        fn cancel(core: &Core, turn: u32) {
            let mut events = core.events.borrow_mut();
            events.key_at(turn).map(|turn| events.cancel(turn));
        }

        if let Some(turn) = task.turn.take() {
            cancel(self, turn);
        }
    }

    pub(crate) fn is_woken(&self, key: TaskKey) -> bool {
        self.tasks.borrow().get(key).is_some_and(|task| task.turn.get().is_some())
    }

    /// The running task, if `waker` is its own.
    #[inline]
    pub(crate) fn task_of(&self, waker: &Waker) -> Option<TaskKey> {
        (self.running.address.get() == waker.data().addr()).then(|| self.running.task.get())
    }

    /// Polls the task whose turn has come.
    #[inline(always)]
    pub(crate) fn take_turn(&self, index: u32) {
        let mut task = RefMut::map(self.tasks.borrow_mut(), |tasks| tasks.at_mut(index));
        task.turn = Link::NONE;
        self.poll(task, index);
    }

    /// Polls a task, in place of any turn that it has. Does nothing if it has ended.
    #[inline(always)]
    pub(crate) fn run_now(&self, key: TaskKey) {
        if let Ok(mut task) = RefMut::filter_map(self.tasks.borrow_mut(), |all| all.get_mut(key)) {
            self.cancel_turn(&mut task);
            self.poll(task, key.index());
        }
    }

    #[inline(always)]
    fn poll<'a>(&'a self, mut task: RefMut<'a, Task>, index: u32) {
        if task.is_foreground() {
            self.meter.saw_foreground();
        }
        self.running.task.set(TaskKey::new(index, task.id));
        if let Some(runnable) = task.runnable.take() {
            if task.body.is_none() {
                drop(task);
                runnable.run();
                return self.running.address.set(NOBODY);
            }
            drop(task);
            self.rearm(runnable, Instant::ZERO);
            task = RefMut::map(self.tasks.borrow_mut(), |tasks| tasks.at_mut(index));
        }
        if super::raw::resume(task, &self.running).is_ready() {
            // Only a run through `async-task` can hand the output to the handle.
            self.claim(index).run();
        }
        self.running.address.set(NOBODY);
    }

    /// Gives a `Runnable` back without a poll. Until then, `async-task` swallows further wakes. One
    /// that comes from another thread meanwhile counts as input at `at`.
    #[inline(never)]
    fn rearm(&self, runnable: Runnable, at: Instant) {
        self.running.rearming.set(Some(at));
        runnable.run();
        self.running.rearming.set(None);
    }

    /// Gives a turn at `at` to a task that another thread has woken.
    pub(crate) fn wake_from_outside(&self, runnable: Runnable, at: Instant) {
        let index = runnable.metadata().index;
        // A running task's `Runnable` is being claimed.
        if self.running.task().is_some_and(|task| task.index() == index) {
            return self.hold(runnable, at);
        }
        self.give_turn_at(self.tasks.borrow_mut().at_mut(index), index, at);
        // Now, so that a wake from inside can still bring the turn forward.
        self.rearm(runnable, at);
    }

    /// Gets the `Runnable` of a task that is not running.
    #[inline(never)]
    fn claim(&self, index: u32) -> Runnable {
        let waker = self.tasks.borrow().at(index).body.as_ref().map(|body| body.waker.clone());
        self.running.claimed.set(Link::to(index));
        waker.into_iter().for_each(Waker::wake);
        self.running.claimed.set(Link::NONE);
        loop {
            if let Some(runnable) = self.tasks.borrow_mut().at_mut(index).runnable.take() {
                return runnable;
            }
            // Another thread has woken the task, and its `Runnable` is in the inbox or on the way.
            self.inbox.wait(None);
            self.collect_mail();
        }
    }

    /// Drops a task's future before returning, unless it has ended. It must not be running.
    pub(crate) fn end_now(&self, index: u32, id: Id) {
        let Some(()) = self.tasks.borrow_mut().find(index, id).map(|task| task.aborted = true)
        else {
            return;
        };
        let (outer, entered) = (self.running.clone(), self.groups.entered.take());
        self.groups.suspended.borrow_mut().push(outer.task());
        self.run_now(TaskKey::new(index, id));
        self.groups.suspended.borrow_mut().pop();
        self.groups.entered.set(entered);
        self.running.task.set(outer.task.get());
        self.running.address.set(outer.address.get());
    }

    /// Forgets a task whose future is gone, given the message of its panic, if it had one.
    pub(super) fn retire(&self, index: u32, panic: Option<String>) {
        let mut tasks = self.tasks.borrow_mut();
        let mut task = tasks.remove(index);
        self.cancel_turn(&mut task);
        self.observe(|| Step::Ended(task.id));
        if task.is_foreground() {
            self.end_foreground_work();
        }
        if task.role == Role::Main {
            self.meter.interrupt();
        } else if let Some(message) = panic {
            let panic = ErrorKind::Panic { task: task.info(&self.groups), message };
            if task.detached { self.fail(panic) } else { tasks.keep_panic(task.id, panic) }
        }
        if let Some(index) = task.joiner.get()
            && let Some(joiner) = tasks.any_at(index)
        {
            self.give_turn(joiner, index);
        }
        drop(tasks);
        if let Some(watcher) = task.set_waiters(Link::NONE, None) {
            watcher.wake();
        }
    }
}
