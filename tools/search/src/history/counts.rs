//! Counters, and the check that they lose nothing.

use std::collections::BTreeMap;

use twinclock_executor::Error;

use super::ending::{Ending, Gaps, check_each};
use super::finding::{Finding, Part, by_key};
use super::operation::Operation;
use super::recording::History;
use super::specification::{Datum, Specification, partition_of};

/// Counters, as a [`Specification`]. Each key is a counter of its own, and starts at zero.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Counts<K>(BTreeMap<K, i64>);

/// An operation on [`Counts`]. Its output is an `i64`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CountCall<K> {
    /// Adds an amount, which may be negative, to the key's count. It returns zero.
    Add(K, i64),
    /// Returns the key's count.
    Read(K),
}

impl<K> CountCall<K> {
    fn key(&self) -> &K {
        let (Self::Add(key, _) | Self::Read(key)) = self;
        key
    }
}

impl<K> Default for Counts<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Datum> Specification for Counts<K> {
    type Input = CountCall<K>;
    type Output = i64;

    fn apply(&mut self, input: &Self::Input) -> i64 {
        match input {
            CountCall::Read(key) => self.0.get(key).copied().unwrap_or(0),
            CountCall::Add(key, amount) => {
                let count = self.0.entry(key.clone()).or_default();
                *count = count.wrapping_add(*amount);
                0
            }
        }
    }

    fn partition(input: &Self::Input) -> u64 {
        partition_of(input.key())
    }

    fn is_read_only(input: &Self::Input) -> bool {
        matches!(input, CountCall::Read(_))
    }

    fn describe(input: &Self::Input, output: Option<&i64>) -> String {
        match (input, output) {
            (CountCall::Add(key, amount), _) => format!("add {amount} to {key:?}"),
            (CountCall::Read(key), None) => format!("read {key:?}"),
            (CountCall::Read(key), Some(count)) => format!("read {key:?} as {count}"),
        }
    }
}

const GAPS: Gaps = Gaps {
    unchanged: "no add has been acknowledged",
    unread: "a counter is not read at the end",
    advice: "read the counter after this has returned, and try again until the read succeeds",
};

const TOO_LOW: &str = "a counter is lower than its adds allow";
const TOO_HIGH: &str = "a counter is higher than its adds allow";

impl<K: Datum> History<Counts<K>> {
    /// Checks that the last read of each counter includes every acknowledged add, and that each read is between the
    /// least and the most that the adds so far can come to. Earlier reads may be stale.
    ///
    /// # Errors
    ///
    /// If a count is too low or too high. Also if no add has been acknowledged, or a counter is not read after its
    /// last acknowledged add.
    pub fn check_nothing_lost(&self) -> Result<(), Error> {
        self.check_with(|all| {
            check_each(&by_key(all, CountCall::key), &GAPS, |_, part| {
                let is_read = Counts::<K>::is_read_only;
                let ending = Ending::of(part, |it| !is_read(it), |it, _| is_read(it));
                if let Ending::Read(last) = ending {
                    check_last_read(part, last, &all[last])?;
                }
                check_every_read(part).map(|()| ending)
            })
        })
    }
}

/// The least and the most that some adds can come to.
#[derive(Clone, Copy, Default)]
struct Bounds {
    least: i128,
    most: i128,
}

impl Bounds {
    fn with_optional(self, amount: i128) -> Self {
        Self { least: self.least + amount.min(0), most: self.most + amount.max(0) }
    }

    /// Returns the finding for a count that is outside the bounds.
    fn judge(self, count: i128) -> Option<Finding> {
        (count < self.least || count > self.most)
            .then(|| Finding::new(if count < self.least { TOO_LOW } else { TOO_HIGH }))
    }

    fn note(self) -> String {
        match self.least == self.most {
            true => format!("this should be {}", self.least),
            false => format!("this should be from {} to {}", self.least, self.most),
        }
    }
}

/// Returns the amount of an add that may have taken effect.
fn amount<K: Datum>(operation: &Operation<Counts<K>>) -> Option<i128> {
    match operation.input {
        CountCall::Add(_, amount) if !operation.has_failed() => Some(amount.into()),
        _ => None,
    }
}

/// Returns the answer of a read.
fn count<K: Datum>(operation: &Operation<Counts<K>>) -> Option<i128> {
    let output = operation.output().filter(|_| matches!(operation.input, CountCall::Read(_)));
    output.map(|&it| it.into())
}

fn check_every_read<K: Datum>(part: &Part<'_, Counts<K>>) -> Result<(), Finding> {
    // Entry `n` has the bounds of the first `n` operations, of which a stale read may have missed any.
    let mut bounds = vec![Bounds::default()];
    for (_, operation) in part {
        bounds.push(bounds[bounds.len() - 1].with_optional(amount(operation).unwrap_or(0)));
    }
    for &(index, read) in part {
        let Some(count) = count(read) else { continue };
        let called = part.partition_point(|(_, it)| Some(it.called.number) < read.returned_at());
        if let Some(finding) = bounds[called].judge(count) {
            return Err(finding.name(index, bounds[called].note()));
        }
    }
    Ok(())
}

fn check_last_read<K: Datum>(
    part: &Part<'_, Counts<K>>,
    last_index: usize,
    last: &Operation<Counts<K>>,
) -> Result<(), Finding> {
    let (mut sum, mut unknown, mut only_grows) = (0, Bounds::default(), true);
    let mut latest_add = None;
    for &(index, operation) in part {
        let is_in_time = Some(operation.called.number) < last.returned_at();
        let Some(amount) = amount(operation).filter(|_| is_in_time) else { continue };
        only_grows &= amount >= 0;
        if operation.precedes(last) {
            (sum, latest_add) = (sum + amount, Some(index));
        } else {
            unknown = unknown.with_optional(amount);
        }
    }
    let bounds = Bounds { least: sum + unknown.least, most: sum + unknown.most };
    let found = count(last).unwrap_or_default();
    if let Some(finding) = bounds.judge(found) {
        let note = format!("with this, the acknowledged adds come to {sum}");
        let finding = latest_add.into_iter().fold(finding, |it, add| it.name(add, &note));
        return Err(finding.name(last_index, bounds.note()));
    }
    // An earlier count that is above the bounds is itself at fault.
    let is_higher = |count: i128| found < count && count <= bounds.most;
    let higher = part.iter().rfind(|(_, it)| it.precedes(last) && count(it).is_some_and(is_higher));
    match higher.filter(|_| only_grows) {
        Some(&(read, _)) => Err(Finding::new("a counter has lost an add that was read")
            .name(read, "")
            .name(last_index, "this is lower, though no add is negative")),
        None => Ok(()),
    }
}
