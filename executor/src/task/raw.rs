//! Tasks as `async-task` sees them.
//!
//! Their futures are not `Send`, and one borrows from the stack, so `async-task` cannot check that
//! this is sound. Two rules make it so:
//!
//! - A `Runnable` is only ever *run*, on its runtime's thread. Other threads just carry it to the
//!   inbox.
//! - The table holds a waker of each live task, and a task is never cancelled through `async-task`.
//!   So its future is dropped in one place only: [`Supervised::poll`].
#![allow(unsafe_code)]

use std::any::Any;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use pin_project_lite::pin_project;
use twinclock_time::Instant;

use super::join::Ending;
use super::{AbortHandle, Builder, JoinHandle, Role, TaskKey, poll};
use crate::context::{self, RuntimeId};
use crate::error::panic_message;
use crate::state::Core;

/// Where a task lives.
#[derive(Debug)]
pub(crate) struct Home {
    pub runtime: RuntimeId,
    pub index: u32,
}

pub(crate) type Runnable = async_task::Runnable<Home>;

pub(super) type Payload = Box<dyn Any + Send>;

pin_project! {
    /// Catches a future's panics, those of its destructor too, and obeys an abort.
    struct Supervised<F> {
        #[pin]
        future: Option<F>,
    }
}

impl<F: Future> Future for Supervised<F> {
    type Output = Ending<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        context::with_current("polling a task", |core| {
            let running = core.running.get().expect("tasks are polled by `run_now`");
            let mut future = self.project().future;
            let polled = catch_unwind(AssertUnwindSafe(|| match future.as_mut().as_pin_mut() {
                Some(future) if !running.aborted => future.poll(cx).map(Ending::Output),
                _ => Poll::Ready(Ending::Cancelled),
            }));
            let ending = match polled {
                Ok(Poll::Pending) => return Poll::Pending,
                Ok(Poll::Ready(ending)) => ending,
                Err(payload) => Ending::Panicked(payload),
            };
            Poll::Ready(finish(core, running.task.index, future, ending))
        })
    }
}

/// Drops what is left of a task here, because `async-task` aborts on a panic in a destructor.
fn finish<F: Future>(
    core: &Core,
    index: u32,
    mut future: Pin<&mut Option<F>>,
    ending: Ending<F::Output>,
) -> Ending<F::Output> {
    let mut ending = match (catch_unwind(AssertUnwindSafe(|| future.set(None))), ending) {
        (Ok(()), ending) | (_, ending @ Ending::Panicked(_)) => ending,
        (Err(payload), ending) => {
            let _second_panic = catch_unwind(AssertUnwindSafe(|| drop(ending)));
            Ending::Panicked(payload)
        }
    };
    if matches!(ending, Ending::Output(_)) && core.tasks.borrow().at(index).detached {
        let dropped = catch_unwind(AssertUnwindSafe(|| drop(ending)));
        ending = dropped.map_or_else(Ending::Panicked, |()| Ending::Cancelled);
    }
    let panic = if let Ending::Panicked(payload) = &ending { Some(&**payload) } else { None };
    core.retire(index, panic.map(panic_message));
    ending
}

#[inline]
pub(super) fn spawn<F: Future + 'static>(
    core: &Core,
    options: Builder,
    future: F,
    site: &'static Location<'static>,
) -> JoinHandle<F::Output> {
    // SAFETY: the future borrows nothing.
    unsafe { spawn_unchecked(core, options, future, site) }
}

/// # Safety
///
/// The task must have ended before anything that `future` borrows does.
#[inline]
unsafe fn spawn_unchecked<F: Future>(
    core: &Core,
    options: Builder,
    future: F,
    site: &'static Location<'static>,
) -> JoinHandle<F::Output> {
    let index = core.tasks.borrow().next_index();
    let builder = async_task::Builder::new().metadata(Home { runtime: core.id, index });
    let future = |_| Supervised { future: Some(future) };
    // SAFETY: by the rules of this module the future is polled and dropped on this thread only,
    // and the caller vouches for its borrows. The schedule function holds no data. The output
    // leaves through `Task`, which is `Send` only if the output is.
    let (runnable, task) = unsafe { builder.spawn_unchecked(future, poll::schedule) };
    core.foreground.update(|count| count + usize::from(options.role != Role::Background));
    let id = core.tasks.borrow_mut().insert(options, runnable.waker(), site);
    core.hold(runnable, Instant::ZERO);
    JoinHandle::new(task, AbortHandle { runtime: core.id, index, id })
}

/// Runs `future`, which may borrow, as the main task for the length of `body`. Returns the body's
/// result, and the future's output if it got that far, or its panic.
pub(crate) fn scope<F: Future, R>(
    core: &Core,
    future: F,
    site: &'static Location<'static>,
    body: impl FnOnce(TaskKey) -> R,
) -> (R, Result<Option<F::Output>, Payload>) {
    struct End<'a>(&'a Core, TaskKey);

    impl Drop for End<'_> {
        fn drop(&mut self) {
            self.0.end_now(self.1);
        }
    }

    let options = Builder { role: Role::Main, ..Builder::new().name("main") };
    // SAFETY: `end` ends the task before this function returns or unwinds. The handle outlives it,
    // and drops the output here.
    let mut handle = unsafe { spawn_unchecked(core, options, future, site) };
    let end = End(core, handle.key());
    let result = body(end.1);
    drop(end);
    let output = match handle.poll_ending(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Ending::Output(output)) => Ok(Some(output)),
        Poll::Ready(Ending::Panicked(payload)) => Err(payload),
        Poll::Ready(Ending::Cancelled) | Poll::Pending => Ok(None),
    };
    (result, output)
}
