//! Where a run may be forked, and which other runs may go on from there.
//!
//! A run looks at each part of its case only when that part's time comes. Chaos alone looks ahead, since it sets a
//! timer for its next fault. So at any point there is a *horizon*: the latest time of any part that the run has looked
//! at. **Two requests that are the same up to the horizon have given the same run so far**, and the trial may swap one
//! for the other. Forking is the runner's job, through a [`Forker`].
//!
//! Checkpoints are offered at the end of the set-up, and just before the run looks at something that its case lists.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::seam::search::stop_before;
use twinclock_executor::time::Instant;
#[cfg(feature = "search")]
use twinclock_executor::time::now;

use super::Trial;
use crate::case::ChaosCall;
use crate::record::{Detail, Request};

/// A point of a run from which other runs may go on.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Checkpoint {
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    horizon: Instant,
    calls: Vec<ChaosCall>,
    /// What later runs are expected to gain from it.
    pub promise: Promise,
}

/// How likely later runs are to go on from a checkpoint.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Promise {
    /// It is the end of the set-up, which every seed shares.
    Setup,
    /// It is just before the case's last branch, where its siblings differ from it.
    Siblings,
    /// It is before something else that is listed, which shrinking may remove.
    Some,
}

impl Checkpoint {
    /// Returns whether some case could fit this checkpoint and not a `later` one.
    pub fn is_before(&self, later: &Self) -> bool {
        self.horizon < later.horizon
    }

    /// Returns whether a run of `wanted` is the same up to here as the run of `made_by` was.
    pub fn fits(&self, made_by: &Request, wanted: &Request) -> bool {
        let Request { case, detail, is_quiet, page, outlook: _ } = made_by;
        let is_guided = *detail == Detail::Milestones;
        // Milestones are recorded only after the last branch, and not in the set-up.
        let is_recording =
            |it: &Request| it.case.branches.iter().all(|it| it.time() <= self.horizon);
        let is_same_but_for_time = self.promise == Promise::Setup
            || (case.seed, &case.draws) == (wanted.case.seed, &wanted.case.draws)
                && (!is_guided || is_recording(made_by) == is_recording(wanted));
        (detail, is_quiet, page) == (&wanted.detail, &wanted.is_quiet, &wanted.page)
            && is_same_but_for_time
            && case.same_until(&wanted.case, &self.calls, is_guided) > self.horizon
    }
}

/// Forks the run, if that is worth its cost.
pub trait Forker {
    /// May make a checkpoint here. In a branch that is for another request, this returns that request.
    fn offer(&self, checkpoint: Checkpoint) -> Option<Request>;
}

#[derive(Default)]
pub struct Checkpoints {
    forker: OnceCell<Rc<dyn Forker>>,
    calls: RefCell<Vec<ChaosCall>>,
    /// When the timer of each call of `Chaos::run` is due, by the call's number.
    timers: RefCell<BTreeMap<u64, Instant>>,
    swaps: Cell<u64>,
}

impl Trial {
    /// Has the run offer its checkpoints to `forker`. This must be called in the runtime, before anything has run.
    pub fn fork_with(self: &Rc<Self>, forker: Rc<dyn Forker>) {
        // An exhaustive sweep records what it needs only after its last reordering.
        if self.course.request.page.is_none()
            && !matches!(self.course.request.detail, Detail::Alternatives(_))
        {
            self.checkpoints.forker.get_or_init(|| forker);
            self.plan_next_stop(Instant::ZERO);
        }
    }

    /// Offers a checkpoint of a run that has done nothing after the time `until`.
    pub(super) fn offer_checkpoint(self: &Rc<Self>, until: Instant, promise: Promise) {
        let Checkpoints { forker, calls, timers, swaps } = &self.checkpoints;
        let Some(forker) = forker.get() else { return };
        let horizon = timers.borrow().values().copied().fold(until, Instant::max);
        let last_branch = self.course.request.case.branches.last().map(|it| it.time());
        let is_wanted = match promise {
            Promise::Setup => true,
            Promise::Siblings => last_branch > Some(horizon),
            Promise::Some => self.course.is_listing(),
        };
        let calls = calls.borrow().clone();
        if is_wanted && let Some(request) = forker.offer(Checkpoint { horizon, calls, promise }) {
            self.course.request.replace(request);
            swaps.update(|count| count + 1);
            self.watch();
            self.plan_next_stop(until);
        }
    }

    /// Returns what a checkpoint promises if the run is about to look at its case up to `time`.
    fn promise_before(&self, time: Instant) -> Promise {
        let is_at_last_branch =
            self.course.request.case.branches.last().is_some_and(|it| it.time() <= time);
        if is_at_last_branch && !self.course.is_listing() {
            Promise::Siblings
        } else {
            Promise::Some
        }
    }

    /// Has a checkpoint offered before the clock reaches the next thing that the case lists after `time`.
    fn plan_next_stop(self: &Rc<Self>, time: Instant) {
        let next = self.course.request.case.next_listed_after(time).unwrap_or(Instant::MAX);
        let trial = Rc::downgrade(self);
        let on_stop = move || {
            let Some(trial) = trial.upgrade() else { return };
            trial.plan_next_stop(next);
            trial.offer_checkpoint(next - Duration::from_nanos(1), trial.promise_before(next));
        };
        stop_before(next, Box::new(on_stop));
    }
}

/// The methods that `Chaos` uses.
#[cfg(feature = "search")]
impl Trial {
    /// Counts a new call of `Chaos::run`, and returns its number.
    pub(crate) fn next_chaos_call(&self, duration: Duration) -> u64 {
        self.start_log();
        let mut calls = self.checkpoints.calls.borrow_mut();
        calls.push(ChaosCall { began: now(), duration });
        calls.len() as u64
    }

    /// Returns how often the request has been replaced. Chaos reads its faults again when that changes.
    pub(crate) fn swaps(&self) -> u64 {
        self.checkpoints.swaps.get()
    }

    /// Offers a checkpoint just before a call of `Chaos::run` would set its timer for `time`.
    pub(crate) fn before_chaos_timer(self: &Rc<Self>, time: Instant) {
        self.offer_checkpoint(now(), self.promise_before(time));
    }

    /// Notes that a call of `Chaos::run` has set its timer, or that it has ended.
    pub(crate) fn note_chaos_timer(&self, call: u64, time: Option<Instant>) {
        let mut timers = self.checkpoints.timers.borrow_mut();
        match time {
            Some(time) => timers.insert(call, time),
            None => timers.remove(&call),
        };
    }
}

impl Checkpoints {
    /// Returns whether a call of `Chaos::run` is waiting for its timer.
    #[cfg(feature = "search")]
    pub fn has_chaos(&self) -> bool {
        !self.timers.borrow().is_empty()
    }

    /// Returns how many calls of `Chaos::run` there have been.
    pub fn chaos_calls(&self) -> u64 {
        self.calls.borrow().len() as u64
    }
}
