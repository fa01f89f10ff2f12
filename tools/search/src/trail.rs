//! What a guided run reports of its features.

use crate::case::Moment;

/// A feature is `subject * COUNTS_A_SUBJECT + count`. Its *subject* is an edge, a kind of line or call, or a site.
/// `count` says which of that subject's notable counts has been reached, and is 0 for the first time.
pub const COUNTS_A_SUBJECT: u32 = 8;

/// What a run has done for the first time, and when. `trial/recorder.rs` has the limits of its lists.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Trail {
    /// The features, in order of time.
    pub(crate) features: Vec<u32>,
    /// The moments by which new features had come.
    pub(crate) stops: Vec<Stop>,
    /// The moments of the run's draws and choices. It has only one in `2^thinning` of them.
    pub(crate) decisions: Vec<Moment>,
    pub(crate) thinning: u32,
    /// Whether the run has called `Chaos::run`.
    #[cfg_attr(not(feature = "search"), allow(dead_code, reason = "only the guide reads it"))]
    pub(crate) has_chaos: bool,
}

/// The first moment after some features.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Stop {
    pub moment: Moment,
    /// How many features have come before it.
    pub features: u32,
}

impl Trail {
    /// Returns the subjects that the run has reached.
    pub fn reached(&self) -> impl Iterator<Item = u32> {
        let firsts = self.features.iter().filter(|&it| it % COUNTS_A_SUBJECT == 0);
        firsts.map(|it| it / COUNTS_A_SUBJECT)
    }

    /// Returns the moment of each stop, with the features that have come since the one before it.
    pub fn by_stop(&self) -> impl Iterator<Item = (Moment, &[u32])> {
        let mut start = 0;
        self.stops.iter().map(move |stop| {
            let end = stop.features as usize;
            (
                stop.moment,
                self.features.get(std::mem::replace(&mut start, end)..end).unwrap_or_default(),
            )
        })
    }

    /// Returns about how many draws and choices come before `moment`. It is exact unless the run has many.
    pub fn decided_before(&self, moment: Moment) -> u64 {
        (self.decisions.partition_point(|&it| it < moment) as u64) << self.thinning
    }
}
