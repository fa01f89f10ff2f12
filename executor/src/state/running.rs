//! Which task is being polled.
//!
//! Polls do not nest. But a poll, or a destructor, may crash a host and so drop other tasks' futures:
//! each of those counts as running while it is dropped, and then the outer one does again.

use std::cell::Cell;
use std::task::Waker;

use crate::base::ids::TaskKey;

#[derive(Clone, Default)]
pub(crate) struct Running {
    /// The task that is running, or else the last that was.
    task: Cell<TaskKey>,
    is_running: Cell<bool>,
    /// The address in the waker that it is polled with, if that is one from the task table.
    waker: Cell<Option<usize>>,
}

impl Running {
    #[inline(always)]
    pub fn start(&self, task: TaskKey) {
        self.task.set(task);
        self.is_running.set(true);
    }

    #[inline(always)]
    pub fn stop(&self) {
        self.is_running.set(false);
    }

    #[inline(always)]
    pub fn task(&self) -> Option<TaskKey> {
        self.is_running.get().then(|| self.task.get())
    }

    /// The task that is running, or else the last that was.
    pub fn last(&self) -> TaskKey {
        self.task.get()
    }

    pub fn set_waker(&self, waker: Option<&Waker>) {
        self.waker.set(waker.map(|waker| waker.data().addr()));
    }

    /// The running task, if `waker` is the one that was set or a clone of it.
    #[inline]
    pub fn task_with(&self, waker: &Waker) -> Option<TaskKey> {
        (self.waker.get() == Some(waker.data().addr())).then(|| self.task.get())
    }

    /// Calls `call`, which must not unwind, as if no task were running.
    pub fn set_aside(&self, call: impl FnOnce()) {
        let outer = self.clone();
        self.stop();
        self.set_waker(None);
        call();
        self.task.set(outer.task.get());
        self.is_running.set(outer.is_running.get());
        self.waker.set(outer.waker.get());
    }
}
