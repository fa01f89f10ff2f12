//! When the runs of two cases may begin to differ.

use std::time::Duration;

use twinclock_executor::time::Instant;

use super::{Case, Fault, Order, Place};

/// When one call of `Chaos::run` began, and how long it lasts.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct ChaosCall {
    /// The time of the call.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub began: Instant,
    /// Its duration.
    pub duration: Duration,
}

/// Returns when a run first looks at a fault, or never if its call is not among `calls`.
fn time_of(fault: &Fault, calls: &[ChaosCall]) -> Instant {
    match calls.get((fault.call as usize).wrapping_sub(1)) {
        Some(call) if fault.after < call.duration => call.began + fault.after,
        // A fault that comes too late is noted at the start.
        Some(call) => call.began,
        None => Instant::MAX,
    }
}

/// Returns the earliest time of any item from the first difference on.
fn of_lists<T: PartialEq>(a: &[T], b: &[T], time: impl Fn(&T) -> Instant) -> Instant {
    let same = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    a[same..].iter().chain(&b[same..]).map(time).min().unwrap_or(Instant::MAX)
}

/// Like [`of_lists`], where `None` leaves the items to the seed.
fn of_options<T: PartialEq>(
    a: &Option<Vec<T>>,
    b: &Option<Vec<T>>,
    time: impl Fn(&T) -> Instant,
) -> Instant {
    match (a, b) {
        (Some(a), Some(b)) => of_lists(a, b, time),
        _ => unless_same(a, b),
    }
}

fn unless_same<T: PartialEq>(a: &T, b: &T) -> Instant {
    if a == b { Instant::MAX } else { Instant::ZERO }
}

impl Case {
    /// Returns a time before which this case and `other` give the same run, if they have the same seed and draws.
    /// `calls` are
    /// the calls of `Chaos::run` so far.
    ///
    /// A branch at a milestone has the time at which an earlier run passed it. That is used only if `trusts_milestones`.
    pub(crate) fn same_until(
        &self,
        other: &Self,
        calls: &[ChaosCall],
        trusts_milestones: bool,
    ) -> Instant {
        // A new part of a case must be added here.
        let Self {
            test: _,
            seed: _,
            order,
            faults,
            firings,
            branches,
            build,
            preemptions,
            draws: _,
            drawn_from,
        } = self;
        let of_order = match (order, &other.order) {
            (Order::Listed(a), Order::Listed(b)) => of_lists(a, b, |it| it.time),
            (a, b) => unless_same(a, b),
        };
        let of_branches = of_lists(branches, &other.branches, |branch| match branch.at {
            Place::Milestone(_) if !trusts_milestones => Instant::ZERO,
            _ => branch.time(),
        });
        let of_faults = of_options(faults, &other.faults, |it| time_of(it, calls));
        let of_preemptions = of_options(preemptions, &other.preemptions, |it| it.time);
        let of_rest = unless_same(&(firings, build), &(&other.firings, &other.build));
        let of_drawn = of_lists(drawn_from.as_slice(), other.drawn_from.as_slice(), |it| *it);
        of_order.min(of_drawn).min(of_branches).min(of_faults).min(of_preemptions).min(of_rest)
    }

    /// Returns the first time after `time` at which the case lists something, other than a fault.
    pub(crate) fn next_listed_after(&self, time: Instant) -> Option<Instant> {
        let reorderings = self.reorderings();
        let reordering = reorderings.get(reorderings.partition_point(|it| it.time <= time));
        let preemptions = self.preemptions.as_deref().unwrap_or_default();
        let preemption = preemptions.get(preemptions.partition_point(|it| it.time <= time));
        let branch = self.branches.iter().map(|it| it.time()).find(|&it| it > time);
        [reordering.map(|it| it.time), preemption.map(|it| it.time), branch]
            .into_iter()
            .flatten()
            .min()
    }
}
