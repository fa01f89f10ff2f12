//! A line in which only the first may act. It is called when it can, and holds up the rest until it
//! has acted or left. Nothing is set aside for it, so leaving has nothing to undo.

use std::task::Context;

use twinclock_executor::seam::waits::{Ticket, WaitList, Wakeup};
use twinclock_executor::time::Instant;

#[derive(Default)]
pub(crate) struct Turns {
    /// Each with the amount that it wants, and when it came.
    line: WaitList<(f64, Instant)>,
    len: usize,
    is_anyone_called: bool,
}

impl Turns {
    pub fn len(&self) -> usize {
        self.len
    }

    /// Calls the first in line if nobody has been called and `is_possible` accepts its amount.
    pub fn call(&mut self, is_possible: impl FnOnce(f64) -> bool) -> Option<Wakeup> {
        let first = self.line.first().filter(|_| !self.is_anyone_called)?;
        self.is_anyone_called = is_possible(self.line.note(first).0);
        if self.is_anyone_called { self.line.call(first) } else { None }
    }

    /// If it is the caller's turn to act, takes it out of line and says when it came. Otherwise the
    /// caller is in line, and `wakeup` holds what to drop once nothing is borrowed.
    pub fn poll(
        &mut self,
        ticket: &mut Option<Ticket>,
        amount: f64,
        is_possible: bool,
        cx: &Context<'_>,
        wakeup: &mut Option<Wakeup>,
    ) -> Option<Instant> {
        match *ticket {
            None if self.len == 0 && is_possible => return Some(Instant::now()),
            None => {
                *ticket = Some(self.line.join(Wakeup::new(cx), (amount, Instant::now())));
                self.len += 1;
            }
            Some(own) if self.line.still_waits(own, wakeup.insert(Wakeup::new(cx))) => {}
            Some(_) => return ticket.take().map(|own| self.leave(own).0),
        }
        None
    }

    /// Gives up a ticket. Drop the wakeup once nothing is borrowed.
    pub fn leave(&mut self, ticket: Ticket) -> (Instant, Option<Wakeup>) {
        let ((_, came), wakeup) = self.line.leave(ticket);
        self.len -= 1;
        self.is_anyone_called &= wakeup.is_some();
        (came, wakeup)
    }
}
