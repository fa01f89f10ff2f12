//! The threads of functions that wait at an address.

pub(crate) mod queues;

use std::fmt;
use std::rc::Rc;

use self::queues::{Labelled, Place, Queues};
use crate::sharing::{Member, Sharing, Wake};

/// The count that wakes every waiter.
pub const ALL: usize = usize::MAX;

/// The bit set that matches every waiter: `FUTEX_BITSET_MATCH_ANY`.
pub const ANY_BITS: u32 = u32::MAX;

/// The value that `std::thread::park` waits on. Its word belongs to one thread, and is no lock.
pub const PARKED: u32 = u32::MAX;

/// The futex queues of one address space. Processes that share their memory share this too.
#[derive(Default)]
pub struct AddressSpace {
    queues: Queues<usize, Rc<Member>>,
    pub(crate) sharing: Sharing,
}

impl fmt::Debug for AddressSpace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AddressSpace").finish_non_exhaustive()
    }
}

impl AddressSpace {
    /// Joins the back of the queue at `address`.
    pub(crate) fn enqueue(
        &self,
        thread: Rc<Member>,
        address: usize,
        bits: u32,
    ) -> Place<'_, usize, Rc<Member>> {
        self.queues.enqueue(thread, address, bits)
    }

    /// Wakes up to `count` of the waiters at `address` that have any of `bits`. Returns how many it woke.
    pub fn wake(&self, address: usize, count: usize, bits: u32) -> usize {
        self.queues.wake(address, count, bits, |_| ())
    }

    /// Like [`wake`](Self::wake), for a wake by a thread of a process.
    pub(crate) fn wake_for(&self, wake: &Wake<'_>, count: usize, bits: u32) -> usize {
        let woken = self.queues.wake(wake.address, count, bits, |it| self.sharing.woke(wake, it));
        self.sharing.finish_wake(wake, woken);
        woken
    }

    /// Moves up to `count` waiters from the front of one queue to the back of another. Returns how many it moved.
    pub(crate) fn requeue(&self, from: usize, to: usize, count: usize) -> usize {
        self.queues.requeue(from, to, count)
    }

    /// Returns the notes about shared statics for the report of a failed run. It also works outside the runtime.
    pub fn explain_failure(&self) -> Vec<String> {
        self.queues.with_all(|threads| self.sharing.explain_failure(threads.map(|it| &**it)))
    }
}

impl Labelled for Rc<Member> {
    fn label(&self) -> String {
        Member::label(self)
    }
}
