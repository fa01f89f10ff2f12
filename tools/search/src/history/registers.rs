//! The specification of a key-value store.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::hash::Hash;

use super::specification::{Specification, partition_of};

/// A key-value store, as a [`Specification`]. Each key is a register of its own, and starts with no value.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Registers<K, V>(BTreeMap<K, V>);

/// An operation on [`Registers`]. Its output is an `Option<V>`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RegisterCall<K, V> {
    /// Returns the key's value.
    Read(K),
    /// Sets the key's value, and returns `None`.
    Write(K, V),
    /// Removes the key's value, and returns `None`.
    Remove(K),
    /// Sets the key to the second value if it has the first. Returns the value that it had, in either
    /// case.
    CompareAndSwap(K, Option<V>, V),
}

impl<K, V> Default for Registers<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K, V> Specification for Registers<K, V>
where
    K: Clone + Debug + Hash + Ord + Send + Sync + 'static,
    V: Clone + Debug + Eq + Hash + Send + Sync + 'static,
{
    type Input = RegisterCall<K, V>;
    type Output = Option<V>;

    fn apply(&mut self, input: &Self::Input) -> Option<V> {
        match input {
            RegisterCall::Read(key) => return self.0.get(key).cloned(),
            RegisterCall::Write(key, value) => self.0.insert(key.clone(), value.clone()),
            RegisterCall::Remove(key) => self.0.remove(key),
            RegisterCall::CompareAndSwap(key, expected, value) => {
                let found = self.0.get(key).cloned();
                if found == *expected {
                    self.0.insert(key.clone(), value.clone());
                }
                return found;
            }
        };
        None
    }

    fn partition(input: &Self::Input) -> u64 {
        let (RegisterCall::Read(key)
        | RegisterCall::Write(key, _)
        | RegisterCall::Remove(key)
        | RegisterCall::CompareAndSwap(key, ..)) = input;
        partition_of(key)
    }

    fn is_read_only(input: &Self::Input) -> bool {
        matches!(input, RegisterCall::Read(_))
    }

    fn is_overwrite(input: &Self::Input) -> bool {
        matches!(input, RegisterCall::Write(..) | RegisterCall::Remove(_))
    }
}
