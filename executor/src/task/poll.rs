//! Waking, polling and ending tasks.
//!
//! A woken task has one turn in the event queue. Polling it takes its `Runnable`, which
//! `async-task` hands out only to the schedule function. A wake through a `Waker` has been there,
//! and the table holds the result. The runtime's own wakes skip that: they *claim* the `Runnable`
//! just before the poll.

use std::task::Waker;

use twinclock_time::Instant;

use super::table::Task;
use super::{Role, Runnable, TaskKey};
use crate::context;
use crate::error::ErrorKind;
use crate::event::Event;
use crate::mail::{self, Message};
use crate::state::Core;
use crate::wakeup::Wakeup;

/// The task that is being polled.
#[derive(Clone, Copy)]
pub(crate) struct Running {
    pub task: TaskKey,
    pub aborted: bool,
    /// The identity of its waker.
    waker: (usize, usize),
}

#[inline]
fn identity(waker: &Waker) -> (usize, usize) {
    (waker.data().addr(), std::ptr::from_ref(waker.vtable()).addr())
}

/// The hand-over of a `Runnable` from the schedule function to the poll that asked for it.
#[derive(Default)]
pub(crate) enum Claim {
    #[default]
    None,
    Asked,
    Granted(Runnable),
}

/// What `async-task` calls on a wake, on whichever thread that happens.
#[inline]
pub(super) fn schedule(runnable: Runnable) {
    let home = runnable.metadata().runtime;
    let mut runnable = Some(runnable);
    let visited = context::visit(home, |core| runnable.take().map(|it| core.accept(it))).is_ok();
    if let (false, Some(runnable)) = (visited, runnable) {
        mail::post(home, Message::Woken(runnable));
    }
}

impl Core {
    #[inline]
    fn accept(&self, runnable: Runnable) {
        match self.claim.take() {
            Claim::Asked => self.claim.set(Claim::Granted(runnable)),
            _ => self.hold(runnable, Instant::ZERO),
        }
    }

    /// Keeps a woken task's `Runnable`, and gives the task a turn at `at` or earlier.
    pub(crate) fn hold(&self, runnable: Runnable, at: Instant) {
        let index = runnable.metadata().index;
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.at_mut(index);
        task.runnable = Some(runnable);
        self.give_turn(task, index, at);
    }

    /// Puts a task behind everything that is due, unless it has a turn already or has ended.
    #[inline]
    pub(crate) fn wake(&self, key: TaskKey) {
        if let Some(task) = self.tasks.borrow_mut().get_mut(key) {
            self.give_turn(task, key.index, Instant::ZERO);
        }
    }

    #[inline]
    fn give_turn(&self, task: &mut Task, index: u32, at: Instant) {
        let mut events = self.events.borrow_mut();
        match task.turn {
            None => task.turn = Some(events.insert(at, Event::Turn(index))),
            // Under lag, outside input may have given it a turn that is still far off.
            Some(turn) if events.time_of(turn) > Some(at.max(events.now())) => {
                task.turn = events.reset(turn, at);
            }
            Some(_) => {}
        }
    }

    pub(crate) fn is_woken(&self, key: TaskKey) -> bool {
        self.tasks.borrow().get(key).is_some_and(|task| task.turn.is_some())
    }

    /// The running task, if `waker` is its own.
    #[inline]
    pub(crate) fn task_of(&self, waker: &Waker) -> Option<TaskKey> {
        self.running.get().filter(|running| running.waker == identity(waker)).map(|it| it.task)
    }

    /// Polls the task whose turn has come.
    #[inline]
    pub(crate) fn take_turn(&self, index: u32) {
        let mut tasks = self.tasks.borrow_mut();
        let task = tasks.at_mut(index);
        task.turn = None;
        let key = TaskKey::new(index, task.id);
        drop(tasks);
        self.run_now(key);
    }

    /// Polls a task, in place of any turn that it has. Does nothing if it has ended.
    #[inline]
    pub(crate) fn run_now(&self, key: TaskKey) {
        let (runnable, running) = loop {
            let mut tasks = self.tasks.borrow_mut();
            let Some(task) = tasks.get_mut(key) else { return };
            if let Some(runnable) = task.runnable.take().or_else(|| self.claim(&task.waker)) {
                if let Some(turn) = task.turn.take() {
                    self.events.borrow_mut().cancel(turn);
                }
                if task.is_foreground() {
                    self.meter.saw_foreground();
                }
                let waker = identity(&task.waker);
                break (runnable, Running { task: key, aborted: task.aborted, waker });
            }
            // Another thread has woken the task, and its `Runnable` is in the inbox or on the way.
            drop(tasks);
            self.inbox.wait(None);
            self.collect_mail();
        };
        let outer = self.running.replace(Some(running));
        runnable.run();
        self.running.set(outer);
    }

    #[inline]
    fn claim(&self, waker: &Waker) -> Option<Runnable> {
        self.claim.set(Claim::Asked);
        waker.wake_by_ref();
        match self.claim.take() {
            Claim::Granted(runnable) => Some(runnable),
            _ => None,
        }
    }

    /// Drops a task's future before returning. The task must not be running.
    pub(crate) fn end_now(&self, key: TaskKey) {
        if let Some(task) = self.tasks.borrow_mut().get_mut(key) {
            task.aborted = true;
        }
        self.run_now(key);
    }

    /// Forgets a task whose future is gone, given the message of its panic, if it had one.
    pub(super) fn retire(&self, index: u32, panic: Option<String>) {
        let mut task = self.tasks.borrow_mut().remove(index);
        if let Some(turn) = task.turn {
            self.events.borrow_mut().cancel(turn);
        }
        self.foreground.update(|count| count - usize::from(task.is_foreground()));
        if let Some(message) = panic.filter(|_| task.role != Role::Main) {
            let panic = ErrorKind::Panic { task: task.info(), message };
            if task.detached {
                self.fail(panic);
            } else {
                self.tasks.borrow_mut().keep_panic(task.id, panic);
            }
        }
        Wakeup::wake_any(task.joiner.take());
    }
}
