//! Waiting briefly for another worker, without going to sleep.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// A yield that takes this long has given a whole time slice away.
const SLOW: Duration = Duration::from_micros(700);

/// After one, the thread does not yield again for this long.
const SULK: Duration = Duration::from_millis(100);

/// Lets a worker that shares the core get on, or says that the caller had better sleep.
///
/// On a core that something else keeps busy, each yield costs milliseconds, whereas a sleeper runs as
/// soon as it is woken.
pub(crate) fn give_way() -> bool {
    thread_local!(static LAST_SLOW: Cell<Option<Instant>> = const { Cell::new(None) });
    let start = Instant::now();
    if LAST_SLOW.get().is_some_and(|slow| start - slow < SULK) {
        return false;
    }
    std::thread::yield_now();
    LAST_SLOW.set((start.elapsed() >= SLOW).then_some(start));
    true
}
