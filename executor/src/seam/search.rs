//! What a search for failures may change in a run: the order of its events, and its random draws.

use std::rc::Rc;

use twinclock_time::Instant;

use crate::runtime::context::with_current;
pub use crate::state::observers::Watcher;
pub use crate::state::schedule::{Actor, Due, Scheduler, Tie, Waiters};
pub use crate::state::streams::{derive_seed, is_of_the_simulator, mix_seed};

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

/// Changes the seed that the run reports. Its generators stay as they are.
pub fn set_seed(seed: u64) {
    with_current("reseeding", |core| core.seed.set(seed));
}

/// Has the run loop call `on_stop` just before the virtual clock would reach `time`, in place of any earlier such
/// call. That is no event, and changes nothing in the run. `time` must be in the future.
pub fn stop_before(time: Instant, on_stop: Box<dyn FnOnce()>) {
    with_current("a checkpoint", |core| {
        core.observers.set_stop((time != Instant::MAX).then_some((time, on_stop)));
        core.status.interrupt();
    });
}

/// Returns the name of the generator with this index, or `None` for a main generator.
pub fn stream_name(generator: usize) -> Option<String> {
    with_current("a watcher", |core| core.streams.name_of(generator))
}

/// Returns the number that `below(bound)` makes of `bits`, or `None` if it would draw again.
pub fn number_below(bits: u64, bound: u64) -> Option<u64> {
    crate::rand::number_below(bits, bound)
}

/// Returns bits of which `below(bound)` makes `number`, which must be below `bound`.
pub fn bits_for(number: u64, bound: u64) -> u64 {
    // Of the bits that give a number, only the lowest can be rejected. These are the highest.
    ((((u128::from(number) + 1) << 64) - 1) / u128::from(bound)) as u64
}

/// Has the watcher told of each event too. That changes nothing in the run.
pub fn watch_events() {
    with_current("a watcher", |core| core.observers.watch_events());
}
