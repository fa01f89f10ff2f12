//! A failed run, as the parts of a report see it.

use twinclock_search::case::Order;
use twinclock_search::{Case, Cause, Record, SiteKind};

use crate::failure::{Failure, without_seed_hint};
use crate::subject::Subject;

/// How many lines of its message a failure keeps once it has been shrunk. That is all of an `assert_eq!`.
const BRIEF_LINES: usize = 3;

/// A run that has failed.
pub(crate) struct Failed<'a> {
    pub case: &'a Case,
    pub failure: &'a Failure,
    pub cause: &'a Cause,
    pub record: &'a Record,
}

impl Failed<'_> {
    /// Whether the run has had a fault, a firing, a preemption or an order other than the fixed one.
    pub fn has_parts(&self) -> bool {
        let Record { sites, timeline, has_preempted, .. } = self.record;
        let has_fired = sites.iter().any(|it| it.kind == SiteKind::Buggify && it.trues > 0);
        self.case.order != Order::Fixed || has_fired || *has_preempted || !timeline.is_empty()
    }

    /// Whether shrinking is on, and the run has such a part or a workload that it could make smaller.
    pub fn is_shrinkable(&self, subject: &Subject) -> bool {
        let is_possible = subject.setup.is_repeatable() && self.failure.has_record();
        (self.has_parts() || self.record.has_drawn)
            && is_possible
            && subject.plan.shrinking.is_some()
    }

    /// Returns the first lines of the failure's message, unless they are also those of the `shrunk` run's.
    pub fn briefly(&self, shrunk: &Failure) -> Option<String> {
        let first_lines = |failure: &Failure| {
            let message = without_seed_hint(&failure.to_string(), self.case.seed);
            Vec::from_iter(message.lines().take(BRIEF_LINES)).join("\n")
        };
        Some(first_lines(self.failure)).filter(|own| *own != first_lines(shrunk))
    }
}
