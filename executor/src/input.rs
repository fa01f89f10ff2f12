//! Where outside input goes in the order of events.

use std::cell::Cell;

use twinclock_time::Instant;

use crate::context::with_current;
use crate::event::{Action, Event};
use crate::state::Core;
use crate::task::Link;

/// The most inputs that one instant takes when nothing paces the clock.
const FLOOD: u32 = 4096;

/// How many inputs an instant has taken.
#[derive(Default)]
pub(crate) struct Inputs(Cell<(Instant, u32)>);

impl Inputs {
    pub fn reset(&self) {
        self.0.take();
    }

    pub fn is_flood(&self) -> bool {
        self.0.get().1 > FLOOD
    }
}

/// Brings the current runtime's pending input forward to `limit`, after the anchor has moved back.
pub fn restamp_input(limit: Instant) {
    with_current("restamping", |core| {
        let is_input = |event| match event {
            Event::Turn(_) => true,
            Event::Action(index) => {
                matches!(
                    core.actions.borrow()[index as usize],
                    Action::Input(_) | Action::Callback(_)
                )
            }
            _ => false,
        };
        let mut events = core.events.borrow_mut();
        let inputs = events.entries().filter(|&(_, event)| is_input(event));
        let stamped = inputs.map(|(key, _)| (events.time_of(key), key));
        let mut late: Vec<_> = stamped.filter(|it| it.0 > Some(limit.max(events.now()))).collect();
        late.sort();
        for (_, key) in late {
            let Some(event) = events.cancel(key) else { continue };
            let key = events.insert(limit, event);
            if let Event::Turn(index) = event {
                core.tasks.borrow_mut().at_mut(index).turn = Link::to(key.index());
            }
        }
    });
}

impl Core {
    /// The time of the event for input that was seen at `seen`.
    ///
    /// When nothing paces the clock that is now, but a sender that never lets up would then hold
    /// the clock for good. So once an instant is flooded, the rest waits for the next.
    pub(crate) fn input_time(&self, seen: Instant) -> Instant {
        let now = self.now();
        if seen > now || self.reading().is_some() {
            return seen;
        }
        self.meter.saw_new_instant();
        let (instant, count) = self.inputs.0.get();
        self.inputs.0.set((now, if instant == now { count.saturating_add(1) } else { 1 }));
        let later = self.inputs.is_flood().then(|| self.events.borrow_mut().next_later());
        later.flatten().unwrap_or(now)
    }

    /// Makes input at `at` of the spawns and wakes that a host did between two ticks.
    pub(crate) fn stamp_host_work(&self, at: Instant) {
        let mut events = self.events.borrow_mut();
        while at > events.now()
            && let Some(Event::Turn(index)) = events.peek()
        {
            events.pop();
            let turn = events.insert(at, Event::Turn(index));
            self.tasks.borrow_mut().at_mut(index).turn = Link::to(turn.index());
        }
    }
}
