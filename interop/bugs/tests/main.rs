//! Ordinary workloads that find known bugs in other people's crates.
//!
//! `bad/Cargo.toml` builds them with versions that have the bugs, and each must then fail.
//! `fixed/Cargo.toml` builds them with the next versions, and each must pass. `run` checks both.

mod bb8;
mod h2;
mod openraft;
mod redb;
mod redb_repair;
mod redis;

use std::ops::RangeInclusive;
use std::time::Duration;

use sim::net::{Conditions, Network};
use sim::rand::Sequence;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A random generator derived from the run's seed. It needs no runtime, so a process can use it.
struct Dice(Sequence);

impl Dice {
    /// Returns a generator with different draws at each call. It must be called outside a process.
    fn new() -> Self {
        Self(Sequence::new(sim::rand::stream("dice").below(u64::MAX), "dice"))
    }

    /// Returns an independent generator, for another task.
    fn fork(&mut self) -> Self {
        Self(Sequence::new(self.0.below(u64::MAX), "fork"))
    }

    fn pick(&mut self, range: RangeInclusive<usize>) -> usize {
        range.start() + self.0.below((range.end() - range.start() + 1) as u64) as usize
    }

    /// Draws a power of two, whose exponent is uniform in this range.
    fn power_of_two(&mut self, exponents: RangeInclusive<usize>) -> usize {
        1 << self.pick(exponents)
    }

    fn millis(&mut self, range: RangeInclusive<usize>) -> Duration {
        Duration::from_millis(self.pick(range) as u64)
    }
}

/// Returns a network with a random latency.
fn network() -> Network {
    let (network, latency) = (Network::new(), Dice::new().millis(1..=20));
    network.set_conditions(Conditions::new().latency(latency)).expect("the latency is valid");
    network
}
