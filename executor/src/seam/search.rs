//! What a search for failures may change in a run: the order of its events, and its random draws.

use std::rc::Rc;

use crate::runtime::context::with_current;
pub use crate::state::observers::Watcher;
pub use crate::state::schedule::{Actor, Due, Scheduler, Tie};
pub use crate::state::streams::{derive_seed, mix_seed};

/// Sets the scheduler that chooses the order of events, if the run is shuffled.
pub fn set_scheduler(scheduler: Rc<dyn Scheduler>) {
    with_current("a scheduler", |core| core.schedule.set(scheduler));
}

/// Changes all later draws of every generator, in a way that is determined by `salt`.
pub fn reseed(salt: u64) {
    with_current("reseeding", |core| core.streams.reseed(salt));
}

/// Starts every generator afresh from seeds that have `salt` mixed in. The later draws are the same whenever
/// this is called, as long as that is between the same two draws.
pub fn restart_streams(salt: u64) {
    with_current("reseeding", |core| core.streams.restart(salt));
}

/// Sets the watcher that is told before each draw, unless one has already been set.
pub fn set_watcher(watcher: Rc<dyn Watcher>) {
    with_current("a watcher", |core| core.observers.set_watcher(watcher));
}
