//! Whom to wake.

use std::cell::RefMut;
use std::task::{Context, Waker};

use crate::remote::mail::WakeTarget;
use crate::runtime::contain::{Contained, WAKER, contain};
use crate::runtime::{context, waker};

/// A stored waker. In the usual case, the running task's own, it is just the task's key, and costs
/// no atomic operation. If any other panics as it is woken or dropped, the run fails.
#[derive(Debug)]
pub struct Wakeup(Target);

#[derive(Debug)]
enum Target {
    Task(WakeTarget),
    Other(Contained<Waker>),
}

impl Wakeup {
    /// Stands for the waker of `cx`.
    #[inline(always)]
    pub fn new(cx: &Context<'_>) -> Self {
        Self(match waker::target_of(cx.waker()) {
            Some(task) => Target::Task(task),
            None => Target::Other(Contained::new(cx.waker().clone())),
        })
    }

    /// Has `slot` stand for the waker of `cx`. What it held is dropped once it is no longer borrowed.
    #[inline(always)]
    pub fn register(mut slot: RefMut<'_, Option<Self>>, cx: &Context<'_>) {
        #[inline(never)]
        fn replace(mut slot: RefMut<'_, Option<Wakeup>>, cx: &Context<'_>) {
            let _displaced = slot.replace(Wakeup::new(cx));
            drop(slot);
        }

        match waker::target_of_stack_waker(cx.waker()) {
            Some(task) if slot.is_none() => *slot = Some(Self(Target::Task(task))),
            _ => replace(slot, cx),
        }
    }

    /// Wakes it. This may run user code, so hold no borrow.
    #[inline(always)]
    pub fn wake(self) {
        #[inline(never)]
        fn wake_other(waker: Waker) {
            contain(WAKER, || waker.wake());
        }

        match self.0 {
            Target::Task(WakeTarget { runtime, task }) => {
                context::send(runtime, move |core| core.wake(task));
            }
            Target::Other(waker) => wake_other(waker.into_inner()),
        }
    }

    /// Wakes whoever waits, if anyone does.
    #[inline(always)]
    pub fn wake_any(waiter: Option<Self>) {
        if let Some(waiter) = waiter {
            waiter.wake();
        }
    }
}
