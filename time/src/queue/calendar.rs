//! A calendar queue: a year of equally long days, each holding the events that fall on that day
//! of any year.
//!
//! No length of day suits bursts with long gaps between them, and two measures keep that from
//! turning quadratic. A day is a heap, so a crowded one costs a logarithm. And the calendar counts
//! the work it wastes, and is laid out anew when that would have paid for doing so.

use super::heap::Heap;
use super::nodes::{List, Nodes};
use super::{Scheduler, count_step};

const FEWEST_DAYS: usize = 4;

/// A day with more events than this is crowded.
const CROWD: usize = 16;

pub(super) struct Calendar {
    /// The number of days is a power of two.
    days: Vec<Heap>,
    /// A day lasts `1 << shift` nanoseconds.
    shift: u32,
    len: usize,
    /// No event is earlier than this, so searches start here.
    floor: u64,
    /// The last instant taken. New events may land anywhere after it, so layouts measure from it.
    taken: u64,
    /// Empty days searched and crowded days added to, less an allowance, since the last layout.
    waste: usize,
}

impl Calendar {
    pub fn new() -> Self {
        Self { days: empty_days(FEWEST_DAYS), shift: 20, len: 0, floor: 0, taken: 0, waste: 0 }
    }

    fn day(&mut self, number: u64) -> &mut Heap {
        count_step();
        let mask = self.days.len() - 1;
        &mut self.days[number as usize & mask]
    }

    fn search(&mut self) -> Option<u64> {
        let (shift, today) = (self.shift, self.floor >> self.shift);
        for number in today..today.saturating_add(self.days.len() as u64) {
            match self.day(number).entries().first() {
                Some(first) if first.time >> shift == number => return Some(first.time),
                _ => self.waste += 1,
            }
        }
        // Nothing within a year.
        self.days.iter().filter_map(|day| day.entries().first()).map(|first| first.time).min()
    }

    fn adapt<T>(&mut self, nodes: &mut Nodes<T>) {
        let days = self.days.len();
        let too_many = days > FEWEST_DAYS && self.len < days / 4;
        if too_many || self.len > 2 * days || self.waste > 4 * days + 64 {
            self.lay_out(nodes);
        }
    }

    /// Makes about a day for each event, so long that the earlier half come a few to a day,
    /// and that the first is only a few days away.
    fn lay_out<T>(&mut self, nodes: &mut Nodes<T>) {
        let mut events: Vec<_> = self.days.iter().flat_map(Heap::entries).copied().collect();
        if !events.is_empty() {
            let half = events.len() / 2;
            let median = events.select_nth_unstable_by_key(half, |entry| entry.time).1.time;
            let gap = (median - self.taken) / (half as u64 + 1);
            let wait = self.floor - self.taken;
            self.shift = gap.saturating_mul(4).max(wait / 8).max(1).ilog2();
        }
        self.days = empty_days(self.len.next_power_of_two().max(FEWEST_DAYS));
        self.waste = 0;
        for entry in events {
            self.day(entry.time >> self.shift).insert(nodes, entry.index);
        }
    }
}

fn empty_days(count: usize) -> Vec<Heap> {
    std::iter::repeat_with(Heap::default).take(count).collect()
}

impl Scheduler for Calendar {
    fn insert<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        let time = nodes[index].time;
        let day = self.day(time >> self.shift);
        day.insert(nodes, index);
        let crowded = day.entries().len() > CROWD;
        self.waste = if crowded { self.waste + 1 } else { self.waste.saturating_sub(2) };
        self.floor = self.floor.min(time);
        self.len += 1;
        self.adapt(nodes);
    }

    fn remove<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        self.day(nodes[index].time >> self.shift).remove(nodes, index);
        self.len -= 1;
        self.adapt(nodes);
    }

    fn earliest<T>(&mut self, nodes: &mut Nodes<T>) -> Option<u64> {
        let time = self.search()?;
        self.floor = time;
        self.adapt(nodes);
        Some(time)
    }

    fn take_instant<T>(&mut self, nodes: &mut Nodes<T>, limit: u64) -> Option<(u64, List)> {
        let time = self.earliest(nodes)?;
        let day = self.day(time >> self.shift);
        let before = day.entries().len();
        let due = day.take_instant(nodes, limit)?;
        self.len -= before - day.entries().len();
        self.taken = time;
        Some(due)
    }
}
