//! Faults against chosen hosts, for a stated time.
//!
//! A call of `Chaos::run` knows all of its faults when it begins: they are drawn from the seed, or given
//! by a case. What the call then does depends only on that list. So a run that is given the list has the
//! same events as the run that drew it.

mod attack;
mod draw;
mod effects;
mod stack;
mod victim;

use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::time::{Instant, now};
use twinclock_net::Host;
use twinclock_net::seam::network_of;

use crate::case::{HostFault, LinkFault, Target};
use crate::trial::Trial;

/// A kind of fault that [`Chaos`] may cause. Each lasts for a while, and is then healed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FaultKind {
    /// Packets are dropped: around some hosts, between two sides, between two hosts that both still
    /// reach a third, around a ring, or in one direction only.
    Partition,
    /// A partition comes and goes.
    Flapping,
    /// Links lose a share of their packets.
    Loss,
    /// Links delay their packets.
    Delay,
    /// Links keep their packets, and deliver them all at the end.
    Hold,
    /// Hosts lose power, at once or at an operation of their disks, and restart.
    Crash,
    /// Hosts' programs are killed, and start again.
    Kill,
    /// Hosts' programs stall.
    Pause,
    /// A host's time of day jumps ahead or back, and then returns.
    ClockJump,
    /// A disk is slow, or stalls.
    SlowDisk,
    /// A disk has no room.
    FullDisk,
    /// A share of a disk's reads, writes and syncs fail.
    DiskErrors,
}

impl FaultKind {
    const ALL: [Self; 12] = [
        Self::Partition,
        Self::Flapping,
        Self::Loss,
        Self::Delay,
        Self::Hold,
        Self::Crash,
        Self::Kill,
        Self::Pause,
        Self::ClockJump,
        Self::SlowDisk,
        Self::FullDisk,
        Self::DiskErrors,
    ];

    /// The kinds that affect only links.
    pub const NETWORK: &[Self] =
        &[Self::Partition, Self::Flapping, Self::Loss, Self::Delay, Self::Hold];

    fn of(target: &Target) -> Self {
        match target {
            Target::Links { fault, .. } => match fault {
                LinkFault::Partition => Self::Partition,
                LinkFault::Flap(_) => Self::Flapping,
                LinkFault::Loss(_) => Self::Loss,
                LinkFault::Delay(_) => Self::Delay,
                LinkFault::Hold => Self::Hold,
            },
            Target::Hosts(fault) => match fault {
                HostFault::Crash | HostFault::CrashAt(_) => Self::Crash,
                HostFault::Kill => Self::Kill,
                HostFault::Pause => Self::Pause,
                HostFault::ClockAhead(_) | HostFault::ClockBehind(_) => Self::ClockJump,
                HostFault::SlowDisk(_) | HostFault::StalledDisk => Self::SlowDisk,
                HostFault::FullDisk => Self::FullDisk,
                HostFault::DiskErrors(_) => Self::DiskErrors,
            },
        }
    }
}

/// Faults against some hosts of a network, their links and their disks.
///
/// Each seed turns on a random subset of the kinds, at strengths of its own. A sweep that fails
/// shrinks the faults to those that matter.
///
/// ```
/// use sim::search::{Chaos, FaultKind};
/// use sim::time::Duration;
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let network = sim::net::Network::new();
/// let nodes = ["a", "b", "c"].map(|name| network.host(name));
/// // Start a program on each node here, and some clients.
/// Chaos::new(&nodes).minority_down().without([FaultKind::FullDisk]).run(Duration::from_secs(60)).await;
/// assert!(nodes.iter().all(|node| node.is_up()));
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "chaos does nothing until it is run"]
pub struct Chaos {
    hosts: Vec<Host>,
    kinds: Vec<FaultKind>,
    down_limit: usize,
    mean_gap: Option<Duration>,
    observer: Option<Observer>,
}

/// The function of [`Chaos::on_fault`].
#[derive(Clone)]
struct Observer(Rc<Observe>);

type Observe = dyn Fn(FaultKind, &str);

impl std::fmt::Debug for Observer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("..")
    }
}

impl Chaos {
    /// Sets up every kind of fault against these hosts, any number of which may be down at once. Their
    /// links to the network's other hosts get faults too, but those other hosts never do.
    ///
    /// # Panics
    ///
    /// If there are no hosts, or if they belong to different networks.
    #[track_caller]
    pub fn new(hosts: impl AsRef<[Host]>) -> Self {
        let mut distinct = Vec::new();
        for host in hosts.as_ref() {
            let network = network_of(distinct.first().unwrap_or(host));
            assert!(network_of(host) == network, "the host {} is of another network", host.name());
            if !distinct.contains(host) {
                distinct.push(host.clone());
            }
        }
        assert!(!distinct.is_empty(), "chaos needs at least one host");
        Self {
            hosts: distinct,
            kinds: FaultKind::ALL.into(),
            down_limit: usize::MAX,
            mean_gap: None,
            observer: None,
        }
    }

    /// Uses only these kinds of fault.
    pub fn only(mut self, kinds: impl AsRef<[FaultKind]>) -> Self {
        self.kinds.retain(|kind| kinds.as_ref().contains(kind));
        self
    }

    /// Leaves these kinds of fault out.
    pub fn without(mut self, kinds: impl AsRef<[FaultKind]>) -> Self {
        self.kinds.retain(|kind| !kinds.as_ref().contains(kind));
        self
    }

    /// Sets how many hosts may be crashed, killed or paused at once. No fault takes the count above the
    /// limit. Hosts that the test itself has taken down count too.
    pub fn down_limit(self, hosts: usize) -> Self {
        Self { down_limit: hosts, ..self }
    }

    /// Like [`down_limit`](Self::down_limit), with fewer than half of the hosts.
    pub fn minority_down(self) -> Self {
        let minority = (self.hosts.len() - 1) / 2;
        self.down_limit(minority)
    }

    /// Sets the mean time from the start of one fault to the start of the next. The lengths of the
    /// faults are scaled to it. By default, each seed draws a gap that gives from 2 to 64 faults.
    pub fn mean_gap(self, gap: Duration) -> Self {
        Self { mean_gap: Some(gap), ..self }
    }

    /// Calls `observe` just before each fault begins, with its kind and a sentence that describes it.
    pub fn on_fault(self, observe: impl Fn(FaultKind, &str) + 'static) -> Self {
        Self { observer: Some(Observer(Rc::new(observe))), ..self }
    }

    /// Causes up to 10,000 faults over this duration. When the future ends or is dropped, all faults are
    /// healed, and the hosts that they took down have restarted.
    ///
    /// # Panics
    ///
    /// If it runs in a task of one of the attacked hosts, or while other chaos runs on the same network.
    /// Also if the settings would cause no fault at all, or if the mean gap would give more than 10,000.
    /// An endless duration needs a mean gap, and has 10,000 faults.
    #[track_caller]
    pub fn run(&self, duration: Duration) -> impl Future<Output = ()> {
        self.check(duration);
        self.attack(duration)
    }

    async fn attack(&self, duration: Duration) {
        let is_own = Host::current().is_some_and(|host| self.hosts.contains(&host));
        assert!(
            !is_own,
            "chaos would crash its own task: run it on the root host, or one that it spares"
        );
        let (trial, began) = (Trial::current(), now());
        let (call, case) = (trial.next_chaos_call(), &trial.request.case);
        let mut faults = match &case.faults {
            Some(listed) => Vec::from_iter(listed.iter().filter(|it| it.call == call).cloned()),
            None => draw::faults(self, case, call, began, duration),
        };
        faults.sort_by_key(|fault| fault.after);
        attack::Attack::new(self, &trial).run(faults, duration).await;
    }

    /// Whether the network has hosts that are not attacked.
    fn has_others(&self) -> bool {
        network_of(&self.hosts[0]).hosts().iter().any(|it| !self.hosts.contains(it))
    }

    /// Returns the chosen kinds of fault, without those that have nothing to act on.
    fn possible_kinds(&self) -> Vec<FaultKind> {
        let has_links = self.hosts.len() > 1 || self.has_others();
        let is_possible = |kind: &FaultKind| match kind {
            FaultKind::Crash | FaultKind::Kill | FaultKind::Pause => self.down_limit > 0,
            _ => has_links || !FaultKind::NETWORK.contains(kind),
        };
        self.kinds.iter().copied().filter(is_possible).collect()
    }

    /// Panics if the settings would cause fewer faults than they seem to. The test would pass for the
    /// wrong reason.
    #[track_caller]
    fn check(&self, duration: Duration) {
        assert!(
            self.kinds.is_empty() || !self.possible_kinds().is_empty(),
            "chaos can cause none of {:?}: those that take a host down need a limit above 0, which a \
             minority of 1 or 2 hosts is not, and those of links need a second host",
            self.kinds
        );
        let is_endless = now() + duration == Instant::MAX;
        match self.mean_gap {
            None => assert!(!is_endless, "chaos with no end needs a `mean_gap`"),
            Some(gap) => assert!(
                is_endless || gap.saturating_mul(draw::MOST_FAULTS as u32) >= duration,
                "chaos has at most {} faults, which is too few for {duration:?} at a mean gap of {gap:?}",
                draw::MOST_FAULTS
            ),
        }
    }
}
