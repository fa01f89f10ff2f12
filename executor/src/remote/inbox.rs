//! The one way into a runtime from other threads.
//!
//! Any thread may post. Only the runtime's thread takes, waits and closes.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::Ordering;
use std::time::Instant;

use crate::threads::{AtomicBool, Condvar, Mutex};

/// Ends a wait that is not on the inbox itself, or the next one if there is none now.
pub type Unparker = Box<dyn Fn() + Send + Sync>;

const UNPOISONED: &str = "nothing panics under the inbox's lock";

struct Contents<T> {
    items: VecDeque<T>,
    /// The keys that have been claimed, and not released.
    claimed: BTreeSet<u64>,
    closed: bool,
}

pub(crate) struct Inbox<T> {
    contents: Mutex<Contents<T>>,
    /// Whether there are items, for a look that takes no lock. It changes only under the lock.
    filled: AtomicBool,
    arrival: Condvar,
    unparker: Option<Unparker>,
}

impl<T> Inbox<T> {
    pub fn new(unparker: Option<Unparker>) -> Self {
        let contents = Mutex::new(Contents {
            items: VecDeque::new(),
            claimed: BTreeSet::new(),
            closed: false,
        });
        Self { contents, filled: AtomicBool::new(false), arrival: Condvar::new(), unparker }
    }

    /// Adds an item and wakes the runtime. A closed inbox gives the item back.
    pub fn post(&self, item: T) -> Result<(), T> {
        self.post_unless_claimed(None, item)
    }

    /// Like [`post`](Self::post), for a request that means the same however often it is made. The item
    /// also comes back if one with this `key` was posted, and the key not [released](Self::release).
    pub fn post_once(&self, key: u64, item: T) -> Result<(), T> {
        self.post_unless_claimed(Some(key), item)
    }

    fn post_unless_claimed(&self, key: Option<u64>, item: T) -> Result<(), T> {
        let mut contents = self.contents.lock().expect(UNPOISONED);
        if contents.closed || key.is_some_and(|key| !contents.claimed.insert(key)) {
            return Err(item);
        }
        let first = contents.items.is_empty();
        contents.items.push_back(item);
        // Relaxed: the lock publishes the item, and the unpark orders the flag for whoever it wakes.
        self.filled.store(true, Ordering::Relaxed);
        drop(contents);
        if first {
            self.arrival.notify_one();
            self.unparker.iter().for_each(|unpark| unpark());
        }
        Ok(())
    }

    /// The runtime is about to carry out the request with this key.
    pub fn release(&self, key: u64) {
        self.contents.lock().expect(UNPOISONED).claimed.remove(&key);
    }

    /// Whether there is something to take. A stale "no" is followed by an unpark.
    #[inline]
    pub fn is_filled(&self) -> bool {
        self.filled.load(Ordering::Relaxed)
    }

    /// Swaps all items into `empty`, so that two buffers take turns and neither is reallocated.
    pub fn take(&self, empty: &mut VecDeque<T>) {
        let mut contents = self.contents.lock().expect(UNPOISONED);
        std::mem::swap(&mut contents.items, empty);
        self.filled.store(false, Ordering::Relaxed);
    }

    /// Blocks until there is something to take, or until `deadline`, and says whether there is.
    pub fn wait(&self, deadline: Option<Instant>) -> bool {
        let mut contents = self.contents.lock().expect(UNPOISONED);
        while contents.items.is_empty() {
            contents = match deadline.map(|end| end.saturating_duration_since(Instant::now())) {
                None => self.arrival.wait(contents).expect(UNPOISONED),
                Some(left) if left.is_zero() => return false,
                Some(left) => self.arrival.wait_timeout(contents, left).expect(UNPOISONED).0,
            };
        }
        true
    }

    /// Refuses all further posts, and returns what was never taken.
    pub fn close(&self) -> VecDeque<T> {
        let mut contents = self.contents.lock().expect(UNPOISONED);
        contents.closed = true;
        std::mem::take(&mut contents.items)
    }
}
