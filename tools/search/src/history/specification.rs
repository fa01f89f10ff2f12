//! What a history is checked against.

use std::fmt::Debug;
use std::hash::{DefaultHasher, Hash, Hasher};

/// What a system should do if it did one operation at a time. A value is its state, and starts as the default.
///
/// ```
/// #[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
/// struct Counter(u64);
///
/// impl sim::search::Specification for Counter {
///     /// How much to add.
///     type Input = u64;
///     /// The count before that.
///     type Output = u64;
///
///     fn apply(&mut self, step: &u64) -> u64 {
///         self.0 += step;
///         self.0 - step
///     }
/// }
/// ```
pub trait Specification: Clone + Debug + Default + Eq + Hash + Send + Sync + 'static {
    /// What a client asks for.
    type Input: Debug + Send + Sync + 'static;
    /// The answer that the client gets.
    type Output: Debug + PartialEq + Send + Sync + 'static;

    /// Does one operation, and returns its answer.
    fn apply(&mut self, input: &Self::Input) -> Self::Output;

    /// Returns a number for the part of the state that an operation uses, such as a hash of its key.
    /// Operations with different numbers must not affect each other. They are checked separately, which
    /// is much faster.
    fn partition(_input: &Self::Input) -> u64 {
        0
    }

    /// Whether an operation leaves every state unchanged. The check need not try such operations in
    /// different orders, and leaves out those whose outcome is unknown.
    fn is_read_only(_input: &Self::Input) -> bool {
        false
    }

    /// Whether an operation replaces all the state of its [partition](Self::partition), so that neither its
    /// answer nor the state after it depends on the state before. The check can then prove an answer wrong
    /// from the operations near it, however long the history is.
    fn is_overwrite(_input: &Self::Input) -> bool {
        false
    }

    /// Returns the words for an operation in a report. `output` is its answer, if it has one.
    fn describe(input: &Self::Input, output: Option<&Self::Output>) -> String {
        match output {
            Some(output) => format!("{input:?} gives {output:?}"),
            None => format!("{input:?}"),
        }
    }
}

/// A type that can be a key or an element in a history, such as an integer or a string. Every type that has the
/// listed traits has this one.
pub trait Datum: Clone + Debug + Hash + Ord + Send + Sync + 'static {}

impl<T: Clone + Debug + Hash + Ord + Send + Sync + 'static> Datum for T {}

/// Returns the partition of the operations on one key.
pub fn partition_of(key: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    key.hash(&mut hasher);
    hasher.finish()
}
