//! A report as people read it.

use std::io::IsTerminal;

use super::{Assertion, Finding, Report, counted};
use crate::duration::rounded;

/// How many causes of failure are printed in full.
const MOST_EXPLAINED: usize = 3;

/// How many assertions are listed.
const MOST_ASSERTIONS: usize = 50;

/// The codes of colours on a terminal.
const RED: u8 = 31;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;

fn painted(text: &str, colour: u8) -> String {
    let is_refused = std::env::var_os("NO_COLOR").is_some_and(|it| !it.is_empty());
    match std::io::stdout().is_terminal() && !is_refused {
        true => format!("\x1b[1;{colour}m{text}\x1b[0m"),
        false => text.into(),
    }
}

/// Returns the whole report. The result is at its end, where a terminal shows it.
pub fn describe(report: &Report) -> String {
    let warnings =
        report.warnings.iter().map(|it| format!("{} {}", painted("warning:", YELLOW), in_full(it)));
    let failures = report.failures.iter().enumerate().map(|(index, finding)| {
        let text = if index < MOST_EXPLAINED {
            in_full(finding)
        } else {
            format!("{}\n{}", finding.summary, origin(finding))
        };
        format!("{} {text}", painted("failure:", RED))
    });
    String::from_iter(warnings.chain(failures).map(|it| format!("\n{it}"))) + "\n" + &totals(report)
}

/// Returns all that is known of a finding, as lines.
pub fn in_full(finding: &Finding) -> String {
    let story = if finding.story.is_empty() {
        String::new()
    } else {
        format!("\n{}\n", finding.story.trim_end())
    };
    let original = finding.original_message.iter().map(|lines| {
        format!("\nbefore it was shrunk, the failure was:\n  {}\n", lines.replace('\n', "\n  "))
    });
    let (message, original) = (finding.message.trim_end(), String::from_iter(original));
    format!("{message}\n{story}{}{original}", origin(finding))
}

/// Returns the lines that say where a finding has come from, and how to see it again.
fn origin(finding: &Finding) -> String {
    let (Some(seed), Some(command)) = (finding.seed, &finding.command) else {
        return String::new();
    };
    let runs = match finding.runs {
        1 => format!("this happened with seed {seed}"),
        runs => format!("this happened in {runs} runs, first with seed {seed}"),
    };
    let page = finding.page.iter().map(|page| format!("see it host by host: {page}\n"));
    let debug = finding.debug_command.iter();
    let debug = debug.map(|it| format!("see it in gdb, at this or an earlier time:\n  {it}\n"));
    format!("\n{runs}; repeat it with:\n  {command}\n{}", String::from_iter(debug.chain(page)))
}

fn totals(report: &Report) -> String {
    let Report { file, runs, failed_runs, shard_count, .. } = report;
    let part = match &report.shards[..] {
        _ if *shard_count == 1 => String::new(),
        _ if report.is_whole() => format!(", all {shard_count} shards"),
        [only] => format!(", shard {only} of {shard_count}"),
        some => format!(", only {} of {shard_count} shards", some.len()),
    };
    let (runs, causes) = (counted(*runs, "run"), report.failures.len() as u64);
    let result = match (report.passed, failed_runs, causes) {
        (false, ..) if report.runs == 1 && report.planned_runs != Some(1) => {
            painted("the first run failed", RED)
        }
        (false, ..) if report.runs == 1 => painted("the run failed", RED),
        (true, ..) => painted(&format!("{runs} passed"), GREEN),
        (_, 0, _) => painted(&format!("{runs} passed, but the sweep failed"), RED),
        (.., 1) => painted(&format!("{failed_runs} of {runs} failed"), RED),
        _ => painted(
            &format!("{failed_runs} of {runs} failed, for {}", counted(causes, "cause")),
            RED,
        ),
    };
    let (wall, simulated) = (rounded(report.seconds), rounded(report.simulated_seconds));
    let mut text = format!("{file}{part}: {result}, in {wall} ({simulated} simulated)\n");
    for (group, heading, before_name) in [
        ("faults", "faults", ""),
        ("exits", "exits of servers by themselves", "with status "),
        ("operations", "operations", ""),
    ] {
        let counts = report
            .counts
            .iter()
            .filter_map(|(name, sum)| Some((sum, name.strip_prefix(group)?.strip_prefix('.')?)));
        let mut counts = Vec::from_iter(counts);
        counts.sort_by_key(|&(_, name)| name != "ok");
        if !counts.is_empty() {
            text += &format!(
                "  {heading}: {}\n",
                Vec::from_iter(
                    counts.iter().map(|(sum, name)| format!("{sum} {before_name}{name}"))
                )
                .join(", ")
            );
        }
    }
    text.extend(report.assertions.iter().take(MOST_ASSERTIONS).map(assertion));
    if report.assertions.len() > MOST_ASSERTIONS {
        text += &format!(
            "  and {} more assertions, which --json lists\n",
            report.assertions.len() - MOST_ASSERTIONS
        );
    }
    text
}

fn assertion(Assertion { kind, label, times_reached, times_true, .. }: &Assertion) -> String {
    let counts = match times_reached {
        0 => "never reached".into(),
        _ if times_true == times_reached && kind != "sometimes" => {
            format!("reached {}", counted(*times_reached, "time"))
        }
        _ => format!("reached {}, true {times_true}", counted(*times_reached, "time")),
    };
    format!("  {kind} {label:?}: {counts}\n")
}
