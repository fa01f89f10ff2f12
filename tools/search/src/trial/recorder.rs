//! Recording a run's features, each with the moment at which it came.
//!
//! The hooks of coverage, and the counts of log lines and calls, only append to lists. After each event, and before
//! each draw and choice, this notes how long those lists have become.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use twinclock_executor::seam::coverage;
use twinclock_executor::seam::runtime::extension;
use twinclock_executor::seam::search::watch_events;
use twinclock_host::event_log::EventLog;
use twinclock_host::kinds::{self, Kinds};

use crate::case::Moment;
use crate::trail::{Stop, Trail};

/// The most stops in a trail. The features that come after them are left out.
const MOST_STOPS: usize = 1 << 14;

/// The most features in a trail.
const MOST_FEATURES: usize = 1 << 20;

/// The most decisions whose moments a trail has. A longer run gives every second one, or fewer.
const MOST_DECISIONS: usize = 1 << 10;

pub struct Recorder {
    pub kinds: Rc<Kinds>,
    /// The numbers of the features of coverage and of kinds, at the latest stop.
    found: Cell<[usize; 2]>,
    /// Those numbers at the end of the set-up.
    forgotten: Cell<[usize; 2]>,
    stops: RefCell<Vec<(Stop, [usize; 2])>>,
    /// The number of draws and choices so far.
    decided: Cell<u64>,
    /// Only one decision in `2^thinning` is in `decisions`.
    thinning: Cell<u32>,
    decisions: RefCell<Vec<Moment>>,
}

impl Recorder {
    /// Starts to count the features of the current runtime.
    pub fn start() -> Self {
        coverage::start();
        let (found, forgotten, stops, decided, thinning, decisions) = Default::default();
        let kinds = extension("a guided run", Rc::<Kinds>::default);
        extension("a guided run", Rc::<EventLog>::default).count_lines_in(kinds.clone());
        watch_events();
        Self { kinds, found, forgotten, stops, decided, thinning, decisions }
    }

    /// Notes that any features since the latest stop have come before the moment that `present` returns.
    #[inline]
    pub fn stamp(&self, present: impl FnOnce() -> Moment) {
        let found = [coverage::len(), self.kinds.found()];
        if found != self.found.get() {
            self.found.set(found);
            let features =
                found.iter().sum::<usize>().saturating_sub(self.forgotten.get().iter().sum());
            let mut stops = self.stops.borrow_mut();
            if stops.len() < MOST_STOPS && features <= MOST_FEATURES {
                stops.push((Stop { moment: present(), features: features as u32 }, found));
            }
        }
    }

    /// Notes that a draw or a choice is about to be made at `present`.
    pub fn before_decision(&self, present: Moment) {
        self.stamp(|| present);
        let number = self.decided.replace(self.decided.get() + 1);
        if number.trailing_zeros() < self.thinning.get() {
            return;
        }
        let mut decisions = self.decisions.borrow_mut();
        if decisions.len() == MOST_DECISIONS {
            *decisions = decisions.iter().copied().step_by(2).collect();
            self.thinning.update(|it| it + 1);
        }
        decisions.push(present);
    }

    /// Forgets all that has happened, since every seed shares the set-up and no branch may lie in it.
    #[cfg(feature = "search")]
    pub fn forget(&self) {
        self.found.set([coverage::len(), self.kinds.found()]);
        self.forgotten.set(self.found.get());
        self.stops.borrow_mut().clear();
        self.decisions.borrow_mut().clear();
        self.decided.set(0);
        self.thinning.set(0);
    }

    /// Returns the trail of a run that is over. It leaves out what came after the last event.
    pub fn finish(&self, has_chaos: bool) -> Trail {
        let (edges, kinds, stops) = (coverage::take(), self.kinds.take(), self.stops.take());
        let mut features = Vec::with_capacity(stops.last().map_or(0, |it| it.0.features as usize));
        let mut start = self.forgotten.get();
        for &(_, end) in &stops {
            let new_edges = edges.get(start[0]..end[0]).unwrap_or_default();
            features.extend(new_edges.iter().map(|it| it.wrapping_add(kinds::FEATURES)));
            features.extend(&kinds[start[1]..end[1]]);
            start = end;
        }
        let stops = stops.into_iter().map(|(stop, _)| stop).collect();
        Trail {
            features,
            stops,
            decisions: self.decisions.take(),
            thinning: self.thinning.get(),
            has_chaos,
        }
    }
}
