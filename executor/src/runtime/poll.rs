//! Spawning, polling and ending a task. A task's states are listed at the top of `state/tasks.rs`.
//!
//! A future leaves the task table only to be polled or dropped here, on its runtime's thread and
//! inside the runtime. However a task is cancelled, [`Core::cancel`] drops its future:
//!
//! | Cancelled by | When |
//! |---|---|
//! | `abort`, from any thread | In the task's next turn, instead of a poll |
//! | A host's crash (`crash.rs`) | At once; or, if the task is running, before the next event |
//! | The end of `block_on` (`main_task.rs`), and shutdown (`shutdown.rs`) | At once |
//!
//! Every task ends in [`Core::finish`], whether it completed, panicked or was cancelled. Nothing in
//! this file unwinds.

use std::task::{Context, Waker};

use super::Core;
use super::contain::{DESTRUCTOR, WAKER};
use super::waker::with_stack_waker;
use crate::base::error::{ErrorKind, Site};
use crate::base::ids::{Group, TaskKey, TaskRef};
use crate::remote::mail::WakeTarget;
use crate::state::future::{Finished, OutputSlot, Polled, TaskFuture, Unclaimed};
use crate::state::observers::Step;
use crate::state::tasks::{Attributes, CheckedOut, Extras, NextTurn, Role};

/// The options with which a task can be spawned.
#[derive(Clone, Debug, Default)]
pub(crate) struct SpawnOptions {
    pub role: Role,
    pub attributes: Attributes,
}

impl Core {
    /// Starts a task, and gives it a turn after all due events.
    #[inline(always)]
    pub fn spawn<F: Future + 'static>(
        &self,
        future: F,
        options: SpawnOptions,
        site: Site,
    ) -> (TaskRef, OutputSlot<F::Output>) {
        let (future, output) = TaskFuture::new(future, &self.blocks);
        let task = self.add_task(future, options.role, site);
        if !options.attributes.are_default() {
            self.tasks.set_attributes(task, options.attributes);
        }
        (task, output)
    }

    #[inline(never)]
    pub(super) fn add_task(&self, future: TaskFuture, role: Role, site: Site) -> TaskRef {
        if role != Role::Background {
            self.status.begin_foreground_work();
        }
        let group = self.current_group();
        let task = self.tasks.insert(future, (role, group, site), &self.events);
        if group != Group::ROOT {
            self.add_to_group(group, task);
        }
        task
    }

    /// Gives a task a turn after all due events, unless it already has one at this instant or has
    /// ended.
    #[inline(never)]
    pub fn wake(&self, task: TaskKey) {
        self.tasks.wake(task, &self.events);
    }

    /// Runs a task whose future has been checked out for an event.
    #[inline(always)]
    pub(super) fn poll(&self, task: CheckedOut) {
        let CheckedOut { key, future, is_foreground, next_turn } = task;
        if is_foreground {
            self.meter.saw_foreground();
        }
        self.running.start(key);
        match next_turn {
            NextTurn::Poll => self.poll_with_stack_waker(key, future),
            NextTurn::PollWithHeapWaker => self.poll_with_heap_waker(key, future),
            NextTurn::Cancel => self.cancel(key, future),
            NextTurn::Hold | NextTurn::Held => self.take_held_turn(key, future, next_turn),
        }
        self.running.stop();
    }

    /// Handles the turn of a task whose group is paused, or whose turns are delayed.
    #[cold]
    fn take_held_turn(&self, key: TaskKey, future: TaskFuture, turn: NextTurn) {
        let about = self.tasks.get(key).map(|it| (it.group(), it.id(), it.has_heap_waker()));
        let (group, id, has_heap_waker) = about.expect("a task that is checked out is alive");
        if self.pauses.has(group) || !self.turn_delays.has(group) {
            return self.skip_turn(key, future, turn);
        }
        let start = self.turn_delays.start_of_turn(group, id, key, self.now());
        if start > self.now() {
            self.tasks.check_in_until(start, key, future, &self.events);
        } else if has_heap_waker {
            self.poll_with_heap_waker(key, future);
        } else {
            self.poll_with_stack_waker(key, future);
        }
    }

    #[inline(always)]
    fn poll_with_stack_waker(&self, key: TaskKey, future: TaskFuture) {
        let target = WakeTarget { runtime: self.id, task: key };
        let (polled, heap_waker) = with_stack_waker(target, |cx| future.poll(cx));
        match heap_waker {
            None => self.after_poll(key, polled),
            Some(waker) => self.after_poll_with_heap_waker(key, polled, waker),
        }
    }

    #[inline(never)]
    fn poll_with_heap_waker(&self, key: TaskKey, future: TaskFuture) {
        let waker =
            self.tasks.take_waker(key.index()).expect("the table has the task's heap waker");
        self.running.set_waker(Some(&waker));
        let polled = future.poll(&mut Context::from_waker(&waker));
        self.after_poll_with_heap_waker(key, polled, waker);
    }

    #[inline(always)]
    fn after_poll(&self, key: TaskKey, polled: Polled) {
        match polled {
            Polled::Pending(future) => self.tasks.check_in(key.index(), future),
            Polled::Finished(finished) => self.finish(key, finished),
        }
    }

    #[inline(always)]
    fn after_poll_with_heap_waker(&self, key: TaskKey, polled: Polled, waker: Waker) {
        self.running.set_waker(None);
        let is_pending = matches!(polled, Polled::Pending(_));
        self.after_poll(key, polled);
        if is_pending {
            self.tasks.keep_waker(key.index(), waker, &self.events);
        }
    }

    /// Drops the future of a cancelled task, and ends the task.
    #[inline(never)]
    fn cancel(&self, key: TaskKey, future: TaskFuture) {
        self.finish(key, future.cancel());
    }

    /// Cancels a task before returning. A running task is only marked as aborted.
    pub fn cancel_now(&self, task: TaskRef) {
        if let Some(task) = self.tasks.check_out_to_cancel(task, &self.events) {
            // The task's destructors must run in the task's own group, whichever group the caller has
            // entered.
            let _own_group = self.groups.enter(None);
            self.running.set_aside(|| self.poll(task));
        }
    }

    /// Polls a task before returning, in place of any turn that it has. Does nothing if the task is
    /// running.
    pub fn poll_out_of_turn(&self, task: TaskRef) {
        let key = TaskKey::new(task.index, TaskKey::check_of(task.id));
        if let Some(task) = self.tasks.check_out(key, &self.events) {
            let _own_group = self.groups.enter(None);
            self.running.set_aside(|| self.poll(task));
        }
    }

    /// Ends a task whose future has been dropped: publishes its result, and wakes whatever awaits it.
    #[inline(never)]
    fn finish(&self, key: TaskKey, finished: Finished) {
        if let Some(message) = finished.panic_message() {
            self.publish_panic(key, finished, message);
        } else if let Err(unclaimed) = finished.publish() {
            self.discard_result(unclaimed);
        }
        let removed = self.tasks.remove(key.index(), &self.events);
        self.observe(|| Step::Ended(removed.id));
        match removed.role {
            Role::Foreground => self.status.end_foreground_work(),
            Role::Background => {}
            Role::Main => {
                self.status.end_foreground_work();
                self.status.interrupt();
            }
        }
        if let Some(extras) = removed.extras {
            self.drop_extras(extras);
        }
    }

    /// Drops a result whose handle has been dropped. If the task panicked, or the output's destructor
    /// panics, the run fails.
    #[inline(always)]
    fn discard_result(&self, unclaimed: Unclaimed) {
        if let Some(payload) = unclaimed.discard(&self.blocks) {
            self.fail_for_panic(DESTRUCTOR, payload);
        }
    }

    /// Publishes a task's panic to its handle. The panic fails the run unless the handle receives it.
    #[cold]
    fn publish_panic(&self, key: TaskKey, finished: Finished, message: String) {
        if let Err(unclaimed) = finished.publish() {
            return self.discard_result(unclaimed);
        }
        let task = self.tasks.get(key).expect("the task has not been removed yet");
        if task.role() != Role::Main {
            let panic = ErrorKind::Panic { task: task.info(&self.groups), message };
            self.tasks.keep_panic(task.id(), panic);
        }
    }

    #[inline(never)]
    fn drop_extras(&self, mut extras: Box<Extras>) {
        if let Some(watcher) = extras.watcher.take() {
            self.contain(WAKER, || watcher.wake());
        }
        self.drop_contained(extras);
    }
}
