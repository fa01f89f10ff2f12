//! Doing the runs that the plan asks for, and deciding whether the test or program has passed.

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::panics;
use twinclock_search::strategy::{Exhaustive, Seeds, Strategy};
use twinclock_search::{Case, Owner, Record};

use crate::failure::{Attempt, Failure, without_seed_hint};
use crate::plan::{CaseFile, Sweep};
use crate::report::{self, Explanation, Failed, Printed};
use crate::runner::Runner;
use crate::sweep::{Findings, Limits, sweep};

/// The most unused parts of a case that a report lists.
const MOST_UNUSED: usize = 10;

/// Whether a test or program has passed.
pub(crate) type Verdict = Result<(), Rejection>;

/// Why a test or program has not passed.
pub(crate) enum Rejection {
    /// A run has failed, or could not start.
    Run {
        failure: Failure,
        /// The run's seed, if that alone does not repeat the run.
        misleading_seed: Option<u64>,
        /// What to print after the failure's message.
        advice: Option<String>,
        /// See [`Plan::is_a_search`](crate::plan::Plan::is_a_search).
        is_of_a_search: bool,
    },
    /// A saved case has passed, but these parts of it had nothing to act on.
    StaleCase { path: String, unused: Vec<String> },
    /// An exhaustive sweep has passed, but its runs did not repeat, so it has missed some orders.
    MissedOrders,
    /// A sweep has passed, but a `sometimes!` was never true. This is the list of such sites.
    NeverTrue(String),
    /// A `strict` sweep has passed, but has left something untried. This is the text of the warning.
    Incomplete(String),
}

impl From<Failure> for Rejection {
    fn from(failure: Failure) -> Self {
        Self::Run { failure, misleading_seed: None, advice: None, is_of_a_search: false }
    }
}

impl Rejection {
    /// Rejects a failed run. If its explanation has a shrunk failure to begin with, that takes the run's place.
    fn of_run(
        case: Case,
        failure: Failure,
        explanation: Option<Explanation>,
        is_of_a_search: bool,
    ) -> Self {
        let (lead, advice) =
            explanation.map(|it| (it.lead, format!("{}\n{}", it.text, it.original))).unzip();
        let advice = advice.map(|text| text.trim_end().into());
        let (case, failure) = lead.flatten().unwrap_or((case, failure));
        let misleading_seed = (!case.is_only_a_seed()).then_some(case.seed);
        Self::Run { failure, misleading_seed, advice, is_of_a_search }
    }

    /// Returns what went wrong, without the advice.
    pub fn message(&self) -> String {
        match self {
            Self::Run { failure, misleading_seed: None, .. } => failure.to_string(),
            Self::Run { failure, misleading_seed: Some(seed), .. } => {
                without_seed_hint(&failure.to_string(), *seed)
            }
            Self::StaleCase { path, unused } => {
                let reasons = unused.iter().take(MOST_UNUSED).map(|reason| format!("  {reason}\n"));
                format!(
                    "the case {path} no longer applies: the run has passed, but it was not the run that the \
                     case describes\n{}if the code has changed on purpose, edit those lines, or drop the case",
                    String::from_iter(reasons)
                )
            }
            Self::MissedOrders => {
                "exhaustive: the same choices have led to different runs, so orders were \
                                   missed\nSIM_CHECK=1 names the first difference"
                    .into()
            }
            Self::NeverTrue(sites) => sites.clone(),
            Self::Incomplete(text) => {
                format!("{text}\nthis fails the sweep because it is `strict`")
            }
        }
    }

    /// Returns what to print after the message.
    pub fn advice(&self) -> Option<&str> {
        if let Self::Run { advice, .. } = self { advice.as_deref() } else { None }
    }
}

/// Runs the plan's saved case if it has one, and then its seed or its sweep.
pub(crate) fn follow_plan(runner: Runner<'_>) -> Verdict {
    let subject = runner.subject;
    let (plan, seed) = (&subject.plan, subject.setup.config.seed);
    if plan.sweep != Sweep::One || plan.shrinks_one_run {
        panics::watch();
    }
    if let Some(file) = &plan.case {
        run_case(runner, file)?;
        if plan.sweep == Sweep::One {
            return Ok(());
        }
    }
    // A sweep that goes on after failures would bury its report under their output.
    let is_quiet = plan.budget.is_some() || subject.drops_output_of_sweep();
    let mut seeds = Seeds { seed, step: 1, order: plan.order.clone(), is_quiet };
    let findings = match plan.sweep {
        Sweep::One => return run_alone(runner, subject.case_of(seed)).map(drop),
        Sweep::Seeds(_) => run_sweep(runner, &mut seeds),
        #[cfg(feature = "search")]
        Sweep::Guided(_, guide) => run_sweep(runner, &mut *guide.strategy(seeds)),
        Sweep::Exhaustive { seeds, .. } => {
            let mut orders = Exhaustive::new(seed, seeds, plan.sweep.most_runs());
            let findings = run_sweep(runner, &mut orders);
            let has_passed = findings.failures == 0;
            let coverage = has_passed.then(|| check_coverage(runner, &orders, &findings));
            let verdict = conclude(runner, findings);
            return coverage.unwrap_or(Ok(())).and(verdict);
        }
    };
    conclude(runner, findings)
}

fn run_alone(runner: Runner<'_>, case: Case) -> Result<Record, Rejection> {
    let (subject, Attempt { failure, record }) =
        (runner.subject, runner.attempt_alone(case.clone()));
    report::print_warnings_of_run(subject, &record.warnings, &case);
    let (Some(failure), Some(cause)) = (failure, &record.cause) else { return Ok(record) };
    report::print_story(subject, &case, &record);
    let failed = Failed { case: &case, failure: &failure, cause, record: &record };
    let printed = Printed { output: true, message: true, command: false };
    let advice = (subject.plan.shrinks_one_run && failed.is_shrinkable(subject))
        .then(|| report::explain(runner, &failed, 0, printed));
    Err(Rejection::of_run(case, failure, advice, false))
}

fn run_case(runner: Runner<'_>, file: &CaseFile) -> Verdict {
    let unused = run_alone(runner, load_case(runner, file)?)?.unused;
    if unused.is_empty() {
        Ok(())
    } else {
        Err(Rejection::StaleCase { path: file.path.display().to_string(), unused })
    }
}

/// Reads a case, and checks that it is not another test's.
pub(crate) fn load_case(runner: Runner<'_>, file: &CaseFile) -> Result<Case, Failure> {
    let path = file.path.display();
    let refusal = |problem| Failure::not_started(Error::setting(file.setting, &path, problem));
    let case = Case::load(&file.path).map_err(refusal)?;
    // `SIM_CASE` reaches every test. The other tests would run the case and say only that it does not apply.
    if let Some(test) = case.test.as_deref()
        && file.is_from_environment()
        && Some(test) != runner.subject.test
    {
        let problem =
            format!("it is a case of the test {test}: run only that, or remove its `test` line");
        return Err(refusal(problem));
    }
    case.build.check().map_err(refusal)?;
    Ok(case)
}

fn run_sweep(runner: Runner<'_>, strategy: &mut dyn Strategy) -> Findings {
    let plan = &runner.subject.plan;
    let limits = Limits { runs: plan.sweep.most_runs(), budget: plan.budget };
    #[cfg(feature = "report")]
    let progress = limits.budget.is_none().then(|| {
        let things = if matches!(plan.sweep, Sweep::Seeds(_)) { "seeds" } else { "runs" };
        twinclock_model::Progress::of(things, limits.runs)
    });
    sweep(strategy, limits, |request| {
        #[cfg(feature = "report")]
        progress.iter().for_each(twinclock_model::Progress::advance);
        runner.attempt(request)
    })
}

/// Prints whether an exhaustive sweep that found no failure has tried every order.
fn check_coverage(runner: Runner<'_>, orders: &Exhaustive, findings: &Findings) -> Verdict {
    if orders.is_nondeterministic() {
        return Err(Rejection::MissedOrders);
    }
    if orders.has_finished() {
        eprintln!("{}", orders.verdict());
        return Ok(());
    }
    let limit = if findings.is_out_of_time { "budget" } else { "bound with `exhaustive = N`" };
    warn_of_sweep(runner, format!("{}; raise the {limit}", orders.verdict()))
}

/// Prints a warning about a whole sweep, or fails the sweep if it is `strict`.
fn warn_of_sweep(runner: Runner<'_>, text: String) -> Verdict {
    if runner.subject.setup.is_strict {
        return Err(Rejection::Incomplete(text));
    }
    report::print_warning(runner.subject, &text);
    Ok(())
}

fn conclude(runner: Runner<'_>, findings: Findings) -> Verdict {
    report::print_summary(&findings, runner.subject.plan.sweep.most_runs());
    report::print_warnings(runner.subject, &findings.warnings);
    let advice = report::describe_failures(runner, &findings);
    if let Some(first) = findings.groups.into_iter().next() {
        let is_a_search = runner.subject.plan.is_a_search();
        return Err(Rejection::of_run(
            first.request.case,
            first.failure,
            Some(advice),
            is_a_search,
        ));
    }
    let never_true = findings.tally.never_true().filter(|_| findings.tally.runs() > 1);
    never_true.map_or(Ok(()), |sites| Err(Rejection::NeverTrue(sites)))?;
    let owner = Owner { path: runner.subject.full_name, mentions: runner.subject.mentions };
    findings.tally.never_reached(owner).map_or(Ok(()), |sites| warn_of_sweep(runner, sites))
}
