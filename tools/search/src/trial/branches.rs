//! Taking a case's branches, each of which changes all later draws of the run.
//!
//! A branch at a moment needs no event. It is taken just before the first draw or choice of order that
//! comes after the moment, since nothing else could tell the difference.

use std::cell::Cell;

use twinclock_executor::seam::search::{reseed, restart_streams};
use twinclock_executor::time::{Instant, now};

use super::course::Course;
use crate::case::{Branch, Moment, Order, Place};

#[derive(Default)]
pub struct Branches {
    /// The seed, mixed with the salts of the branches that have been taken.
    seed: Cell<u64>,
    taken: Cell<usize>,
    /// The counts of the latest instant that has had a draw or a choice.
    latest: Cell<Moment>,
}

impl Branches {
    pub fn new(seed: u64) -> Self {
        Self { seed: seed.into(), ..Self::default() }
    }

    /// Mixes in the seed that a run takes at the end of its set-up.
    #[cfg(feature = "search")]
    pub fn mix_in(&self, seed: u64) {
        self.seed.update(|mixed| mixed ^ seed);
    }

    /// Returns the moment that the run has reached.
    fn present(&self) -> Moment {
        let (latest, time) = (self.latest.get(), now());
        if latest.time == time { latest } else { Moment::start_of(time) }
    }
}

impl Course {
    /// Whether a branch or the trail needs the draws and choices to be counted.
    pub(super) fn needs_moments(&self) -> bool {
        let is_at_a_moment = |branch: &Branch| matches!(branch.at, Place::Moment(_));
        self.trail.is_some() || self.request.case.branches.iter().any(is_at_a_moment)
    }

    /// Gives the present moment to the features that the latest event has reached.
    pub(super) fn stamp_trail(&self) {
        self.trail.iter().for_each(|trail| trail.stamp(|| self.branches.present()));
    }

    /// Returns the seed, mixed with the salts of the branches that have been taken.
    pub(super) fn mixed_seed(&self) -> u64 {
        self.branches.seed.get()
    }

    /// Takes the branches that the run has reached, and returns the mixed seed. This does not count as a draw, so a
    /// run that lists its preemptions need not call it.
    pub(super) fn present_seed(&self) -> u64 {
        let Moment { time, draws, choices } = self.branches.present();
        self.take_moments(|it| {
            (it.time, it.draws) <= (time, draws) && (it.time, it.choices) <= (time, choices)
        });
        self.mixed_seed()
    }

    /// Returns the moment of a draw or a choice that is about to be made, and adds it to the trail.
    fn before_decision(&self) -> Moment {
        let present = self.branches.present();
        self.trail.iter().for_each(|trail| trail.before_decision(present));
        present
    }

    /// Takes the branches that come before the draw that is about to be made.
    pub(super) fn count_draw(&self) {
        let present = self.before_decision();
        self.take_moments(|it| (it.time, it.draws) <= (present.time, present.draws));
        self.branches.latest.set(Moment { draws: present.draws + 1, ..present });
    }

    /// Takes the branches that come before the choice of order that is about to be made.
    pub(super) fn count_choice(&self) {
        let present = self.before_decision();
        self.take_moments(|it| (it.time, it.choices) <= (present.time, present.choices));
        self.branches.latest.set(Moment { choices: present.choices + 1, ..present });
    }

    /// Takes the next branch if this is its milestone. Returns whether all branches had been taken before.
    pub(super) fn pass_milestone(&self, label: &str, count: u64) -> bool {
        self.take_moments(|it| *it <= Moment::start_of(now()));
        let Some(branch) = self.next_branch() else { return true };
        if matches!(&branch.at, Place::Milestone(it) if it.count == count && it.label == label) {
            self.note_taken(branch);
            reseed(branch.salt);
            let salt = branch.salt;
            self.add_to_timeline(format!("{label:?} is met, and later draws follow from {salt}"));
        }
        false
    }

    fn next_branch(&self) -> Option<&Branch> {
        self.request.case.branches.get(self.branches.taken.get())
    }

    fn note_taken(&self, branch: &Branch) {
        self.branches.taken.update(|count| count + 1);
        self.branches.seed.update(|seed| branch.mix(seed));
    }

    /// Takes the next branches, for as long as they are at moments that have come.
    fn take_moments(&self, has_come: impl Fn(&Moment) -> bool) {
        while let Some(branch @ Branch { at: Place::Moment(moment), salt }) = self.next_branch()
            && has_come(moment)
        {
            self.note_taken(branch);
            restart_streams(*salt);
            if self.is_listing() {
                self.add_to_timeline_at(moment.time, format!("later draws follow from {salt}"));
            }
        }
    }

    /// Returns the branches that the run has taken, for a case that lists everything else too.
    pub(super) fn listed_branches(&self, order: &Order) -> Vec<Branch> {
        let mut branches = self.request.case.branches[..self.branches.taken.get()].to_vec();
        // An order that is not drawn cannot be reseeded, and its count of choices changes as it is shrunk.
        if matches!(order, Order::Fixed | Order::Listed(_)) {
            for branch in &mut branches {
                if let Place::Moment(moment) = &mut branch.at
                    && moment.draws != Moment::NEVER
                {
                    moment.choices = if moment.draws == 0 { 0 } else { Moment::NEVER };
                }
            }
        }
        branches
    }

    /// Describes the first branch that a run which has ended at `end` has never reached.
    pub(super) fn unused_branch(&self, end: Instant) -> Option<String> {
        let mut left = self.request.case.branches.iter().skip(self.branches.taken.get());
        left.find_map(|branch| match &branch.at {
            Place::Milestone(it) => {
                Some(format!("the site {:?} never got to a count of {}", it.label, it.count))
            }
            Place::Moment(it) => {
                (it.time > end).then(|| format!("`{branch}`: the run ended before it"))
            }
        })
    }
}
