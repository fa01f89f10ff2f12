//! The wheel's last few events before they are due, in a sorted array.
//!
//! For a handful of events, sorting is cheaper than the wheel's lower levels. A small model never
//! leaves this array.

use super::count_step;

const CAPACITY: usize = 32;

/// The most events that a slot may have to be sorted into here. The room that is left pays for
/// moving them all back, if that runs out.
pub(super) const INTAKE: u32 = 24;

/// Times, each with the index of its node. The next to run is last.
pub(super) struct Near {
    len: usize,
    times: [u64; CAPACITY],
    indices: [u32; CAPACITY],
}

impl Near {
    pub fn new() -> Self {
        Self { len: 0, times: [0; CAPACITY], indices: [0; CAPACITY] }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len >= CAPACITY
    }

    /// Adds an event behind all at its time. There must be room.
    #[inline]
    pub fn insert(&mut self, time: u64, index: u32) {
        count_step();
        let mut at = self.len % CAPACITY;
        while at > 0 && self.times[at - 1] <= time {
            (self.times[at], self.indices[at]) = (self.times[at - 1], self.indices[at - 1]);
            at -= 1;
        }
        (self.times[at], self.indices[at]) = (time, index);
        self.len += 1;
    }

    /// Takes out an event that is here.
    #[inline]
    pub fn remove(&mut self, index: u32) {
        self.len -= 1;
        let mut at = self.len % CAPACITY;
        let mut carried = (self.times[at], self.indices[at]);
        while carried.1 != index {
            at -= 1;
            let time = std::mem::replace(&mut self.times[at], carried.0);
            carried = (time, std::mem::replace(&mut self.indices[at], carried.1));
        }
    }

    #[inline]
    pub fn earliest(&self) -> Option<u64> {
        self.times.get(self.len.wrapping_sub(1)).copied()
    }

    /// Takes out the next event, if it is at or before `limit`.
    #[inline]
    pub fn pop(&mut self, limit: u64) -> Option<(u64, u32)> {
        let time = self.earliest().filter(|&time| time <= limit)?;
        self.len -= 1;
        Some((time, self.indices[self.len]))
    }
}
