//! The events of the current instant, first in first out.
//!
//! It is a ring whose positions count up for good and wrap at 2^32, so an entry keeps its position
//! while others come and go. That is what lets an event with no node be cancelled.

/// What the ring lists: the index of a node, or the number of an inline event.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Entry(u32);

/// The bit that marks an inline event. Indices of nodes, and numbers, are below it.
pub(super) const INLINE: u32 = 1 << 31;

impl Entry {
    /// An inline event that has been cancelled.
    pub const CANCELLED: Self = Self(u32::MAX);

    #[inline]
    pub fn node(index: u32) -> Self {
        Self(index)
    }

    #[inline]
    pub fn inline(number: u32) -> Self {
        debug_assert!(number < INLINE - 1);
        Self(number | INLINE)
    }

    #[inline]
    pub fn is_inline(self) -> bool {
        self.0 >= INLINE
    }

    /// The node's index, or the inline event's number.
    #[inline]
    pub fn value(self) -> u32 {
        self.0 & !INLINE
    }
}

pub(super) struct Due {
    /// Its length is a power of two.
    ring: Box<[Entry]>,
    /// One less than that length.
    mask: u32,
    /// The position of the first entry, and the one after the last.
    head: u32,
    tail: u32,
}

impl Due {
    pub fn new() -> Self {
        Self { ring: Box::new([Entry::CANCELLED; 64]), mask: 63, head: 0, tail: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.tail.wrapping_sub(self.head) as usize
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head == self.tail
    }

    /// The position of the entry that has this many before it.
    #[inline]
    pub fn position(&self, offset: usize) -> u32 {
        self.head.wrapping_add(offset as u32)
    }

    #[inline]
    pub fn get(&self, position: u32) -> Entry {
        self.ring[(position & self.mask) as usize]
    }

    #[inline]
    pub fn set(&mut self, position: u32, entry: Entry) {
        self.ring[(position & self.mask) as usize] = entry;
    }

    #[inline]
    pub fn first(&self) -> Option<Entry> {
        (!self.is_empty()).then(|| self.get(self.head))
    }

    /// The entry that has this many before it.
    #[inline(always)]
    pub fn nth(&self, offset: usize) -> Option<Entry> {
        (offset < self.len()).then(|| self.get(self.position(offset)))
    }

    #[inline]
    pub fn pop(&mut self) -> Option<Entry> {
        let first = self.first()?;
        self.head = self.head.wrapping_add(1);
        Some(first)
    }

    /// Adds an entry at the end, and gives its position.
    #[inline]
    pub fn push(&mut self, entry: Entry) -> u32 {
        self.reserve();
        self.push_if_room(entry).expect("room has been reserved")
    }

    /// Like [`push`](Self::push), unless the ring would have to grow. It calls nothing, so a caller
    /// need save no registers for it.
    #[inline(always)]
    pub fn push_if_room(&mut self, entry: Entry) -> Option<u32> {
        if self.is_full() {
            return None;
        }
        let position = self.tail;
        *self.ring.get_mut((position & self.mask) as usize)? = entry;
        self.tail = position.wrapping_add(1);
        Some(position)
    }

    #[inline]
    pub fn push_front(&mut self, entry: Entry) {
        self.reserve();
        self.head = self.head.wrapping_sub(1);
        self.set(self.head, entry);
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry> {
        (0..self.len()).map(|offset| self.get(self.position(offset)))
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.tail.wrapping_sub(self.head) > self.mask
    }

    #[inline]
    fn reserve(&mut self) {
        if self.is_full() {
            self.grow();
        }
    }

    /// Two copies of the ring, end to end, have each entry where the longer ring looks for it.
    #[cold]
    fn grow(&mut self) {
        assert!(self.len() < INLINE as usize, "more than {INLINE} events are due at once");
        let mut ring = std::mem::take(&mut self.ring).into_vec();
        ring.extend_from_within(..);
        self.mask = ring.len() as u32 - 1;
        self.ring = ring.into();
    }
}
