//! The event queue: one order, kept by any of four schedulers.
//!
//! Each event has a node, and the node's time says where its index is listed:
//!
//! - at `now`: in `due`, first in first out;
//! - later: in the scheduler;
//! - never: nowhere, but the event is still there to be reset or cancelled.
//!
//! A scheduler thus sees only the future, and hands over one whole instant at a time.
//!
//! Lists are arrays, because following links costs a cache miss for each event. So cancelling only
//! marks a node dead. Whoever lists it frees it, and does so before the dead outnumber the living.

mod calendar;
mod chunks;
mod classic;
mod near;
mod nodes;
#[cfg(test)]
mod tests;
mod wheel;

use std::collections::{BinaryHeap, VecDeque};
use std::fmt;
use std::num::NonZeroU64;

use crate::Instant;
use calendar::Calendar;
use classic::{Classic, SortedList};
use nodes::Nodes;
use wheel::Wheel;

const NEVER: u64 = Instant::MAX.as_nanos();

/// The most events that [`EventQueue::upcoming`] gives at once: few enough that all they touch
/// fits in the second-level cache.
const BATCH: usize = 512;

/// The data structure that holds future events.
///
/// All of them run events in exactly the same order, so the choice changes only the speed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Queue {
    /// A hierarchical timer wheel. Scheduling and cancelling take amortised constant time.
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
///
/// Keys compare in the order their events were scheduled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
// Without padding, so that a sleep has room for a tag beside it.
#[repr(Rust, packed(4))]
pub struct Key {
    serial: NonZeroU64,
    index: u32,
}

impl Key {
    /// A quarter the size, for a holder that knows when the event has gone. See
    /// [`EventQueue::key_at`].
    #[inline]
    pub fn index(self) -> u32 {
        self.index
    }
}

/// The indices of one instant's events.
type Due = VecDeque<u32>;

#[expect(clippy::large_enum_variant, reason = "a box would cost the wheel a load each event")]
enum Scheduler {
    Wheel(Wheel),
    Classic(Classic),
}

/// Calls a method that both kinds of scheduler have. The wheel pays one predictable branch for the
/// choice: the code of the others stays out of line.
macro_rules! scheduler {
    ($queue:ident.$method:ident($($argument:expr),*)) => {
        match &mut $queue.scheduler {
            Scheduler::Wheel(wheel) => wheel.$method($($argument),*),
            Scheduler::Classic(classic) => classic.$method($($argument),*),
        }
    };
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
    /// Its first event is never a dead one.
    due: Due,
    scheduler: Scheduler,
}

impl<T: Copy> EventQueue<T> {
    /// An empty queue at time zero.
    pub fn new(kind: Queue) -> Self {
        let scheduler = match kind {
            Queue::Wheel => Scheduler::Wheel(Wheel::new()),
            Queue::Heap => Scheduler::Classic(Classic::new(BinaryHeap::new())),
            Queue::Calendar => Scheduler::Classic(Classic::new(Calendar::new())),
            Queue::List => Scheduler::Classic(Classic::new(SortedList::default())),
        };
        Self { nodes: Nodes::new(), now: 0, due: Due::with_capacity(64), scheduler }
    }

    /// The current instant.
    #[inline]
    pub fn now(&self) -> Instant {
        Instant::from_nanos(self.now)
    }

    /// Schedules `event` behind all others at that time. A time in the past means now.
    #[inline(always)]
    pub fn insert(&mut self, at: Instant, event: T) -> Key {
        let time = at.as_nanos();
        if time <= self.now {
            return self.insert_now(event);
        }
        let key = self.nodes.insert(time, event);
        if time != NEVER {
            scheduler!(self.insert(time, key));
        }
        key
    }

    /// Schedules `event` behind all that are due.
    #[inline]
    pub fn insert_now(&mut self, event: T) -> Key {
        let key = self.nodes.insert(self.now, event);
        self.due.push_back(key.index);
        key
    }

    /// Removes an event, unless its key is stale.
    #[inline]
    pub fn cancel(&mut self, key: Key) -> Option<T> {
        let (time, event) = self.nodes.kill(key)?;
        if time == self.now {
            self.skip_dead();
        } else if time == NEVER {
            self.nodes.free(key.index);
        } else {
            scheduler!(self.cancelled(&mut self.nodes, time, key.index));
        }
        Some(event)
    }

    /// Moves an event behind all others at a new time, unless its key is stale.
    pub fn reset(&mut self, key: Key, at: Instant) -> Option<Key> {
        let event = self.cancel(key)?;
        Some(self.insert(at, event))
    }

    /// The key of the pending event with this [index](Key::index).
    pub fn key_at(&self, index: u32) -> Option<Key> {
        self.nodes.key_at(index)
    }

    /// An event that is still to run.
    #[inline]
    pub fn get_mut(&mut self, key: Key) -> Option<&mut T> {
        self.nodes.get_mut(key).map(|node| &mut node.event)
    }

    /// The time of an event that is still to run.
    #[inline]
    pub fn time_of(&self, key: Key) -> Option<Instant> {
        Some(Instant::from_nanos(self.nodes.get(key)?.time))
    }

    /// Whether an event of the current instant is still to run.
    #[inline]
    pub fn has_due(&self) -> bool {
        !self.due.is_empty()
    }

    /// The next event of the current instant.
    #[inline]
    pub fn peek(&self) -> Option<T> {
        Some(self.nodes.event(*self.due.front()?))
    }

    /// Removes the next event of the current instant.
    #[inline(always)]
    pub fn pop(&mut self) -> Option<T> {
        let index = self.due.pop_front()?;
        let event = self.nodes.event(index);
        self.nodes.free(index);
        self.skip_dead();
        Some(event)
    }

    #[inline]
    fn skip_dead(&mut self) {
        while self.due.pop_front_if(|index| self.nodes.free_if_dead(*index)).is_some() {}
    }

    /// Moves the clock to the next event, if that is at or before `limit`, and says whether an
    /// event is now due. The clock stays put while one already is.
    #[inline(always)]
    pub fn advance(&mut self, limit: Instant) -> bool {
        if self.has_due() {
            return true;
        }
        self.take_instant(limit).map(|first| self.due.push_front(first)).is_some()
    }

    /// [`advance`](Self::advance) and [`pop`](Self::pop) in one. If the clock moves, `moved` hears.
    #[inline(always)]
    pub fn pop_until(&mut self, limit: Instant, moved: impl FnOnce(Instant)) -> Option<T> {
        if self.has_due() {
            return self.pop();
        }
        let index = self.take_instant(limit)?;
        moved(self.now());
        let event = self.nodes.event(index);
        self.nodes.free(index);
        Some(event)
    }

    /// Moves the clock, and makes that instant's events due, but for the first, which it gives.
    #[inline(always)]
    fn take_instant(&mut self, limit: Instant) -> Option<u32> {
        let limit = limit.as_nanos();
        let (time, first) = scheduler!(self.take_instant(&mut self.nodes, limit, &mut self.due))?;
        self.now = time;
        Some(first)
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
        self.has_due().then(|| self.now()).or_else(|| self.next_later())
    }

    /// The time of the next event after the current instant.
    pub fn next_later(&mut self) -> Option<Instant> {
        scheduler!(self.earliest(&mut self.nodes)).map(Instant::from_nanos)
    }

    /// Like [`next_deadline`](Self::next_deadline), but the wheel answers in constant time, with
    /// the time of a cancelled event if need be. An `advance` to that time corrects it.
    #[inline]
    pub fn lower_bound(&mut self) -> Option<Instant> {
        match &self.scheduler {
            Scheduler::Wheel(wheel) if !self.has_due() => wheel.bound().map(Instant::from_nanos),
            _ => self.next_deadline(),
        }
    }

    /// Whether the events are too many to stay in the processor's caches.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.nodes.is_large()
    }

    /// Adds to `batch` events that will run soon, so that the caller can fetch what they need from
    /// memory all at once. Called before every pop, it gives each event about once. It is only a
    /// hint: some may have been cancelled.
    #[inline]
    pub fn upcoming(&mut self, batch: &mut Vec<T>) {
        if let Scheduler::Wheel(wheel) = &mut self.scheduler {
            wheel.upcoming(&self.due, |index| batch.extend(self.nodes.last_event(index)));
        }
    }

    /// Puts one of the due events first. `pick` gets their number, and gives a position.
    pub fn promote(&mut self, pick: impl FnOnce(usize) -> usize) {
        if self.due.len() > 1 {
            self.due.swap(0, pick(self.due.len()));
            self.skip_dead();
        }
    }

    /// Every event with its key, those that will never run too, in no particular order.
    pub fn entries(&self) -> impl Iterator<Item = (Key, T)> {
        self.nodes.keys().map(|key| (key, self.nodes.event(key.index)))
    }

    /// Drops every event. Their keys go stale.
    pub fn clear(&mut self) {
        for key in self.nodes.keys().collect::<Vec<_>>() {
            self.cancel(key);
        }
    }

    /// The events that will run unless they are cancelled, in no particular order.
    pub fn pending(&self) -> impl Iterator<Item = T> {
        let nodes = self.nodes.keys().filter_map(|key| self.nodes.get(key));
        nodes.filter(|node| node.time != NEVER).map(|node| node.event)
    }
}

impl<T> fmt::Debug for EventQueue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EventQueue").field("now", &self.now).finish_non_exhaustive()
    }
}
