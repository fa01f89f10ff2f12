//! Checking each partition of a history, and naming the operations at fault.

use std::collections::BTreeMap;

use super::decide::{Verdict, decide};
use super::operation::Operation;
use super::problem::Limit;
use super::specification::Specification;

/// A report names up to this many operations that overlap the wrong one, or whose outcome is unknown.
const MOST_NAMED: usize = 8;

/// Checks a history. On failure it returns the report, and marks the operations that the report names.
///
/// `steps` gives the limit for a partition with so many operations.
pub fn check<S: Specification>(
    operations: &mut [Operation<S>],
    steps: impl Fn(usize) -> u64,
) -> Result<(), String> {
    let mut partitions = BTreeMap::<_, Vec<_>>::new();
    for operation in &*operations {
        partitions.entry(S::partition(&operation.input)).or_default().push(operation);
    }
    let (mut wrong, mut undecided) = (Vec::new(), None);
    for partition in partitions.values() {
        match decide(partition, steps(partition.len())) {
            Verdict::Linearizable => {}
            Verdict::WrongAt(moment) => wrong.push((moment, partition)),
            Verdict::Undecided(limit, unexplained) => {
                undecided.get_or_insert_with(|| too_hard(partition, limit, unexplained));
            }
        }
    }
    let Some((moment, partition)) = wrong.into_iter().min_by_key(|&(moment, _)| moment) else {
        return undecided.map_or(Ok(()), Err);
    };
    let named = Vec::from_iter(witnesses(partition, moment).iter().map(|it| it.called.number));
    let mut problem = String::from("the history is not linearizable");
    for operation in operations {
        operation.is_at_fault = named.contains(&operation.called.number);
        if operation.is_at_fault {
            let mark = if operation.returned_at() == Some(moment) {
                "  <- no order explains this"
            } else {
                ""
            };
            problem += &format!("\n  {}{mark}", operation.line());
        }
    }
    Err(problem)
}

/// Returns the report of a partition that could not be decided.
fn too_hard<S: Specification>(
    partition: &[&Operation<S>],
    limit: Limit,
    unexplained: &Operation<S>,
) -> String {
    let (hint, resource) = match limit {
        Limit::Steps => ("use more keys, fewer clients, or `check_with_step_limit`", "steps"),
        Limit::Memory => ("use more keys or fewer clients", "memory"),
    };
    format!(
        "the history is too hard to check\n  {} operations are about the same part as {:?}, and {} of them have \
         unknown outcomes: {hint}\n  the check ran out of {resource} before it could explain {}",
        partition.len(),
        partition[0].input,
        partition.iter().filter(|it| it.end().is_none()).count(),
        unexplained.line()
    )
}

/// Returns the operations to name in a report: the one that returns at `moment`, the last change and the
/// last answer before it, and the latest changes that may have come between.
fn witnesses<'a, S: Specification>(
    partition: &[&'a Operation<S>],
    moment: i64,
) -> Vec<&'a Operation<S>> {
    let all = || partition.iter().copied().filter(|it| !it.has_failed());
    let Some(wrong) = all().find(|it| it.returned_at() == Some(moment)) else { return Vec::new() };
    let is_earlier =
        |it: &&Operation<S>| it.returned_at().is_some_and(|end| end < wrong.called.number);
    let is_change = |it: &&Operation<S>| !S::is_read_only(&it.input);
    let last_answer = all().filter(is_earlier).max_by_key(|it| it.returned_at());
    let last_change = all().filter(is_earlier).filter(is_change).max_by_key(|it| it.returned_at());
    let since = last_change.map_or(0, |it| it.called.number);
    let may_come_between = |it: &&Operation<S>| {
        it.called.number < moment && it.returned_at().unwrap_or(it.called.number) > since
    };
    let between = all().rev().filter(is_change).filter(may_come_between).take(MOST_NAMED);
    between.chain(last_change).chain(last_answer).chain([wrong]).collect()
}
