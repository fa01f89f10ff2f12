//! Which thread and runtime may touch a piece of state that has no lock.
//!
//! The first thread to use the state owns it for good, and so does the first runtime. Others may
//! only drop their handles to it. The clean-up that such a drop needs is *deferred*: it is left for
//! the owner to do.

use std::sync::atomic::Ordering;

use crate::threads::{AtomicU64, Mutex};

/// The runtime of a caller that is in none.
pub(crate) const OUTSIDE: u64 = 0;

/// The runtime of state that none has used yet. No caller is in it.
const UNCLAIMED: u64 = u64::MAX;

const UNPOISONED: &str = "nothing panics under an owner's lock";

/// A thread, and the runtime that it is in.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub thread: u64,
    pub runtime: u64,
}

/// What became of a clean-up.
#[derive(Debug, PartialEq)]
pub(crate) enum Handed<C> {
    /// The caller's thread is the owner, and does it itself.
    Back(C),
    /// It waits for this runtime, which must be told.
    To(u64),
    /// It waits for the state's next use.
    Later,
}

struct Record<C> {
    thread: Option<u64>,
    deferred: Vec<C>,
}

pub(crate) struct Owner<C> {
    /// Written at most once, under the lock, by the owning thread.
    runtime: AtomicU64,
    record: Mutex<Record<C>>,
}

impl<C> Owner<C> {
    /// State made inside a runtime belongs to it. Other state is free to move until its first use.
    pub fn new(maker: Caller) -> Self {
        let inside = maker.runtime != OUTSIDE;
        Self {
            runtime: AtomicU64::new(if inside { maker.runtime } else { UNCLAIMED }),
            record: Mutex::new(Record { thread: inside.then_some(maker.thread), deferred: vec![] }),
        }
    }

    /// Whether `runtime`, which the caller is in, is the owner.
    #[inline]
    pub fn is(&self, runtime: u64) -> bool {
        // Relaxed: a runtime has one thread, so an equal value was written by this very thread.
        self.runtime.load(Ordering::Relaxed) == runtime
    }

    /// The runtime that owns the state, for a caller that has been admitted. If none does yet, it is
    /// a number that no runtime has.
    pub fn runtime(&self) -> u64 {
        self.runtime.load(Ordering::Relaxed)
    }

    /// Lets the caller in, with the deferred drops that wait for it, unless the state is another's.
    pub fn admit(&self, caller: Caller) -> Option<Vec<C>> {
        let mut record = self.record.lock().expect(UNPOISONED);
        if *record.thread.get_or_insert(caller.thread) != caller.thread {
            return None;
        }
        if caller.runtime != OUTSIDE {
            if self.is(UNCLAIMED) {
                self.runtime.store(caller.runtime, Ordering::Relaxed);
            } else if !self.is(caller.runtime) {
                return None;
            }
        }
        Some(std::mem::take(&mut record.deferred))
    }

    /// Gets a drop's clean-up to the owner.
    pub fn hand(&self, thread: u64, cleanup: C) -> Handed<C> {
        let mut record = self.record.lock().expect(UNPOISONED);
        if record.thread == Some(thread) {
            return Handed::Back(cleanup);
        }
        record.deferred.push(cleanup);
        match self.runtime.load(Ordering::Relaxed) {
            UNCLAIMED => Handed::Later,
            runtime => Handed::To(runtime),
        }
    }
}
