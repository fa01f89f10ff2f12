//! Which runs a macro is to do, from its arguments and the environment.

use std::path::PathBuf;
use std::time::Duration;

use twinclock_executor::seam::errors::{MakeError, MakeKind};
#[cfg(feature = "search")]
use twinclock_executor::seam::hooks::IS_INSTRUMENTED;
use twinclock_executor::seam::runtime::HAS_OS;
use twinclock_executor::time::Instant;
use twinclock_executor::{Clock, Error, ErrorKind};
use twinclock_search::case::{Order, Steps};
#[cfg(feature = "search")]
use twinclock_search::strategy::Guide;

use crate::settings::{debug, parse, read, read_file, read_switch};
use crate::setup::Setup;

/// The number of runs of a guided sweep that has neither `seeds` nor a budget.
#[cfg(feature = "search")]
const GUIDED_RUNS: u64 = 1_000;

/// The default for the wall time that shrinking one failure may take.
const SHRINKING: Duration = Duration::from_secs(60);

const NEEDS_SEARCH: &str = "it needs the `search` feature of twinclock";

/// The arguments of a macro that say which runs to do.
#[derive(Clone, Debug, Default)]
pub struct Arguments {
    /// The `seeds` argument.
    pub seeds: Option<u64>,
    /// The `budget` argument.
    pub budget: Option<Duration>,
    /// The `guided` argument.
    pub guided: Option<bool>,
    /// The depth in the `pct` argument.
    pub pct: Option<u64>,
    /// The number of steps in the `pct` argument.
    pub pct_steps: Option<u64>,
    /// The `exhaustive` argument.
    pub exhaustive: Option<u64>,
    /// The `case` argument.
    pub case: Option<PathBuf>,
}

/// The strategy that chooses the runs, and their number.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Sweep {
    #[default]
    One,
    Seeds(u64),
    #[cfg(feature = "search")]
    Guided(u64, Guide),
    /// Up to `bound` orders for each seed.
    Exhaustive {
        seeds: u64,
        bound: u64,
    },
}

impl Sweep {
    /// Returns the number of runs after which the sweep ends, if nothing ends it earlier.
    pub fn most_runs(self) -> u64 {
        match self {
            Self::One => 1,
            Self::Seeds(count) => count,
            #[cfg(feature = "search")]
            Self::Guided(count, _) => count,
            Self::Exhaustive { seeds, bound } => bound.saturating_mul(seeds),
        }
    }
}

/// A saved case to run.
#[derive(Debug)]
pub(crate) struct CaseFile {
    /// The argument or variable that has named the file.
    pub setting: &'static str,
    pub path: PathBuf,
}

impl CaseFile {
    pub fn is_from_environment(&self) -> bool {
        self.setting == "SIM_CASE"
    }
}

/// Which runs to do, and what to do about a failure.
#[derive(Debug, Default)]
pub(crate) struct Plan {
    /// A saved case. It runs before a sweep, or in place of a single seed.
    pub case: Option<CaseFile>,
    pub sweep: Sweep,
    pub order: Order,
    /// The wall time that a sweep may take.
    pub budget: Option<Duration>,
    /// Whether each run is done twice, and the two are compared.
    pub is_checked: bool,
    /// Whether an isolated run may go on from a checkpoint of another.
    #[cfg(feature = "process")]
    pub has_checkpoints: bool,
    /// The wall time that shrinking may take, if it is on.
    pub shrinking: Option<Duration>,
    /// Whether a run that is not part of a sweep is shrunk too.
    pub shrinks_one_run: bool,
    /// Where cases and pages go, if not to cargo's target folder.
    pub folder: Option<PathBuf>,
    /// The name of a sweep that reports to its caller. Its files have that name.
    pub name: Option<String>,
    /// What to show in a debugger, in place of all else.
    pub debug: Option<&'static debug::Target>,
}

impl Plan {
    /// Whether the plan is a sweep that is budgeted, guided or exhaustive. Such a sweep saves a failure as a case
    /// even if shrinking is off, and a program exits with 1 after it, whatever status the failed run had.
    pub fn is_a_search(&self) -> bool {
        match self.sweep {
            Sweep::One => false,
            Sweep::Seeds(_) => self.budget.is_some(),
            _ => true,
        }
    }
}

/// Applies the environment to a macro's settings and arguments, and works out the plan.
pub(crate) fn for_macro(setup: Setup, arguments: Arguments) -> Result<(Setup, Plan), Error> {
    let mut setup = setup.resolve()?;
    let plan = plan(&setup, arguments)
        .map_err(|kind| Error::at(kind, Instant::ZERO, setup.config.seed))?;
    if let Some(target) = plan.debug {
        setup.config.time_limit = setup.config.time_limit.min(target.time);
    }
    if plan.sweep != Sweep::One && (setup.pcap.is_some() || setup.trace.is_some()) {
        eprintln!("note: a sweep writes no files; choose one run with SIM_SEED or SIM_CASE");
    }
    Ok((setup, plan))
}

const COUNT: &str = "give how many seeds to run, from 1 up";
const GUIDING: &str = "give 1 or 0, or on or off; or choose what steers, with `sites` or `all`";
const LENGTH: &str = "give a wall time above zero, such as 30s or 5min";

fn check(setup: &Setup, arguments: &Arguments) -> Result<(), ErrorKind> {
    let is_live = !setup.is_repeatable();
    let virtual_only = [
        ("guided", arguments.guided == Some(true)),
        ("pct", arguments.pct.is_some()),
        ("exhaustive", arguments.exhaustive.is_some()),
        ("case", arguments.case.is_some()),
    ];
    Err(match virtual_only.into_iter().find(|&(_, is_set)| is_set && is_live) {
        Some((name, _)) => {
            ErrorKind::setting(name, "set", "it needs the virtual clock, and no replay")
        }
        _ if arguments.seeds == Some(0) => ErrorKind::setting("seeds", 0, COUNT),
        _ if arguments.budget == Some(Duration::ZERO) => ErrorKind::setting("budget", "0s", LENGTH),
        _ if arguments.budget.is_some() && !HAS_OS => ErrorKind::setting(
            "budget",
            "set",
            "WebAssembly has no wall clock: give `seeds` instead",
        ),
        _ if arguments.pct_steps == Some(0) => ErrorKind::setting(
            "the steps of pct",
            0,
            "give the most steps that a run takes, from 1 up",
        ),
        _ if arguments.exhaustive == Some(0) => {
            ErrorKind::setting("exhaustive", 0, "give the most orders to try, from 1 up")
        }
        _ => return Ok(()),
    })
}

#[cfg(feature = "search")]
fn guide(setting: Option<parse::Guiding>) -> Guide {
    match setting {
        Some(parse::Guiding::BySites) => Guide::Sites,
        Some(parse::Guiding::ByAll) => Guide::Everything,
        _ => Guide::usual(),
    }
}

fn plan(setup: &Setup, mut arguments: Arguments) -> Result<Plan, ErrorKind> {
    check(setup, &arguments)?;
    let order = match arguments.pct {
        Some(depth) => {
            Order::priorities(depth, arguments.pct_steps.map_or(Steps::Guessed, Steps::Given))
                .ok_or_else(|| ErrorKind::setting("pct", depth, "give a depth from 1 to 100"))?
        }
        None if setup.config.shuffle => Order::Shuffled,
        None => Order::Fixed,
    };
    let mut seeds =
        read("SIM_SEEDS", COUNT, |text| parse::integer(text).filter(|&count| count > 0))?;
    let mut budget =
        read("SIM_BUDGET", LENGTH, |text| parse::duration(text).filter(|it| !it.is_zero()))?;
    let guiding = read("SIM_GUIDED", GUIDING, parse::guiding)?;
    let mut guided = guiding.map(|it| it != parse::Guiding::Off);
    let mut is_checked = read_switch("SIM_CHECK")?.unwrap_or(false);
    let shrinking =
        read("SIM_SHRINK", "give on, off, or a wall time such as 5min", parse::shrinking)?;
    let case =
        read_file("SIM_CASE").map(|it| CaseFile { setting: "SIM_CASE", path: it.path().into() });
    let wants_search = [
        ("SIM_GUIDED", guided == Some(true)),
        ("SIM_SHRINK", shrinking.is_some_and(|it| it.is_on())),
    ];
    if let Some((name, _)) =
        wants_search.into_iter().find(|it| it.1 && cfg!(not(feature = "search")))
    {
        return Err(ErrorKind::setting(name, "on", NEEDS_SEARCH));
    }
    if let Some(case) = case.as_ref().filter(|_| !setup.is_repeatable()) {
        return Err(ErrorKind::setting(
            "SIM_CASE",
            case.path.display(),
            "it needs the virtual clock, and no replay",
        ));
    }
    if setup.clock == Clock::Real
        && (is_checked || seeds.is_some() || budget.is_some() || guided == Some(true))
    {
        eprintln!(
            "note: SIM_SEEDS and SIM_CHECK have no effect on the real clock, nor have SIM_BUDGET and SIM_GUIDED"
        );
        (seeds, budget, guided, is_checked) = (None, None, None, false);
    }
    // `SIM_SEED` replaces a sweep in the code, so that the one seed that has failed can be run again.
    if !matches!(read("SIM_SEED", "", parse::integer), Ok(None)) {
        let is_a_sweep = seeds.is_some() || budget.is_some();
        let guided = arguments.guided.filter(|_| is_a_sweep);
        arguments = Arguments { exhaustive: arguments.exhaustive, guided, ..Arguments::default() };
    }
    // A budget from the environment is to be used up, however many seeds the code asks for.
    let seeds = seeds.or(arguments.seeds.filter(|_| budget.is_none()));
    let budget = budget.or(arguments.budget);
    let count = seeds.or(budget.map(|_| u64::MAX));
    let sweep = match (arguments.exhaustive, guided.or(arguments.guided)) {
        // A case or a journal fixes the seed.
        _ if case.is_some() || setup.is_replay() => Sweep::One,
        (Some(bound), _) => Sweep::Exhaustive { seeds: seeds.unwrap_or(1), bound },
        #[cfg(feature = "search")]
        (_, Some(true)) => Sweep::Guided(count.unwrap_or(GUIDED_RUNS), guide(guiding)),
        // An instrumented build is made for its coverage, so that steers every sweep that does not refuse it.
        #[cfg(feature = "search")]
        (_, None) if IS_INSTRUMENTED && setup.is_repeatable() && count > Some(1) => {
            Sweep::Guided(count.unwrap_or(GUIDED_RUNS), Guide::Everything)
        }
        _ => count.filter(|&count| count > 1).map_or(Sweep::One, Sweep::Seeds),
    };
    Ok(Plan {
        case: case.or(arguments.case.map(|path| CaseFile { setting: "case", path })),
        sweep,
        order,
        budget,
        is_checked,
        #[cfg(feature = "process")]
        has_checkpoints: read_switch("SIM_CHECKPOINTS")?.unwrap_or(true),
        shrinking: match shrinking {
            _ if cfg!(not(feature = "search")) => None,
            Some(parse::Limit::Off) => None,
            Some(parse::Limit::Of(time)) => Some(time),
            Some(parse::Limit::On) | None => Some(SHRINKING),
        },
        shrinks_one_run: shrinking.is_some_and(|it| it.is_on()),
        folder: read_file("SIM_FAILURES").map(|it| it.path().into()),
        name: None,
        debug: debug::read_target()?,
    })
}
