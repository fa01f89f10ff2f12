//! A hierarchical timer wheel over all 64 bits of time.
//!
//! Read a time as eleven digits of six bits. An event's level is the highest digit in which it
//! differs from the cursor, and its slot is the value of that digit. So the first occupied slot of
//! the lowest occupied level holds the earliest event, and two bitmaps lead straight to it.
//!
//! The cursor only ever moves to the earliest event. That changes the place of the events in its
//! slot and of no others, and all lower levels are empty at that moment. Events with equal times
//! therefore always share a slot, in the order they were scheduled.
//!
//! When the first slot has only a few events, they go to [`Near`] and not to lower levels. So does a
//! new event that precedes everything in the slots.

use super::chunks::{Chunks, List};
use super::near::{INTAKE, Near};
use super::nodes::Nodes;
use super::{BATCH, Due, Entry, Key};

const DIGIT_BITS: u32 = 6;
const SLOTS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = u64::BITS.div_ceil(DIGIT_BITS) as usize;

#[derive(Clone, Copy)]
struct Slot {
    events: List,
    /// How many of the events are dead. Never all of them.
    dead: u32,
    /// The range of the times, those of dead events included.
    earliest: u64,
    latest: u64,
}

impl Slot {
    const EMPTY: Self = Self { events: List::EMPTY, dead: 0, earliest: u64::MAX, latest: 0 };
}

/// The slots, and which of them are occupied. A slot's number is its level, then its digit.
struct Slots {
    /// The earliest time of the last slot taken. Every event in the slots is later.
    cursor: u64,
    /// A bit for each level with an occupied slot.
    levels: u32,
    /// For each level, a bit for each occupied slot.
    occupied: [u64; LEVELS],
    /// For each level, a bit for each slot whose `earliest` may be that of a cancelled event.
    stale: [u64; LEVELS],
    slots: Box<[Slot; LEVELS * SLOTS]>,
}

impl Slots {
    /// The slot of a time after the cursor.
    #[inline]
    fn number(&self, time: u64) -> usize {
        let level = ((time ^ self.cursor) | 1).ilog2() / DIGIT_BITS;
        level as usize * SLOTS + (time >> (level * DIGIT_BITS)) as usize % SLOTS
    }

    /// The slot of the earliest event.
    #[inline]
    fn first(&self) -> Option<usize> {
        let level = self.levels.trailing_zeros() as usize;
        Some(level * SLOTS + self.occupied.get(level)?.trailing_zeros() as usize % SLOTS)
    }

    /// A time that no event here precedes.
    #[inline]
    fn bound(&self) -> Option<u64> {
        Some(self.slots[self.first()?].earliest)
    }

    #[inline(always)]
    fn put(&mut self, chunks: &mut Chunks, time: u64, index: u32) {
        let number = self.number(time);
        let slot = &mut self.slots[number];
        (slot.earliest, slot.latest) = (slot.earliest.min(time), slot.latest.max(time));
        chunks.push(&mut slot.events, time, index);
        self.occupied[number / SLOTS] |= bit(number);
        self.levels |= 1 << (number / SLOTS);
    }

    #[inline]
    fn vacate(&mut self, number: usize) -> Slot {
        let level = number / SLOTS;
        self.stale[level] &= !bit(number);
        self.occupied[level] &= !bit(number);
        self.levels &= !(u32::from(self.occupied[level] == 0) << level);
        std::mem::replace(&mut self.slots[number], Slot::EMPTY)
    }
}

#[inline]
fn bit(number: usize) -> u64 {
    1 << (number % SLOTS)
}

pub(super) struct Wheel {
    near: Near,
    /// Events before this time are in `near`, and the rest in the slots.
    near_until: u64,
    slots: Slots,
    chunks: Chunks,
    /// In a large queue, the events of the last slot taken, if they make one batch.
    batch: Vec<u32>,
    /// Events up to this time have been in a batch.
    batched_until: u64,
    /// How many more pops of a crowded instant the last batch covers.
    covered: usize,
}

impl Wheel {
    pub fn new() -> Self {
        let slots = vec![Slot::EMPTY; LEVELS * SLOTS].try_into().ok().expect("the length is right");
        let slots =
            Slots { cursor: 0, levels: 0, occupied: [0; LEVELS], stale: [0; LEVELS], slots };
        Self {
            near: Near::new(),
            near_until: u64::MAX,
            slots,
            chunks: Chunks::new(),
            batch: Vec::new(),
            batched_until: 0,
            covered: 0,
        }
    }

    #[inline(always)]
    pub fn insert(&mut self, time: u64, key: Key) {
        if time < self.near_until {
            if !self.near.is_full() {
                return self.near.insert(time, key.index);
            }
            self.empty_near();
        }
        self.slots.put(&mut self.chunks, time, key.index);
    }

    #[cold]
    fn empty_near(&mut self) {
        self.near_until = 0;
        while let Some((time, index)) = self.near.pop(u64::MAX) {
            self.slots.put(&mut self.chunks, time, index);
        }
    }

    /// Takes note that the node `index`, listed at `time`, is dead.
    #[inline]
    pub fn cancelled<T: Copy>(&mut self, nodes: &mut Nodes<T>, time: u64, index: u32) {
        if time < self.near_until {
            self.near.remove(index);
            nodes.free(index);
        } else {
            self.cancelled_in_slot(nodes, time, index);
        }
    }

    #[inline(never)]
    fn cancelled_in_slot<T: Copy>(&mut self, nodes: &mut Nodes<T>, time: u64, index: u32) {
        let number = self.slots.number(time);
        let slot = &mut self.slots.slots[number];
        // A timeout is often cancelled before anything else is put in its slot.
        if self.chunks.take_only(slot.events).is_some() {
            self.slots.vacate(number);
            return nodes.free(index);
        } else if self.chunks.pop_if(&mut slot.events, index) {
            nodes.free(index);
        } else {
            slot.dead += 1;
        }
        if 2 * slot.dead > slot.events.len {
            self.sweep(nodes, number);
        } else if time == slot.earliest {
            self.slots.stale[number / SLOTS] |= bit(number);
        }
    }

    /// Frees a slot's dead events, and makes its range exact.
    fn sweep<T: Copy>(&mut self, nodes: &mut Nodes<T>, number: usize) {
        let events = self.slots.vacate(number).events;
        self.chunks.drain(events, |chunks, time, index| {
            if !nodes.free_if_dead(index) {
                self.slots.put(chunks, time, index);
            }
        });
        if self.chunks.is_oversized() {
            self.repack();
        }
    }

    /// Moves all events to a pool that is just large enough.
    #[cold]
    fn repack(&mut self) {
        let mut old = std::mem::replace(&mut self.chunks, Chunks::new());
        for Slot { events, .. } in self.slots.slots.iter_mut() {
            let list = std::mem::replace(events, List::EMPTY);
            old.drain(list, |_, time, index| self.chunks.push(events, time, index));
        }
    }

    /// A time that no event precedes.
    #[inline]
    pub fn bound(&self) -> Option<u64> {
        self.near.earliest().or_else(|| self.slots.bound())
    }

    pub fn earliest<T: Copy>(&mut self, nodes: &mut Nodes<T>) -> Option<u64> {
        if self.near.earliest().is_none()
            && let Some(number) = self.slots.first()
            && self.slots.stale[number / SLOTS] & bit(number) != 0
        {
            self.sweep(nodes, number);
        }
        self.bound()
    }

    /// Takes the earliest instant, unless it is after `limit`. Gives its time and first event, and
    /// moves the others to `due`.
    #[inline(always)]
    pub fn take_instant<T: Copy>(
        &mut self,
        nodes: &mut Nodes<T>,
        limit: u64,
        due: &mut Due,
    ) -> Option<(u64, u32)> {
        if self.near.earliest().is_none() {
            return self.take_slot(nodes, limit, due);
        }
        let (time, first) = self.near.pop(limit)?;
        while let Some((_, index)) = self.near.pop(time) {
            due.push(Entry::node(index));
        }
        Some((time, first))
    }

    /// Takes an instant from the first slot, and spreads the rest of that slot.
    #[inline(never)]
    fn take_slot<T: Copy>(
        &mut self,
        nodes: &mut Nodes<T>,
        limit: u64,
        due: &mut Due,
    ) -> Option<(u64, u32)> {
        let number = self.slots.first()?;
        let slot = &self.slots.slots[number];
        // The bound comes first: it spares the sweep of a slot that is not due anyway.
        if slot.earliest > limit {
            return None;
        }
        if slot.dead > 0 || self.slots.stale[number / SLOTS] & bit(number) != 0 {
            self.sweep_first(nodes, limit)?;
        }
        let Slot { events, earliest, latest, .. } = self.slots.vacate(number);
        self.slots.cursor = earliest;
        self.near_until =
            if events.len <= INTAKE { self.slots.bound().unwrap_or(u64::MAX) } else { 0 };
        if let Some(index) = self.chunks.take_only(events) {
            return Some((earliest, index));
        } else if nodes.is_large() {
            self.spread_in_batches(events, latest, due);
        } else {
            self.spread(events, due, |_| ());
        }
        Some((earliest, due.pop()?.value()))
    }

    /// Sweeps the first slot, and gives `None` if its events then lie after `limit`.
    #[inline(never)]
    fn sweep_first<T: Copy>(&mut self, nodes: &mut Nodes<T>, limit: u64) -> Option<u64> {
        self.sweep(nodes, self.slots.first()?);
        self.bound().filter(|&time| time <= limit)
    }

    #[inline]
    fn spread(&mut self, events: List, due: &mut Due, mut each: impl FnMut(u32)) {
        self.chunks.drain(events, |chunks, time, index| {
            each(index);
            if time == self.slots.cursor {
                due.push(Entry::node(index));
            } else if events.len <= INTAKE {
                self.near.insert(time, index);
            } else {
                self.slots.put(chunks, time, index);
            }
        });
    }

    #[inline(never)]
    fn spread_in_batches(&mut self, events: List, latest: u64, due: &mut Due) {
        let mut batch = std::mem::take(&mut self.batch);
        batch.clear();
        if events.len as usize <= BATCH && latest > self.batched_until {
            self.batched_until = latest;
            self.spread(events, due, |index| batch.push(index));
        } else {
            self.spread(events, due, |_| ());
        }
        self.covered = 0;
        self.batch = batch;
    }

    /// See [`EventQueue::upcoming`](super::EventQueue::upcoming).
    #[inline]
    pub fn upcoming(&mut self, due: &Due, mut each: impl FnMut(Entry)) {
        if !self.batch.is_empty() {
            self.batch.drain(..).map(Entry::node).for_each(&mut each);
        } else if self.covered == 0 && due.len() > 1 && self.slots.cursor > self.batched_until {
            self.covered = due.len().min(BATCH);
            due.iter().take(self.covered).for_each(each);
        }
        self.covered = self.covered.saturating_sub(1);
    }
}
