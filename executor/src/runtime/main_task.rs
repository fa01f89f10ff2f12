//! The future of `block_on`. It may borrow from its caller, so it must be gone when the call is.
#![allow(unsafe_code)]

use super::Core;
use crate::base::error::Site;
use crate::base::ids::TaskRef;
use crate::state::future::{OutputSlot, TaskFuture, TaskResult};
use crate::state::tasks::{Attributes, Role};

/// Ends the main task, at the latest when it is dropped.
struct MainTask<'a, T> {
    core: &'a Core,
    task: TaskRef,
    output: Option<OutputSlot<T>>,
}

impl<T> MainTask<'_, T> {
    fn end(&mut self) -> TaskResult<T> {
        let Some(output) = self.output.take() else { return Err(None) };
        self.core.cancel_now(self.task);
        // Only a task that is running outlasts `cancel_now`, and this one is polled only by the run,
        // which has returned. To unwind from here would leave a future with dangling borrows.
        output.take(Some(&self.core.blocks)).unwrap_or_else(|_| std::process::abort())
    }
}

impl<T> Drop for MainTask<'_, T> {
    fn drop(&mut self) {
        self.core.drop_contained(self.end());
    }
}

impl Core {
    /// Has `future` be the main task for the length of `run`. Gives the results of both.
    pub(super) fn with_main_task<F: Future, R>(
        &self,
        future: F,
        site: Site,
        run: impl FnOnce(TaskRef) -> R,
    ) -> (R, TaskResult<F::Output>) {
        // SAFETY: `main` ends the task, and takes its result, before this function returns or
        // unwinds. If anything unwinds before `main` is made, the future is leaked and never polled.
        let (future, output) = unsafe { TaskFuture::borrowing(future, &self.blocks) };
        let task = self.add_task(future, Role::Main, site);
        let mut main = MainTask { core: self, task, output: Some(output) };
        self.tasks.set_attributes(
            task,
            Attributes { name: Some("main".into()), ..Attributes::default() },
        );
        let ran = run(task);
        (ran, main.end())
    }
}
