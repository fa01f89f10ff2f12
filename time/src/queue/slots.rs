//! The slots of the wheel, and which of them are occupied.
//!
//! Read a time as eight digits of eight bits. An event's *level* is the highest digit in which its
//! time differs from the *cursor*, and its slot's number is that level and then the value of that
//! digit. So the occupied slot with the lowest number holds the earliest event, and a bitmap leads
//! straight to it.

use super::chunks::{Chunks, List};

const DIGIT_BITS: u32 = 8;
const DIGITS: usize = 1 << DIGIT_BITS;
const SLOTS: usize = (u64::BITS / DIGIT_BITS) as usize * DIGITS;

/// A bitmap of the slots has this many words, each of this many bits.
const WORDS: usize = SLOTS / WORD;
const WORD: usize = u64::BITS as usize;

#[derive(Clone, Copy)]
pub(super) struct Slot {
    pub events: List,
    /// How many of the events are dead. Never all of them.
    pub dead: u32,
    /// The least of the times, those of dead events included.
    pub earliest: u64,
}

impl Slot {
    const EMPTY: Self = Self { events: List::EMPTY, dead: 0, earliest: u64::MAX };
}

pub(super) struct Slots {
    /// The earliest time of the last slot taken. Every event in the slots is later.
    pub cursor: u64,
    /// A bit for each word of `occupied` that is not zero.
    summary: u32,
    /// A bit for each occupied slot.
    occupied: [u64; WORDS],
    /// A bit for each slot whose `earliest` may be that of a cancelled event.
    stale: [u64; WORDS],
    /// It grows to the highest level in use, so a small model has none.
    slots: Vec<Slot>,
}

#[inline(always)]
fn word(number: usize) -> usize {
    number / WORD % WORDS
}

#[inline(always)]
fn bit(number: usize) -> u64 {
    1 << (number % WORD)
}

/// How many low bits of the time differ among the events of one slot.
#[inline(always)]
pub(super) fn span_bits(number: usize) -> u32 {
    (number / DIGITS) as u32 * DIGIT_BITS
}

impl Slots {
    pub fn new() -> Self {
        Self { cursor: 0, summary: 0, occupied: [0; WORDS], stale: [0; WORDS], slots: Vec::new() }
    }

    /// The slot of a time after the cursor.
    #[inline(always)]
    pub fn number(&self, time: u64) -> usize {
        let level = ((time ^ self.cursor) | 1).ilog2() / DIGIT_BITS;
        level as usize * DIGITS + (time >> (level * DIGIT_BITS)) as usize % DIGITS
    }

    /// The slot of the earliest event.
    #[inline]
    pub fn first(&self) -> Option<usize> {
        let word = self.summary.trailing_zeros() as usize;
        Some(word * WORD + self.occupied.get(word)?.trailing_zeros() as usize % WORD)
    }

    /// A time that no event here precedes.
    #[inline]
    pub fn bound(&self) -> Option<u64> {
        Some(self.slots[self.first()?].earliest)
    }

    /// A slot that is occupied.
    #[inline(always)]
    pub fn get(&mut self, number: usize) -> &mut Slot {
        &mut self.slots[number]
    }

    #[inline(always)]
    pub fn put(&mut self, chunks: &mut Chunks, time: u64, index: u32) {
        if self.put_in_last_chunk(chunks, time, index).is_none() {
            self.put_in_new_chunk(chunks, time, index);
        }
    }

    /// The usual case: the slot is occupied already, and has room.
    #[inline(always)]
    fn put_in_last_chunk(&mut self, chunks: &mut Chunks, time: u64, index: u32) -> Option<()> {
        let number = self.number(time);
        let slot = self.slots.get_mut(number)?;
        chunks.push_if_room(&mut slot.events, time, index)?;
        slot.earliest = slot.earliest.min(time);
        Some(())
    }

    #[inline(never)]
    fn put_in_new_chunk(&mut self, chunks: &mut Chunks, time: u64, index: u32) {
        let number = self.number(time);
        if number >= self.slots.len() {
            self.grow(number);
        }
        let slot = &mut self.slots[number];
        slot.earliest = slot.earliest.min(time);
        chunks.push(&mut slot.events, time, index);
        self.occupied[word(number)] |= bit(number);
        self.summary |= 1 << word(number);
    }

    #[cold]
    fn grow(&mut self, number: usize) {
        // Room for all levels at once, so that a model which is warm never allocates.
        self.slots.reserve_exact(SLOTS - self.slots.len());
        self.slots.resize((number + 1).next_multiple_of(DIGITS), Slot::EMPTY);
    }

    /// Empties a slot, and gives what it had.
    #[inline]
    pub fn vacate(&mut self, number: usize) -> Slot {
        let word = word(number);
        self.stale[word] &= !bit(number);
        self.occupied[word] &= !bit(number);
        self.summary &= !(u32::from(self.occupied[word] == 0) << word);
        std::mem::replace(&mut self.slots[number], Slot::EMPTY)
    }

    #[inline]
    pub fn is_stale(&self, number: usize) -> bool {
        self.stale[word(number)] & bit(number) != 0
    }

    #[inline]
    pub fn set_stale(&mut self, number: usize) {
        self.stale[word(number)] |= bit(number);
    }

    pub fn lists(&mut self) -> impl Iterator<Item = &mut List> {
        self.slots.iter_mut().map(|slot| &mut slot.events)
    }
}
