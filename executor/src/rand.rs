//! Random numbers that follow from the run's seed.
//!
//! [`rng`] is the run's generator. A [`stream`] is a generator of its own, named so that draws
//! elsewhere in the model never shift its values. Both work with the `rand` crate, version 0.10.
//!
//! ```
//! use rand::RngExt;
//!
//! # #[sim::main(clock = "virtual")] async fn main() {
//! let die = sim::rand::stream("dice").random_range(1..=6);
//! assert!((1..=6).contains(&die));
//! // The common draws need no other crate.
//! let is_lost = sim::rand::rng().fraction() < 0.01;
//! # }
//! ```
//!
//! The generator is xoshiro256++, which is not fit for secrets. For a given seed and name, its
//! values are the same on every platform and in every release.

use std::collections::BTreeMap;
use std::convert::Infallible;

use rand_core::{Rng, SeedableRng, TryRng};
use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};

use crate::context::{RuntimeId, with_current};
use crate::observe::Step;

/// The seed of the run.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn seed() -> u64 {
    with_current("sim::rand::seed", |core| core.config.seed)
}

/// The run's generator.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn rng() -> Generator {
    Generator { runtime: RuntimeId::current("sim::rand::rng"), index: 0 }
}

/// The generator with this name. Asking for it again gives the same one, which goes on from where
/// it was.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn stream(name: impl AsRef<str>) -> Generator {
    let name = name.as_ref();
    with_current("sim::rand::stream", |core| Generator {
        runtime: core.id,
        index: core.streams.borrow_mut().named(core.config.seed, name),
    })
}

/// A handle to one of a runtime's generators. Clones draw from the same sequence.
///
/// Drawing panics outside that runtime.
#[derive(Clone, Debug)]
pub struct Generator {
    runtime: RuntimeId,
    index: usize,
}

impl Generator {
    /// A number from 0 up to but not including 1, uniformly.
    #[inline]
    pub fn fraction(&mut self) -> f64 {
        (self.next_u64() >> 11) as f64 / (1u64 << 53) as f64
    }

    /// A whole number from 0 up to but not including `bound`, uniformly.
    ///
    /// # Panics
    ///
    /// If `bound` is zero.
    #[inline]
    #[track_caller]
    pub fn below(&mut self, bound: u64) -> u64 {
        assert!(bound > 0, "Generator::below needs a bound of at least 1");
        // The high half of a product, less the few draws that would favour some results.
        loop {
            let product = u128::from(self.next_u64()) * u128::from(bound);
            if product as u64 >= bound || product as u64 >= bound.wrapping_neg() % bound {
                return (product >> 64) as u64;
            }
        }
    }

    #[inline(always)]
    fn draw(&self) -> u64 {
        const WHAT: &str = "a sim::rand generator";
        self.runtime.assert_current(WHAT);
        with_current(WHAT, |core| {
            let value = core.streams.borrow_mut().states[self.index].next_u64();
            core.observe(|| Step::Drew(value));
            value
        })
    }
}

impl TryRng for Generator {
    type Error = Infallible;

    #[inline]
    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok((self.draw() >> 32) as u32)
    }

    #[inline]
    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(self.draw())
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        for chunk in bytes.chunks_mut(8) {
            chunk.copy_from_slice(&self.draw().to_le_bytes()[..chunk.len()]);
        }
        Ok(())
    }
}

/// The branch that a `select!` of `count` branches tries first.
#[doc(hidden)]
#[inline]
pub fn first_branch(count: usize) -> usize {
    crate::context::try_with(|core| match core {
        Some(core) if core.config.shuffle => core.streams.borrow_mut().shuffle(count),
        _ => 0,
    })
}

/// The states of a runtime's generators. The first is the run's own.
pub(crate) struct Streams {
    states: Vec<Xoshiro256PlusPlus>,
    names: BTreeMap<Box<str>, usize>,
    /// The runtime's own, so that its draws shift none of the model's.
    shuffler: SplitMix64,
    hash_keys: SplitMix64,
}

impl Streams {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            states: vec![Xoshiro256PlusPlus::seed_from_u64(seed)],
            names: BTreeMap::new(),
            shuffler: SplitMix64::seed_from_u64(!seed),
            hash_keys: SplitMix64::seed_from_u64(seed ^ 1 << 63),
        }
    }

    /// One of `count` choices, for a shuffled run.
    pub(crate) fn shuffle(&mut self, count: usize) -> usize {
        ((u128::from(self.shuffler.next_u64()) * count as u128) >> 64) as usize
    }

    pub(crate) fn hash_key(&mut self) -> u64 {
        self.hash_keys.next_u64()
    }

    fn named(&mut self, seed: u64, name: &str) -> usize {
        if let Some(&index) = self.names.get(name) {
            return index;
        }
        let mix = |value| SplitMix64::seed_from_u64(value).next_u64();
        let key = name.bytes().fold(mix(seed), |key, byte| mix(key ^ u64::from(byte)));
        self.states.push(Xoshiro256PlusPlus::seed_from_u64(key));
        self.names.insert(name.into(), self.states.len() - 1);
        self.states.len() - 1
    }
}
