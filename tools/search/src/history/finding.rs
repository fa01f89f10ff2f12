//! What a check has found, and its report.

use std::collections::BTreeMap;
use std::fmt::Debug;

use super::operation::Operation;
use super::specification::Specification;

/// A report names up to this many operations that are at fault in the same way.
pub const MOST_NAMED: usize = 8;

/// A list is shown with this many of its first elements, and as many of its last ones.
const SHOWN_AT_EACH_END: usize = 5;

/// Why a history fails a check.
pub struct Finding {
    /// The first line of the report. It is the failure's cause, so it has nothing that differs between runs.
    headline: String,
    detail: Option<String>,
    /// The operations at fault, by their indices in the history, each with what it has to do with the failure.
    named: Vec<(usize, String)>,
}

impl Finding {
    pub fn new(headline: impl Into<String>) -> Self {
        Self { headline: headline.into(), detail: None, named: Vec::new() }
    }

    /// Returns the finding for a history that would pass whatever the system had done.
    pub fn nothing_to_check(reason: &str) -> Self {
        Self::new(format!("the history has nothing to check: {reason}"))
    }

    /// Returns the finding for a history whose clients have not kept to the rules of its check.
    pub fn unusable(reason: &str) -> Self {
        Self::new(format!("the history cannot be checked: {reason}"))
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// Adds an operation. The note may be empty.
    pub fn name(mut self, index: usize, note: impl Into<String>) -> Self {
        self.named.push((index, note.into()));
        self
    }

    /// Marks the operations at fault, and returns the report.
    pub fn report<S: Specification>(self, operations: &mut [Operation<S>]) -> String {
        operations.iter_mut().for_each(|it| it.is_at_fault = false);
        let mut report = self.headline;
        report.extend(self.detail.map(|detail| format!("\n  {detail}")));
        for (index, note) in self.named {
            operations[index].is_at_fault = true;
            report += &format!("\n  {}", operations[index].line());
            if !note.is_empty() {
                report += &format!("\n    ^ {note}");
            }
        }
        report
    }
}

/// The operations on one key, each with its index in the history, in the order of their calls.
pub type Part<'a, S> = Vec<(usize, &'a Operation<S>)>;

/// Splits a history by key.
pub fn by_key<'a, S: Specification, K: Ord>(
    operations: &'a [Operation<S>],
    key_of: impl Fn(&'a S::Input) -> K,
) -> BTreeMap<K, Part<'a, S>> {
    let mut parts = BTreeMap::<K, Part<'a, S>>::new();
    for (index, operation) in operations.iter().enumerate() {
        parts.entry(key_of(&operation.input)).or_default().push((index, operation));
    }
    parts
}

/// Returns the elements in square brackets, without the middle of a long list.
pub fn abridged(mut elements: impl DoubleEndedIterator<Item: Debug> + ExactSizeIterator) -> String {
    let left_out = elements.len().saturating_sub(2 * SHOWN_AT_EACH_END);
    let show = |element| format!("{element:?}");
    let mut shown = Vec::from_iter(elements.by_ref().take(SHOWN_AT_EACH_END).map(show));
    let last = Vec::from_iter(elements.rev().take(SHOWN_AT_EACH_END).map(show));
    shown.extend((left_out > 0).then(|| format!("({left_out} more)")));
    shown.extend(last.into_iter().rev());
    format!("[{}]", shown.join(", "))
}
