//! Sets that only grow, and the check that they lose nothing.

use std::collections::{BTreeMap, BTreeSet};

use twinclock_executor::Error;

use super::ending::{Ending, Gaps, check_each};
use super::finding::{Finding, MOST_NAMED, Part, abridged, by_key};
use super::operation::Operation;
use super::recording::History;
use super::specification::{Datum, Specification, partition_of};
use crate::plural::counted;

/// Sets to which elements are added, as a [`Specification`]. Each key is a set of its own, and starts empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Sets<K, V>(BTreeMap<K, BTreeSet<V>>);

/// An operation on [`Sets`]. Its output is a `BTreeSet<V>`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum SetCall<K, V> {
    /// Adds an element to the key's set, and returns an empty set.
    Add(K, V),
    /// Returns the key's set.
    Read(K),
}

impl<K, V> SetCall<K, V> {
    fn key(&self) -> &K {
        let (Self::Add(key, _) | Self::Read(key)) = self;
        key
    }
}

impl<K, V> Default for Sets<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Datum, V: Datum> Specification for Sets<K, V> {
    type Input = SetCall<K, V>;
    type Output = BTreeSet<V>;

    fn apply(&mut self, input: &Self::Input) -> BTreeSet<V> {
        match input {
            SetCall::Read(key) => self.0.get(key).cloned().unwrap_or_default(),
            SetCall::Add(key, element) => {
                self.0.entry(key.clone()).or_default().insert(element.clone());
                BTreeSet::new()
            }
        }
    }

    fn partition(input: &Self::Input) -> u64 {
        partition_of(input.key())
    }

    fn is_read_only(input: &Self::Input) -> bool {
        matches!(input, SetCall::Read(_))
    }

    fn describe(input: &Self::Input, output: Option<&BTreeSet<V>>) -> String {
        match (input, output) {
            (SetCall::Add(key, element), _) => format!("add {element:?} to {key:?}"),
            (SetCall::Read(key), None) => format!("read {key:?}"),
            (SetCall::Read(key), Some(set)) => format!("read {key:?} as {}", abridged(set.iter())),
        }
    }
}

const GAPS: Gaps = Gaps {
    unchanged: "no add has been acknowledged",
    unread: "a set is not read at the end",
    advice: "read the set after this has returned, and try again until the read succeeds",
};

impl<K: Datum, V: Datum> History<Sets<K, V>> {
    /// Checks that the last read of each set has every element that was acknowledged or read before it, and that
    /// no read has an element that was not added. Earlier reads may be stale.
    ///
    /// # Errors
    ///
    /// If an element is lost or invented. Also if no add has been acknowledged, or a set is not read after its last
    /// acknowledged add.
    pub fn check_nothing_lost(&self) -> Result<(), Error> {
        self.check_with(|all| {
            check_each(&by_key(all, SetCall::key), &GAPS, |_, part| {
                check_nothing_invented(part)?;
                let is_read = Sets::<K, V>::is_read_only;
                let ending = Ending::of(part, |it| !is_read(it), |it, _| is_read(it));
                if let Ending::Read(last) = ending {
                    check_last_read(part, last, &all[last])?;
                }
                Ok(ending)
            })
        })
    }
}

/// Returns the elements that an operation has read.
fn read_by<K: Datum, V: Datum>(operation: &Operation<Sets<K, V>>) -> impl Iterator<Item = &V> {
    operation.output().filter(|_| matches!(operation.input, SetCall::Read(_))).into_iter().flatten()
}

fn check_nothing_invented<K: Datum, V: Datum>(part: &Part<'_, Sets<K, V>>) -> Result<(), Finding> {
    let (mut first_calls, mut failed) = (BTreeMap::new(), BTreeMap::new());
    for &(index, operation) in part {
        match &operation.input {
            SetCall::Add(_, element) if operation.has_failed() => _ = failed.insert(element, index),
            SetCall::Add(_, element) => _ = first_calls.entry(element).or_insert(operation.called),
            SetCall::Read(_) => {}
        }
    }
    for &(index, read) in part {
        let is_added =
            |it: &V| first_calls.get(it).is_some_and(|add| Some(add.number) < read.returned_at());
        let Some(element) = read_by(read).find(|it| !is_added(it)) else { continue };
        let finding = match failed.get(element) {
            Some(&add) => Finding::new("a set has an element whose add has failed").name(add, ""),
            None => Finding::new("a set has an element that nobody has added"),
        };
        return Err(finding.name(index, format!("this has {element:?}")));
    }
    Ok(())
}

fn check_last_read<K: Datum, V: Datum>(
    part: &Part<'_, Sets<K, V>>,
    last_index: usize,
    last: &Operation<Sets<K, V>>,
) -> Result<(), Finding> {
    let is_lost = |element: &&V| last.output().is_some_and(|set| !set.contains(element));
    let earlier = || part.iter().filter(|(_, it)| it.precedes(last));
    let added = earlier().filter_map(|(index, it)| match &it.input {
        SetCall::Add(_, element) => Some((*index, element)),
        SetCall::Read(_) => None,
    });
    let lost = Vec::from_iter(added.filter(|(_, element)| is_lost(element)));
    if !lost.is_empty() {
        let elements = BTreeSet::from_iter(lost.iter().map(|(_, element)| element));
        let finding = Finding::new("a set has lost an element that was acknowledged");
        let finding = lost.iter().take(MOST_NAMED).fold(finding, |it, add| it.name(add.0, ""));
        let count = counted(elements.len(), "acknowledged element");
        let note = format!("this lacks {count}: {}", abridged(elements.iter()));
        return Err(finding.name(last_index, note));
    }
    match earlier().find_map(|(index, it)| Some((*index, read_by(it).find(is_lost)?))) {
        Some((read, element)) => Err(Finding::new("a set has lost an element that was read")
            .name(read, format!("this has {element:?}"))
            .name(last_index, "this lacks it")),
        None => Ok(()),
    }
}
