//! The storage of events, and doubly linked lists threaded through it.
//!
//! The links double as the free list, which keeps a node smaller than a general slab would.

use std::num::NonZeroU64;
use std::ops::{Index, IndexMut};

use super::{Key, count_step};

/// The end of a list.
pub(super) const NIL: u32 = u32::MAX;

/// This many nodes are kept for reuse for good. The rest are freed once none of them is in use.
const KEPT: u32 = 1 << 14;

pub(super) struct Node<T> {
    pub time: u64,
    /// The place in the order of scheduling. It is never used twice, and is zero while vacant.
    pub serial: u64,
    /// The previous node in a list, or the position in a heap.
    pub prev: u32,
    pub next: u32,
    pub event: Option<T>,
}

pub(super) struct Nodes<T> {
    nodes: Vec<Node<T>>,
    free: u32,
    next_serial: NonZeroU64,
    /// How many nodes beyond the first `KEPT` are in use.
    overflow: u32,
}

impl<T> Nodes<T> {
    pub fn new() -> Self {
        Self { nodes: Vec::new(), free: NIL, next_serial: NonZeroU64::MIN, overflow: 0 }
    }

    #[inline]
    pub fn insert(&mut self, time: u64, event: T) -> Key {
        if self.free == NIL {
            self.grow();
        }
        let key = Key { index: self.free, serial: self.next_serial };
        self.next_serial = key.serial.saturating_add(1);
        self.overflow += u32::from(key.index >= KEPT);
        let node = &mut self.nodes[key.index as usize];
        self.free = node.next;
        node.time = time;
        node.serial = key.serial.get();
        node.event = Some(event);
        key
    }

    #[cold]
    fn grow(&mut self) {
        assert!(self.nodes.len() < NIL as usize, "more than {NIL} events are pending");
        self.free = self.nodes.len() as u32;
        self.nodes.push(Node { time: 0, serial: 0, prev: NIL, next: NIL, event: None });
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Node<T>> {
        self.nodes.get(key.index as usize).filter(|node| node.serial == key.serial.get())
    }

    /// Frees a node that is in no list.
    #[inline]
    pub fn remove(&mut self, index: u32) -> Option<T> {
        let node = &mut self.nodes[index as usize];
        let event = node.event.take();
        node.serial = 0;
        node.next = self.free;
        self.free = index;
        if index >= KEPT {
            self.overflow -= 1;
            // The growth since the last shrinking pays for this one.
            if self.overflow == 0 && self.nodes.len() >= 4 * KEPT as usize {
                self.shrink();
            }
        }
        event
    }

    #[cold]
    fn shrink(&mut self) {
        self.nodes.truncate(KEPT as usize);
        self.nodes.shrink_to_fit();
        self.free = NIL;
        for (index, node) in self.nodes.iter_mut().enumerate().rev() {
            if node.serial == 0 {
                node.next = self.free;
                self.free = index as u32;
            }
        }
    }

    /// The keys of all events.
    pub fn keys(&self) -> Vec<Key> {
        let serials = self.nodes.iter().map(|node| NonZeroU64::new(node.serial));
        serials
            .zip(0..)
            .filter_map(|(serial, index)| Some(Key { index, serial: serial? }))
            .collect()
    }

    /// All nodes, the vacant ones too.
    pub fn iter(&self) -> impl Iterator<Item = &Node<T>> {
        self.nodes.iter()
    }
}

impl<T> Index<u32> for Nodes<T> {
    type Output = Node<T>;

    #[inline]
    fn index(&self, index: u32) -> &Node<T> {
        count_step();
        &self.nodes[index as usize]
    }
}

impl<T> IndexMut<u32> for Nodes<T> {
    #[inline]
    fn index_mut(&mut self, index: u32) -> &mut Node<T> {
        count_step();
        &mut self.nodes[index as usize]
    }
}

/// A list of nodes. The head's `prev` is not kept up, so that popping touches one node only.
#[derive(Clone, Copy)]
pub(super) struct List {
    pub head: u32,
    pub tail: u32,
}

impl List {
    pub const EMPTY: Self = Self { head: NIL, tail: NIL };

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head == NIL
    }

    #[inline]
    pub fn front(&self) -> Option<u32> {
        (!self.is_empty()).then_some(self.head)
    }

    /// The node before `index`, or `NIL`.
    #[inline]
    pub fn before<T>(&self, nodes: &Nodes<T>, index: u32) -> u32 {
        if index == self.head { NIL } else { nodes[index].prev }
    }

    #[inline]
    pub fn push_back<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        self.link(nodes, self.tail, index, NIL);
    }

    /// Puts `index` between the neighbours `prev` and `next`, either of which may be `NIL`.
    #[inline]
    pub fn link<T>(&mut self, nodes: &mut Nodes<T>, prev: u32, index: u32, next: u32) {
        let node = &mut nodes[index];
        (node.prev, node.next) = (prev, next);
        self.point_past(nodes, prev, index);
        self.point_before(nodes, next, index);
    }

    #[inline]
    pub fn pop_front<T>(&mut self, nodes: &mut Nodes<T>) -> Option<u32> {
        let index = self.front()?;
        self.head = nodes[index].next;
        if self.head == NIL {
            self.tail = NIL;
        }
        Some(index)
    }

    #[inline]
    pub fn unlink<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        let (prev, next) = (self.before(nodes, index), nodes[index].next);
        self.point_past(nodes, prev, next);
        self.point_before(nodes, next, prev);
    }

    #[inline]
    fn point_past<T>(&mut self, nodes: &mut Nodes<T>, node: u32, to: u32) {
        if node == NIL { self.head = to } else { nodes[node].next = to }
    }

    #[inline]
    fn point_before<T>(&mut self, nodes: &mut Nodes<T>, node: u32, to: u32) {
        if node == NIL { self.tail = to } else { nodes[node].prev = to }
    }
}
