//! Watching what a run does, for traces and the check of determinism.

use crate::runtime::context;
pub use crate::state::observers::{Observer, Step};

/// Tells the caller's runtime's observers that a socket was given `bytes`.
#[inline]
pub fn saw_output(bytes: &[u8]) {
    // FNV-1a.
    let mix = |digest: u64, byte: &u8| (digest ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
    let step = || Step::Sent(bytes.len(), bytes.iter().fold(0xcbf2_9ce4_8422_2325, mix));
    context::try_with(|core| core.map(|core| core.observe(step)));
}
