//! Whom to wake.

use std::task::{Context, Waker};

use crate::context::{self, RuntimeId};
use crate::task::TaskKey;

/// A stored waker. In the usual case, the running task's own, it costs no atomic operation.
#[derive(Debug)]
pub struct Wakeup(Target);

#[derive(Debug)]
enum Target {
    Task(RuntimeId, TaskKey),
    Other(Waker),
}

impl Wakeup {
    /// Stands for the waker of `cx`.
    #[inline]
    pub fn new(cx: &Context<'_>) -> Self {
        let own = context::try_with(|core| {
            let core = core?;
            Some(Target::Task(core.id, core.task_of(cx.waker())?))
        });
        Self(own.unwrap_or_else(|| Target::Other(cx.waker().clone())))
    }

    /// Wakes it. This may run user code, so hold no borrow.
    #[inline]
    pub fn wake(self) {
        match self.0 {
            Target::Task(runtime, task) => context::at_home(runtime, move |core| core.wake(task)),
            Target::Other(waker) => waker.wake(),
        }
    }

    /// Wakes whoever waits, if anyone does.
    #[inline]
    pub fn wake_any(waiter: Option<Self>) {
        if let Some(waiter) = waiter {
            waiter.wake();
        }
    }
}
