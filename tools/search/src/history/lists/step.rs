//! The specification of transactions on lists.

use std::collections::BTreeMap;

use crate::history::finding::abridged;
use crate::history::specification::{Datum, Specification};

/// A transaction is described by at most this many of its steps.
const MOST_DESCRIBED: usize = 20;

/// Lists that transactions append to and read, as a [`Specification`]. Each key is a list, and starts empty.
///
/// An operation is a whole transaction. Its input is a `Vec` of [`ListStep`]s, and its output is a `Vec` with the
/// list that each read has returned.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Lists<K, V>(BTreeMap<K, Vec<V>>);

/// One step of a transaction on [`Lists`].
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ListStep<K, V> {
    /// Adds an element to the end of the key's list.
    Append(K, V),
    /// Reads the key's whole list.
    Read(K),
}

impl<K, V> ListStep<K, V> {
    pub(crate) fn is_read(&self) -> bool {
        matches!(self, Self::Read(_))
    }
}

impl<K, V> Default for Lists<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Datum, V: Datum> Specification for Lists<K, V> {
    type Input = Vec<ListStep<K, V>>;
    type Output = Vec<Vec<V>>;

    fn apply(&mut self, steps: &Self::Input) -> Self::Output {
        let mut lists = Vec::new();
        for step in steps {
            match step {
                ListStep::Read(key) => lists.push(self.0.get(key).cloned().unwrap_or_default()),
                ListStep::Append(key, element) => {
                    self.0.entry(key.clone()).or_default().push(element.clone());
                }
            }
        }
        lists
    }

    fn is_read_only(steps: &Self::Input) -> bool {
        steps.iter().all(ListStep::is_read)
    }

    fn describe(steps: &Self::Input, lists: Option<&Self::Output>) -> String {
        let mut lists = lists.into_iter().flatten();
        let mut texts = Vec::from_iter(steps.iter().take(MOST_DESCRIBED).map(|step| match step {
            ListStep::Append(key, element) => format!("append {element:?} to {key:?}"),
            ListStep::Read(key) => match lists.next() {
                Some(list) => format!("read {key:?} as {}", abridged(list.iter())),
                None => format!("read {key:?}"),
            },
        }));
        let left_out = steps.len() - texts.len();
        texts.extend((left_out > 0).then(|| format!("and {left_out} more")));
        texts.join("; ")
    }
}
