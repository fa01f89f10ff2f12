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
use crate::tenant::Tenant;

/// The seed of the run.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn seed() -> u64 {
    with_current("sim::rand::seed", |core| core.config.seed)
}

/// The run's generator or, in an entity of a parallel run, the entity's.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn rng() -> Generator {
    with_current("sim::rand::rng", |core| Generator {
        runtime: core.id,
        index: core.streams.borrow().tenants[core.current_tenant().index()].main,
    })
}

/// The generator with this name. Asking for it again gives the same one, which goes on from where
/// it was. Each entity of a parallel run has its own set of names.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn stream(name: impl AsRef<str>) -> Generator {
    let name = name.as_ref();
    with_current("sim::rand::stream", |core| Generator {
        runtime: core.id,
        index: core.streams.borrow_mut().named(core.current_tenant(), name),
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

/// A generator that is a plain value, and needs no runtime. A clone repeats its draws.
///
/// Each node of `sim::parallel::Nodes` has one, which is rewound with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sequence(Xoshiro256PlusPlus);

impl Sequence {
    /// One that draws what [`stream`] of this name does in a run with this seed.
    pub fn new(seed: u64, name: impl AsRef<str>) -> Self {
        Self(Xoshiro256PlusPlus::seed_from_u64(derive_seed(seed, name.as_ref())))
    }

    #[inline]
    fn draw(&mut self) -> u64 {
        self.0.next_u64()
    }
}

impl Generator {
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

/// Gives the common draws, and the `rand` crate's, to a type that has `draw`.
macro_rules! draws {
    ($generator:ident) => {
        impl $generator {
            /// A number from 0 up to but not including 1, uniformly.
            #[inline]
            pub fn fraction(&mut self) -> f64 {
                (self.draw() >> 11) as f64 / (1u64 << 53) as f64
            }

            /// A whole number from 0 up to but not including `bound`, uniformly.
            ///
            /// # Panics
            ///
            /// If `bound` is zero.
            #[inline]
            #[track_caller]
            pub fn below(&mut self, bound: u64) -> u64 {
                assert!(bound > 0, "a generator's `below` needs a bound of at least 1");
                // The high half of a product, less the few draws that would favour some results.
                loop {
                    let product = u128::from(self.draw()) * u128::from(bound);
                    if product as u64 >= bound || product as u64 >= bound.wrapping_neg() % bound {
                        return (product >> 64) as u64;
                    }
                }
            }
        }

        impl TryRng for $generator {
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
    };
}

draws!(Generator);
draws!(Sequence);

/// The seed of what is called `name`, within what has the seed `parent`.
fn derive_seed(parent: u64, name: &str) -> u64 {
    let mix = |value| SplitMix64::seed_from_u64(value).next_u64();
    name.bytes().fold(mix(parent), |key, byte| mix(key ^ u64::from(byte)))
}

/// The states of a runtime's generators.
pub(crate) struct Streams {
    states: Vec<Xoshiro256PlusPlus>,
    tenants: Vec<TenantStreams>,
    /// The runtime's own, so that its draws shift none of the model's.
    shuffler: SplitMix64,
}

struct TenantStreams {
    seed: u64,
    /// The index of the state that [`rng`] draws from.
    main: usize,
    names: BTreeMap<Box<str>, usize>,
    hash_keys: SplitMix64,
}

impl Streams {
    pub(crate) fn new(seed: u64) -> Self {
        let shuffler = SplitMix64::seed_from_u64(!seed);
        let mut streams = Self { states: Vec::new(), tenants: Vec::new(), shuffler };
        streams.add_seeded(seed);
        streams
    }

    /// Gives the new tenant's number.
    pub(crate) fn add_tenant(&mut self, seed: u64, name: &str) -> u32 {
        // Inverted, or an entity would draw what the run's stream of the same name does.
        self.add_seeded(derive_seed(!seed, name))
    }

    fn add_seeded(&mut self, seed: u64) -> u32 {
        let (main, hash_keys) = (self.states.len(), SplitMix64::seed_from_u64(seed ^ 1 << 63));
        self.states.push(Xoshiro256PlusPlus::seed_from_u64(seed));
        self.tenants.push(TenantStreams { seed, main, names: BTreeMap::new(), hash_keys });
        self.tenants.len() as u32 - 1
    }

    pub(crate) fn prefetch_all(&self) {
        self.tenants.iter().for_each(|it| _ = std::hint::black_box(self.states[it.main].clone()));
    }

    /// One of `count` choices, for a shuffled run.
    pub(crate) fn shuffle(&mut self, count: usize) -> usize {
        ((u128::from(self.shuffler.next_u64()) * count as u128) >> 64) as usize
    }

    pub(crate) fn hash_key(&mut self, tenant: Tenant) -> u64 {
        self.tenants[tenant.index()].hash_keys.next_u64()
    }

    fn named(&mut self, tenant: Tenant, name: &str) -> usize {
        let TenantStreams { seed, names, .. } = &mut self.tenants[tenant.index()];
        if let Some(&index) = names.get(name) {
            return index;
        }
        self.states.push(Xoshiro256PlusPlus::seed_from_u64(derive_seed(*seed, name)));
        names.insert(name.into(), self.states.len() - 1);
        self.states.len() - 1
    }
}
