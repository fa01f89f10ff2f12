//! Random numbers that are determined by the run's seed.
//!
//! [`rng`] is the run's main generator. A [`stream`] is a separate, named generator, so draws
//! elsewhere in the model never change its values. Both work with version 0.10 of the `rand` crate.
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
//! The generator is xoshiro256++, which is not cryptographically secure. For a given seed and name,
//! its values are the same on every platform and in every release.

use std::convert::Infallible;

use rand_core::{Rng, SeedableRng, TryRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::base::ids::RuntimeId;
use crate::runtime::context::{with_current, with_own};
use crate::state::observers::Step;
use crate::state::streams::derive_seed;

/// Returns the seed of the run.
///
/// # Panics
///
/// Panics if called outside a runtime.
#[track_caller]
pub fn seed() -> u64 {
    with_current("sim::rand::seed", |core| core.seed.get())
}

/// Returns the run's main generator. In an entity of a parallel run, returns the entity's own.
///
/// # Panics
///
/// Panics if called outside a runtime.
#[inline]
#[track_caller]
pub fn rng() -> Generator {
    with_current("sim::rand::rng", |core| Generator {
        runtime: core.id,
        index: core.streams.main(core.current_tenant()),
    })
}

/// Returns the generator with this name. Every call with the same name returns the same generator,
/// which continues its sequence. Each entity of a parallel run has its own set of names.
///
/// # Panics
///
/// Panics if called outside a runtime.
#[track_caller]
pub fn stream(name: impl AsRef<str>) -> Generator {
    let name = name.as_ref();
    with_current("sim::rand::stream", |core| Generator {
        runtime: core.id,
        index: core.streams.named(core.current_tenant(), name),
    })
}

/// A handle to one of a runtime's generators. Clones draw from the same sequence.
///
/// Drawing a number panics outside that runtime.
#[derive(Clone, Debug)]
pub struct Generator {
    runtime: RuntimeId,
    index: usize,
}

/// A generator that is a plain value and needs no runtime. A clone produces the same draws as the
/// original.
///
/// Each node of `sim::parallel::Nodes` has a `Sequence`, which is rewound together with the node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sequence(Xoshiro256PlusPlus);

impl Sequence {
    /// Creates a generator that produces the same draws as `stream(name)` in a run with this seed.
    /// See [`stream`].
    pub fn new(seed: u64, name: impl AsRef<str>) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(derive_seed(seed, name.as_ref())))
    }

    #[inline]
    fn draw(&mut self, _bound: Option<u64>) -> u64 {
        self.0.next_u64()
    }
}

impl Generator {
    #[inline(always)]
    fn draw(&self, bound: Option<u64>) -> u64 {
        with_own(self.runtime, "a sim::rand generator", |core| core.draw(self.index, bound))
    }
}

impl crate::runtime::Core {
    /// Returns the next value of the stream with this index, and reports the draw to the observers.
    /// `bound` is that of `below`, if the value is for that method.
    #[inline(always)]
    pub(crate) fn draw(&self, index: usize, bound: Option<u64>) -> u64 {
        if self.observers.sees_draws() {
            self.draw_in_view(index, bound)
        } else {
            self.streams.draw(index)
        }
    }

    #[cold]
    fn draw_in_view(&self, index: usize, bound: Option<u64>) -> u64 {
        self.observers.before_draw();
        let value = self.observers.revise_draw(index, bound, self.streams.draw(index));
        self.observe(|| Step::Drew(value));
        value
    }
}

/// Converts the top 53 bits of `bits` to a number in `0.0..1.0`.
#[inline]
pub(crate) fn fraction_of(bits: u64) -> f64 {
    (bits >> 11) as f64 / (1u64 << 53) as f64
}

/// Converts `bits` to a number below `bound` by Lemire's method, which takes the high half of their product.
/// Returns `None` for the few values of `bits` that would bias the result.
#[inline(always)]
pub(crate) fn number_below(bits: u64, bound: u64) -> Option<u64> {
    let product = u128::from(bits) * u128::from(bound);
    let is_fair = product as u64 >= bound || product as u64 >= bound.wrapping_neg() % bound;
    is_fair.then_some((product >> 64) as u64)
}

/// Implements `fraction`, `below` and the `rand` crate's trait for a type that has a `draw` method.
macro_rules! draws {
    ($generator:ident) => {
        impl $generator {
            /// Draws a number uniformly from 0 up to but not including 1.
            #[inline]
            pub fn fraction(&mut self) -> f64 {
                fraction_of(self.draw(None))
            }

            /// Draws a whole number uniformly from 0 up to but not including `bound`.
            ///
            /// # Panics
            ///
            /// Panics if `bound` is zero.
            #[inline]
            #[track_caller]
            pub fn below(&mut self, bound: u64) -> u64 {
                assert!(bound > 0, "a generator's `below` needs a bound of at least 1");
                loop {
                    if let Some(value) = number_below(self.draw(Some(bound)), bound) {
                        return value;
                    }
                }
            }
        }

        impl TryRng for $generator {
            type Error = Infallible;

            #[inline]
            fn try_next_u32(&mut self) -> Result<u32, Infallible> {
                Ok((self.draw(None) >> 32) as u32)
            }

            #[inline]
            fn try_next_u64(&mut self) -> Result<u64, Infallible> {
                Ok(self.draw(None))
            }

            fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
                for chunk in bytes.chunks_mut(8) {
                    chunk.copy_from_slice(&self.draw(None).to_le_bytes()[..chunk.len()]);
                }
                Ok(())
            }
        }
    };
}

draws!(Generator);
draws!(Sequence);
