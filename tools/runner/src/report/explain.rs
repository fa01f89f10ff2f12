//! Explaining one failure: shrinking its case, running that with its output, and saving it.

use std::path::{Path, PathBuf};

use twinclock_search::{Case, Cause, Detail, Record, Request};

use super::command::{command, quoted, repeat_seed, see_in_gdb};
use super::failed::Failed;
use super::reduce::reduce;
use crate::failure::{Attempt, Failure, without_seed_hint};
use crate::runner::Runner;
use crate::subject::Subject;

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

/// What a report says of one failure.
#[derive(Default)]
pub(crate) struct Explanation {
    /// The shrunk case and its failure, if the report should begin with that failure's message and not with the
    /// original's. `text` then lacks the message.
    pub lead: Option<(Case, Failure)>,
    pub text: String,
    /// The lines that tell the original failure briefly, if the report begins with a different one.
    pub original: String,
}

impl From<String> for Explanation {
    fn from(text: String) -> Self {
        Self { text, ..Self::default() }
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
/// The text is empty if there is nothing to add to what is `printed`. `index` is the number of the failure's
/// cause, from 0, and goes into the names of the files.
pub(crate) fn explain(
    runner: Runner<'_>,
    failed: &Failed<'_>,
    index: usize,
    printed: Printed,
) -> Explanation {
    let (subject, cause) = (runner.subject, failed.cause);
    let wants_list = !failed.case.is_only_a_seed()
        || failed.is_shrinkable(subject)
        || (subject.plan.is_a_search() && failed.failure.has_record());
    if failed.is_shrinkable(subject) && !subject.is_isolated {
        eprintln!("note: shrinking the failure, so the next runs are variants of it");
    }
    let reduced = reduce(runner, failed, wants_list);
    let case = &reduced.case;
    // A run that has only drawn values, and whose workload has not shrunk, needs no second telling.
    let is_told = !wants_list || !(failed.has_parts() || subject.plan.is_a_search());
    if printed.output && is_told && case.is_only_a_seed() {
        return see_in_gdb(subject, failed.record, case, Path::new(""))
            .trim_end()
            .to_owned()
            .into();
    }
    eprintln!("note: running the failing case once more, with its output");
    let (page, outlook) = (subject.page_path(index), reduced.outlook.clone());
    let request =
        Request { case: case.clone(), detail: Detail::Lists, page, outlook, ..Request::default() };
    let Attempt { failure: Some(failure), record } = runner.attempt(request) else {
        return not_deterministic(subject, cause).into();
    };
    let mut text = reduced.story(&record);
    let message = without_seed_hint(&failure.to_string(), case.seed);
    let is_in_story = !record.timeline.is_empty() && cause.summary.contains(&message);
    let leads = printed.message && reduced.is_shrunk;
    let is_printed = printed.message
        && message == without_seed_hint(&failed.failure.to_string(), failed.case.seed);
    if !leads && !is_printed && !is_in_story {
        text += &format!("{message}\n");
    }
    let path = subject.path(index, "case");
    let in_gdb = see_in_gdb(subject, &record, case, &path);
    match case.is_only_a_seed() {
        true if printed.command => {}
        true => text += &(repeat_seed(subject, case.seed) + "\n"),
        false => text += &(save_case(subject, case.clone(), &record.story(), path) + "\n"),
    }
    text += &in_gdb;
    if record.has_page {
        text += &format!("see it host by host: {}", subject.path(index, "html").display());
    }
    let original = failed.briefly(&failure).filter(|_| leads).map(|lines| {
        format!("before it was shrunk, the failure was:\n  {}\n", lines.replace('\n', "\n  "))
    });
    Explanation {
        lead: leads.then(|| (case.clone(), failure)),
        text: text.trim_end().into(),
        original: original.unwrap_or_default(),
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
