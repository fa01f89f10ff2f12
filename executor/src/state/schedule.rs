//! The scheduler that decides the order of an instant's events in a shuffled run.

use std::cell::OnceCell;
use std::rc::Rc;

use crate::base::error::TaskInfo;

/// The party that an event belongs to. It is the same for all events of one task, link or connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Actor {
    /// The task with this id.
    Task(u64),
    /// The network, with this kind of event and this token. Two events with equal values do the same
    /// thing.
    Network(u16, u32),
    /// An `at` event that was scheduled on this source line. Line zero means outside input.
    Call(u32),
}

/// The events that are due, addressed by their offsets from the first. An offset may hold a cancelled
/// event.
pub trait Due {
    /// Returns the number of offsets, which is at least two.
    fn count(&self) -> usize;

    /// Returns the actor of the event at `offset`, or `None` if the event has been cancelled or does
    /// nothing.
    fn actor(&self, offset: usize) -> Option<Actor>;

    /// Returns the description of the task or the `at` event at `offset`.
    fn describe(&self, offset: usize) -> Option<TaskInfo>;

    /// Draws a random offset, as a shuffled run without a scheduler does.
    fn shuffle(&self) -> usize;
}

/// The threads that a wake of a futex may go to, in the order in which they began to wait.
pub trait Waiters {
    /// Returns the number of threads.
    fn count(&self) -> usize;

    /// Describes the thread with this index, for a story.
    fn describe(&self, index: usize) -> String;
}

impl std::fmt::Debug for dyn Waiters + '_ {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries((0..self.count()).map(|index| self.describe(index))).finish()
    }
}

/// A choice that is made within one event.
#[derive(Clone, Copy, Debug)]
pub enum Tie<'a> {
    /// Which branch a `select!` tries first, given which are enabled.
    Branches(&'a [bool]),
    /// Which of the threads that wait on a futex is woken.
    Waiters(&'a dyn Waiters),
}

impl Tie<'_> {
    /// Returns the number of indices to choose from.
    #[inline]
    pub fn count(self) -> usize {
        match self {
            Self::Branches(enabled) => enabled.len(),
            Self::Waiters(waiters) => waiters.count(),
        }
    }
}

/// Makes the choices of a shuffled run. It is twinclock's own code, and may only read the runtime.
pub trait Scheduler {
    /// Returns the offset of the event that runs next. That event swaps places with the first.
    fn next_event(&self, due: &dyn Due) -> usize;

    /// Returns the index that wins a tie. `shuffle` draws a random index, as a shuffled run without a
    /// scheduler does.
    fn break_tie(&self, tie: Tie<'_>, shuffle: &dyn Fn() -> usize) -> usize;
}

#[derive(Default)]
pub(crate) struct Schedule(OnceCell<Rc<dyn Scheduler>>);

impl Schedule {
    /// Sets the scheduler, unless one has already been set.
    pub fn set(&self, scheduler: Rc<dyn Scheduler>) {
        self.0.get_or_init(|| scheduler);
    }

    #[inline]
    pub fn scheduler(&self) -> Option<&dyn Scheduler> {
        self.0.get().map(|it| &**it)
    }
}
