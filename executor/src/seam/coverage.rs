//! The coverage of the run on the calling thread, as a log of *features* in the order in which they were reached.
//!
//! A feature is `edge << 3 | bucket`. It is added at the moment when the edge's count reaches 1, 2, 3, 4, 8, 16, 32
//! or 128, which are the buckets 0 to 7. An edge has the same number in every run of one build. The log has the
//! edges of the run's tasks and processes if the build is instrumented, and those of its instrumented executables in
//! any build. None of these functions needs a runtime.

use std::cell::{Cell, RefCell};
use std::sync::{Mutex, PoisonError};

use super::hooks::{Buffers, Hooks, Spare};

/// A run's log keeps this many features, and leaves out later ones.
const MOST_FEATURES: usize = 1 << 19;

thread_local! {
    static CURRENT: Cell<Option<&'static Buffers>> = const { Cell::new(None) };
    static OWN: RefCell<Option<Lease>> = const { RefCell::new(None) };
}

/// The buffers of threads that have ended. A sweep starts new threads for each round.
static SPARE: Mutex<Vec<Spare>> = Mutex::new(Vec::new());

/// The buffers that one thread uses for all its runs.
struct Lease(&'static Buffers);

impl Lease {
    fn new() -> Self {
        let spare = SPARE.lock().unwrap_or_else(PoisonError::into_inner).pop();
        Self(spare.map_or_else(|| Buffers::new(MOST_FEATURES), |it| it.0))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        take();
        SPARE.lock().unwrap_or_else(PoisonError::into_inner).push(Spare(self.0));
    }
}

/// Starts an empty log for the calling thread.
pub fn start() {
    take();
    let buffers = OWN.with_borrow_mut(|own| own.get_or_insert_with(Lease::new).0);
    CURRENT.set(Some(buffers));
    Hooks::with(|hooks| hooks.record_in(Some(&buffers.log)));
}

/// Returns whether the calling thread has started a log, and has not taken it yet.
#[inline]
pub fn is_on() -> bool {
    CURRENT.get().is_some()
}

/// Returns how many features the log has.
#[inline]
pub fn len() -> usize {
    CURRENT.get().map_or(0, |buffers| buffers.log.length.get())
}

/// Adds a feature of an executable to the log, and returns whether there is a log with room for it.
pub fn add(feature: u32) -> bool {
    let Some(buffers) = CURRENT.get() else { return false };
    let Some(place) = buffers.features.get(buffers.log.length.get()) else { return false };
    place.set(feature);
    buffers.log.length.update(|length| length + 1);
    true
}

/// Ends the log, and returns it. This takes time in proportion to its length.
pub fn take() -> Vec<u32> {
    let Some(buffers) = CURRENT.take() else { return Vec::new() };
    Hooks::with(|hooks| hooks.record_in(None));
    let features =
        Vec::from_iter(buffers.features[..buffers.log.length.take()].iter().map(Cell::get));
    if features.len() == MOST_FEATURES {
        buffers.counts.iter().for_each(|count| count.set(0));
    }
    let counts = features.iter().filter_map(|feature| buffers.counts.get((feature >> 3) as usize));
    counts.for_each(|count| count.set(0));
    features
}
