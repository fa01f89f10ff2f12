//! Keeping one-off code out of a guided run's trail.
//!
//! Runs that are not isolated share their statics, and those of one thread share its thread-locals. The code that
//! initialises one is covered by whichever run gets there first, and that depends on the number of cores. So a run
//! that reaches anything for the first time is done again, on the same thread, and only the second trail counts.
//! That trail lacks the one-off code, which therefore never becomes known, and always causes a second run.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::failure::Attempt;

const WORDS: usize = 1 << 14;

/// A bit for each edge and each kind of line that the second trail of some run has had.
static KNOWN: [AtomicU64; WORDS] = [const { AtomicU64::new(0) }; WORDS];

fn place(subject: u32) -> (&'static AtomicU64, u64) {
    (&KNOWN[subject as usize / 64 % WORDS], 1 << (subject % 64))
}

/// Does a run, and does it again if it has passed and its trail may include one-off code.
pub(crate) fn run(run: impl Fn() -> Attempt) -> Attempt {
    let first = run();
    let is_known = |(word, bit): (&AtomicU64, u64)| word.load(Relaxed) & bit != 0;
    if first.failure.is_some() || first.record.trail.reached().map(place).all(is_known) {
        return first;
    }
    let second = run();
    for (word, bit) in second.record.trail.reached().map(place) {
        word.fetch_or(bit, Relaxed);
    }
    second
}
