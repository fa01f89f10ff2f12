//! Bringing hosts and links into the state that the active faults add up to.
//!
//! Faults overlap, and end in any order, so a fault cannot simply undo its own change. Instead each host and each
//! link keeps the faults that are active on it. After each change the wanted state is worked out from those, and
//! whatever differs is set. When the last fault on a setting ends, the setting gets back the value that it had
//! before the first.
//!
//! The faults are kept sorted by kind, so working out a state takes no longer when thousands are active.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use twinclock_executor::time::{Instant, now};
use twinclock_net::Host;
use twinclock_net::seam::{Impaired, Impairment};

use super::stack::{Rank, Stack};
use super::victim::{Victim, rank_on_host};
use crate::case::{LinkFault, Target};

/// A fault that has begun.
pub struct Active {
    /// How many faults began before this one.
    pub number: usize,
    pub began: Instant,
    pub target: Target,
    pub hosts: Vec<Host>,
    pub peers: Vec<Host>,
}

impl Active {
    /// Returns each direction of each link that a fault of links affects.
    pub fn ways(&self, is_one_way: bool) -> impl Iterator<Item = (&Host, &Host)> {
        let pairs =
            self.hosts.iter().flat_map(|host| self.peers.iter().map(move |peer| (host, peer)));
        pairs.flat_map(move |(host, peer)| {
            [(host, peer), (peer, host)].into_iter().take(2 - usize::from(is_one_way))
        })
    }
}

/// Returns whether a link that began to flap at `began` is cut now, and when that next changes.
pub fn flap(began: Instant, period: Duration) -> (bool, Instant) {
    let (elapsed, nanos) = ((now() - began).as_nanos(), period.as_nanos());
    let is_cut = (elapsed / nanos).is_multiple_of(2);
    (is_cut, now() + (period - Duration::from_nanos((elapsed % nanos) as u64)))
}

/// The kind of a flap. It is the highest, and every flap counts.
const FLAP: u8 = 4;

/// Of several faults of one kind on a link, the strongest counts.
fn rank_on_link(fault: LinkFault, number: usize) -> Rank {
    match fault {
        LinkFault::Partition => (0, Duration::ZERO, number),
        LinkFault::Hold => (1, Duration::ZERO, number),
        LinkFault::Loss(percent) => (2, Duration::from_nanos(percent.into()), number),
        LinkFault::Delay(delay) => (3, delay, number),
        LinkFault::Flap(_) => (FLAP, Duration::ZERO, number),
    }
}

/// One direction of a link that has had a fault.
struct Way {
    link: Impaired,
    faults: Stack<LinkFault>,
    was_delayed: bool,
}

impl Way {
    fn impairment(&self) -> Impairment {
        let flaps = self.faults.0.range((FLAP, Duration::ZERO, 0)..).map(|(_, &fault)| fault);
        let mut link = Impairment::default();
        for (fault, began) in self.faults.tops().chain(flaps) {
            match fault {
                LinkFault::Partition => link.is_cut = true,
                LinkFault::Flap(period) => link.is_cut |= flap(began, period).0,
                LinkFault::Loss(percent) => link.loss = f64::from(percent) / 100.0,
                LinkFault::Delay(delay) => link.delay = delay,
                LinkFault::Hold => link.is_held = true,
            }
        }
        link
    }
}

#[derive(Default)]
pub struct Effects {
    /// The hosts that have had a fault, by name.
    victims: BTreeMap<String, Victim>,
    /// The directions of links that have had a fault, by the names of their ends.
    ways: BTreeMap<(String, String), Way>,
    /// The keys of the directions that have a fault, or have lost their last one since [`apply`](Self::apply).
    impaired: BTreeSet<(String, String)>,
}

impl Effects {
    /// Notes that a fault has begun. It takes effect at the next [`apply`](Self::apply).
    pub fn add(&mut self, active: &Active) {
        match active.target {
            Target::Hosts(fault) => {
                for host in &active.hosts {
                    let victim =
                        self.victims.entry(host.name().into()).or_insert_with(|| Victim::new(host));
                    victim
                        .faults
                        .0
                        .insert(rank_on_host(fault, active.number), (fault, active.began));
                }
            }
            Target::Links { fault, is_one_way, .. } => {
                for (from, to) in active.ways(is_one_way) {
                    let key = (from.name().to_owned(), to.name().to_owned());
                    let new = || Way {
                        link: Impaired::new(from, to),
                        faults: Stack(BTreeMap::new()),
                        was_delayed: false,
                    };
                    let way = self.ways.entry(key.clone()).or_insert_with(new);
                    way.faults.0.insert(rank_on_link(fault, active.number), (fault, active.began));
                    way.was_delayed |= matches!(fault, LinkFault::Delay(_));
                    self.impaired.insert(key);
                }
            }
        }
    }

    /// Notes that a fault has ended. It is healed at the next [`apply`](Self::apply).
    pub fn remove(&mut self, active: &Active) {
        match active.target {
            Target::Hosts(fault) => {
                for host in &active.hosts {
                    let victim = self.victims.get_mut(host.name()).expect("the fault was added");
                    victim.faults.0.remove(&rank_on_host(fault, active.number));
                }
            }
            Target::Links { fault, is_one_way, .. } => {
                for (from, to) in active.ways(is_one_way) {
                    let way = self.ways.get_mut(&(from.name().into(), to.name().into()));
                    way.expect("the fault was added")
                        .faults
                        .0
                        .remove(&rank_on_link(fault, active.number));
                }
            }
        }
    }

    /// Brings every link, and then every host, into the state that its faults add up to.
    pub fn apply(&mut self) {
        self.apply_to_links();
        self.victims.values_mut().for_each(Victim::apply);
    }

    /// Ends all faults, and what is left of their delays.
    pub fn heal(&mut self) {
        self.ways.values_mut().for_each(|way| way.faults.0.clear());
        self.victims.values_mut().for_each(|victim| victim.faults.0.clear());
        self.apply_to_links();
        self.ways.values().filter(|way| way.was_delayed).for_each(|way| way.link.expedite());
        self.victims.values_mut().for_each(Victim::apply);
    }

    fn apply_to_links(&mut self) {
        self.impaired.retain(|key| {
            let way = self.ways.get_mut(key).expect("a key is added to both");
            way.link.set(way.impairment());
            !way.faults.0.is_empty()
        });
    }

    /// Returns whether an active fault makes this host count as down.
    pub fn takes_down(&self, host: &Host) -> bool {
        let victim = self.victims.get(host.name());
        victim.is_some_and(|victim| victim.faults.tops().any(|(fault, _)| fault.takes_down()))
    }

    /// Returns the hosts that have a crash point.
    pub fn with_crash_points(&self) -> impl Iterator<Item = &Host> {
        self.victims.values().filter(|it| it.has_crash_point()).map(|it| &it.host)
    }
}
