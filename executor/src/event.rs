//! What the queue holds, and what happens when its turn comes.

use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::sync::Arc;
use std::task::Waker;

use twinclock_time::{Instant, Key};

use crate::context::with_current;
use crate::error::{ErrorKind, TaskInfo, panic_message};
use crate::group::Group;
use crate::state::Core;
use crate::task::{Task, TaskKey, Tasks};

/// Small and plain, because millions may be pending. Anything larger is an [`Action`].
#[derive(Clone, Copy)]
pub(crate) enum Event {
    /// The turn of the woken task with this index.
    Turn(u32),
    /// The end of a sleep that this task polled with its own waker. The fields are those of a
    /// [`TaskKey`], spelt out so that the tag fits beside them.
    Alarm { index: u32, check: u16 },
    /// The action with this index.
    Action(u32),
    /// What these mean is up to the runtime's [`Handler`].
    Token { kind: u16, token: u32 },
    /// The end of a sleep that has not been polled since it was reset.
    Unwatched,
}

pub(crate) enum Action {
    /// The end of a sleep that was polled with a combinator's waker, inside this task.
    Alarm(Waker, Option<TaskKey>),
    At(Box<dyn FnOnce()>, &'static Location<'static>, Group),
    Input(Box<dyn FnOnce(&Core) + Send>),
    Callback(Arc<dyn Callback>),
}

/// An event of another crate. It is shared so that scheduling it again allocates nothing.
pub trait Callback {
    /// Runs in the event's place.
    fn call(self: Arc<Self>);
}

/// Schedules input in the current runtime, which was seen at `at`. It is not foreground work.
pub fn schedule(at: Instant, callback: Arc<dyn Callback>) {
    with_current("scheduling", |core| {
        core.schedule(core.input_time(at), Action::Callback(callback))
    });
}

/// Runs the events of [`schedule_token`]. A runtime has one: the network's.
pub type Handler = fn(u16, u32);

/// Schedules `handler(kind, token)` in the current runtime, with no allocation. It is not
/// foreground work.
#[inline]
pub fn schedule_token(at: Instant, handler: Handler, kind: u16, token: u32) -> Key {
    with_current("scheduling", |core| {
        core.handler.set(Some(handler));
        core.events.borrow_mut().insert(at, Event::Token { kind, token })
    })
}

/// Cancels an event of the current runtime, if it is still to run.
#[inline]
pub fn cancel(key: Key) {
    with_current("cancelling", |core| core.cancel(key));
}

impl Core {
    pub(crate) fn schedule(&self, at: Instant, action: Action) -> Key {
        let event = self.store(action);
        self.events.borrow_mut().insert(at, event)
    }

    pub(crate) fn store(&self, action: Action) -> Event {
        let index = self.actions.borrow_mut().insert(action);
        Event::Action(u32::try_from(index).expect("fewer than 2^32 events are pending"))
    }

    /// Frees what an event holds, once it is out of the queue. This may run user code.
    #[inline]
    pub(crate) fn discard(&self, event: Event) {
        if let Event::Action(index) = event {
            drop(self.take_action(index));
        }
    }

    fn take_action(&self, index: u32) -> Action {
        let mut actions = self.actions.borrow_mut();
        let action = actions.remove(index as usize);
        if actions.is_empty() && actions.capacity() > 1 << 16 {
            actions.shrink_to_fit();
        }
        action
    }

    /// Cancels an event, and says whether it was still to run.
    #[inline]
    pub(crate) fn cancel(&self, key: Key) -> bool {
        let event = self.events.borrow_mut().cancel(key);
        event.map(|event| self.discard(event)).is_some()
    }

    #[inline(always)]
    pub(crate) fn dispatch(&self, event: Event) {
        match event {
            Event::Turn(index) => self.take_turn(index),
            Event::Alarm { index, check } => self.run_now(TaskKey::from_parts(index, check)),
            Event::Action(index) => self.perform(self.take_action(index)),
            Event::Token { kind, token } => _ = self.handler.get().map(|run| run(kind, token)),
            Event::Unwatched => {}
        }
    }

    #[inline(never)]
    fn perform(&self, action: Action) {
        let is_input = matches!(action, Action::Input(_) | Action::Callback(_));
        self.meter.inputs.update(|count| count + u64::from(is_input));
        match action {
            Action::Alarm(waker, task) => {
                waker.wake();
                // The wake put the task last, but its place is here.
                if let Some(task) = task.filter(|&task| self.is_woken(task)) {
                    self.run_now(task);
                }
            }
            Action::At(call, site, group) => {
                self.end_foreground_work();
                self.meter.saw_foreground();
                self.guard_at(site, || group.enter(call));
            }
            Action::Input(work) => work(self),
            Action::Callback(callback) => callback.call(),
        }
    }

    /// Runs the code of an `at` event. No handle can take its panic, so that fails the run.
    pub(crate) fn guard_at(&self, site: &'static Location<'static>, code: impl FnOnce()) {
        if let Err(payload) = catch_unwind(AssertUnwindSafe(code)) {
            let (task, message) = (TaskInfo::at_event(site), panic_message(&*payload));
            self.fail(ErrorKind::Panic { task, message });
        }
    }

    /// Fetches what the next few hundred events need from memory. Done one event at a time, each
    /// fetch would wait for the one before; in a tight loop they overlap.
    #[inline(never)]
    pub(crate) fn prefetch_upcoming(&self) {
        let (mut batch, mut tasks) = (self.upcoming.borrow_mut(), self.tasks.borrow_mut());
        self.events.borrow_mut().upcoming(&mut batch);
        for event in batch.drain(..) {
            if let Event::Turn(index) | Event::Alarm { index, .. } = event
                && let Some(task) = tasks.any_at(index)
            {
                task.prefetch();
            }
        }
    }

    /// The task that an event will poll, if it is known to poll one.
    pub(crate) fn task_of_event<'a>(&self, tasks: &'a Tasks, event: Event) -> Option<&'a Task> {
        match event {
            Event::Turn(index) => Some(tasks.at(index)),
            Event::Alarm { index, check } => tasks.get(TaskKey::from_parts(index, check)),
            Event::Action(index) => match self.actions.borrow()[index as usize] {
                Action::Alarm(_, task) => tasks.get(task?),
                _ => None,
            },
            Event::Token { .. } | Event::Unwatched => None,
        }
    }

    /// Whom an event runs, and whether that is foreground work.
    pub(crate) fn subject(&self, event: Event) -> Option<(TaskInfo, bool)> {
        if let Event::Action(index) = event
            && let Action::At(_, site, _) = self.actions.borrow()[index as usize]
        {
            return Some((TaskInfo::at_event(site), true));
        }
        let tasks = self.tasks.borrow();
        self.task_of_event(&tasks, event)
            .map(|task| (task.info(&self.groups), task.is_foreground()))
    }

    /// Whether an event is due, and polls an emulated task.
    pub(crate) fn next_is_emulated(&self) -> bool {
        self.shuffle();
        let (tasks, event) = (self.tasks.borrow(), self.events.borrow().peek());
        event.and_then(|event| self.task_of_event(&tasks, event)).is_some_and(|task| task.emulated)
    }
}
