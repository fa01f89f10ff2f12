//! What the other crates may know of a task, and keep with it.

use std::any::Any;
use std::panic::Location;

use super::{AbortHandle, Builder, Id, JoinHandle};
use crate::context;
use crate::error::TaskInfo;

/// A handle to the task that is being polled.
#[inline]
pub fn running_task() -> Option<AbortHandle> {
    context::try_with(|core| {
        let (core, key) = core.and_then(|core| Some((core, core.running.task()?)))?;
        Some(AbortHandle {
            runtime: core.id,
            index: key.index(),
            id: core.tasks.borrow().get(key)?.id,
        })
    })
}

/// The task that was polled last, unless it has ended.
pub fn last_polled() -> Option<TaskInfo> {
    context::try_with(|core| {
        Some(core?.tasks.borrow().get(core?.running.last())?.info(&core?.groups))
    })
}

/// The task that is being polled.
pub fn running_info() -> Option<(Id, TaskInfo)> {
    let task = running_task()?;
    context::try_with(|core| {
        core.map(|core| (task.id, core.tasks.borrow().at(task.index).info(&core.groups)))
    })
}

/// Spawning on behalf of a caller.
pub trait SpawnAt {
    /// Starts the task, and says that it was spawned at `site`.
    fn spawn_at<F: Future + 'static>(
        self,
        future: F,
        site: &'static Location<'static>,
    ) -> JoinHandle<F::Output>;
}

impl SpawnAt for Builder {
    #[inline(always)]
    #[track_caller]
    fn spawn_at<F: Future + 'static>(
        self,
        future: F,
        site: &'static Location<'static>,
    ) -> JoinHandle<F::Output> {
        context::with_current("spawning a task", |core| super::raw::spawn(core, self, future, site))
    }
}

/// What the other crates may do with an [`AbortHandle`].
pub trait TaskHandle {
    /// Works on the one value that is kept with the task, unless the task has ended. It is made on
    /// first use and dropped with the task. `work` must not use the runtime or run user code.
    fn with_local<T: Any + Default, R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R>;

    /// Drops the task's future before returning. It must not be the one that is running.
    fn end_now(&self);

    /// See [`RuntimeId::send`](crate::seam::RuntimeId::send).
    fn send(&self, work: impl FnOnce() + Send + 'static);
}

impl TaskHandle for AbortHandle {
    #[track_caller]
    fn with_local<T: Any + Default, R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let answer = context::ask(self.runtime, "a task's handle", |core| {
            let mut tasks = core.tasks.borrow_mut();
            let local = tasks.find(self.index, self.id)?.local();
            local.get_or_insert_with(|| Box::new(T::default())).downcast_mut().map(work)
        });
        answer.flatten()
    }

    #[track_caller]
    fn end_now(&self) {
        context::ask(self.runtime, "a task's handle", |core| {
            assert!(running_task().is_none_or(|running| running.id != self.id));
            core.end_now(self.index, self.id);
        });
    }

    fn send(&self, work: impl FnOnce() + Send + 'static) {
        self.runtime.send(work);
    }
}

impl<T> From<&JoinHandle<T>> for AbortHandle {
    fn from(handle: &JoinHandle<T>) -> Self {
        handle.abort_handle()
    }
}

impl From<&Self> for AbortHandle {
    fn from(handle: &Self) -> Self {
        handle.clone()
    }
}
