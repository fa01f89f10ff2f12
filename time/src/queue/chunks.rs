//! The lists in the wheel's slots: chains of small arrays, from one pool.
//!
//! A `Vec` for each slot would not do. Every slot is crowded at some time, and each would then
//! keep its largest size, or else allocate again and again.

use super::count_step;
use super::nodes::NIL;

const CAPACITY: usize = 16;

#[derive(Clone, Copy)]
struct Chunk {
    next: u32,
    indices: [u32; CAPACITY],
    times: [u64; CAPACITY],
}

/// A list of times, each with the index of its node. All chunks but the last are full.
#[derive(Clone, Copy)]
pub(super) struct List {
    head: u32,
    tail: u32,
    pub len: u32,
}

impl List {
    pub const EMPTY: Self = Self { head: NIL, tail: NIL, len: 0 };
}

pub(super) struct Chunks {
    chunks: Vec<Chunk>,
    free: u32,
    used: usize,
}

impl Chunks {
    /// Starts with room to spare: a steady number of events spreads over more slots at some times
    /// than at others, and should not allocate when it does.
    pub fn new() -> Self {
        Self { chunks: Vec::with_capacity(256), free: NIL, used: 0 }
    }

    #[inline]
    pub fn push(&mut self, list: &mut List, time: u64, index: u32) {
        count_step();
        let position = list.len as usize % CAPACITY;
        if position == 0 {
            let new = self.allocate();
            match self.chunks.get_mut(std::mem::replace(&mut list.tail, new) as usize) {
                Some(last) => last.next = new,
                None => list.head = new,
            }
        }
        let chunk = &mut self.chunks[list.tail as usize];
        (chunk.times[position], chunk.indices[position]) = (time, index);
        list.len += 1;
    }

    /// Takes `index` off the end of a list, if it is there and that is quick.
    #[inline]
    pub fn pop_if(&mut self, list: &mut List, index: u32) -> bool {
        let position = (list.len as usize - 1) % CAPACITY;
        let is_last = position > 0 && self.chunks[list.tail as usize].indices[position] == index;
        list.len -= u32::from(is_last);
        is_last
    }

    /// If a list has just one entry, frees the list and gives the entry's index.
    #[inline]
    pub fn take_only(&mut self, list: List) -> Option<u32> {
        if list.len != 1 {
            return None;
        }
        let chunk = &mut self.chunks[list.head as usize];
        chunk.next = std::mem::replace(&mut self.free, list.head);
        self.used -= 1;
        Some(chunk.indices[0])
    }

    /// Calls `each` with every entry of a list, in order, and frees its chunks on the way.
    #[inline]
    pub fn drain(&mut self, list: List, mut each: impl FnMut(&mut Self, u64, u32)) {
        let (mut chunk, mut left) = (list.head, list.len as usize);
        while left > 0 {
            let count = left.min(CAPACITY);
            for position in 0..count {
                let Chunk { times, indices, .. } = &self.chunks[chunk as usize];
                let (time, index) = (times[position], indices[position]);
                each(self, time, index);
            }
            let next = std::mem::replace(&mut self.chunks[chunk as usize].next, self.free);
            (self.free, chunk, left) = (chunk, next, left - count);
            self.used -= 1;
        }
    }

    #[inline]
    fn allocate(&mut self) -> u32 {
        self.used += 1;
        match self.chunks.get(self.free as usize) {
            Some(chunk) => std::mem::replace(&mut self.free, chunk.next),
            None => self.grow(),
        }
    }

    #[cold]
    fn grow(&mut self) -> u32 {
        self.chunks.push(Chunk { next: NIL, indices: [0; CAPACITY], times: [0; CAPACITY] });
        self.chunks.len() as u32 - 1
    }

    /// Whether the pool is large, and nearly all of it unused.
    #[inline]
    pub fn is_oversized(&self) -> bool {
        self.chunks.len() > 1024 + 16 * self.used
    }
}
