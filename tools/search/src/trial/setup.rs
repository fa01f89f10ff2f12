//! The end of a test's set-up, which every seed shares.
//!
//! A run that has a set-up starts as seed 0 does, and takes its own seed at the end of the set-up. So the runner must
//! know of the mark before the run starts: the macros find it among the body's tokens.

use super::Trial;
use super::course::Phase;

/// The seed of every set-up.
pub const SETUP_SEED: u64 = 0;

/// Marks the end of a test's set-up, so that an `isolated` sweep does not run it again for each seed.
///
/// Up to this call, every seed gives the run of seed 0. From here on, the draws are the seed's own. The macro looks
/// for this call, so write it in the body of the test or of `main` itself, with `search::` before its name. For a
/// `Sweep`, call its `shared_setup`.
///
/// ```
/// #[sim::main(seeds = 100, clock = "virtual")]
/// async fn main() {
///     assert_eq!(sim::rand::seed(), 0);
///     // Start the servers here, and wait until they are ready.
///     sim::search::end_setup();
///     // Attack them here.
/// }
/// ```
///
/// # Panics
///
/// If the macro has not seen the call, if it is called twice in a run or while chaos runs, or outside a task of a runtime.
#[cfg(feature = "search")]
#[track_caller]
pub fn end_setup() {
    use twinclock_executor::seam::search::{derive_seed, restart_streams, set_seed};

    let trial = Trial::current();
    match trial.course.phase.replace(Phase::After) {
        Phase::During => {}
        Phase::Ignored => return,
        Phase::After => panic!("end_setup has been called already: a run has only one set-up"),
        Phase::Unannounced => panic!(
            "this run does not expect end_setup: write `sim::search::end_setup()` in the body of the test \
             or of `main` itself, or call `shared_setup` on a `Sweep`"
        ),
    }
    assert!(
        !trial.checkpoints.has_chaos(),
        "chaos is running at end_setup, so every seed would have the faults of seed 0: start it afterwards"
    );
    // A branch at this instant would draw the end of the set-up again.
    trial.start.set(twinclock_executor::time::now() + std::time::Duration::from_nanos(1));
    trial.sites.borrow_mut().milestones.clear();
    trial.course.trail.iter().for_each(|trail| trail.forget());
    trial.offer_checkpoint(twinclock_executor::time::now(), super::Promise::Setup);
    let seed = trial.course.request.case.seed;
    set_seed(seed);
    trial.course.branches.mix_in(seed);
    restart_streams(derive_seed(seed, "the end of the set-up"));
}

impl Trial {
    /// Notes that the run will mark the end of its set-up. `is_shared` says that it has started with [`SETUP_SEED`].
    pub fn announce_setup(&self, is_shared: bool) {
        self.course.phase.set(if is_shared { Phase::During } else { Phase::Ignored });
    }

    /// Returns whether the run has a set-up whose end it has not reached.
    pub fn is_in_setup(&self) -> bool {
        self.course.phase.get() == Phase::During
    }
}
