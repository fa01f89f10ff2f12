//! The messages that one timeline has still to receive.
//!
//! Most arrive in a batch, for the next window and nearly in order. Sorting that batch once is much
//! cheaper than a heap, which is kept for the rest.

use std::collections::BinaryHeap;

use twinclock_executor::time::Instant;

use crate::common::key::Keyed;

pub(crate) struct Pending<T> {
    /// Unsorted, and none of them in the window that is open.
    fresh: Vec<Keyed<T>>,
    earliest_fresh: Instant,
    /// The earliest is last.
    sorted: Vec<Keyed<T>>,
    others: BinaryHeap<Keyed<T>>,
}

impl<T> Pending<T> {
    pub fn new() -> Self {
        let (fresh, sorted, others) = Default::default();
        Self { fresh, earliest_fresh: Instant::MAX, sorted, others }
    }

    /// Adds a message for a window that has not been opened.
    #[inline]
    pub fn add(&mut self, message: Keyed<T>) {
        self.earliest_fresh = self.earliest_fresh.min(message.key.time);
        self.fresh.push(message);
    }

    /// Adds a message for the window that is open.
    pub fn add_soon(&mut self, message: Keyed<T>) {
        self.others.push(message);
    }

    /// Gets ready to give the messages up to and including `last`.
    pub fn open(&mut self, last: Instant) {
        if self.earliest_fresh <= last {
            self.earliest_fresh = Instant::MAX;
            self.others.extend(self.fresh.extract_if(.., |message| message.key.time > last));
            self.others.extend(self.sorted.drain(..));
            std::mem::swap(&mut self.fresh, &mut self.sorted);
            self.sorted.sort();
        }
    }

    /// The batch that is being given out, in no particular order.
    pub fn batch(&self) -> impl ExactSizeIterator<Item = &T> {
        self.sorted.iter().map(|message| &message.item)
    }

    /// The time of the earliest message, or [`Instant::MAX`].
    #[inline]
    pub fn earliest(&self) -> Instant {
        let time = |first: Option<&Keyed<T>>| first.map_or(Instant::MAX, |it| it.key.time);
        self.earliest_fresh.min(time(self.sorted.last())).min(time(self.others.peek()))
    }

    /// Takes the earliest message of the open window, if it is due at `now`.
    #[inline]
    pub fn pop(&mut self, now: Instant) -> Option<T> {
        let first = match self.others.peek() {
            Some(other) if self.sorted.last().is_none_or(|sorted| other > sorted) => {
                if other.key.time <= now { self.others.pop() } else { None }
            }
            _ => self.sorted.pop_if(|message| message.key.time <= now),
        };
        first.map(|message| message.item)
    }
}
