//! The report of a sweep. It has the same parts for every strategy, with or without a budget:
//!
//! 1. The counts of the sites, on standard error.
//! 2. The message of the first failure, which the caller prints. If that was shrunk, it is the shrunk run's.
//! 3. Its explanation, and which run it was. A failure that was shrunk has them in this order, and another has
//!    the run first.
//! 4. If the sweep went on after that run, the list of causes and the explanations of the next ones.

use twinclock_search::counted;

use super::command::repeat_seed;
use super::explain::{Explanation, Printed, explain};
use super::failed::Failed;
use crate::plan::Sweep;
use crate::runner::Runner;
use crate::sweep::{Findings, Group};

/// How many of a sweep's causes are shrunk and printed in full.
pub(crate) const MOST_EXPLAINED: usize = 3;

/// Prints how many runs there were, and how often each site was reached.
///
/// For a program that has no sites, it prints only if the sweep has passed with fewer than the `planned`
/// runs. In the other cases, the reader knows the number of runs from the settings or from the failures.
pub(crate) fn print_summary(findings: &Findings, planned: u64) {
    let Findings { tally, failures, .. } = findings;
    if tally.has_sites() || (*failures == 0 && tally.runs() < planned) {
        let lines = String::from_iter(tally.lines().into_iter().map(|line| line + "\n"));
        let summary =
            format!("{}, of which {failures} failed\n{lines}", counted(tally.runs(), "run"));
        eprint!("{summary}");
    }
    if tally.most_pct_steps() > 0 {
        eprintln!("pct: the longest run took {}", counted(tally.most_pct_steps(), "step"));
    }
}

/// Explains the failures of a sweep. The text is all that follows the first failure's message.
pub(crate) fn describe_failures(runner: Runner<'_>, findings: &Findings) -> Explanation {
    let (subject, runs) = (runner.subject, findings.tally.runs());
    let (mut parts, mut lead) = (Vec::new(), None);
    for (index, group) in findings.groups.iter().take(MOST_EXPLAINED).enumerate() {
        let Group { request, failure, cause, record, run, .. } = group;
        let is_first = index == 0;
        let mut printed = Printed { output: !request.is_quiet, message: is_first, command: false };
        let origin = match subject.plan.sweep {
            _ if !is_first => String::new(),
            Sweep::Seeds(planned) => {
                let count = if findings.is_out_of_time { runs } else { planned };
                let seed = request.case.seed;
                printed.command = true;
                format!(
                    "seed {seed} is the lowest of {count} that fails; {}",
                    repeat_seed(subject, seed)
                )
            }
            _ => format!("run {run} of the sweep is the first that fails"),
        };
        let failed = Failed { case: &request.case, failure, cause, record };
        let explanation = explain(runner, &failed, index, printed);
        if explanation.lead.is_some() {
            parts.extend([format!("\n{}", explanation.text), explanation.original + &origin]);
            lead = explanation.lead;
        } else {
            parts.extend([origin, explanation.text]);
        }
        if is_first && runs > *run {
            parts.push(list_causes(findings));
        }
    }
    parts.retain(|part| !part.is_empty());
    Explanation { lead, ..parts.join("\n\n").into() }
}

fn list_causes(findings: &Findings) -> String {
    let Findings { tally, failures, groups, .. } = findings;
    let (runs, causes) = (counted(tally.runs(), "run"), counted(groups.len(), "cause"));
    let mut list = format!("{failures} of {runs} failed, for {causes}:");
    for Group { count, run, request, cause, .. } in groups {
        list +=
            &format!("\n  {}: {}\n    first in run {run}", counted(*count, "run"), cause.summary);
        if request.case.is_only_a_seed() {
            list += &format!(", with SIM_SEED={}", request.case.seed);
        }
    }
    list
}
