//! What a link does to packets, and the handle that sets and counts it.

use std::time::Duration;

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::runtime::RuntimeId;

use crate::world::{PipeId, World};

/// What one direction of a link does to packets.
///
/// At first that is a latency of 1 ms, no limit on bandwidth, and no faults.
///
/// ```
/// use sim::net::Conditions;
/// use sim::time::Duration;
///
/// let dsl = Conditions::new().latency(Duration::from_millis(20)).bandwidth(10_000_000).loss(0.01);
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use = "conditions do nothing until they are given to a link or a network"]
pub struct Conditions {
    pub(crate) latency: Duration,
    pub(crate) jitter: Duration,
    pub(crate) bandwidth: Option<u64>,
    pub(crate) queue: usize,
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    pub(crate) reordering: f64,
}

impl Default for Conditions {
    fn default() -> Self {
        Self::new()
    }
}

impl Conditions {
    /// The conditions that a link has at first.
    pub const fn new() -> Self {
        Self {
            latency: Duration::from_millis(1),
            jitter: Duration::ZERO,
            bandwidth: None,
            queue: 1_000,
            loss: 0.0,
            duplication: 0.0,
            reordering: 0.0,
        }
    }

    /// Sets the time from the end of a packet's sending to its arrival.
    pub const fn latency(self, latency: Duration) -> Self {
        Self { latency, ..self }
    }

    /// Adds to each packet's latency a uniform draw from zero to this. Packets stay in order.
    pub const fn jitter(self, jitter: Duration) -> Self {
        Self { jitter, ..self }
    }

    /// Sets the bits a second, or with `None` lifts the limit. Whole IP packets count.
    pub fn bandwidth(self, bits_a_second: impl Into<Option<u64>>) -> Self {
        Self { bandwidth: bits_a_second.into(), ..self }
    }

    /// Sets how many packets may wait for the bandwidth, beside the one that is being sent. More
    /// are dropped. It is 1,000 at first.
    pub const fn queue(self, packets: usize) -> Self {
        Self { queue: packets, ..self }
    }

    /// Sets the chance, from 0 to 1, that a packet is lost.
    pub const fn loss(self, chance: f64) -> Self {
        Self { loss: chance, ..self }
    }

    /// Sets the chance, from 0 to 1, that a packet arrives twice.
    pub const fn duplication(self, chance: f64) -> Self {
        Self { duplication: chance, ..self }
    }

    /// Sets the chance, from 0 to 1, that a packet is held back while later ones pass it. The extra
    /// delay is a uniform draw from zero to the latency, or to 1 ms if that is more.
    pub const fn reordering(self, chance: f64) -> Self {
        Self { reordering: chance, ..self }
    }

    pub(crate) fn check(self) -> Result<Self, Error> {
        if self.bandwidth == Some(0) {
            return Err(Error::setting(
                "bandwidth",
                0,
                "give at least 1 bit a second, or partition the link",
            ));
        }
        let chances = [
            ("loss", self.loss),
            ("duplication", self.duplication),
            ("reordering", self.reordering),
        ];
        match chances.into_iter().find(|(_, chance)| !(0.0..=1.0).contains(chance)) {
            Some((name, chance)) => {
                Err(Error::setting(name, chance, "give a chance from 0 to 1: 1% is 0.01"))
            }
            None => Ok(self),
        }
    }
}

/// What has become of the packets on a link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub(crate) sent: u64,
    pub(crate) delivered: u64,
    pub(crate) delivered_bytes: u64,
    pub(crate) lost: u64,
    pub(crate) overflowed: u64,
    pub(crate) partitioned: u64,
    pub(crate) duplicated: u64,
    pub(crate) reordered: u64,
    pub(crate) waiting: u64,
}

impl Counters {
    /// Packets that were given to the link.
    pub fn sent(&self) -> u64 {
        self.sent
    }

    /// Packets that reached its far end, even if the host there was down.
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    /// The size of those, with their headers.
    pub fn delivered_bytes(&self) -> u64 {
        self.delivered_bytes
    }

    /// Packets lost by chance.
    pub fn lost(&self) -> u64 {
        self.lost
    }

    /// Packets dropped because the queue, the store of a hold, or a wire with no bandwidth was full.
    pub fn overflowed(&self) -> u64 {
        self.overflowed
    }

    /// Packets dropped by a partition.
    pub fn partitioned(&self) -> u64 {
        self.partitioned
    }

    /// Extra copies that the link made.
    pub fn duplicated(&self) -> u64 {
        self.duplicated
    }

    /// Packets that were held back for others to pass.
    pub fn reordered(&self) -> u64 {
        self.reordered
    }

    /// Packets that are in the queue or on hold now.
    pub fn waiting(&self) -> u64 {
        self.waiting
    }
}

/// A handle to some links, in both directions or in one. See [`Network::link`].
///
/// [`Network::link`]: crate::Network::link
#[derive(Clone, Debug)]
pub struct Link {
    pub(crate) runtime: RuntimeId,
    pub(crate) forward: Vec<PipeId>,
    pub(crate) backward: Vec<PipeId>,
}

impl Link {
    /// Only the direction from the first host that was named to the second.
    pub fn forward(&self) -> Self {
        Self { backward: Vec::new(), ..self.clone() }
    }

    /// Only the direction from the second host that was named to the first.
    pub fn backward(&self) -> Self {
        Self { forward: Vec::new(), ..self.clone() }
    }

    /// Gives each direction these conditions, in place of the network's. Packets that are on the
    /// wire keep their arrival times, and later ones do not pass them. It fails on an impossible
    /// setting, and names it.
    #[track_caller]
    pub fn set_conditions(&self, conditions: Conditions) -> Result<(), Error> {
        self.update_conditions(|_| conditions)
    }

    /// Changes some of each direction's conditions, as in
    /// `link.update_conditions(|it| it.loss(0.5))`.
    #[track_caller]
    pub fn update_conditions(
        &self,
        change: impl Fn(Conditions) -> Conditions,
    ) -> Result<(), Error> {
        // `change` is the user's code, so it must run while the world is not borrowed.
        let mut old = Vec::new();
        self.each(|world, pipe| old.push(world.conditions(pipe)));
        let new: Result<Vec<_>, _> = old.into_iter().map(|old| change(old).check()).collect();
        let mut new = new?.into_iter();
        self.each(|world, pipe| {
            world.pipes[pipe].conditions = new.next();
            world.retime(pipe);
        });
        World::of(self.runtime, World::tcp_rouse_all);
        Ok(())
    }

    /// The counts so far, added up over its directions.
    #[track_caller]
    pub fn counters(&self) -> Counters {
        let mut sum = Counters::default();
        self.each(|world, pipe| {
            let counters = world.pipes[pipe].counters;
            sum.sent += counters.sent;
            sum.delivered += counters.delivered;
            sum.delivered_bytes += counters.delivered_bytes;
            sum.lost += counters.lost;
            sum.overflowed += counters.overflowed;
            sum.partitioned += counters.partitioned;
            sum.duplicated += counters.duplicated;
            sum.reordered += counters.reordered;
            sum.waiting += world.pipes[pipe].waiting() as u64;
        });
        sum
    }

    #[track_caller]
    pub(crate) fn each(&self, mut work: impl FnMut(&mut World, PipeId)) {
        let pipes = self.forward.iter().chain(&self.backward);
        World::of(self.runtime, |world| pipes.for_each(|&pipe| work(world, pipe)));
    }
}
