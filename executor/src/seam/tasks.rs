//! Tasks: which task is running, the data that other crates keep with a task, and the groups that
//! tasks belong to.

use std::any::Any;
use std::panic::Location;

use crate::base::error::TaskInfo;
pub use crate::base::ids::{Group, Tenant};
use crate::base::ids::{Id, TaskRef};
use crate::runtime::{Core, context};
pub use crate::state::drift::Drift;
use crate::state::schedule::{Tie, Waiters};
use crate::task::{AbortHandle, Builder, JoinHandle};

const HANDLE: &str = "a task's handle";

/// Returns a handle to the task that is being polled, if any.
#[inline]
pub fn running_task() -> Option<AbortHandle> {
    context::try_with(|core| {
        let core = core?;
        let key = core.running.task()?;
        let task = TaskRef { id: core.tasks.get(key)?.id(), index: key.index() };
        Some(AbortHandle { runtime: core.id, task })
    })
}

/// Returns the id and the description of the task that is being polled, if any.
pub fn running_info() -> Option<(Id, TaskInfo)> {
    context::try_with(|core| {
        let core = core?;
        let task = core.tasks.get(core.running.task()?)?;
        Some((task.id(), task.info(&core.groups)))
    })
}

/// Returns `true` if a task is being polled. This borrows none of the runtime's state, so it is safe
/// to call at any point.
pub fn is_in_task() -> bool {
    context::try_with(|core| core.is_some_and(|core| core.running.task().is_some()))
}

/// Returns `true` if a background task is being polled.
pub fn is_in_background() -> bool {
    let ask = |core: &Core| Some(!core.tasks.get(core.running.task()?)?.is_foreground());
    context::try_with(|core| core.and_then(ask).unwrap_or(false))
}

/// Returns a builder for a task that runs a thread of a simulated process.
pub fn thread_builder() -> Builder {
    Builder::new().for_thread()
}

/// Returns `true` if the caller's run is shuffled.
pub fn is_shuffled() -> bool {
    context::try_with(|core| core.is_some_and(|core| core.config.shuffle))
}

/// Returns the task that was polled last, or `None` if it has ended.
pub fn last_polled() -> Option<TaskInfo> {
    context::try_with(|core| {
        let core = core?;
        Some(core.tasks.get(core.running.last())?.info(&core.groups))
    })
}

/// Returns the branch that a `select!` polls first, given which branches are enabled.
#[inline]
pub fn first_branch(enabled: &[bool]) -> usize {
    context::try_with(|core| core.map_or(0, |core| core.break_tie(Tie::Branches(enabled))))
}

/// Chooses which of the threads that wait on a futex is woken.
#[inline]
pub fn first_waiter(waiters: &dyn Waiters) -> usize {
    context::try_with(|core| core.map_or(0, |core| core.break_tie(Tie::Waiters(waiters))))
}

/// Runs `job`, which must not panic, on one of the runtime's threads for blocking work. The job must
/// deliver its own result.
pub fn run_on_pool(job: Box<dyn FnOnce() + Send>) {
    context::with_current("a blocking job", |core| core.run_on_pool(job));
}

/// Spawning on behalf of a caller.
pub trait SpawnAt {
    /// Starts the task, with `site` as the spawn site that errors report.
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
        self.start(future, site)
    }
}

/// What the other crates may do with an [`AbortHandle`].
pub trait TaskHandle {
    /// Calls `work` with the one value that other crates can keep with the task. The value is created
    /// on first use, and dropped with the task. Returns `None` if the task has ended. `work` must not
    /// use the runtime or run user code.
    fn with_local<T: Any + Default, R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R>;

    /// Returns the task's description, or `None` if the task has ended.
    fn info(&self) -> Option<TaskInfo>;

    /// Drops the task's future before returning. A running task is only marked as aborted.
    fn end_now(&self);

    /// Returns `true` if the task has a turn in the queue, and is not running.
    fn is_woken(&self) -> bool;

    /// Polls the task before returning, even from inside another task's poll. That replaces any turn
    /// that the task has.
    fn poll_now(&self);

    /// See [`RuntimeId::send`](super::runtime::RuntimeId::send).
    fn send(&self, work: impl FnOnce() + Send + 'static);
}

impl TaskHandle for AbortHandle {
    #[track_caller]
    fn with_local<T: Any + Default, R>(&self, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let answer = context::query(self.runtime, HANDLE, |core| {
            let mut local = core.tasks.local(self.task)?;
            local.get_or_insert_with(|| Box::new(T::default())).downcast_mut().map(work)
        });
        answer.flatten()
    }

    #[track_caller]
    fn info(&self) -> Option<TaskInfo> {
        let describe = |core: &Core| Some(core.tasks.find(self.task)?.info(&core.groups));
        context::query(self.runtime, HANDLE, describe).flatten()
    }

    #[track_caller]
    fn end_now(&self) {
        context::query(self.runtime, HANDLE, |core| core.cancel_now(self.task));
    }

    fn is_woken(&self) -> bool {
        let ask = |core: &Core| {
            core.tasks.find(self.task).is_some_and(|task| task.is_woken() && !task.is_running())
        };
        context::query(self.runtime, HANDLE, ask) == Some(true)
    }

    fn poll_now(&self) {
        context::query(self.runtime, HANDLE, |core| core.poll_out_of_turn(self.task));
    }

    fn send(&self, work: impl FnOnce() + Send + 'static) {
        self.runtime.send(work);
    }
}
