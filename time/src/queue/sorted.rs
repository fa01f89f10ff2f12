//! A sorted list, searched from its late end.

use super::Scheduler;
use super::nodes::{List, NIL, Nodes};

pub(super) struct Sorted {
    events: List,
}

impl Sorted {
    pub fn new() -> Self {
        Self { events: List::EMPTY }
    }
}

impl Scheduler for Sorted {
    fn insert<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        let time = nodes[index].time;
        let (mut prev, mut next) = (self.events.tail, NIL);
        while prev != NIL && nodes[prev].time > time {
            (prev, next) = (self.events.before(nodes, prev), prev);
        }
        self.events.link(nodes, prev, index, next);
    }

    fn remove<T>(&mut self, nodes: &mut Nodes<T>, index: u32) {
        self.events.unlink(nodes, index);
    }

    fn earliest<T>(&mut self, nodes: &mut Nodes<T>) -> Option<u64> {
        self.events.front().map(|index| nodes[index].time)
    }

    fn take_instant<T>(&mut self, nodes: &mut Nodes<T>, limit: u64) -> Option<(u64, List)> {
        let time = self.earliest(nodes).filter(|&time| time <= limit)?;
        let mut due = List::EMPTY;
        while let Some(index) = self.events.front().filter(|&index| nodes[index].time == time) {
            self.events.pop_front(nodes);
            due.push_back(nodes, index);
        }
        Some((time, due))
    }
}
