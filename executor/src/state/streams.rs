//! The states of a runtime's random generators.
//!
//! Each generator's sequence depends only on the seed, its tenant's name and its own name. So drawing
//! from one generator, or creating one, never changes the values of another.

use std::cell::RefCell;
use std::collections::BTreeMap;

use rand_core::{Rng, SeedableRng};
use rand_xoshiro::{SplitMix64, Xoshiro256PlusPlus};

use crate::base::ids::Tenant;

/// Derives the seed of the stream or tenant called `name` from the seed `parent`.
pub fn derive_seed(parent: u64, name: &str) -> u64 {
    let mix = |value| SplitMix64::seed_from_u64(value).next_u64();
    name.bytes().fold(mix(parent), |key, byte| mix(key ^ u64::from(byte)))
}

/// Mixes `salt` into a seed. Every salt changes the seed, even zero or one that has been mixed in before.
pub fn mix_seed(seed: u64, salt: u64) -> u64 {
    derive_seed(derive_seed(seed, "\0") ^ salt, "")
}

/// Returns whether a stream is one of twinclock's own, such as that of a link or a disk. Their names begin with
/// a null.
pub fn is_of_the_simulator(name: &str) -> bool {
    name.starts_with('\0')
}

pub(crate) struct Streams {
    states: RefCell<Vec<Xoshiro256PlusPlus>>,
    tenants: RefCell<Vec<TenantStreams>>,
    /// The generator for shuffling. It is separate, so that its draws do not change the model's.
    shuffler: RefCell<SplitMix64>,
}

struct TenantStreams {
    seed: u64,
    /// The index of the state that `rand::rng` draws from.
    main: usize,
    names: BTreeMap<Box<str>, usize>,
    hash_keys: SplitMix64,
}

impl Streams {
    pub fn new(seed: u64) -> Self {
        let shuffler = RefCell::new(SplitMix64::seed_from_u64(!seed));
        let streams = Self { states: RefCell::default(), tenants: RefCell::default(), shuffler };
        streams.add_seeded_tenant(seed);
        streams
    }

    pub fn add_tenant(&self, seed: u64, name: &str) -> Tenant {
        // The seed is inverted. Otherwise an entity would draw the same values as the run's stream of
        // the same name.
        self.add_seeded_tenant(derive_seed(!seed, name))
    }

    fn add_seeded_tenant(&self, seed: u64) -> Tenant {
        let main = self.add_state(seed);
        let hash_keys = SplitMix64::seed_from_u64(seed ^ 1 << 63);
        let mut tenants = self.tenants.borrow_mut();
        tenants.push(TenantStreams { seed, main, names: BTreeMap::new(), hash_keys });
        Tenant(tenants.len() as u32 - 1)
    }

    fn add_state(&self, seed: u64) -> usize {
        let mut states = self.states.borrow_mut();
        states.push(Xoshiro256PlusPlus::seed_from_u64(seed));
        states.len() - 1
    }

    /// Returns the index of a tenant's unnamed generator.
    #[inline]
    pub fn main(&self, tenant: Tenant) -> usize {
        self.tenants.borrow()[tenant.index()].main
    }

    /// Returns the index of a tenant's generator with this name, which is created on first use.
    pub fn named(&self, tenant: Tenant, name: &str) -> usize {
        let TenantStreams { seed, names, .. } = &mut self.tenants.borrow_mut()[tenant.index()];
        if let Some(&index) = names.get(name) {
            return index;
        }
        let index = self.add_state(derive_seed(*seed, name));
        names.insert(name.into(), index);
        index
    }

    /// Returns the name of the generator with this index, or `None` for a main generator.
    pub fn name_of(&self, index: usize) -> Option<String> {
        let tenants = self.tenants.borrow();
        let mut named = tenants.iter().flat_map(|tenant| &tenant.names);
        named.find(|(_, other)| **other == index).map(|(name, _)| name.to_string())
    }

    /// Returns whether a main generator has been drawn from, or the model has named a stream.
    pub fn has_model_drawn(&self) -> bool {
        let states = self.states.borrow();
        self.tenants.borrow().iter().any(|TenantStreams { seed, main, names, .. }| {
            states[*main] != Xoshiro256PlusPlus::seed_from_u64(*seed)
                || names.keys().any(|name| !is_of_the_simulator(name))
        })
    }

    #[inline(always)]
    pub fn draw(&self, index: usize) -> u64 {
        self.states.borrow_mut()[index].next_u64()
    }

    /// Draws one of `count` choices, for a shuffled run.
    pub fn shuffle(&self, count: usize) -> usize {
        ((u128::from(self.shuffler.borrow_mut().next_u64()) * count as u128) >> 64) as usize
    }

    /// Changes all later draws, including the draws of generators that have not been created yet.
    pub fn reseed(&self, salt: u64) {
        for state in self.states.borrow_mut().iter_mut() {
            *state = Xoshiro256PlusPlus::seed_from_u64(state.next_u64() ^ salt);
        }
        self.tenants.borrow_mut().iter_mut().for_each(|tenant| tenant.seed ^= salt);
        self.shuffler.replace_with(|it| SplitMix64::seed_from_u64(it.next_u64() ^ salt));
    }

    /// Starts every generator afresh, from seeds that have `salt` mixed in. Unlike with `reseed`, a generator's
    /// later draws do not depend on whether it has been created or used before.
    pub fn restart(&self, salt: u64) {
        let (mut states, mut tenants) = (self.states.borrow_mut(), self.tenants.borrow_mut());
        for TenantStreams { seed, main, names, hash_keys } in tenants.iter_mut() {
            *seed = mix_seed(*seed, salt);
            *hash_keys = SplitMix64::seed_from_u64(*seed ^ 1 << 63);
            states[*main] = Xoshiro256PlusPlus::seed_from_u64(*seed);
            for (name, &index) in &*names {
                states[index] = Xoshiro256PlusPlus::seed_from_u64(derive_seed(*seed, name));
            }
        }
        self.shuffler.replace(SplitMix64::seed_from_u64(!tenants[0].seed));
    }

    pub fn hash_key(&self, tenant: Tenant) -> u64 {
        self.tenants.borrow_mut()[tenant.index()].hash_keys.next_u64()
    }

    pub fn prefetch_all(&self) {
        let states = self.states.borrow();
        for tenant in self.tenants.borrow().iter() {
            std::hint::black_box(states[tenant.main].clone());
        }
    }
}
