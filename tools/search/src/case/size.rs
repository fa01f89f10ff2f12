//! How much a case lists, for the report of shrinking.

use std::collections::BTreeMap;
use std::fmt;

use super::{Case, Firings, Order};
use crate::plural::counted;

/// The number of each kind of part in a case, with the kind's name. It prints as `2 faults and 1 reordering`.
#[derive(Debug, PartialEq)]
pub struct Size([(usize, &'static str); 7]);

impl Case {
    /// Counts the parts that the case lists.
    pub fn size(&self) -> Size {
        let (mut firings, mut drawn) = (0, 0);
        for site in self.firings.iter().flat_map(BTreeMap::values) {
            match site {
                Firings::At(hits) => firings += hits.len(),
                Firings::Drawn => drawn += 1,
            }
        }
        let has_drawn_order = matches!(self.order, Order::Shuffled | Order::Priorities(_));
        Size([
            (self.faults.as_ref().map_or(0, Vec::len), "fault"),
            (firings, "firing"),
            (drawn, "often firing site"),
            (self.reorderings().len(), "reordering"),
            (self.preemptions.as_ref().map_or(0, Vec::len), "preemption"),
            (has_drawn_order.into(), "drawn order"),
            (self.branches.len(), "reseeding"),
        ])
    }
}

impl Size {
    /// Returns the number of parts of all kinds.
    pub fn total(&self) -> usize {
        self.0.iter().map(|(count, _)| count).sum()
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts =
            self.0.into_iter().filter(|it| it.0 > 0).map(|(count, noun)| counted(count, noun));
        match &Vec::from_iter(parts)[..] {
            [] => f.write_str("a seed alone"),
            [only] => f.write_str(only),
            [most @ .., last] => write!(f, "{} and {last}", most.join(", ")),
        }
    }
}
