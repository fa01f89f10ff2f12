//! A hierarchical timer wheel over all 64 bits of time.
//!
//! Read a time as eleven digits of six bits. An event's level is the highest digit in which it
//! differs from the cursor, and its slot is the value of that digit. So the first occupied slot of
//! the lowest occupied level holds the earliest event, and two bitmaps lead straight to it.
//!
//! The cursor only ever moves to the earliest event. That changes the place of the events in its
//! slot and of no others, and all lower levels are empty at that moment. Events with equal times
//! therefore always share a slot, in the order they were scheduled.

use super::Scheduler;
use super::nodes::{List, NIL, Nodes};

const DIGIT_BITS: u32 = 6;
const SLOTS: usize = 1 << DIGIT_BITS;
const LEVELS: usize = u64::BITS.div_ceil(DIGIT_BITS) as usize;

#[derive(Clone, Copy)]
struct Slot {
    events: List,
    /// Bounds on the times in this slot. Cancelling does not tighten them.
    earliest: u64,
    latest: u64,
}

impl Slot {
    const EMPTY: Self = Self { events: List::EMPTY, earliest: u64::MAX, latest: 0 };

    #[inline]
    fn cover(&mut self, time: u64) {
        self.earliest = self.earliest.min(time);
        self.latest = self.latest.max(time);
    }
}

pub(super) struct Wheel {
    /// The time of the last instant taken. Every event in the wheel is later.
    cursor: u64,
    /// A bit for each level with an occupied slot.
    levels: u32,
    /// For each level, a bit for each occupied slot.
    occupied: [u64; LEVELS],
    /// For each level, a bit for each slot whose `earliest` may belong to a cancelled event.
    stale: [u64; LEVELS],
    slots: Box<[[Slot; SLOTS]; LEVELS]>,
}

impl Wheel {
    pub fn new() -> Self {
        Self {
            cursor: 0,
            levels: 0,
            occupied: [0; LEVELS],
            stale: [0; LEVELS],
            slots: Box::new([[Slot::EMPTY; SLOTS]; LEVELS]),
        }
    }

    /// The level and slot of a time after the cursor.
    #[inline]
    fn place(&self, time: u64) -> (usize, usize) {
        let level = ((time ^ self.cursor) | 1).ilog2() / DIGIT_BITS;
        (level as usize, (time >> (level * DIGIT_BITS)) as usize % SLOTS)
    }

    /// The level and slot of the earliest event.
    #[inline]
    fn first(&self) -> Option<(usize, usize)> {
        let level = self.levels.trailing_zeros() as usize;
        Some((level, self.occupied.get(level)?.trailing_zeros() as usize % SLOTS))
    }

    #[inline]
    fn vacate(&mut self, level: usize, digit: usize) -> Slot {
        self.stale[level] &= !(1 << digit);
        self.occupied[level] &= !(1 << digit);
        self.levels &= !(u32::from(self.occupied[level] == 0) << level);
        std::mem::replace(&mut self.slots[level][digit], Slot::EMPTY)
    }

    /// The exact time of a slot's earliest event.
    #[inline]
    fn earliest_in<T>(&mut self, nodes: &Nodes<T>, level: usize, digit: usize) -> u64 {
        let slot = &mut self.slots[level][digit];
        if self.stale[level] & (1 << digit) != 0 {
            self.stale[level] &= !(1 << digit);
            *slot = Slot { events: slot.events, ..Slot::EMPTY };
            let mut index = slot.events.head;
            while index != NIL {
                slot.cover(nodes[index].time);
                index = nodes[index].next;
            }
        }
        slot.earliest
    }

    /// Spreads the events of the cursor's slot over lower levels, and returns those at the cursor.
    fn cascade<T>(&mut self, nodes: &mut Nodes<T>, mut events: List) -> List {
        let mut due = List::EMPTY;
        while let Some(index) = events.pop_front(nodes) {
            if nodes[index].time == self.cursor {
                due.push_back(nodes, index);
            } else {
                self.insert(nodes, index);
            }
        }
        due
    }
}

impl Scheduler for Wheel {
    #[inline]
    fn insert<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        let time = nodes[index].time;
        let (level, digit) = self.place(time);
        let slot = &mut self.slots[level][digit];
        slot.events.push_back(nodes, index);
        slot.cover(time);
        self.occupied[level] |= 1 << digit;
        self.levels |= 1 << level;
    }

    #[inline]
    fn remove<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        let time = nodes[index].time;
        let (level, digit) = self.place(time);
        let slot = &mut self.slots[level][digit];
        slot.events.unlink(nodes, index);
        if slot.events.is_empty() {
            self.vacate(level, digit);
        } else if time == slot.earliest && time != slot.latest {
            self.stale[level] |= 1 << digit;
        }
    }

    fn earliest<T>(&mut self, nodes: &mut Nodes<T>) -> Option<u64> {
        let (level, digit) = self.first()?;
        Some(self.earliest_in(nodes, level, digit))
    }

    #[inline]
    fn lower_bound<T>(&mut self, _: &mut Nodes<T>) -> Option<u64> {
        let (level, digit) = self.first()?;
        Some(self.slots[level][digit].earliest)
    }

    #[inline]
    fn take_instant<T>(&mut self, nodes: &mut Nodes<T>, limit: u64) -> Option<(u64, List)> {
        let (level, digit) = self.first()?;
        // The bound comes first: it spares a scan of a slot that is not due anyway.
        if self.slots[level][digit].earliest > limit
            || self.earliest_in(nodes, level, digit) > limit
        {
            return None;
        }
        let slot = self.vacate(level, digit);
        self.cursor = slot.earliest;
        let one_instant = slot.earliest == slot.latest;
        let due = if one_instant { slot.events } else { self.cascade(nodes, slot.events) };
        Some((self.cursor, due))
    }
}
