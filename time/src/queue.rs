//! The event queue: one order, kept by any of four schedulers.
//!
//! An event is in exactly one place, and its time says which:
//!
//! - at `now`: in `due`, first in first out;
//! - later: in the scheduler;
//! - never: in no list, but still there to be reset or cancelled.
//!
//! A scheduler thus sees only the future, and hands over one whole instant at a time.

mod calendar;
mod heap;
mod nodes;
mod sorted;
#[cfg(test)]
mod tests;
mod wheel;

use std::fmt;
use std::num::NonZeroU64;

use crate::Instant;
use calendar::Calendar;
use heap::Heap;
use nodes::{List, Nodes};
use sorted::Sorted;
use wheel::Wheel;

const NEVER: u64 = Instant::MAX.as_nanos();

/// The data structure that holds future events.
///
/// All of them run events in exactly the same order, so the choice changes only the speed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Queue {
    /// A hierarchical timer wheel. Scheduling and cancelling take constant time.
    #[default]
    Wheel,
    /// A binary heap. Every operation takes logarithmic time.
    Heap,
    /// A calendar queue that resizes itself. It takes constant time when events are spread evenly,
    /// and logarithmic time when they are not.
    Calendar,
    /// A sorted list. Scheduling takes linear time, so it suits only a handful of events.
    List,
}

/// Names one scheduled event. It goes stale once the event is popped, cancelled or reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key {
    index: u32,
    serial: NonZeroU64,
}

/// Keeps future events, which are nodes, in order of time and then of insertion.
trait Scheduler {
    fn insert<T>(&mut self, nodes: &mut Nodes<T>, index: u32);

    fn remove<T>(&mut self, nodes: &mut Nodes<T>, index: u32);

    /// The time of the earliest event.
    fn earliest<T>(&mut self, nodes: &mut Nodes<T>) -> Option<u64>;

    /// A time that no event precedes, for a scheduler that finds this faster than `earliest`.
    fn lower_bound<T>(&mut self, nodes: &mut Nodes<T>) -> Option<u64> {
        self.earliest(nodes)
    }

    /// Takes out all events of the earliest instant, in order, unless that is after `limit`.
    fn take_instant<T>(&mut self, nodes: &mut Nodes<T>, limit: u64) -> Option<(u64, List)>;
}

enum Future {
    Wheel(Wheel),
    Other(Box<Classic>),
}

enum Classic {
    Heap(Heap),
    Calendar(Calendar),
    List(Sorted),
}

/// Calls a [`Scheduler`] method. The wheel pays one predictable branch for the choice: the code
/// of the others stays out of line.
macro_rules! scheduler {
    ($queue:ident.$method:ident($($argument:expr),*)) => {
        match &mut $queue.future {
            Future::Wheel(wheel) => wheel.$method(&mut $queue.nodes, $($argument),*),
            Future::Other(other) => out_of_line(|| match &mut **other {
                Classic::Heap(heap) => heap.$method(&mut $queue.nodes, $($argument),*),
                Classic::Calendar(days) => days.$method(&mut $queue.nodes, $($argument),*),
                Classic::List(list) => list.$method(&mut $queue.nodes, $($argument),*),
            }),
        }
    };
}

#[cold]
#[inline(never)]
fn out_of_line<R>(call: impl FnOnce() -> R) -> R {
    call()
}

/// Counts one step of a scheduler, so that tests can bound its work without a stopwatch.
#[inline(always)]
fn count_step() {
    #[cfg(test)]
    tests::STEPS.set(tests::STEPS.get() + 1);
}

/// Events in order of time, then of scheduling, with the clock that moves through them.
pub struct EventQueue<T> {
    nodes: Nodes<T>,
    now: u64,
    due: List,
    future: Future,
}

impl<T> EventQueue<T> {
    /// An empty queue at time zero.
    pub fn new(kind: Queue) -> Self {
        let other = |classic| Future::Other(Box::new(classic));
        let future = match kind {
            Queue::Wheel => Future::Wheel(Wheel::new()),
            Queue::Heap => other(Classic::Heap(Heap::default())),
            Queue::Calendar => other(Classic::Calendar(Calendar::new())),
            Queue::List => other(Classic::List(Sorted::new())),
        };
        Self { nodes: Nodes::new(), now: 0, due: List::EMPTY, future }
    }

    /// The current instant.
    #[inline]
    pub fn now(&self) -> Instant {
        Instant::from_nanos(self.now)
    }

    /// Schedules `event` behind all others at that time. A time in the past means now.
    #[inline]
    pub fn insert(&mut self, at: Instant, event: T) -> Key {
        let time = at.as_nanos().max(self.now);
        let key = self.nodes.insert(time, event);
        if time == self.now {
            self.due.push_back(&mut self.nodes, key.index);
        } else if time != NEVER {
            scheduler!(self.insert(key.index));
        }
        key
    }

    /// Removes an event, unless its key is stale.
    #[inline]
    pub fn cancel(&mut self, key: Key) -> Option<T> {
        let time = self.nodes.get(key)?.time;
        if time == self.now {
            self.due.unlink(&mut self.nodes, key.index);
        } else if time != NEVER {
            scheduler!(self.remove(key.index));
        }
        self.nodes.remove(key.index)
    }

    /// Moves an event behind all others at a new time, unless its key is stale.
    pub fn reset(&mut self, key: Key, at: Instant) -> Option<Key> {
        let event = self.cancel(key)?;
        Some(self.insert(at, event))
    }

    /// An event that is still to run.
    #[inline]
    pub fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        self.nodes.get(key)?;
        self.nodes[key.index].event.as_mut()
    }

    /// The time of an event that is still to run.
    #[inline]
    pub fn time_of(&self, key: Key) -> Option<Instant> {
        Some(Instant::from_nanos(self.nodes.get(key)?.time))
    }

    /// The next event of the current instant.
    #[inline]
    pub fn peek(&self) -> Option<&T> {
        self.nodes[self.due.front()?].event.as_ref()
    }

    /// Removes the next event of the current instant.
    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let index = self.due.pop_front(&mut self.nodes)?;
        self.nodes.remove(index)
    }

    /// Moves the clock to the next event, if that is at or before `limit`, and says whether an
    /// event is now due. The clock stays put while one already is.
    #[inline]
    pub fn advance(&mut self, limit: Instant) -> bool {
        if !self.due.is_empty() {
            return true;
        }
        let Some((time, events)) = scheduler!(self.take_instant(limit.as_nanos())) else {
            return false;
        };
        (self.now, self.due) = (time, events);
        true
    }

    /// Moves the clock forward to `to`, or to the next event if that comes first. It never goes
    /// to [`Instant::MAX`].
    pub fn skip_to(&mut self, to: Instant) {
        if !self.advance(to) && to != Instant::MAX {
            self.now = self.now.max(to.as_nanos());
        }
    }

    /// The time of the next event.
    pub fn next_deadline(&mut self) -> Option<Instant> {
        let due = self.due.front().map(|_| self.now);
        due.or_else(|| scheduler!(self.earliest())).map(Instant::from_nanos)
    }

    /// Like [`next_deadline`](Self::next_deadline), but the wheel answers in constant time, with
    /// the time of a cancelled event if need be. An `advance` to that time corrects it.
    #[inline]
    pub fn lower_bound(&mut self) -> Option<Instant> {
        let due = self.due.front().map(|_| self.now);
        due.or_else(|| scheduler!(self.lower_bound())).map(Instant::from_nanos)
    }

    /// Drops every event. Their keys go stale.
    pub fn clear(&mut self) {
        for key in self.nodes.keys() {
            self.cancel(key);
        }
    }

    /// The events that will run unless they are cancelled, in no particular order.
    pub fn pending(&self) -> impl Iterator<Item = &T> {
        self.nodes.iter().filter(|node| node.time != NEVER).filter_map(|node| node.event.as_ref())
    }
}

impl<T> fmt::Debug for EventQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventQueue").field("now", &self.now()).finish_non_exhaustive()
    }
}
