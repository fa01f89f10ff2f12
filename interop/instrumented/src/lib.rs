//! Code under test, which knows nothing of the simulator.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

/// A way to add one to a counter.
pub type Increment = fn(&AtomicU32);

/// Adds one, and may undo what another thread has added meanwhile.
pub fn load_and_store(counter: &AtomicU32) {
    let value = counter.load(SeqCst);
    counter.store(value + 1, SeqCst); // The lost update.
}

/// Adds one in a single step.
pub fn fetch_add(counter: &AtomicU32) {
    counter.fetch_add(1, SeqCst);
}

/// Adds one, and tries again if another thread has come between.
pub fn compare_exchange(counter: &AtomicU32) {
    let mut value = counter.load(SeqCst);
    while let Err(newer) = counter.compare_exchange_weak(value, value + 1, SeqCst, SeqCst) {
        value = newer;
    }
}

/// Has each of two threads increment a counter `times` times, and returns the count.
///
/// ```
/// assert_eq!(instrumented::count(instrumented::fetch_add, 100_000), 200_000);
/// ```
pub fn count(increment: Increment, times: u32) -> u32 {
    let counter = AtomicU32::new(0);
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| (0..times).for_each(|_| increment(&counter)));
        }
    });
    counter.into_inner()
}

/// Takes one edge `times` times.
#[inline(never)]
pub fn repeat(times: u32) {
    let mut done = 0;
    while std::hint::black_box(done) < times {
        done += 1;
    }
}
