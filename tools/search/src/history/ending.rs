//! Checks that compare what was acknowledged with a read at the end: those of sets, counters and queues.

use std::collections::BTreeMap;

use super::finding::{Finding, Part};
use super::specification::Specification;

/// How the operations on one key end.
pub enum Ending {
    /// No change has been acknowledged, so there is nothing to lose.
    Unchanged,
    /// No read was called after this acknowledged change had returned.
    Unread(usize),
    /// This read is the last one, and was called after every acknowledged change had returned.
    Read(usize),
}

impl Ending {
    /// `is_change` and `is_read` are asked about the operations that have returned.
    pub fn of<S: Specification>(
        part: &Part<'_, S>,
        is_change: impl Fn(&S::Input) -> bool,
        is_read: impl Fn(&S::Input, &S::Output) -> bool,
    ) -> Self {
        let changes = part.iter().filter(|(_, it)| it.output().is_some() && is_change(&it.input));
        let Some(&(change_index, change)) = changes.max_by_key(|(_, it)| it.returned_at()) else {
            return Self::Unchanged;
        };
        let read =
            part.iter().rfind(|(_, it)| it.output().is_some_and(|out| is_read(&it.input, out)));
        match read {
            Some(&(index, read)) if Some(read.called.number) > change.returned_at() => {
                Self::Read(index)
            }
            _ => Self::Unread(change_index),
        }
    }
}

/// What to say of a history that cannot show a loss.
pub struct Gaps {
    /// For a history in which no key has an acknowledged change.
    pub unchanged: &'static str,
    /// For a key that is not read at the end.
    pub unread: &'static str,
    /// How to add that read.
    pub advice: &'static str,
}

/// Checks each key. What `check` finds is reported in preference to a missing read.
pub fn check_each<'a, K, S: Specification>(
    parts: &BTreeMap<K, Part<'a, S>>,
    gaps: &Gaps,
    check: impl Fn(&K, &Part<'a, S>) -> Result<Ending, Finding>,
) -> Result<(), Finding> {
    let (mut unread, mut has_read) = (None, false);
    for (key, part) in parts {
        match check(key, part)? {
            Ending::Unchanged => {}
            Ending::Unread(change) => unread = unread.or(Some(change)),
            Ending::Read(_) => has_read = true,
        }
    }
    match unread {
        Some(change) => Err(Finding::nothing_to_check(gaps.unread).name(change, gaps.advice)),
        None if has_read => Ok(()),
        None => Err(Finding::nothing_to_check(gaps.unchanged)),
    }
}
