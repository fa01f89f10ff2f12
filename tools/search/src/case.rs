//! A case: everything apart from the code that decides a run.

mod branch;
mod difference;
mod draws;
mod duration;
mod fault;
mod preemption;
mod read;
mod size;
mod version;
mod words;
mod write;

use std::collections::{BTreeMap, BTreeSet};

pub use branch::{Branch, Milestone, Moment, Place};
pub(crate) use difference::ChaosCall;
pub use draws::{Draws, Source};
pub use duration::parse_duration;
pub use fault::{Fault, HostFault, LinkFault, Target};
pub use preemption::{Absence, Build, Preemption};
pub use size::Size;
use twinclock_executor::time::Instant;

/// A seed, and the choices that replace some of its random draws. A part that is `None` is left to the
/// seed.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Case {
    /// The test that saved the case.
    pub test: Option<String>,
    /// The seed of every random stream.
    pub seed: u64,
    /// The order of each instant's events.
    pub order: Order,
    /// The faults of all calls of `Chaos::run`.
    pub faults: Option<Vec<Fault>>,
    /// When each `buggify!` site fires, by its label. A site that is left out never fires.
    pub firings: Option<BTreeMap<String, Firings>>,
    /// The points at which the run is reseeded, in order.
    pub branches: Vec<Branch>,
    /// The build that the run needs.
    pub build: Build,
    /// Where threads of instrumented code are preempted, in the order of [`Preemption::key`].
    pub preemptions: Option<Vec<Preemption>>,
    /// The values that the workload draws first. The seed decides the rest.
    pub draws: Draws,
    /// The time from which the lists no longer hold, and the seed decides as if there were none. Only the
    /// branches that estimate a failure's odds have one, so no file does.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::optional_instant"))]
    pub drawn_from: Option<Instant>,
}

/// How ties between events, and between the branches of a `select!`, are broken.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Order {
    /// In the order of scheduling. Threads of processes and disk calls do not yield to other tasks.
    #[default]
    Fixed,
    /// In an order that the seed draws.
    Shuffled,
    /// By the priorities of PCT.
    Priorities(Pct),
    /// In the order of scheduling, except for these reorderings.
    Listed(Vec<Reordering>),
}

/// The parameters of PCT. `trial/priorities.rs` describes the method.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Pct {
    /// One more than the number of change points.
    pub depth: u32,
    /// The range from which the change points are drawn.
    pub steps: Steps,
}

/// How PCT knows the number of steps in a run.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Steps {
    /// The test has given it. It is at least 1.
    Given(u64),
    /// Each seed guesses it.
    Guessed,
    /// Each seed guesses it, and at a change point the chosen task runs and then drops below all others. That
    /// misses some orders. It is used only for cases saved by release 0.1.1, which need it to give their runs.
    GuessedWithDrops,
}

impl Order {
    /// Returns the order of PCT, or `None` unless the depth is from 1 to 100.
    pub fn priorities(depth: u64, steps: Steps) -> Option<Self> {
        (1..=100).contains(&depth).then_some(Self::Priorities(Pct { depth: depth as u32, steps }))
    }
}

/// A choice that does not go to the first event or branch in line.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Reordering {
    /// The instant of the choice.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub time: Instant,
    /// The number of the choice within that instant, from 1.
    pub choice: u64,
    /// The offset of the event, or the index of the branch.
    pub pick: usize,
    /// A description of what is picked, which stays valid when the code changes. An empty one matches
    /// anything.
    pub what: String,
}

/// When a `buggify!` site fires.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Firings {
    /// When the seed says so. This is for a site that fires too often for a list.
    Drawn,
    /// At these hits of the site, which count from 1.
    At(BTreeSet<u64>),
}

impl Case {
    /// Returns the case that leaves everything to one seed.
    pub fn of_seed(seed: u64, order: Order) -> Self {
        Self { seed, order, build: Build::CURRENT, ..Self::default() }
    }

    /// Returns a case that gives the same run before `time`, and from then on draws values that follow from
    /// `salt`. What this case lists stays listed, whatever its time.
    pub fn branched_at(&self, time: Instant, salt: u64) -> Self {
        self.branched(Moment::start_of(time), salt)
    }

    /// Like [`branched_at`](Self::branched_at), for a point within an instant.
    pub(crate) fn branched(&self, moment: Moment, salt: u64) -> Self {
        let is_earlier = |branch: &&Branch| match &branch.at {
            Place::Milestone(milestone) => milestone.time < moment.time,
            Place::Moment(other) => *other < moment,
        };
        let mut case = self.clone();
        case.branches.truncate(self.branches.iter().take_while(is_earlier).count());
        case.branches.push(Branch { at: Place::Moment(moment), salt });
        case
    }

    /// Whether the lists no longer hold at `time`. See [`drawn_from`](Self::drawn_from).
    pub fn is_drawn_at(&self, time: Instant) -> bool {
        self.drawn_from.is_some_and(|from| from <= time)
    }

    /// Returns the moments of the branches, leaving out those at milestones.
    #[cfg(feature = "search")]
    pub(crate) fn moments(&self) -> impl Iterator<Item = Moment> {
        self.branches.iter().filter_map(|branch| match branch.at {
            Place::Moment(moment) => Some(moment),
            Place::Milestone(_) => None,
        })
    }

    /// Whether `SIM_SEED` alone repeats the run, in the test that made the case.
    pub fn is_only_a_seed(&self) -> bool {
        let has_lists = self.faults.is_some()
            || self.firings.is_some()
            || self.preemptions.is_some()
            || !self.draws.is_empty();
        !has_lists && self.branches.is_empty() && !matches!(self.order, Order::Listed(_))
    }

    /// Whether the case lists no fault, firing, preemption, branch or reordering.
    pub fn is_empty(&self) -> bool {
        let has_faults = self.faults.iter().flatten().next().is_some();
        let has_firings = self.firings.iter().flatten().next().is_some();
        let has_preemptions = self.preemptions.iter().flatten().next().is_some();
        !has_faults
            && !has_firings
            && !has_preemptions
            && self.branches.is_empty()
            && self.reorderings().is_empty()
    }

    /// Returns the reorderings that the case lists.
    pub fn reorderings(&self) -> &[Reordering] {
        if let Order::Listed(reorderings) = &self.order { reorderings } else { &[] }
    }
}
