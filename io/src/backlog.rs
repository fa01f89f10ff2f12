//! A bounded queue of input that the model has not taken yet.
//!
//! Any thread may push. Only the runtime's thread announces and pops.

use std::collections::VecDeque;
use std::time::Instant as WallInstant;

use crate::threads::Mutex;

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
    /// The producer found no room, and has stopped until it is told of some.
    stalled: bool,
}

#[derive(Debug)]
pub(crate) struct Backlog<T> {
    state: Mutex<State<T>>,
    limit: usize,
}

impl<T> Backlog<T> {
    /// A backlog that is full once its entries weigh `limit` or more.
    pub fn new(limit: usize) -> Self {
        let state = State { entries: VecDeque::new(), weight: 0, unannounced: 0, stalled: false };
        Self { state: Mutex::new(state), limit }
    }

    /// Whether there is room. After a "no", a later `pop` says when to ask again.
    pub fn has_room(&self) -> bool {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.stalled = state.weight >= self.limit;
        !state.stalled
    }

    /// Adds an entry, for a sole producer that has asked for room.
    pub fn push(&self, item: T, weight: usize, arrived: WallInstant) {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.entries.push_back(Entry { item, weight, arrived });
        state.weight += weight;
        state.unannounced += 1;
    }

    /// Calls `each` with the arrival time of every entry that is new since the last call.
    pub fn announce(&self, each: impl FnMut(WallInstant)) {
        let mut state = self.state.lock().expect(UNPOISONED);
        let first = state.entries.len() - std::mem::take(&mut state.unannounced);
        state.entries.range(first..).map(|entry| entry.arrived).for_each(each);
    }

    /// Looks at the oldest entry.
    pub fn peek<R>(&self, look: impl FnOnce(&T) -> R) -> Option<R> {
        self.state.lock().expect(UNPOISONED).entries.front().map(|entry| look(&entry.item))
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
        Some((entry.item, entry.arrived, restart))
    }
}
