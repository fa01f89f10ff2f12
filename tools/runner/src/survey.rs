//! A sweep that is started from code, and returns what it has found.

mod findings;
mod totals;

use std::fmt::Display;
use std::io;
use std::panic::Location;
use std::path::PathBuf;
use std::time::Duration;

use twinclock_executor::seam::panics;
use twinclock_search::Case;
use twinclock_search::strategy::{Seeds, Strategy};

pub use self::findings::Finding;
use self::totals::Totalled;
pub use self::totals::{SiteTotals, SweepReport};
use crate::body::{self, AnyBody};
use crate::failure::{Attempt, Failure};
use crate::plan::{self, Arguments};
use crate::report::{Failed, MOST_EXPLAINED};
use crate::runner::Runner;
use crate::settings::read_file;
use crate::setup::{Scope, Setup};
use crate::subject::Subject;
use crate::sweep::{Group, Limits, sweep};
use crate::verdict::{Rejection, load_case};
use crate::warnings::WarningSums;

/// Runs an async function for many seeds, shrinks its failures, and returns them as values.
///
/// This is what `#[sim::main(seeds = 100)]` does, for a program that chooses its settings as it runs and prints its
/// own report. The `SIM_` settings override those of the sweep, as they do a macro's. The clock is virtual.
///
/// ```
/// let report = sim::search::Sweep::new("odd").seeds(10).keep_going(true).run(async || {
///     match sim::rand::seed() {
///         seed if seed % 2 == 1 => Err(format!("{seed} is odd")),
///         _ => Ok(()),
///     }
/// })?;
/// assert_eq!((report.runs(), report.failed_runs()), (10, 5));
/// assert_eq!((report.failures()[0].seed(), report.failures()[0].summary()), (1, "1 is odd"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "a sweep does nothing until it is run"]
pub struct Sweep {
    name: String,
    setup: Setup,
    arguments: Arguments,
    is_isolated: bool,
    keeps_going: bool,
    /// This shard's number from 1, and the number of shards.
    shard: (u64, u64),
}

impl Sweep {
    /// Starts the settings of a sweep of one seed. The files of its failures are named after `name`.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            setup: Setup { environment: Some(Scope::Any), ..Setup::default() },
            arguments: Arguments::default(),
            is_isolated: false,
            keeps_going: false,
            shard: (1, 1),
        }
    }

    /// Sets the number of seeds.
    pub fn seeds(mut self, count: u64) -> Self {
        self.arguments.seeds = Some(count);
        self
    }

    /// Sets the wall time after which no run starts. A sweep with a budget goes on after failures.
    pub fn budget(mut self, time: Duration) -> Self {
        self.arguments.budget = Some(time);
        self
    }

    /// Sets whether new runs are built from those that reach something new.
    pub fn guided(mut self, is_guided: bool) -> Self {
        self.arguments.guided = Some(is_guided);
        self
    }

    /// Sets whether the seed draws the order of each instant's events.
    pub fn shuffle(mut self, is_shuffled: bool) -> Self {
        self.setup.config.shuffle = is_shuffled;
        self
    }

    /// Sets whether a warning fails its run.
    pub fn strict(mut self, is_strict: bool) -> Self {
        self.setup.is_strict = is_strict;
        self
    }

    /// Sets whether each run has an OS process of its own, as processes and executables need.
    ///
    /// That process starts this program again with the same arguments. It does its run in the first isolated sweep
    /// that it reaches, and exits there. So this is for a program's `main`, and not for a test.
    #[cfg(feature = "process")]
    pub fn isolated(self, is_isolated: bool) -> Self {
        Self { is_isolated, ..self }
    }

    /// Sets whether the body calls `end_setup`, before which every seed gives the same run.
    pub fn shared_setup(mut self, is_shared: bool) -> Self {
        self.setup.marks_setup = is_shared;
        self
    }

    /// Sets whether a sweep without a budget goes on after its first failure.
    pub fn keep_going(self, keeps_going: bool) -> Self {
        Self { keeps_going, ..self }
    }

    /// Runs only one of `count` equal shares of the seeds: the `number`th seed, and every `count`th after it.
    ///
    /// # Panics
    ///
    /// Unless `number` is from 1 to `count`.
    #[track_caller]
    pub fn shard(self, number: u64, count: u64) -> Self {
        assert!((1..=count).contains(&number), "there is no shard {number} of {count}");
        Self { shard: (number, count), ..self }
    }

    /// Does the runs. One fails if `body` returns an error or panics, or if its runtime ends with an error.
    ///
    /// The failures of the first three causes are shrunk. Their cases and pages go where a macro's would.
    ///
    /// # Errors
    ///
    /// If a setting is wrong, if a run cannot start, or if the case of `SIM_CASE` cannot be read or no longer applies.
    #[track_caller]
    pub fn run<E: Display>(
        self,
        body: impl AsyncFn() -> Result<(), E> + Sync,
    ) -> io::Result<SweepReport> {
        let site = Location::caller();
        self.run_any(site, &|subject, instance, _| body::run_silently(subject, instance, &body))
            .map_err(|rejection| io::Error::other(rejection.message()))
    }

    fn run_any(
        self,
        site: &'static Location<'static>,
        body: AnyBody<'_>,
    ) -> Result<SweepReport, Rejection> {
        let mut subject = Subject {
            setup: self.setup.clone(),
            plan: plan::Plan::default(),
            is_isolated: self.is_isolated,
            test: None,
            full_name: None,
            mentions: "",
            site,
            #[cfg(feature = "process")]
            idle: Default::default(),
        };
        #[cfg(feature = "process")]
        let child = crate::isolation::Child::find(&subject)?;
        (subject.setup, subject.plan) =
            plan::for_macro(subject.setup, self.arguments.clone()).map_err(Failure::not_started)?;
        subject.plan.name = Some(self.name.clone());
        let runner = Runner { subject: &subject, body };
        #[cfg(feature = "process")]
        if let Some(child) = child {
            // A child that has a parent exits in this call, unless it cannot start.
            let attempt =
                child.run(&subject, body, |seed| runner.request_alone(subject.case_of(seed)));
            let problem =
                || Failure::NotStarted("a sweep cannot run inside an isolated run".into());
            return Err(attempt.failure.unwrap_or_else(problem).into());
        } else if subject.is_isolated {
            crate::isolation::read_settings(subject.setup.config.seed)?;
        }
        #[cfg(all(feature = "process", target_arch = "x86_64"))]
        crate::debug::start_if_asked(runner)?;
        panics::watch();
        match &subject.plan.case {
            Some(file) => run_alone(runner, load_case(runner, file)?, Some(file.path.clone())),
            None if subject.plan.sweep == plan::Sweep::One && read_file("SIM_SEED").is_some() => {
                run_alone(runner, subject.case_of(subject.setup.config.seed), None)
            }
            None => self.run_many(runner),
        }
    }

    fn run_many(&self, runner: Runner<'_>) -> Result<SweepReport, Rejection> {
        let (plan, (number, count)) = (&runner.subject.plan, self.shard);
        let (first_seed, planned) = (runner.subject.setup.config.seed, plan.sweep.most_runs());
        let seed = first_seed.wrapping_add(number - 1);
        let seeds = Seeds { seed, step: count, order: plan.order.clone(), is_quiet: true };
        let strategy: Box<dyn Strategy> = match plan.sweep {
            plan::Sweep::Guided(_, guide) => guide.strategy(seeds),
            _ => Box::new(seeds),
        };
        let mut totalled = Totalled { strategy, report: SweepReport::new(first_seed, planned) };
        let runs = planned.saturating_sub(number - 1).div_ceil(count);
        let limits =
            Limits { runs, budget: plan.budget.or(self.keeps_going.then_some(Duration::MAX)) };
        let findings = {
            #[cfg(feature = "report")]
            let progress = match plan.budget {
                Some(budget) if planned == u64::MAX => {
                    twinclock_model::Progress::within("runs", budget)
                }
                _ => twinclock_model::Progress::of("runs", runs),
            };
            sweep(&mut totalled, limits, |request| {
                let attempt = runner.attempt(request);
                #[cfg(feature = "report")]
                progress.advance();
                attempt
            })
        };
        let mut report = totalled.report;
        for (index, Group { count, request, failure, cause, record, .. }) in
            findings.groups.into_iter().enumerate()
        {
            let failure = started(failure)?;
            let failed =
                Failed { case: &request.case, failure: &failure, cause: &cause, record: &record };
            report.failures.push(match index < MOST_EXPLAINED {
                true => Finding::explained(runner, &failed, index, count),
                false => {
                    Finding::as_it_is(&failed, count).saved(runner.subject, failed.case, index)
                }
            });
        }
        report.warnings = Finding::of_warnings(runner.subject, &findings.warnings);
        Ok(report)
    }
}

/// Does the one run that `SIM_SEED` or `SIM_CASE` asks for, with its output and its files.
fn run_alone(
    runner: Runner<'_>,
    case: Case,
    file: Option<PathBuf>,
) -> Result<SweepReport, Rejection> {
    let subject = runner.subject;
    let Attempt { failure, record } = runner.attempt_alone(case.clone());
    let (mut report, mut warnings) = (SweepReport::new(case.seed, 1), WarningSums::default());
    report.add(&record);
    warnings.add(&record.warnings, || case.clone());
    report.warnings = Finding::of_warnings(subject, &warnings);
    if let (Some(failure), Some(cause)) = (failure.map(started).transpose()?, &record.cause) {
        let failed = Failed { case: &case, failure: &failure, cause, record: &record };
        report.failures.push(match subject.plan.shrinks_one_run && failed.is_shrinkable(subject) {
            true => Finding::explained(runner, &failed, 0, 1),
            false => Finding::as_it_is(&failed, 1)
                .with_files(file, subject.page_path_alone().filter(|_| record.has_page)),
        });
    } else if let Some(path) = file.filter(|_| !record.unused.is_empty()) {
        return Err(Rejection::StaleCase {
            path: path.display().to_string(),
            unused: record.unused,
        });
    }
    Ok(report)
}

/// Returns `failure` as an error if its run never started, since that says nothing about the seed.
fn started(failure: Failure) -> Result<Failure, Failure> {
    if matches!(failure, Failure::NotStarted(_)) { Err(failure) } else { Ok(failure) }
}
