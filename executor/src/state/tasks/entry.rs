//! One entry of the task table: everything that the runtime knows about one task.

use std::any::Any;
use std::sync::Arc;
use std::task::Waker;

use twinclock_time::Instant;

use crate::base::error::{Site, TaskInfo};
use crate::base::ids::{Group, Id, TaskKey};
use crate::state::events::{Events, Turn};
use crate::state::future::TaskFuture;
use crate::state::groups::Groups;

/// An index that no task has. Every lower index is a valid number for an inline event of the queue.
pub(super) const NOBODY: u32 = (1 << 31) - 1;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Role {
    #[default]
    Foreground,
    Background,
    /// The future given to `block_on`. Its panic is resumed in the caller of `block_on`.
    Main,
}

/// The settings that few tasks use.
#[derive(Clone, Debug, Default)]
pub(crate) struct Attributes {
    pub name: Option<Arc<str>>,
    pub is_emulated: bool,
    /// Whether the task is the placeholder of a blocking job, which cannot be aborted.
    pub is_job: bool,
    /// Whether the task runs a thread of a simulated process. A deadlock report lists such tasks
    /// separately.
    pub is_thread: bool,
}

impl Attributes {
    #[inline(always)]
    pub fn are_default(&self) -> bool {
        self.name.is_none() && !self.is_emulated && !self.is_job && !self.is_thread
    }
}

/// The `check` of a vacant entry, which no key has.
pub(super) const VACANT: u32 = u32::MAX;

/// What a task's next turn does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum NextTurn {
    Poll,
    /// Polls the task with the heap waker that is stored in its extras.
    PollWithHeapWaker,
    /// Drops the task's future, because the task has been aborted.
    Cancel,
    /// Only records that the task was woken, because its group is paused. If the group's turns are
    /// delayed instead, polls the task once its delay is over.
    Hold,
    /// Does nothing, because an earlier turn in this pause has already been recorded.
    Held,
}

/// One entry of the table. A large model has millions of entries, so every byte matters. The fields
/// that a wake or a poll accesses are all in the first 32 bytes.
#[repr(C)]
pub(crate) struct Task {
    /// `None` while the future is checked out.
    pub(super) future: Option<TaskFuture>,
    pub(super) turn: Option<Turn>,
    /// The value that a key's `check` must have to match this entry.
    pub(super) check: u32,
    pub(super) next_turn: NextTurn,
    pub(super) role: Role,
    /// Whether the task's first poll has not ended yet.
    pub(super) is_new: bool,
    /// Whether the task's `Waker` was woken during that first poll.
    pub(super) has_deferred_wake: bool,

    pub(super) id: Id,
    pub(super) site: Site,
    pub(super) extras: Option<Box<Extras>>,
    /// The index of the task that awaits this one, or `NOBODY`. If the awaiting task has ended,
    /// another task may have its index, and then gets a spurious poll.
    pub(super) joiner: u32,
    pub(super) group: Group,
}

/// The data that most tasks do not need. Dropping it may run user code.
#[derive(Default)]
pub(crate) struct Extras {
    pub(super) attributes: Attributes,
    /// The task's heap waker, once one has been created. It is taken out while the task is polled.
    pub(super) waker: Option<Waker>,
    /// A waker to wake when the task ends, if the task is awaited with any waker but another task's
    /// own.
    pub watcher: Option<Waker>,
    /// The value that another crate keeps with the task.
    pub local: Option<Box<dyn Any>>,
}

impl Task {
    /// Returns an entry that holds no task. `site` is only a placeholder.
    pub(super) fn vacant(site: Site) -> Self {
        Self {
            future: None,
            turn: None,
            check: VACANT,
            next_turn: NextTurn::Poll,
            role: Role::default(),
            is_new: true,
            has_deferred_wake: false,
            id: Id(0),
            site,
            extras: None,
            joiner: NOBODY,
            group: Group::ROOT,
        }
    }

    pub fn id(&self) -> Id {
        self.id
    }

    pub fn group(&self) -> Group {
        self.group
    }

    pub fn role(&self) -> Role {
        self.role
    }

    #[inline]
    pub fn is_foreground(&self) -> bool {
        self.role != Role::Background
    }

    pub fn is_emulated(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.attributes.is_emulated)
    }

    pub(super) fn is_job(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.attributes.is_job)
    }

    pub fn is_thread(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.attributes.is_thread)
    }

    #[inline(always)]
    pub(super) fn is_alive(&self) -> bool {
        self.check != VACANT
    }

    pub fn has_heap_waker(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.waker.is_some())
    }

    pub fn is_running(&self) -> bool {
        self.future.is_none()
    }

    pub fn is_woken(&self) -> bool {
        self.turn.is_some()
    }

    pub fn is_awaited(&self) -> bool {
        self.joiner != NOBODY || self.extras.as_ref().is_some_and(|it| it.watcher.is_some())
    }

    pub fn info(&self, groups: &Groups) -> TaskInfo {
        let name = self.extras.as_ref().and_then(|extras| extras.attributes.name.clone());
        TaskInfo::task(name, groups.name(self.group), self.site)
    }

    /// Prefetches the future, and the code that polls it.
    pub fn prefetch_with_code(&self) {
        self.future.iter().for_each(TaskFuture::prefetch_with_code);
    }

    pub(super) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    /// Gives the task a turn after all due events, unless it already has one at this instant.
    #[inline(always)]
    pub(super) fn wake(&mut self, index: u32, events: &Events) {
        match self.turn {
            None => self.turn = Some(events.add_turn(index)),
            Some(Turn::Due(_)) => {}
            Some(Turn::Stamped(_)) => self.wake_at(Instant::ZERO, index, events),
        }
    }

    /// Gives the task a turn at `at` or earlier. If the run lags, input may already have given the
    /// task a much later turn, which is then replaced.
    #[inline(never)]
    pub(super) fn wake_at(&mut self, at: Instant, index: u32, events: &Events) {
        if self.turn.is_none_or(|turn| events.is_turn_after(turn, at)) {
            self.cancel_turn(events);
            self.turn = Some(events.add_turn_at(at, index));
        }
    }

    #[inline(always)]
    pub(super) fn cancel_turn(&mut self, events: &Events) {
        if let Some(turn) = self.turn {
            events.cancel_turn(turn);
            self.turn = None;
        }
    }

    #[inline(always)]
    pub(super) fn check_out(&mut self, index: u32) -> Option<CheckedOut> {
        Some(CheckedOut {
            future: self.future.take()?,
            key: TaskKey::new(index, self.check),
            is_foreground: self.is_foreground(),
            next_turn: self.next_turn,
        })
    }
}

/// A task's future while it is out of the table. Either the future must be checked in again, or the
/// task must be removed.
pub(crate) struct CheckedOut {
    pub key: TaskKey,
    pub future: TaskFuture,
    pub is_foreground: bool,
    pub next_turn: NextTurn,
}

#[cfg(target_pointer_width = "64")]
const _: () = assert!(size_of::<Task>() == 64);
