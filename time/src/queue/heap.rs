//! A binary heap whose nodes know their position, so that any of them can be removed.

use super::Scheduler;
use super::nodes::{List, Nodes};

#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub time: u64,
    serial: u64,
    pub index: u32,
}

impl Entry {
    fn precedes(&self, other: &Self) -> bool {
        (self.time, self.serial) < (other.time, other.serial)
    }
}

#[derive(Default)]
pub(super) struct Heap {
    entries: Vec<Entry>,
}

impl Heap {
    /// The entries. The first is the earliest.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn put<T>(&mut self, nodes: &mut Nodes<T>, position: usize, entry: Entry) {
        self.entries[position] = entry;
        nodes[entry.index].prev = position as u32;
    }

    /// Fills the hole at `position` with `entry`, moving it up or down to where it belongs.
    fn settle<T>(&mut self, nodes: &mut Nodes<T>, mut position: usize, entry: Entry) {
        while position > 0 && entry.precedes(&self.entries[(position - 1) / 2]) {
            let parent = (position - 1) / 2;
            self.put(nodes, position, self.entries[parent]);
            position = parent;
        }
        while let Some(left) = self.entries.get(2 * position + 1) {
            let right = self.entries.get(2 * position + 2);
            let child = 2 * position + 1 + usize::from(right.is_some_and(|it| it.precedes(left)));
            if entry.precedes(&self.entries[child]) {
                break;
            }
            self.put(nodes, position, self.entries[child]);
            position = child;
        }
        self.put(nodes, position, entry);
    }
}

impl Scheduler for Heap {
    fn insert<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        let entry = Entry { time: nodes[index].time, serial: nodes[index].serial, index };
        self.entries.push(entry);
        self.settle(nodes, self.entries.len() - 1, entry);
    }

    fn remove<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        let position = nodes[index].prev as usize;
        self.entries.swap_remove(position);
        if let Some(&moved) = self.entries.get(position) {
            self.settle(nodes, position, moved);
        }
        if self.entries.capacity() > 1024.max(8 * self.entries.len()) {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }

    fn earliest<T>(&mut self, _: &mut Nodes<T>) -> Option<u64> {
        self.entries.first().map(|entry| entry.time)
    }

    fn take_instant<T>(&mut self, nodes: &mut Nodes<T>, limit: u64) -> Option<(u64, List)> {
        let time = self.earliest(nodes).filter(|&time| time <= limit)?;
        let mut due = List::EMPTY;
        while let Some(&Entry { index, .. }) = self.entries.first().filter(|it| it.time == time) {
            self.remove(nodes, index);
            due.push_back(nodes, index);
        }
        Some((time, due))
    }
}
