//! Tasks as `async-task` sees them.
//!
//! Their futures are not `Send`, and one borrows from the stack, so `async-task` cannot check that
//! this is sound. Three rules make it so:
//!
//! - A `Runnable` is only ever *run*, on its runtime's thread. Other threads just carry it to the
//!   inbox.
//! - The table holds a `Runnable` or a waker of each waiting task, and a task is never cancelled
//!   through `async-task`. So its future is dropped in one place only, [`end`], and before the task
//!   is retired.
//! - A task is never polled from inside its own poll: runs do not nest, and nobody ends a running
//!   task.
#![allow(unsafe_code)]

use std::any::Any;
use std::cell::RefMut;
use std::marker::PhantomPinned;
use std::mem::ManuallyDrop;
use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::pin::Pin;
use std::ptr::NonNull;
use std::task::{Context, Poll, Waker};

use super::join::Ending;
use super::{AbortHandle, Builder, Id, JoinHandle, Role, Running, Task, poll};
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

enum Stage<F: Future> {
    Running(F),
    /// The future is gone. `None` once the ending is too.
    Ended(Option<Ending<F::Output>>),
}

/// Catches a future's panics, those of its destructor too, and obeys an abort.
struct Supervised<F: Future> {
    /// Pinned while it is `Running`.
    stage: Stage<F>,
    /// A [`Body`] points here, so references to this must not count as unique.
    _aliased: PhantomPinned,
}

impl<F: Future> Supervised<F> {
    /// Polls the future. Once this is ready, the stage is `Ended`.
    #[inline(always)]
    fn advance(self: Pin<&mut Self>, cx: &mut Context<'_>, aborted: bool) -> Poll<()> {
        // SAFETY: the future is never moved; `end` drops it in place.
        let stage = unsafe { &mut self.get_unchecked_mut().stage };
        let Stage::Running(future) = stage else { return Poll::Ready(()) };
        // SAFETY: as above.
        let future = unsafe { Pin::new_unchecked(future) };
        // Not the closure's result, which would be copied at every poll, however large it is.
        let mut output = None;
        let poll = || future.poll(cx).map(|value| output = Some(value));
        let polled =
            if aborted { Ok(Poll::Ready(())) } else { catch_unwind(AssertUnwindSafe(poll)) };
        let ending = match polled {
            Ok(Poll::Pending) => return Poll::Pending,
            Err(payload) => Ending::panicked(payload),
            Ok(Poll::Ready(())) => output.map_or(Ending::Cancelled, Ending::Output),
        };
        end(stage, ending);
        Poll::Ready(())
    }

    /// # Safety
    ///
    /// `this` must point to a pinned `Self` that nothing else is using.
    unsafe fn resume(this: NonNull<()>, cx: &mut Context<'_>, aborted: bool) -> Poll<()> {
        // SAFETY: the caller vouches for it.
        unsafe { Pin::new_unchecked(this.cast::<Self>().as_mut()) }.advance(cx, aborted)
    }
}

/// Drops the future here, because `async-task` aborts the process on a panic in a destructor.
#[inline]
fn end<F: Future>(stage: &mut Stage<F>, ending: Ending<F::Output>) {
    // An assignment takes place even if dropping the old value panics.
    let dropped = catch_unwind(AssertUnwindSafe(|| *stage = Stage::Ended(None)));
    *stage = Stage::Ended(Some(match (dropped, ending) {
        (Ok(()), ending) | (_, ending @ Ending::Panicked(_)) => ending,
        (Err(payload), ending) => {
            let _second_panic = catch_unwind(AssertUnwindSafe(|| drop(ending)));
            Ending::panicked(payload)
        }
    }));
}

/// The way in for `async-task`.
impl<F: Future> Future for Supervised<F> {
    type Output = Ending<F::Output>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        context::with_current("polling a task", |core| {
            if core.running.rearming.get().is_some() {
                return Poll::Pending;
            }
            core.running.address.set(cx.waker().data().addr());
            let index = core.running.task().expect("the address has just been set").index();
            let aborted = core.tasks.borrow().at(index).aborted;
            let ended = self.as_mut().advance(cx, aborted).is_ready();
            // SAFETY: nothing is moved out but the ending, which is not pinned.
            let this = unsafe { self.get_unchecked_mut() };
            if ended && let Stage::Ended(ending) = &mut this.stage {
                return Poll::Ready(finish(
                    core,
                    index,
                    ending.take().unwrap_or(Ending::Cancelled),
                ));
            }
            let (waker, future) = (cx.waker().clone(), NonNull::from(this).cast());
            let body = Body { waker, future, resume: Self::resume };
            core.tasks.borrow_mut().at_mut(index).body = Some(body);
            Poll::Pending
        })
    }
}

/// Retires a task, and returns what its handle gets. An output that no handle awaits is dropped.
#[inline]
fn finish<T>(core: &Core, index: u32, mut ending: Ending<T>) -> Ending<T> {
    if matches!(ending, Ending::Output(_)) && core.tasks.borrow().at(index).detached {
        let dropped = catch_unwind(AssertUnwindSafe(|| drop(ending)));
        ending = dropped.map_or_else(Ending::panicked, |()| Ending::Cancelled);
    }
    let panic = if let Ending::Panicked(payload) = &ending { Some(&***payload) } else { None };
    core.retire(index, panic.map(panic_message));
    ending
}

/// The way to a task's future that passes `async-task` by.
pub(crate) struct Body {
    /// Keeps the task allocated.
    pub waker: Waker,
    future: NonNull<()>,
    resume: unsafe fn(NonNull<()>, &mut Context<'_>, bool) -> Poll<()>,
}

/// Polls a task through its [`Body`], with the table no longer borrowed.
#[inline(always)]
pub(super) fn resume(task: RefMut<'_, Task>, running: &Running) -> Poll<()> {
    let body = task.body.as_ref().expect("only a task that has run is resumed");
    let (future, resume, aborted) = (body.future, body.resume, task.aborted);
    running.address.set(body.waker.data().addr());
    // SAFETY: this copy is never dropped, and the original stays in the table until the task is
    // retired, which cannot happen during this poll.
    let waker = ManuallyDrop::new(unsafe { Waker::new(body.waker.data(), body.waker.vtable()) });
    drop(task);
    // SAFETY: the table's waker keeps the allocation, and the future is in it until the task is
    // retired. Nothing else is using it, by the third rule of this module.
    unsafe { resume(future, &mut Context::from_waker(&waker), aborted) }
}

/// Starts to fetch a task's allocation into the cache.
#[inline]
pub(crate) fn prefetch(waker: &Waker) {
    #[cfg(target_arch = "x86_64")]
    for line in 1..=3 {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        // The header, which takes most of the first 64 bytes, is not needed.
        let address = waker.data().cast::<i8>().wrapping_add(64 * line - 8);
        // SAFETY: a prefetch accesses no memory, so any address will do.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = waker;
}

#[inline(always)]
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
#[inline(always)]
unsafe fn spawn_unchecked<F: Future>(
    core: &Core,
    options: Builder,
    future: F,
    site: &'static Location<'static>,
) -> JoinHandle<F::Output> {
    let index = core.tasks.borrow().next_index();
    let builder = async_task::Builder::new().metadata(Home { runtime: core.id, index });
    let future = |_| Supervised { stage: Stage::Running(future), _aliased: PhantomPinned };
    // SAFETY: by the rules of this module the future is polled and dropped on this thread only,
    // and the caller vouches for its borrows. The schedule function holds no data. The output
    // leaves through `Task`, which is `Send` only if the output is.
    let (runnable, task) = unsafe { builder.spawn_unchecked(future, poll::schedule) };
    core.foreground.update(|count| count + usize::from(options.role != Role::Background));
    let (turn, group) = (core.new_turn(index), core.current_group());
    let id = core.tasks.borrow_mut().insert(options, runnable, turn, group, site);
    core.add_task_to(group, id, index);
    JoinHandle::new(task, AbortHandle { runtime: core.id, index, id })
}

/// Runs `future`, which may borrow, as the main task for the length of `body`. Returns the body's
/// result, and the future's output if it got that far, or its panic.
pub(crate) fn scope<F: Future, R>(
    core: &Core,
    future: F,
    site: &'static Location<'static>,
    body: impl FnOnce(u32, Id) -> R,
) -> (R, Result<Option<F::Output>, Payload>) {
    struct End<'a>(&'a Core, u32, Id);

    impl Drop for End<'_> {
        fn drop(&mut self) {
            self.0.end_now(self.1, self.2);
        }
    }

    let options = Builder { role: Role::Main, ..Builder::new().name("main") };
    // SAFETY: `end` ends the task before this function returns or unwinds. The handle outlives it,
    // and drops the output here.
    let mut handle = unsafe { spawn_unchecked(core, options, future, site) };
    let end = End(core, handle.key().index(), handle.id());
    let result = body(end.1, end.2);
    drop(end);
    let output = match handle.poll_ending(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(Ending::Output(output)) => Ok(Some(output)),
        Poll::Ready(Ending::Panicked(payload)) => Err(*payload),
        Poll::Ready(Ending::Cancelled) | Poll::Pending => Ok(None),
    };
    (result, output)
}
