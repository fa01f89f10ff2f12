//! A bounded queue of input that the model has not taken yet.
//!
//! Any thread may push. Only the runtime's thread pops, and only entries that it has *announced*:
//! given an event in the runtime's queue. The bound is on the entries' total *weight*, which is
//! bytes for a socket and 1 for each item of an inlet.
//!
//! There are two kinds of back-pressure:
//!
//! - A socket is the sole producer, and must not block. It checks `room`, *stalls* if there is none,
//!   and resumes when a `pop` says so.
//! - An inlet has many producers, which block in `send`.

use std::collections::VecDeque;
use std::time::Instant as WallInstant;

use crate::threads::{Condvar, Mutex};

const UNPOISONED: &str = "nothing panics under a backlog's lock";

#[derive(Debug)]
struct Entry<T> {
    item: T,
    weight: usize,
    arrived: WallInstant,
}

#[derive(Debug)]
struct State<T> {
    entries: VecDeque<Entry<T>>,
    weight: usize,
    limit: usize,
    /// How many entries at the back have not been announced.
    unannounced: usize,
    /// The sole producer found no room, and has stopped until it is told of some.
    is_stalled: bool,
    /// How many producers wait for room.
    waiting: usize,
    is_closed: bool,
    /// Whether `send` drops its item, as in a replay, where items come from the journal.
    is_muted: bool,
}

impl<T> State<T> {
    /// Adds an entry, and says whether it is the first that has not been announced.
    fn add(&mut self, item: T, weight: usize, arrived: WallInstant) -> bool {
        self.entries.push_back(Entry { item, weight, arrived });
        self.weight += weight;
        self.unannounced += 1;
        self.unannounced == 1
    }
}

/// How long a producer will wait for room.
#[derive(Clone, Copy)]
pub(crate) enum Timeout {
    Zero,
    At(WallInstant),
    Never,
}

/// An entry that has been taken out of a backlog.
#[derive(Debug)]
pub struct Popped<T> {
    /// The input.
    pub item: T,
    /// When it was pushed.
    pub arrived: WallInstant,
    /// Whether the producer has stalled, and should now read again.
    pub resume_producer: bool,
}

/// Why an item was given back.
#[derive(Debug, PartialEq)]
pub(crate) enum Refused<T> {
    Full(T),
    Closed(T),
}

#[derive(Debug)]
pub(crate) struct Backlog<T> {
    state: Mutex<State<T>>,
    room: Condvar,
}

impl<T> Backlog<T> {
    /// A backlog that is full once its entries weigh `limit` or more.
    pub fn new(limit: usize) -> Self {
        let entries = VecDeque::new();
        let state = State {
            entries,
            weight: 0,
            limit,
            unannounced: 0,
            is_stalled: false,
            waiting: 0,
            is_closed: false,
            is_muted: false,
        };
        Self { state: Mutex::new(state), room: Condvar::new() }
    }

    /// Sets the limit, and says whether the producer had stalled, and should now read again.
    pub fn set_limit(&self, limit: usize) -> bool {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.limit = limit;
        state.weight < limit && std::mem::take(&mut state.is_stalled)
    }

    /// How much weight there is room for. After a zero, a later `pop` says when to ask again.
    pub fn room(&self) -> usize {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.is_stalled = state.weight >= state.limit;
        state.limit.saturating_sub(state.weight)
    }

    /// Adds entries that were read together, room or not.
    pub fn push_all(&self, entries: impl Iterator<Item = (T, usize)>) {
        let (mut state, arrived) = (self.state.lock().expect(UNPOISONED), WallInstant::now());
        entries.for_each(|(item, weight)| _ = state.add(item, weight, arrived));
    }

    /// Adds an entry, room or not, and says whether the runtime must now be told to announce.
    pub fn push(&self, item: T, weight: usize) -> bool {
        self.state.lock().expect(UNPOISONED).add(item, weight, WallInstant::now())
    }

    /// Like `push` for an entry of weight 1, once there is room.
    pub fn send(&self, item: T, timeout: Timeout) -> Result<bool, Refused<T>> {
        let mut state = self.state.lock().expect(UNPOISONED);
        while !state.is_closed && !state.is_muted && state.weight >= state.limit {
            let left = match timeout {
                Timeout::At(end) if WallInstant::now() < end => Some(end - WallInstant::now()),
                Timeout::At(_) | Timeout::Zero => return Err(Refused::Full(item)),
                Timeout::Never => None,
            };
            state.waiting += 1;
            state = match left {
                Some(left) => self.room.wait_timeout(state, left).expect(UNPOISONED).0,
                None => self.room.wait(state).expect(UNPOISONED),
            };
            state.waiting -= 1;
        }
        if state.is_closed {
            return Err(Refused::Closed(item));
        }
        if state.is_muted {
            return Ok(false);
        }
        Ok(state.add(item, 1, WallInstant::now()))
    }

    /// Calls `each` with the arrival time of every entry that is new since the last call.
    pub fn announce(&self, each: impl FnMut(WallInstant)) {
        let mut state = self.state.lock().expect(UNPOISONED);
        let count = std::mem::take(&mut state.unannounced);
        let first = state.entries.len() - count;
        state.entries.range(first..).map(|entry| entry.arrived).for_each(each);
    }

    /// Calls `inspect` with the entry that has `index` older ones before it.
    pub fn peek<R>(&self, index: usize, inspect: impl FnOnce(&T) -> R) -> Option<R> {
        self.state.lock().expect(UNPOISONED).entries.get(index).map(|entry| inspect(&entry.item))
    }

    /// Calls `inspect` with the newest entry.
    pub fn peek_newest<R>(&self, inspect: impl FnOnce(&T) -> R) -> Option<R> {
        self.state.lock().expect(UNPOISONED).entries.back().map(|entry| inspect(&entry.item))
    }

    /// Takes the oldest entry, which must have been announced.
    pub fn pop(&self) -> Option<Popped<T>> {
        let mut state = self.state.lock().expect(UNPOISONED);
        let entry = state.entries.pop_front()?;
        state.weight -= entry.weight;
        // The producer resumes only at half the limit, so that a flood costs one system call to
        // resume for many entries.
        let resume_producer = state.is_stalled && state.weight <= state.limit / 2;
        if resume_producer {
            state.is_stalled = false;
        }
        if state.waiting > 0 {
            self.room.notify_one();
        }
        Some(Popped { item: entry.item, arrived: entry.arrived, resume_producer })
    }

    /// Fails every `send`, present and future. The entries stay.
    pub fn close(&self) {
        self.state.lock().expect(UNPOISONED).is_closed = true;
        self.room.notify_all();
    }

    /// Makes every `send`, present and future, drop its item and succeed.
    pub fn mute(&self) {
        self.state.lock().expect(UNPOISONED).is_muted = true;
        self.room.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().expect(UNPOISONED).is_closed
    }

    /// Takes out all entries, announced or not.
    pub fn clear(&self) -> Vec<T> {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.weight = 0;
        state.unannounced = 0;
        std::mem::take(&mut state.entries).into_iter().map(|entry| entry.item).collect()
    }
}
