//! Reducing a failed run to the case that its story is told by, and finding when its failure became certain.

#[cfg(feature = "search")]
use twinclock_search::{Allowance, Budget, Shrunk, case::Order, counted};
use twinclock_search::{Case, Cause, Detail, Outlook, Record, Request};

use super::failed::Failed;
use crate::runner::Runner;

/// For each second that shrinking may take, the runs that shrink the workload may have this many events in all. So
/// may those that estimate the odds. With the default of a minute, each takes a second or two in a debug build.
#[cfg(feature = "search")]
const EVENTS_A_SECOND: f64 = 2_500.0;

/// Starting a run costs about as much as this many events, and starting an isolated one as the second number.
#[cfg(feature = "search")]
const EVENTS_TO_START: (u64, u64) = (200, 2_000);

/// A workload is not shrunk if fewer runs than this are allowed, since so few would change little.
#[cfg(feature = "search")]
const LEAST_RUNS_FOR_DRAWS: u64 = 32;

/// The most lists of draws that a story shows, and the most characters of each.
#[cfg(feature = "search")]
const SHOWN_DRAWS: (usize, usize) = (5, 100);

/// The case that a failure's story is told by, and the lines around that story.
#[derive(Default)]
pub(crate) struct Reduced {
    pub case: Case,
    /// Whether `case` has come from shrinking.
    pub is_shrunk: bool,
    pub outlook: Outlook,
    /// The line that says what shrinking has done to the faults, firings and reorderings.
    heading: String,
    /// The lines that say what shrinking has done to the workload.
    workload: String,
}

impl Reduced {
    /// Returns the whole story, given the record of a run of the case.
    pub fn story(&self, record: &Record) -> String {
        let timeline = if record.timeline.is_empty() { String::new() } else { record.story() };
        format!("{}{timeline}{}{}", self.heading, self.workload, self.outlook)
    }
}

/// Returns the case to tell a failed run by. With `wants_list`, that is the shrunk list of the run's faults,
/// firings, reorderings and draws, if such a list repeats the failure and says more than the seed does.
pub(crate) fn reduce(runner: Runner<'_>, failed: &Failed<'_>, wants_list: bool) -> Reduced {
    let listed = wants_list.then(|| listed_case(runner, failed)).flatten();
    let reduced = listed.and_then(|listed| {
        let adds_nothing =
            failed.case.is_only_a_seed() && listed.is_empty() && listed.order == failed.case.order;
        #[cfg(feature = "search")]
        if let Some(length) = runner.subject.plan.shrinking {
            return shrink(runner, listed, failed.cause, adds_nothing, length);
        }
        let heading = format!("the run has {}:\n", listed.size());
        (!adds_nothing).then(|| Reduced { case: listed, heading, ..Reduced::default() })
    });
    reduced.unwrap_or_else(|| Reduced { case: failed.case.clone(), ..Reduced::default() })
}

/// Runs a case, and returns all that it lists if it fails for `cause`.
fn lists_of(runner: Runner<'_>, case: &Case, cause: &Cause) -> Option<Record> {
    let record = runner.record(Request::quiet(case.clone(), Detail::Lists));
    record.cause.as_ref().is_some_and(|it| it.is_same_as(cause)).then_some(record)
}

/// Returns a case that lists the run's faults, firings and reorderings, if that fails for the same cause.
fn listed_case(runner: Runner<'_>, failed: &Failed<'_>) -> Option<Case> {
    let listed = lists_of(runner, failed.case, failed.cause)?.listed?;
    lists_of(runner, &listed, failed.cause).map(|_| listed)
}

/// Shrinks `listed` and then its workload, and estimates the odds, within `length` of wall time in all. Returns
/// `None` if the list `adds_nothing` to the seed, and the workload does not shrink either.
#[cfg(feature = "search")]
fn shrink(
    runner: Runner<'_>,
    listed: Case,
    cause: &Cause,
    adds_nothing: bool,
    length: std::time::Duration,
) -> Option<Reduced> {
    let budget = Budget::from_now(Some(length));
    #[cfg(feature = "report")]
    let progress = twinclock_model::Progress::within("runs to shrink a failure", length);
    let run = &|request| {
        #[cfg(feature = "report")]
        progress.advance();
        runner.record(request)
    };
    let allowance = |record: &Record, least| {
        let (plain, isolated) = EVENTS_TO_START;
        let events = record.events + if runner.subject.is_isolated { isolated } else { plain };
        let runs = (length.as_secs_f64() * EVENTS_A_SECOND) as u64 / events;
        Allowance { runs: runs.max(least), budget }
    };
    let lists = |case: &Case| (!budget.is_spent()).then(|| lists_of(runner, case, cause)).flatten();

    let mut shrunk = twinclock_search::shrink(listed.clone(), cause, length, run);
    let (mut record, mut workload) = (lists(&shrunk.case), String::new());
    if let Some(before) = &record
        && let allowed @ Allowance { runs: LEAST_RUNS_FOR_DRAWS.., .. } = allowance(before, 0)
        && let Some(smaller) =
            twinclock_search::shrink_draws(&shrunk.case, before, cause, allowed, run)
    {
        workload = describe_workload(before, &smaller);
        (record, shrunk.case) = (lists(&smaller.case), smaller.case);
    } else if adds_nothing {
        return None;
    }
    // However costly a run is, the odds may take as many runs as shrinking has.
    let outlook = record.map(|record| {
        let allowed = allowance(&record, shrunk.runs);
        twinclock_search::estimate_odds(&shrunk.case, &record, cause, allowed, run)
    });
    Some(Reduced {
        heading: if adds_nothing { String::new() } else { heading(&listed, &shrunk) },
        case: shrunk.case,
        is_shrunk: true,
        outlook: outlook.unwrap_or_default(),
        workload,
    })
}

/// Returns how many runs shrinking has taken, and how to let it go on if it has not finished.
#[cfg(feature = "search")]
fn effort(shrunk: &Shrunk) -> String {
    let more = if shrunk.has_finished { "" } else { "; SIM_SHRINK=10min would go on" };
    format!("in {}{more}", counted(shrunk.runs, "run"))
}

#[cfg(feature = "search")]
fn heading(listed: &Case, shrunk: &Shrunk) -> String {
    let (before, after, effort) = (listed.size(), shrunk.case.size(), effort(shrunk));
    match &shrunk.case {
        case if listed.is_empty() && case.order == Order::Fixed => {
            "it fails in the fixed order too\n".into()
        }
        case if case.is_empty() && case.order == Order::Fixed => {
            format!("it fails without its {before} too\n")
        }
        _ if before == after && before.total() == 0 => {
            "it needs no fault and no reordering\n".into()
        }
        _ if before == after && before.total() == 1 => {
            format!("its {before} is needed, as found {effort}:\n")
        }
        _ if before == after => format!("none of its {before} could be dropped, {effort}:\n"),
        _ => format!("shrunk from {before} to {after}, {effort}:\n"),
    }
}

#[cfg(feature = "search")]
fn describe_workload(before: &Record, shrunk: &Shrunk) -> String {
    let (draws, (most_lists, longest)) = (&shrunk.case.draws, SHOWN_DRAWS);
    let count = before.draws.as_ref().map_or(0, |it| it.count());
    let left = match (draws.count(), draws.count_above_zero()) {
        (all, above_zero) if all == count => format!("{above_zero} above zero"),
        (all, above_zero) => format!("{all}, with {above_zero} above zero"),
    };
    let (count, effort) = (counted(count, "draw"), effort(shrunk));
    let mut text = format!("the workload of {count} is shrunk to {left}, {effort}:\n");
    for line in draws.statements().take(most_lists) {
        let end = line[..line.floor_char_boundary(longest)].rfind(' ');
        text += &match end.filter(|_| line.len() > longest) {
            Some(end) => format!("  {} ...\n", &line[..end]),
            None => format!("  {line}\n"),
        };
    }
    if draws.0.len() > most_lists {
        text +=
            &format!("  and {} in the case\n", counted(draws.0.len() - most_lists, "more list"));
    }
    text
}
