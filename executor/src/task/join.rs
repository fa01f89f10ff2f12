//! Handles to a task, and the error of one that gave no output.

use std::any::Any;
use std::pin::Pin;
use std::sync::{Mutex, PoisonError};
use std::task::{Context, Poll, Waker, ready};
use std::{fmt, io};

use super::raw::{Home, Payload};
use super::table::Link;
use super::{Id, TaskKey};
use crate::context::{self, RuntimeId};
use crate::error::panic_message;
use crate::state::Core;

/// How a task ended.
pub(super) enum Ending<T> {
    Output(T),
    Cancelled,
    /// Boxed again, so that a small ending fits in two registers.
    Panicked(Box<Payload>),
}

impl<T> Ending<T> {
    #[inline]
    pub fn panicked(payload: Payload) -> Self {
        Self::Panicked(Box::new(payload))
    }
}

/// Awaits a task's output. Dropping it detaches the task, which runs on.
///
/// If the task panics, awaiting the handle takes the panic as a [`JoinError`]. A panic that is not
/// taken fails the run: when the handle is dropped, or else when `block_on` or `run` ends.
pub struct JoinHandle<T> {
    /// `None` once the output has been taken.
    task: Option<async_task::Task<Ending<T>, Home>>,
    address: AbortHandle,
}

impl<T> JoinHandle<T> {
    #[inline]
    pub(super) fn new(task: async_task::Task<Ending<T>, Home>, address: AbortHandle) -> Self {
        Self { task: Some(task), address }
    }

    /// Cancels the task. See [`AbortHandle::abort`].
    pub fn abort(&self) {
        self.address.abort();
    }

    /// A handle that can cancel the task but not await it.
    pub fn abort_handle(&self) -> AbortHandle {
        self.address.clone()
    }

    /// Whether the task has ended, so that awaiting it would not wait.
    pub fn is_finished(&self) -> bool {
        self.task.as_ref().is_none_or(async_task::Task::is_finished)
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        self.address.id
    }

    pub(crate) fn key(&self) -> TaskKey {
        TaskKey::new(self.address.index, self.address.id)
    }

    /// Has the end of the task, which must belong to the current runtime, wake `waker`.
    pub(super) fn watch(&self, waker: &Waker) {
        let AbortHandle { runtime, index, id } = self.address;
        runtime.assert_current("a JoinHandle");
        let _displaced = context::with_current("a JoinHandle", |core| {
            let (joiner, watcher) = match core.task_of(waker) {
                Some(task) => (Link::to(task.index()), None),
                None => (Link::NONE, Some(waker.clone())),
            };
            core.tasks.borrow_mut().find(index, id)?.set_waiters(joiner, watcher)
        });
    }

    #[inline]
    pub(super) fn poll_ending(&mut self, cx: &mut Context<'_>) -> Poll<Ending<T>> {
        let task = self.task.as_mut().expect("a JoinHandle was polled after it gave its output");
        if !task.is_finished() {
            self.watch(cx.waker());
            return Poll::Pending;
        }
        let ending = ready!(Pin::new(task).poll(cx));
        self.task = None;
        Poll::Ready(ending)
    }
}

impl<T> Future for JoinHandle<T> {
    type Output = Result<T, JoinError>;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let AbortHandle { runtime, id, .. } = self.address;
        let panic = match ready!(self.poll_ending(cx)) {
            Ending::Output(output) => return Poll::Ready(Ok(output)),
            Ending::Cancelled => None,
            Ending::Panicked(payload) => {
                context::at_home(runtime, move |core| drop(core.tasks.borrow_mut().take_panic(id)));
                Some(Box::new(Mutex::new(*payload)))
            }
        };
        Poll::Ready(Err(JoinError { id, panic }))
    }
}

impl<T> Drop for JoinHandle<T> {
    #[inline]
    fn drop(&mut self) {
        let Some(task) = self.task.take() else { return };
        let AbortHandle { runtime, index, id } = self.address;
        context::at_home(runtime, move |core| {
            let mut tasks = core.tasks.borrow_mut();
            if let Some(task) = tasks.find(index, id) {
                task.detached = true;
                let watcher = task.set_waiters(Link::NONE, None);
                drop(tasks);
                drop(watcher);
            } else if let Some(panic) = tasks.take_panic(id) {
                core.fail(panic);
            }
        });
        task.detach();
    }
}

impl<T> fmt::Debug for JoinHandle<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JoinHandle").field("id", &self.id()).finish()
    }
}

/// Cancels a task, without the right to await it. Dropping it does nothing.
#[derive(Clone)]
pub struct AbortHandle {
    pub(super) runtime: RuntimeId,
    pub(super) index: u32,
    pub(super) id: Id,
}

impl AbortHandle {
    /// Cancels the task: it is not polled again, and its future is dropped at this instant, behind
    /// everything that is already due. From another thread, this is outside input.
    ///
    /// It does nothing to a task that has ended, or to a blocking job.
    pub fn abort(&self) {
        let Self { runtime, index, id } = *self;
        context::at_home(runtime, move |core| {
            match core.tasks.borrow_mut().find(index, id) {
                Some(task) if !task.is_job() => task.aborted = true,
                _ => return,
            }
            core.wake(TaskKey::new(index, id));
        });
    }

    /// Whether the task has ended.
    ///
    /// # Panics
    ///
    /// On another thread, while the task's runtime is alive.
    #[track_caller]
    pub fn is_finished(&self) -> bool {
        let ended = |core: &Core| core.tasks.borrow_mut().find(self.index, self.id).is_none();
        context::ask(self.runtime, "AbortHandle::is_finished", ended).unwrap_or(true)
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        self.id
    }
}

impl fmt::Debug for AbortHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AbortHandle").field("id", &self.id).finish()
    }
}

/// A task ended without an output: it was cancelled, or it panicked.
pub struct JoinError {
    id: Id,
    /// The mutex only makes the payload `Sync`.
    panic: Option<Box<Mutex<Payload>>>,
}

impl JoinError {
    /// Whether the task was aborted, or its runtime shut down.
    pub fn is_cancelled(&self) -> bool {
        self.panic.is_none()
    }

    /// Whether the task panicked.
    pub fn is_panic(&self) -> bool {
        self.panic.is_some()
    }

    /// The payload of the panic, for [`std::panic::resume_unwind`].
    ///
    /// # Panics
    ///
    /// If the task was cancelled.
    #[track_caller]
    pub fn into_panic(self) -> Box<dyn Any + Send> {
        self.try_into_panic().expect("the task was cancelled, and did not panic")
    }

    /// The payload of the panic, or the error itself if the task was cancelled.
    pub fn try_into_panic(self) -> Result<Box<dyn Any + Send>, Self> {
        match self.panic {
            Some(payload) => Ok(payload.into_inner().unwrap_or_else(PoisonError::into_inner)),
            None => Err(self),
        }
    }

    /// The task's id.
    pub fn id(&self) -> Id {
        self.id
    }
}

impl fmt::Display for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(payload) = &self.panic else { return write!(f, "task {} was cancelled", self.id) };
        let message = panic_message(&**payload.lock().unwrap_or_else(PoisonError::into_inner));
        write!(f, "task {} panicked: {message}", self.id)
    }
}

impl fmt::Debug for JoinError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "JoinError({self})")
    }
}

impl std::error::Error for JoinError {}

impl From<JoinError> for io::Error {
    fn from(error: JoinError) -> Self {
        Self::other(error)
    }
}
