//! Faults against chosen hosts, for a stated time.
//!
//! A call of `Chaos::run` knows all of its faults when it begins: they are drawn from the seed, or given
//! by a case. What the call then does depends only on that list, once `aim.rs` has replaced the drawn faults that
//! would act on nothing. So a run that is given the faults that were caused has the same events as the run that drew
//! them.

mod aim;
mod attack;
mod draw;
mod effects;
mod kind;
mod stack;
mod victim;

use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::time::{Instant, now};
use twinclock_net::Host;
use twinclock_net::seam::network_of;

pub use self::kind::FaultKind;
use crate::trial::Trial;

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
    /// The kinds that `only` and `without` have left.
    allowed: Vec<FaultKind>,
    /// Whether the test has asked for more than the basic kinds.
    is_extended: bool,
    down_limit: usize,
    mean_gap: Option<Duration>,
    observer: Option<Observer>,
    /// Whether the network had other hosts when the call began. The draws must not change if it gets some later.
    had_others: Option<bool>,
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
    /// Sets up the basic kinds of fault against these hosts, any number of which may be down at once. Their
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
            allowed: [FaultKind::BASIC, FaultKind::FURTHER].concat(),
            is_extended: false,
            down_limit: usize::MAX,
            mean_gap: None,
            observer: None,
            had_others: None,
        }
    }

    /// Adds the kinds of fault that [`new`](Self::new) leaves out, and places all faults more carefully. None is
    /// spent on a disk, a link or a socket that has not been used, and some crashes come during a recovery.
    ///
    /// A seed gives a different run with this than without it, and later releases may add further kinds.
    pub fn all_kinds(self) -> Self {
        Self { is_extended: true, ..self }
    }

    /// Uses only these kinds of fault. Naming one that is not basic implies
    /// [`all_kinds`](Self::all_kinds).
    pub fn only(mut self, kinds: impl AsRef<[FaultKind]>) -> Self {
        self.is_extended |= kinds.as_ref().iter().any(|kind| FaultKind::FURTHER.contains(kind));
        self.allowed.retain(|kind| kinds.as_ref().contains(kind));
        self
    }

    /// Leaves these kinds of fault out. Leaving out crashes also leaves out torn writes, which need one.
    pub fn without(mut self, kinds: impl AsRef<[FaultKind]>) -> Self {
        let is_out = |kind| kinds.as_ref().contains(&kind);
        self.allowed.retain(|&kind| {
            !(is_out(kind) || kind == FaultKind::TornWrites && is_out(FaultKind::Crash))
        });
        self
    }

    /// Sets how many hosts may be crashed, killed, stopped or paused at once. No fault takes the count above the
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
        let (trial, began, seed) = (Trial::current(), now(), twinclock_executor::rand::seed());
        let call = trial.next_chaos_call(duration);
        let chaos = &Self { had_others: Some(self.has_others()), ..self.clone() };
        let list = || {
            let case = &trial.request().case;
            let mut faults = match &case.faults {
                Some(listed) => Vec::from_iter(listed.iter().filter(|it| it.call == call).cloned()),
                None => draw::faults(chaos, seed, case, call, began, duration),
            };
            draw::redraw(&mut faults, chaos, seed, case, call, began, duration);
            faults.sort_by_key(|fault| fault.after);
            faults
        };
        attack::Attack::new(chaos, &trial, call).run(list, duration).await;
    }

    /// Whether the network has hosts that are not attacked.
    fn has_others(&self) -> bool {
        let has_now =
            || network_of(&self.hosts[0]).hosts().iter().any(|it| !self.hosts.contains(it));
        self.had_others.unwrap_or_else(has_now)
    }

    /// Returns the chosen kinds of fault.
    fn kinds(&self) -> Vec<FaultKind> {
        let is_chosen = |kind: &FaultKind| self.is_extended || FaultKind::BASIC.contains(kind);
        self.allowed.iter().copied().filter(is_chosen).collect()
    }

    /// Returns the chosen kinds of fault, without those that have nothing to act on.
    fn possible_kinds(&self) -> Vec<FaultKind> {
        let has_links = self.hosts.len() > 1 || self.has_others();
        let is_possible = |&kind: &FaultKind| match kind.takes_down() {
            true => self.down_limit > 0,
            false => {
                has_links || !(FaultKind::NETWORK.contains(&kind) || kind == FaultKind::Resets)
            }
        };
        self.kinds().into_iter().filter(is_possible).collect()
    }

    /// Panics if the settings would cause fewer faults than they seem to. The test would pass for the
    /// wrong reason.
    #[track_caller]
    fn check(&self, duration: Duration) {
        assert!(
            self.kinds().is_empty() || !self.possible_kinds().is_empty(),
            "chaos can cause none of {:?}: those that take a host down need a limit above 0, which a \
             minority of 1 or 2 hosts is not, and those of links need a second host",
            self.kinds()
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
