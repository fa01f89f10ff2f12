//! Hash maps and sets whose iteration order is determined by the run's seed.
//!
//! The standard library's hasher takes random keys from the operating system, so iterating over a std
//! map makes a run unrepeatable. These are the same types with a different hasher. Create them with
//! `default`, `from_iter` or `collect`, because std offers `new` only for its own hasher.
//!
//! ```
//! use sim::collections::HashMap;
//!
//! # #[sim::main(clock = "virtual")] async fn main() {
//! let mut votes: HashMap<&str, u32> = HashMap::default();
//! votes.insert("ada", 3);
//! # }
//! ```
//!
//! The order may differ between processors and versions of Rust. Anyone who knows the seed can
//! compute the hash keys.

use std::hash::{BuildHasher, DefaultHasher, Hasher};

use crate::runtime::{Core, context};

/// The standard `HashMap`, with an iteration order that is determined by the seed.
pub type HashMap<K, V> = std::collections::HashMap<K, V, SeededState>;

/// The standard `HashSet`, with an iteration order that is determined by the seed.
pub type HashSet<T> = std::collections::HashSet<T, SeededState>;

/// Builds hashers whose key is drawn from the current run's seed. Outside a runtime, the key is
/// fixed.
#[derive(Clone, Debug)]
pub struct SeededState(u64);

impl Default for SeededState {
    fn default() -> Self {
        let key = |core: &Core| {
            core.observers.before_draw();
            core.streams.hash_key(core.current_tenant())
        };
        Self(context::try_with(|core| core.map_or(0, key)))
    }
}

impl BuildHasher for SeededState {
    type Hasher = DefaultHasher;

    fn build_hasher(&self) -> DefaultHasher {
        let mut hasher = DefaultHasher::new();
        hasher.write_u64(self.0);
        hasher
    }
}
