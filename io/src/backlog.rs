//! A bounded queue of input that the model has not taken yet.
//!
//! Any thread may push. Only the runtime's thread announces and pops. A socket is a backlog's sole
//! producer: it asks for room, and stops until it is restarted. An inlet has many, which wait.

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
    /// How many entries at the back the runtime has not heard of.
    unannounced: usize,
    /// The sole producer found no room, and has stopped until it is told of some.
    stalled: bool,
    /// How many producers wait for room.
    waiting: usize,
    closed: bool,
    /// What is sent is dropped.
    is_muted: bool,
}

impl<T> State<T> {
    /// Adds an entry, and says whether it is the first that the runtime has not heard of.
    fn add(&mut self, item: T, weight: usize) -> bool {
        self.entries.push_back(Entry { item, weight, arrived: WallInstant::now() });
        self.weight += weight;
        self.unannounced += 1;
        self.unannounced == 1
    }
}

/// How long a producer will wait for room.
#[derive(Clone, Copy)]
pub(crate) enum Patience {
    None,
    Until(WallInstant),
    Endless,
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
    limit: usize,
}

impl<T> Backlog<T> {
    /// A backlog that is full once its entries weigh `limit` or more.
    pub fn new(limit: usize) -> Self {
        let entries = VecDeque::new();
        let state = State {
            entries,
            weight: 0,
            unannounced: 0,
            stalled: false,
            waiting: 0,
            closed: false,
            is_muted: false,
        };
        Self { state: Mutex::new(state), room: Condvar::new(), limit }
    }

    /// Whether there is room. After a "no", a later `pop` says when to ask again.
    pub fn has_room(&self) -> bool {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.stalled = state.weight >= self.limit;
        !state.stalled
    }

    /// Adds an entry, room or not, and says whether the runtime must now be told to announce.
    pub fn push(&self, item: T, weight: usize) -> bool {
        self.state.lock().expect(UNPOISONED).add(item, weight)
    }

    /// Like `push` for an entry of weight 1, once there is room.
    pub fn send(&self, item: T, patience: Patience) -> Result<bool, Refused<T>> {
        let mut state = self.state.lock().expect(UNPOISONED);
        while !state.closed && !state.is_muted && state.weight >= self.limit {
            let left = match patience {
                Patience::Until(end) if WallInstant::now() < end => Some(end - WallInstant::now()),
                Patience::Endless => None,
                _ => return Err(Refused::Full(item)),
            };
            state.waiting += 1;
            state = match left {
                Some(left) => self.room.wait_timeout(state, left).expect(UNPOISONED).0,
                None => self.room.wait(state).expect(UNPOISONED),
            };
            state.waiting -= 1;
        }
        match (state.closed, state.is_muted) {
            (true, _) => Err(Refused::Closed(item)),
            (false, false) => Ok(state.add(item, 1)),
            (false, true) => Ok(false),
        }
    }

    /// Calls `each` with the arrival time of every entry that is new since the last call.
    pub fn announce(&self, each: impl FnMut(WallInstant)) {
        let mut state = self.state.lock().expect(UNPOISONED);
        let first = state.entries.len() - std::mem::take(&mut state.unannounced);
        state.entries.range(first..).map(|entry| entry.arrived).for_each(each);
    }

    /// Looks at the entry that has `index` older ones before it.
    pub fn peek<R>(&self, index: usize, look: impl FnOnce(&T) -> R) -> Option<R> {
        self.state.lock().expect(UNPOISONED).entries.get(index).map(|entry| look(&entry.item))
    }

    /// Takes the oldest entry, which must have been announced. With it come its arrival time, and
    /// whether a stalled producer should now start again.
    pub fn pop(&self) -> Option<(T, WallInstant, bool)> {
        let mut state = self.state.lock().expect(UNPOISONED);
        let entry = state.entries.pop_front()?;
        state.weight -= entry.weight;
        // At half, so that a flood costs one restart for many entries.
        let restart = state.stalled && state.weight <= self.limit / 2;
        state.stalled &= !restart;
        if state.waiting > 0 {
            self.room.notify_one();
        }
        Some((entry.item, entry.arrived, restart))
    }

    /// Fails every `send`, present and future. The entries stay.
    pub fn close(&self) {
        self.state.lock().expect(UNPOISONED).closed = true;
        self.room.notify_all();
    }

    /// Makes every `send`, present and future, drop its item and succeed.
    pub fn mute(&self) {
        self.state.lock().expect(UNPOISONED).is_muted = true;
        self.room.notify_all();
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().expect(UNPOISONED).closed
    }

    /// Takes out all entries, announced or not.
    pub fn clear(&self) -> Vec<T> {
        let mut state = self.state.lock().expect(UNPOISONED);
        (state.weight, state.unannounced) = (0, 0);
        std::mem::take(&mut state.entries).into_iter().map(|entry| entry.item).collect()
    }
}
