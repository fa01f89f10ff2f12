//! One node of an optimistic run: its state, and enough of its past to go back.

use std::collections::VecDeque;

use crate::common::key::Key;
use crate::nodes::Node;
use crate::nodes::context::{Addressed, Cell, Rules};
use crate::nodes::effects::Final;

/// An event that has been handled.
struct Step<N: Node> {
    key: Key,
    event: N::Event,
    /// The node before it. The first step always has that.
    saved: Option<Box<Cell<N>>>,
    /// How many events it scheduled.
    scheduled: u32,
    /// The bytes that it, and what it scheduled, count for.
    size: usize,
}

pub(crate) struct History<N: Node> {
    pub cell: Cell<N>,
    /// In order. Some at the front may be final, and kept only to be handled again from their save.
    steps: VecDeque<Step<N>>,
    finals: usize,
    /// What the steps that are not final have scheduled, and for whom.
    scheduled: VecDeque<(Key, u32)>,
    /// How many steps there are from the last save on.
    since_save: usize,
}

impl<N: Node> History<N> {
    pub fn new(cell: Cell<N>) -> Self {
        Self { cell, steps: VecDeque::new(), finals: 0, scheduled: VecDeque::new(), since_save: 0 }
    }

    /// Whether it has handled the event with this key, or a later one.
    #[inline]
    pub fn has_reached(&self, key: Key) -> bool {
        self.steps.back().is_some_and(|step| step.key >= key)
    }

    /// Does as [`Cell::handle`], and gives the bytes that it keeps for that too.
    #[inline]
    pub fn handle(
        &mut self,
        rules: &Rules,
        (node, key, event): (u32, Key, N::Event),
        save_every: usize,
        scheduled: &mut Vec<Addressed<N::Event>>,
    ) -> (Option<Box<Final>>, usize) {
        let saved = (self.steps.is_empty() || self.since_save >= save_every)
            .then(|| Box::new(self.cell.clone()));
        self.since_save = if saved.is_some() { 1 } else { self.since_save + 1 };
        let last = self.cell.handle(rules, (node, key.time, &event), scheduled);
        self.scheduled.extend(scheduled.iter().map(|event| (event.key, event.item.0)));
        let size = size_of::<Step<N>>()
            + saved.as_ref().map_or(0, |cell| size_of::<Cell<N>>() + cell.state.heap_size())
            + N::event_heap_size(&event)
            + scheduled.len() * (size_of::<(Key, u32)>() + size_of::<Addressed<N::Event>>());
        self.steps.push_back(Step { key, event, saved, scheduled: scheduled.len() as u32, size });
        (last, size)
    }

    /// Goes back to just before `key`. `undo` gets each event that is no longer handled, and `cancel`
    /// each that those had scheduled. Gives the bytes that this frees.
    pub fn rewind(
        &mut self,
        rules: &Rules,
        (node, key): (u32, Key),
        mut undo: impl FnMut(Key, N::Event),
        mut cancel: impl FnMut(Key, u32),
    ) -> usize {
        let (mut freed, mut before) = (0, None);
        while let Some(step) = self.steps.pop_back_if(|step| step.key >= key) {
            let first = self.scheduled.len() - step.scheduled as usize;
            self.scheduled.drain(first..).for_each(|(key, node)| cancel(key, node));
            undo(step.key, step.event);
            (freed, before) = (freed + step.size, step.saved);
        }
        let save = self.steps.iter().rposition(|step| step.saved.is_some()).unwrap_or(0);
        self.since_save = self.steps.len() - save;
        self.cell = *before.unwrap_or_else(|| {
            // What these steps scheduled and did stands, so this time it is thrown away.
            let mut cell = self.steps[save].saved.clone().expect("the first step has a save");
            for step in self.steps.range(save..) {
                cell.handle(rules, (node, step.key.time, &step.event), &mut Vec::new());
            }
            cell
        });
        freed
    }

    /// Takes note that the oldest step that was not final now is, and gives the bytes that this frees.
    /// If it must `economise`, it gives up a save that could have served further steps.
    #[inline]
    pub fn commit(&mut self, save_every: usize, economise: bool) -> usize {
        self.scheduled.drain(..self.steps[self.finals].scheduled as usize);
        self.finals += 1;
        let is_needless = match self.steps.get(self.finals) {
            Some(next) => next.saved.is_some(),
            None => economise || self.since_save >= save_every,
        };
        let count = if is_needless { std::mem::take(&mut self.finals) } else { 0 };
        let freed = self.steps.drain(..count).map(|step| step.size).sum();
        // Every node is far ahead at some time, and must not keep the room that it needed then.
        let spare = self.steps.capacity().saturating_sub(4 * self.steps.len());
        if spare * size_of::<Step<N>>() > 1024 {
            self.steps.shrink_to(2 * self.steps.len());
            self.scheduled.shrink_to_fit();
        }
        freed
    }
}
