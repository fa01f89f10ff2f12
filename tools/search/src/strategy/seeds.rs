//! The plain sweep: one seed after another.

use super::{Round, Strategy};
use crate::case::{Case, Order};
use crate::record::Request;

/// The most seeds in a round. Cores are idle at the end of each round, so rounds are long. The limit bounds
/// the number of records that can pile up behind one slow seed.
const SEEDS_A_ROUND: u64 = 1 << 14;

/// Chooses evenly spaced seeds.
#[derive(Debug)]
pub struct Seeds {
    /// The next seed.
    pub seed: u64,
    /// The distance from one seed to the next.
    pub step: u64,
    /// The order of events in every run.
    pub order: Order,
    /// Whether the runs are to print as little as possible.
    pub is_quiet: bool,
}

impl Seeds {
    /// Returns the case of the next seed.
    #[cfg(feature = "search")]
    pub(super) fn next_case(&mut self) -> Case {
        let case = Case::of_seed(self.seed, self.order.clone());
        self.seed = self.seed.wrapping_add(self.step);
        case
    }
}

impl Strategy for Seeds {
    fn next_round(&mut self, most: u64) -> Round {
        let (first, order, is_quiet) = (self.seed, self.order.clone(), self.is_quiet);
        let (runs, step) = (most.min(SEEDS_A_ROUND), self.step);
        let nth = move |index: u64| first.wrapping_add(index.wrapping_mul(step));
        self.seed = nth(runs);
        let request = move |index| {
            let case = Case::of_seed(nth(index), order.clone());
            Request { case, is_quiet, ..Request::default() }
        };
        Round { runs, request: Box::new(request) }
    }
}
