//! Noticing code that never gives the runtime's thread back.
//!
//! Such code cannot be interrupted, so the watchdog ends the whole OS process of the isolated run. It counts its
//! own ticks and does not read the clock, so a stop at a debugger's breakpoint counts as one tick.
//!
//! This file has what the runtime's thread tells the watchdog. `watchdog/timer.rs` decides when a run is stuck,
//! and `watchdog/report.rs` finds out where.

pub mod report;
pub mod timer;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use twinclock_executor::seam::threads::lock;

/// How often the watchdog checks.
pub const TICK: Duration = Duration::from_millis(100);

/// The id that stands for an ordinary task or `at` event which is blocked on a lock.
pub const TASK: i32 = i32::MAX;

/// The id that stands for any thread of an executable.
pub const EXECUTABLE: i32 = i32::MAX - 1;

/// The limit, in ticks. The default is 30 s.
static LIMIT: AtomicU64 = AtomicU64::new(300);

/// The upper half counts calls of [`watch`]. The lower half is the id being watched, or zero. Only the runtime's
/// thread writes this. Relaxed ordering is enough, because no other data is published with it.
static WATCHED: AtomicU64 = AtomicU64::new(0);

/// Each thread of a process, by its id.
static LABELS: Mutex<BTreeMap<i32, Label>> = Mutex::new(BTreeMap::new());

/// What the watchdog knows of a thread of a process.
#[derive(Clone)]
pub struct Label {
    /// Its name in reports.
    pub name: String,
    /// The id of the OS thread that runs its code, unless that is the runtime's thread.
    pub carrier: Option<i32>,
}

/// Sets how long, in wall time, a thread of a process may run without a call that the model answers.
/// After that the run fails, with the name of the thread and a backtrace. The default is 30 seconds, and
/// `Duration::MAX` is no limit.
///
/// Once a run has had a process, its tasks and `at` events may wait this long for a lock. They may compute for
/// ten times as long without an `await`.
pub fn set_watchdog(limit: Duration) {
    let ticks = limit.as_nanos().div_ceil(TICK.as_nanos());
    LIMIT.store(ticks.clamp(1, u64::MAX.into()) as u64, Relaxed);
}

pub fn set_label(id: i32, label: Option<Label>) {
    match label {
        Some(label) => lock(&LABELS).insert(id, label),
        None => lock(&LABELS).remove(&id),
    };
}

/// While this exists, the watchdog times the runtime's thread.
pub struct Watch(u64);

impl Drop for Watch {
    #[inline]
    fn drop(&mut self) {
        WATCHED.store(self.0, Relaxed);
    }
}

/// Has the watchdog time the simulated thread with this id, until the result is dropped.
#[inline]
pub fn watch(id: i32) -> Watch {
    let count = (WATCHED.load(Relaxed) >> 32).wrapping_add(1) << 32;
    WATCHED.store(count | id as u64, Relaxed);
    Watch(count)
}
