//! Charging a task for its computation.

use std::time::Duration;

use crate::host::current_processor;

/// Lets the simulated time pass that some computation takes on the caller's host.
///
/// Unlike a sleep, it takes longer while chaos makes the host slow, and it makes no progress while the host is
/// paused. Other tasks run meanwhile, as if each had a core of its own. A time of zero returns at once.
///
/// # Panics
///
/// If it is polled outside a runtime.
pub async fn compute(mut work: Duration) {
    let processor = current_processor();
    while !work.is_zero() {
        let stint = processor.begin_work();
        processor.work(stint, work).await;
        processor.end_work(stint, &mut work);
    }
}
