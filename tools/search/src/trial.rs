//! Applying a case to one runtime, and recording what happens.
//!
//! Shrinking depends on this invariant: a run of [`Record::listed`] has exactly the events of the run
//! that it was recorded from. So recording never schedules an event or draws from the run's generators,
//! whatever the request asks for.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `checkpoints.rs`, `setup.rs` | Where a run may be forked, and the end of its set-up |
//! | `questions.rs`, `causes.rs` | Passing the run's questions on to the parts, and finding the cause of its failure |
//! | `sites.rs`, `order.rs`, `priorities.rs`, `draws.rs`, `preemptions.rs` | Following one part of the case, and recording it |
//! | `course.rs`, `branches.rs`, `recorder.rs` | What those parts share: the request, reseeding, and what a guide needs |

mod branches;
mod causes;
mod checkpoints;
mod course;
mod draws;
mod order;
mod preemptions;
mod priorities;
mod questions;
mod recorder;
mod setup;
mod sites;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use twinclock_executor::seam::preemption::install_finder;
use twinclock_executor::seam::runtime::{extension, find_extension};
use twinclock_executor::seam::warnings::{Policy, Warnings};
use twinclock_executor::time::Instant;
use twinclock_host::event_log::EventLog;

pub use self::checkpoints::{Checkpoint, Forker, Promise};
pub use self::setup::SETUP_SEED;
#[cfg(feature = "search")]
pub use self::setup::end_setup;
use crate::case::{Case, Fault, Order};
use crate::cause::Cause;
use crate::record::{Record, Request};

const WHAT: &str = "a search";

/// Applies a case to one runtime, and records the run. It is an extension of that runtime.
#[derive(Default)]
pub struct Trial {
    pub(crate) course: course::Course,
    checkpoints: checkpoints::Checkpoints,
    warnings: Rc<Warnings>,
    end: Cell<Instant>,
    start: Cell<Instant>,
    events: Cell<u64>,
    has_drawn: Cell<bool>,
    draws: RefCell<draws::Drawn>,
    sites: RefCell<sites::Sites>,
    choices: RefCell<order::Choices>,
    preemptions: RefCell<preemptions::Preemptions>,
    unused: RefCell<Vec<String>>,
    pub(crate) counts: RefCell<BTreeMap<String, u64>>,
    /// The causes of the history checks that have failed, by the first lines of their errors.
    failed_checks: RefCell<BTreeMap<String, Cause>>,
    /// The faults whose time has come, each with its start, or with `None` if it could not begin.
    pub(crate) faults: RefCell<Vec<(Fault, Option<Instant>)>>,
    log: Option<Rc<EventLog>>,
    #[cfg(all(feature = "history", feature = "report"))]
    pub(crate) histories: RefCell<Vec<std::sync::Arc<dyn crate::page::Operations>>>,
}

impl std::fmt::Debug for Trial {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Trial").field("request", &self.course.request).finish_non_exhaustive()
    }
}

impl Trial {
    /// Adds a trial to the current runtime, before anything has run. The runtime must have the case's
    /// seed or that of a set-up, and must be shuffled unless the case's order is fixed.
    pub fn install(request: Request, is_buggified: bool, policy: Policy) -> Rc<Self> {
        let warnings = Warnings::install(policy);
        let log = request.page.as_ref().map(|_| extension(WHAT, Rc::<EventLog>::default));
        let course = course::Course::new(request);
        let trial = Rc::new(Self { course, warnings, log, ..Self::default() });
        trial.sites.borrow_mut().is_buggified = is_buggified;
        if !trial.request().case.is_only_a_seed() {
            trial.start_log();
        }
        trial.watch();
        install_finder(|| Some(Self::find()?));
        extension(WHAT, || trial)
    }

    /// Returns the current runtime's trial, if it has one.
    pub(crate) fn find() -> Option<Rc<Self>> {
        find_extension()
    }

    /// Starts to keep messages and log lines, if the request asks for a page.
    pub(crate) fn start_log(&self) {
        self.log.iter().for_each(|log| log.start());
    }

    /// Returns the request that the trial is carrying out.
    pub fn request(&self) -> &Request {
        &self.course.request
    }

    /// Notes when the run has ended, after how many events, and whether the model has used `sim::rand`.
    pub fn note_end(&self, end: Instant, events: u64, has_drawn: bool) {
        self.end.set(end);
        self.events.set(events);
        self.has_drawn.set(has_drawn);
    }

    /// Returns a fault of the case that never came due, as happens when its `Chaos::run` is dropped.
    fn fault_to_come(&self) -> Option<&Fault> {
        let (listed, met) = (self.course.request.case.faults.as_ref()?, self.faults.borrow());
        let is_to_come = |fault: &&Fault| met.iter().all(|(other, _)| other != *fault);
        (met.len() < listed.len()).then(|| listed.iter().rfind(is_to_come))?
    }

    /// Returns the record of a run that is over. `failure` has the cause and, for the page, the whole
    /// message.
    pub fn finish(&self, failure: Option<(Cause, String)>) -> Record {
        let (sites, choices, case) =
            (self.sites.take(), self.choices.take(), &self.course.request.case);
        let mut unused = self.unused.take();
        let calls = case.faults.iter().flatten().map(|fault| fault.call);
        if let Some(call) = calls.max().filter(|&call| call > self.checkpoints.chaos_calls()) {
            unused.push(format!("it has faults for call {call} of Chaos::run, which never came"));
        }
        if unused.is_empty() && failure.is_none() {
            unused.extend(
                self.fault_to_come().map(|it| format!("`{it}`: the chaos ended before it")),
            );
        }
        unused.extend(
            sites
                .unused(case)
                .chain(self.course.unused_branch(self.end.get()))
                .chain(choices.unused(case)),
        );
        let (preemptions, mut timeline) = (self.preemptions.take(), self.course.timeline.take());
        unused.extend(preemptions.unused(case));
        let has_preempted = preemptions.count > 0;
        let drawn = self.draws.take();
        unused.extend(drawn.unused(&case.draws));
        let listed = self.course.is_listing().then(|| Case {
            build: preemptions.build(),
            preemptions: preemptions.listed(case),
            order: choices.listed(&case.order),
            faults: Some(self.faults.borrow().iter().map(|(fault, _)| fault.clone()).collect()),
            firings: Some(sites.firings()),
            branches: self.course.listed_branches(&choices.listed(&case.order)),
            draws: drawn.used_of(&case.draws),
            ..Case::of_seed(case.seed, Order::Fixed)
        });
        let mut warnings = self.warnings.take();
        if let Some((_, message)) = &failure {
            preemptions.add_places(&mut timeline);
            // What has failed the run is not reported a second time.
            warnings.kept.retain(|warning| !message.contains(&warning.text));
        }
        #[cfg_attr(not(feature = "report"), expect(unused_mut))]
        let mut record = Record {
            cause: failure.as_ref().map(|(cause, _)| cause.clone()),
            warnings,
            start: self.start.get(),
            end: self.end.get(),
            last_process: None,
            events: self.events.get(),
            has_drawn: self.has_drawn.get(),
            sites: sites.counts(),
            declared: sites.declared.into_values().collect(),
            counts: self.counts.take(),
            timeline,
            unused,
            has_page: false,
            has_preempted,
            pct_steps: choices.priorities.steps,
            milestones: sites.milestones,
            trail: self
                .course
                .trail
                .as_ref()
                .map(|it| it.finish(self.checkpoints.chaos_calls() > 0))
                .unwrap_or_default(),
            alternatives: choices.alternatives,
            listed,
            draws: drawn.all,
            turns: drawn.turns,
        };
        #[cfg(feature = "report")]
        if let Some((_, message)) = failure {
            record.has_page = self.write_page(&record, &message);
        }
        record
    }

    /// Writes the page of a run that has failed with `message`, if one is wanted. Returns whether it has.
    #[cfg(feature = "report")]
    fn write_page(&self, record: &Record, message: &str) -> bool {
        let (Some(path), Some(log)) =
            (&self.course.request.page, self.log.as_ref().filter(|it| it.is_on()))
        else {
            return false;
        };
        let (messages, lines) = log.take();
        let faults = Vec::from_iter(
            self.faults.take().into_iter().filter_map(|(it, began)| Some((began?, it))),
        );
        #[cfg(feature = "history")]
        let operations =
            Vec::from_iter(self.histories.take().iter().flat_map(|history| history.list()));
        #[cfg(not(feature = "history"))]
        let operations = Vec::new();
        let run = crate::page::Run::new(
            record,
            &self.course.request.outlook,
            &faults,
            &messages,
            &lines,
            &operations,
        );
        run.write(path, self.course.request.case.seed, message)
    }
}

/// The methods that `Chaos` uses.
#[cfg(feature = "search")]
impl Trial {
    /// Returns the current runtime's trial. A runtime that was built by hand gets one here.
    pub(crate) fn current() -> Rc<Self> {
        let case = || Case::of_seed(twinclock_executor::rand::seed(), Order::Fixed);
        Self::find().unwrap_or_else(|| {
            Self::install(Request { case: case(), ..Request::default() }, false, Policy::Print)
        })
    }

    /// Notes that a fault of the case has nothing to act on.
    pub(crate) fn note_unused(&self, fault: &Fault, reason: &str) {
        if self.course.request.case.faults.is_some() {
            self.unused.borrow_mut().push(format!("`{fault}`: {reason}"));
        }
    }
}
