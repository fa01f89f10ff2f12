//! Explaining one failure: shrinking its case, running that with its output, and saving it.

use std::path::{Path, PathBuf};

use twinclock_search::case::Order;
use twinclock_search::{Case, Cause, Detail, Record, Request, SiteKind};

use super::command::{command, quoted, repeat_seed, see_in_gdb};
use crate::failure::{Attempt, Failure, without_seed_hint};
use crate::runner::Runner;
use crate::subject::Subject;

/// A run that has failed.
pub(crate) struct Failed<'a> {
    pub case: &'a Case,
    pub failure: &'a Failure,
    pub cause: &'a Cause,
    pub record: &'a Record,
}

/// What the reader gets of a failed run apart from its explanation, which does not repeat those parts.
#[derive(Clone, Copy)]
pub(crate) struct Printed {
    /// What the run itself has printed.
    pub output: bool,
    /// The failure's message.
    pub message: bool,
    /// The command that runs its seed again.
    pub command: bool,
}

impl Failed<'_> {
    /// Whether shrinking is on, and the run has a fault, a firing, a reordering or a preemption to remove.
    pub fn is_shrinkable(&self, subject: &Subject) -> bool {
        let Record { sites, timeline, has_preempted, .. } = self.record;
        let has_fired = sites.iter().any(|it| it.kind == SiteKind::Buggify && it.trues > 0);
        let has_parts =
            self.case.order != Order::Fixed || has_fired || *has_preempted || !timeline.is_empty();
        let is_possible = subject.setup.is_repeatable() && self.failure.has_record();
        has_parts && is_possible && subject.plan.shrinking.is_some()
    }
}

/// Prints the timeline of a failed run that was not part of a sweep, and the path of its page.
pub(crate) fn print_story(subject: &Subject, case: &Case, record: &Record) {
    if !record.timeline.is_empty() {
        eprint!("what was done to the run:\n{}", record.story());
    }
    let file = subject.plan.case.as_ref().map_or(Path::new(""), |it| &it.path);
    eprint!("{}", see_in_gdb(subject, record, case, file));
    if let Some(page) = subject.page_path_alone().filter(|_| record.has_page) {
        eprintln!("see it host by host: {}", page.display());
    }
}

/// Shrinks the case of a failed run, runs the result once more with its output, and saves it.
///
/// Returns the text for the report. That is empty if there is nothing to add to what is `printed`.
/// `index` is the number of the failure's cause, from 0, and goes into the names of the files.
pub(crate) fn explain(
    runner: Runner<'_>,
    failed: &Failed<'_>,
    index: usize,
    printed: Printed,
) -> String {
    let (subject, cause) = (runner.subject, failed.cause);
    let wants_list = !failed.case.is_only_a_seed()
        || failed.is_shrinkable(subject)
        || (subject.plan.is_a_search() && failed.failure.has_record());
    if !wants_list && printed.output {
        return see_in_gdb(subject, failed.record, failed.case, Path::new("")).trim_end().into();
    }
    let (heading, case) = reduce(runner, failed, wants_list);
    eprintln!("note: running the failing case once more, with its output");
    let page = subject.page_path(index);
    let request = Request { case: case.clone(), detail: Detail::Lists, is_quiet: false, page };
    let Attempt { failure: Some(failure), record } = runner.attempt(request) else {
        return not_deterministic(subject, cause);
    };
    let mut text = heading;
    if !record.timeline.is_empty() {
        text += &record.story();
    }
    let message = without_seed_hint(&failure.to_string(), case.seed);
    let is_in_story = !record.timeline.is_empty() && cause.summary.contains(&message);
    let is_printed = printed.message
        && message == without_seed_hint(&failed.failure.to_string(), failed.case.seed);
    if !is_printed && !is_in_story {
        text += &format!("{message}\n");
    }
    let in_gdb = see_in_gdb(subject, &record, &case, &subject.path(index, "case"));
    match case.is_only_a_seed() {
        true if printed.command => {}
        true => text += &(repeat_seed(subject, case.seed) + "\n"),
        false => {
            text += &save_case(subject, case, &record.story(), subject.path(index, "case"));
            text.push('\n');
        }
    }
    text += &in_gdb;
    if record.has_page {
        text += &format!("see it host by host: {}", subject.path(index, "html").display());
    }
    text.trim_end().into()
}

/// Returns a heading for the story of a failed run, and the case to tell it by. With `wants_list`, that is the
/// shrunk list of the run's faults, firings and reorderings, if such a list repeats the failure.
pub(crate) fn reduce(runner: Runner<'_>, failed: &Failed<'_>, wants_list: bool) -> (String, Case) {
    match wants_list.then(|| listed_case(runner, failed)).flatten() {
        Some(listed) => shrink(runner, listed, failed.cause),
        None => (String::new(), failed.case.clone()),
    }
}

fn not_deterministic(subject: &Subject, cause: &Cause) -> String {
    let more = match subject.drops_output_of_sweep() {
        true => ", or see what every run prints with --show-output",
        false => "",
    };
    format!(
        "{}\nthe run was repeated, and this time it has passed, so the test is not deterministic: look \
         for the cause with SIM_CHECK=1{more}",
        cause.summary
    )
}

/// Returns a case that lists the run's faults, firings and reorderings, and fails for the same cause.
/// Returns `None` if there is no such case, or if it would say no more than the seed does.
fn listed_case(runner: Runner<'_>, failed: &Failed<'_>) -> Option<Case> {
    let list = |case: &Case| {
        let record = runner.record(Request::quiet(case.clone(), Detail::Lists));
        record.listed.filter(|_| record.cause.is_some_and(|it| it.is_same_as(failed.cause)))
    };
    let listed = list(failed.case).filter(|listed| list(listed).is_some())?;
    let adds_nothing = listed.is_empty() && listed.order == failed.case.order;
    (!failed.case.is_only_a_seed() || !adds_nothing).then_some(listed)
}

/// Shrinks `case` if shrinking is on. Returns a heading for the story, and the case that is left.
#[cfg_attr(not(feature = "search"), expect(unused_variables))]
fn shrink(runner: Runner<'_>, case: Case, cause: &Cause) -> (String, Case) {
    #[cfg(feature = "search")]
    if let Some(budget) = runner.subject.plan.shrinking {
        let (before, had_nothing) = (case.size(), case.is_empty());
        #[cfg(feature = "report")]
        let progress = twinclock_model::Progress::within("runs to shrink a failure", budget);
        let shrunk = twinclock_search::shrink(case, cause, budget, &|request| {
            #[cfg(feature = "report")]
            progress.advance();
            runner.record(request)
        });
        let (runs, after) = (twinclock_search::counted(shrunk.runs, "run"), shrunk.case.size());
        let more = if shrunk.has_finished { "" } else { "; SIM_SHRINK=10min would go on" };
        let heading = match &shrunk.case {
            case if had_nothing && case.order == Order::Fixed => {
                "it fails in the fixed order too\n".into()
            }
            case if case.is_empty() && case.order == Order::Fixed => {
                format!("it fails without its {before} too\n")
            }
            _ if before == after && before.total() == 0 => {
                "it needs no fault and no reordering\n".into()
            }
            _ if before == after && before.total() == 1 => {
                format!("its {before} is needed, as found in {runs}{more}:\n")
            }
            _ if before == after => {
                format!("none of its {before} could be dropped, in {runs}{more}:\n")
            }
            _ => format!("shrunk from {before} to {after}, in {runs}{more}:\n"),
        };
        return (heading, shrunk.case);
    }
    (format!("the run has {}:\n", case.size()), case)
}

/// Writes the case's file, with `story` as its comment. If that fails, it returns a report that has the case.
pub(crate) fn write_case(
    subject: &Subject,
    case: Case,
    story: &str,
    path: &Path,
) -> Result<(), String> {
    let case = Case { test: subject.test.map(String::from), ..case };
    let comments = story.split(['\n', '\r']).filter(|it| !it.is_empty()).map(comment);
    let has_faults = case.faults.iter().flatten().next().is_some();
    let hint = has_faults.then(|| "# Below, `after` counts from the start of Chaos::run.\n".into());
    let text = String::from_iter(comments.chain(hint)) + &case.to_string();
    let folder = path.parent().unwrap_or(path);
    std::fs::create_dir_all(folder).and_then(|()| std::fs::write(path, text)).map_err(|error| {
        format!(
            "could not write {}: {error}; save this yourself, for SIM_CASE:\n{case}",
            path.display()
        )
    })
}

/// Writes the case's file, and returns the lines that say how to use it.
pub(super) fn save_case(subject: &Subject, case: Case, story: &str, path: PathBuf) -> String {
    if let Err(report) = write_case(subject, case, story, &path) {
        return report;
    }
    let path = std::path::absolute(&path).unwrap_or(path);
    let command = command(subject, &format!("SIM_CASE={}", quoted(path.as_os_str())));
    let keep = subject.test.map(
        |_| "\nto keep it as a test, copy that file and name it: #[sim::test(case = \"...\")]",
    );
    format!("repeat that with:\n  {command}{}", keep.unwrap_or_default())
}

/// Returns a line of a story as a comment. Control characters are escaped, so that the file stays plain text.
fn comment(line: &str) -> String {
    let escape = |it: char| if it.is_control() { it.escape_debug().to_string() } else { it.into() };
    format!("#{}\n", String::from_iter(line.chars().map(escape)))
}
