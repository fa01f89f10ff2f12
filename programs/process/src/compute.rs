//! Charging a thread of a process for its computation.

use std::time::Duration;

use crate::{executables, functions};

/// Blocks the calling thread of a process for the simulated time that some computation takes on its host.
///
/// Unlike a sleep, it counts in the thread's and the process's CPU clocks, takes longer while chaos makes the host
/// slow, and makes no progress while the host is paused. Other threads run meanwhile.
///
/// It works in a function that [`run`](crate::run) or [`Command::function`](crate::Command::function) has
/// started. Outside a simulation it returns at once, so it may stay in production code.
///
/// ```
/// use std::time::{Duration, Instant};
///
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() {
///     let taken = sim::process::run(|| {
///         let start = Instant::now();
///         sim::process::compute(Duration::from_millis(3));
///         start.elapsed()
///     });
///     assert_eq!(taken.await, Duration::from_millis(3));
/// }
/// ```
///
/// # Panics
///
/// If a task of the model calls it. A task cannot block, and must await `sim::compute` instead.
#[track_caller]
pub fn compute(work: Duration) {
    assert!(
        !twinclock_executor::seam::tasks::is_in_task(),
        "sim::process::compute is for a thread of a process: in a task, use sim::compute(time).await"
    );
    if !functions::sys::bridge::compute(work) {
        executables::function::compute(work);
    }
}
