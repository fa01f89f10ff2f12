//! Saying which events will run soon, so that a large model can fetch their memory in time.
//!
//! It is all a hint, and changes no result. There are two ways to look ahead:
//!
//! - Within a crowded instant the order is known, so the caller can look a fixed distance down the
//!   line before each event, and its fetches overlap with the events between.
//! - Across instants it is not known yet. So the wheel notes a *batch*: the events of a slot, as it
//!   takes that. The caller fetches them all in one tight loop, where the fetches overlap each other.

use super::{EventQueue, Scheduler};

/// The most events in a batch: few enough that all they touch fits in the second-level cache.
pub(super) const BATCH: usize = 512;

/// How far down a crowded instant [`EventQueue::look_ahead`] fetches nodes, and then gives events
/// for a first and a second step of fetching. Each step needs what the one before has fetched.
pub(super) const NODE_DISTANCE: usize = 16;
const FAR_DISTANCE: usize = 10;
const NEAR_DISTANCE: usize = 5;

/// An instant with more events than this makes a queue large, even if they are inline.
const LARGE_INSTANT: usize = 8192;

/// Two events of this instant that are soon to run.
#[derive(Clone, Copy, Debug)]
pub struct Lookahead<T> {
    /// One that will be `near` a few events from now.
    pub far: Option<T>,
    /// One that will run a few events from now.
    pub near: Option<T>,
}

impl<T: Copy + TryFrom<u32>> EventQueue<T> {
    /// Whether the events are too many to stay in the processor's caches.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.nodes.is_large() || self.due.len() > LARGE_INSTANT
    }

    /// Looks down this instant, if that is crowded. Call it once for each event.
    #[inline(always)]
    pub fn look_ahead(&self) -> Option<Lookahead<T>> {
        let near = self.due.nth(NEAR_DISTANCE)?;
        if let Some(entry) = self.due.nth(NODE_DISTANCE).filter(|entry| !entry.is_inline()) {
            self.nodes.prefetch(entry.value());
        }
        let far = self.due.nth(FAR_DISTANCE).and_then(|far| Self::event_of(&self.nodes, far));
        Some(Lookahead { far, near: Self::event_of(&self.nodes, near) })
    }

    /// Whether [`take_batch`](Self::take_batch) has anything to give.
    #[inline(always)]
    pub fn has_batch(&self) -> bool {
        matches!(&self.scheduler, Scheduler::Wheel(wheel) if !wheel.batch.is_empty())
    }

    /// Gives `each` the events of the latest batch, once. Some may have been cancelled.
    #[inline]
    pub fn take_batch(&mut self, each: impl FnMut(T)) {
        if let Scheduler::Wheel(wheel) = &mut self.scheduler {
            wheel.batch.drain(..).filter_map(|index| self.nodes.last_event(index)).for_each(each);
        }
    }
}
