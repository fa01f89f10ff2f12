//! A simulated network, and the faults of its links.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use twinclock_executor::Error;
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_host::HostId;

use crate::host::Host;
use crate::link::Link;
use crate::links::Conditions;
use crate::world::World;

/// A set of named hosts, which are simulated on both clocks. Every host has a direct link to every
/// other, unless [`connect`](Self::connect) is used to lay out explicit links and
/// [routers](Self::router).
///
/// Where a method takes hosts, it takes one (`&a`) or several (`&hosts`, `[a, b]`), and applies to
/// every pair with one host from each side.
///
/// ```
/// use sim::net::{Network, TcpListener, TcpStream};
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let network = Network::new();
/// let (server, client) = (network.host("server"), network.host("client"));
/// server.start(|| async {
///     let listener = TcpListener::bind("0.0.0.0:80").await.unwrap();
///     while listener.accept().await.is_ok() {}
/// });
/// let connect = || client.spawn(TcpStream::connect("server:80"));
/// assert!(connect().await.unwrap().is_ok());
///
/// network.partition(&client, &server);
/// assert_eq!(connect().await.unwrap().unwrap_err().kind(), std::io::ErrorKind::TimedOut);
/// # }
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Network {
    pub(crate) runtime: RuntimeId,
    pub(crate) index: usize,
}

impl Network {
    /// Makes a network with no hosts. It lasts as long as the runtime, and is not connected to any other
    /// network.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    #[expect(
        clippy::new_without_default,
        reason = "it adds to the runtime, as `Default` should not"
    )]
    pub fn new() -> Self {
        let runtime = RuntimeId::current("Network::new");
        Self { runtime, index: World::with(|world| world.add_net(false)) }
    }

    /// Like [`new`](Self::new), but the network's hosts have no IPv6, not even `::1`. A name stands for
    /// one address, and a process cannot make a socket of the IPv6 family.
    ///
    /// ```
    /// use sim::net::{Network, TcpListener, lookup_host};
    ///
    /// # #[sim::main(clock = "virtual")] async fn main() -> std::io::Result<()> {
    /// let server = Network::ipv4_only().host("server");
    /// assert_eq!(server.spawn(lookup_host("server:80")).await??.count(), 1);
    /// assert!(server.spawn(TcpListener::bind("[::]:80")).await?.is_err());
    /// # Ok(()) }
    /// ```
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn ipv4_only() -> Self {
        let runtime = RuntimeId::current("Network::ipv4_only");
        Self { runtime, index: World::with(|world| world.add_net(true)) }
    }

    /// Returns the host with this name, and adds it first if there is none. Names are not
    /// case-sensitive.
    ///
    /// # Panics
    ///
    /// If the name is `localhost` or an address, or has anything but letters, digits, `-`, `_` and
    /// `.` in it.
    #[track_caller]
    pub fn host(&self, name: impl AsRef<str>) -> Host {
        self.find_or_add(name.as_ref(), false)
    }

    #[track_caller]
    fn find_or_add(&self, name: &str, is_router: bool) -> Host {
        let is_word = name.chars().all(|it| it.is_alphanumeric() || "-_.".contains(it));
        let is_taken = name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok();
        assert!(
            is_word && !is_taken && !name.is_empty(),
            "{name:?} cannot be a host name: use letters, digits, '-', '_' and '.', and neither \
             \"localhost\" nor an address"
        );
        World::of(self.runtime, |world| {
            let id = world.find_or_add_host(self.index, name, is_router);
            Host::new(world, id)
        })
    }

    /// Returns the router with this name, and adds it first if there is none.
    ///
    /// A router is a host that passes on packets between its [links](Self::connect). It has
    /// addresses, answers pings, and can run tasks, crash and restart.
    ///
    /// # Panics
    ///
    /// If the name belongs to a host that is not a router, or is one that [`host`](Self::host) refuses.
    #[track_caller]
    pub fn router(&self, name: impl AsRef<str>) -> Host {
        let router = self.find_or_add(name.as_ref(), true);
        let is_router =
            World::of(self.runtime, |world| world.links.interface(router.id()).is_router);
        assert!(is_router, "{:?} is a host already, so it cannot be a router", router.name());
        router
    }

    /// Returns all hosts that are not routers, in the order they were added.
    #[track_caller]
    pub fn hosts(&self) -> Vec<Host> {
        self.members(false)
    }

    /// Returns all routers, in the order they were added.
    #[track_caller]
    pub fn routers(&self) -> Vec<Host> {
        self.members(true)
    }

    #[track_caller]
    fn members(&self, are_routers: bool) -> Vec<Host> {
        World::of(self.runtime, |world| {
            let all = world.links.hosts(self.index).iter();
            let chosen = all.filter(|&&id| world.links.interface(id).is_router == are_routers);
            chosen.map(|&id| Host::new(world, id)).collect()
        })
    }

    /// Joins `a` and `b`, which may be hosts or routers, by an explicit link for each pair. A pair has
    /// at most one link, so joining it again only sets that link's conditions.
    ///
    /// Once a network has an explicit link, packets travel only along explicit links and through
    /// routers, by the route with the least latency.
    ///
    /// If a condition is out of range, this fails with an error that names it.
    ///
    /// ```
    /// use sim::net::{Conditions, Network, TcpListener, TcpStream};
    /// use sim::time::Duration;
    ///
    /// # #[sim::main(clock = "virtual")] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let network = Network::new();
    /// let (client, server) = (network.host("client"), network.host("server"));
    /// let hop = Conditions::new().latency(Duration::from_millis(5));
    /// network.connect([client.clone(), server.clone()], network.router("router"), hop)?;
    ///
    /// let _listener = server.spawn(TcpListener::bind("0.0.0.0:80")).await??;
    /// let stream = client.spawn(TcpStream::connect("server:80")).await??;
    /// assert_eq!(stream.info()?.rtt(), Duration::from_millis(20));
    /// # Ok(()) }
    /// ```
    #[track_caller]
    pub fn connect(
        &self,
        a: impl AsRef<[Host]>,
        b: impl AsRef<[Host]>,
        conditions: Conditions,
    ) -> Result<Link, Error> {
        let link = self.link(a, b);
        link.set_conditions(conditions)?;
        link.each(|world, pipe| world.links.make_explicit(pipe));
        World::of(self.runtime, World::links_changed);
        Ok(link)
    }

    /// Sets how long routes take to react when a link goes down or comes up, or a router crashes or
    /// restarts. Until then, packets take the old route. The default is zero.
    #[track_caller]
    pub fn set_reroute_delay(&self, delay: Duration) {
        World::of(self.runtime, |world| world.links.set_reroute_delay(self.index, delay));
    }

    /// Sets the conditions of every link that has none of its own, including links to hosts that are
    /// added later. The links of [`connect`](Self::connect) always have their own, so this has no effect
    /// in a network that uses `connect`.
    #[track_caller]
    pub fn set_conditions(&self, conditions: Conditions) -> Result<(), Error> {
        let conditions = conditions.check()?;
        World::of(self.runtime, |world| {
            world.links.set_default_conditions(self.index, conditions);
            world.links_changed();
        });
        Ok(())
    }

    /// Returns a handle to the links between `a` and `b`, to set their conditions or read their
    /// counters.
    ///
    /// For hosts that are joined only through routers, this is an extra link that their packets cross
    /// after the last hop. It adds no delay or faults until it is given conditions.
    #[track_caller]
    pub fn link(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) -> Link {
        let pairs = self.pairs(a.as_ref(), b.as_ref());
        World::of(self.runtime, |world| {
            let mut own = |from, to| world.links.own_pipe(self.index, from, to);
            let forward = pairs.iter().map(|&(a, b)| own(a, b)).collect();
            // A host on both sides must not make a direction count twice.
            let others = pairs.iter().filter(|&&(a, b)| !pairs.contains(&(b, a)));
            Link {
                runtime: self.runtime,
                forward,
                backward: others.map(|&(a, b)| own(b, a)).collect(),
            }
        })
    }

    /// Makes all traffic between `a` and `b` share one link, with one queue in each direction. A packet
    /// crosses the shared link, and then its pair's own link. A pair uses only the bottleneck that it
    /// was given last: for paths of several hops, use [routers](Self::router).
    #[track_caller]
    pub fn bottleneck(
        &self,
        a: impl AsRef<[Host]>,
        b: impl AsRef<[Host]>,
        conditions: Conditions,
    ) -> Result<Link, Error> {
        let (conditions, pairs) = (conditions.check()?, self.pairs(a.as_ref(), b.as_ref()));
        let [a, b] = [a.as_ref(), b.as_ref()].map(|side| side.first().map_or("", Host::name));
        World::of(self.runtime, |world| {
            let [forward, backward] = [(a, b), (b, a)].map(|(from, to)| {
                let name = format!("{} shared {from} {to}", self.index);
                world.links.add_bottleneck(self.index, name, conditions)
            });
            for (a, b) in pairs {
                world.links.use_bottleneck(self.index, a, b, forward);
                world.links.use_bottleneck(self.index, b, a, backward);
            }
            world.links_changed();
            Ok(Link { runtime: self.runtime, forward: vec![forward], backward: vec![backward] })
        })
    }

    /// Drops all packets between `a` and `b`, on any route, including those already under way. If `a`
    /// and `b` are the two ends of an explicit link, it drops everything that the link carries, and
    /// routes do not go around the link.
    #[track_caller]
    pub fn partition(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) {
        set_cut(&self.link(a, b), true);
    }

    /// Like [`partition`](Self::partition), but drops only the packets that go from `from` to `to`.
    #[track_caller]
    pub fn partition_one_way(&self, from: impl AsRef<[Host]>, to: impl AsRef<[Host]>) {
        set_cut(&self.link(from, to).forward(), true);
    }

    /// Ends any partition between `a` and `b`.
    #[track_caller]
    pub fn repair(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) {
        set_cut(&self.link(a, b), false);
    }

    /// Ends every partition.
    #[track_caller]
    pub fn repair_all(&self) {
        set_cut(&self.all(), false);
    }

    /// Keeps packets between `a` and `b` from arriving until [`release`](Self::release). Each
    /// direction keeps up to 64 MiB, and drops the rest.
    #[track_caller]
    pub fn hold(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) {
        self.link(a, b).each(|world, pipe| _ = world.links.hold(pipe));
        World::of(self.runtime, World::links_changed);
    }

    /// Ends a hold, and delivers the held packets at once and in order.
    #[track_caller]
    pub fn release(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) {
        self.link(a, b).each(World::release);
    }

    /// Returns a handle to every direction of a link that has been used or configured.
    #[track_caller]
    fn all(&self) -> Link {
        let forward = World::of(self.runtime, |world| world.links.pipes_of(self.index));
        Link { runtime: self.runtime, forward, backward: Vec::new() }
    }

    #[track_caller]
    fn pairs(&self, a: &[Host], b: &[Host]) -> BTreeSet<(HostId, HostId)> {
        for host in a.iter().chain(b) {
            let is_ours = host.runtime() == self.runtime && host.net == self.index;
            assert!(is_ours, "the host {} is of another network", host.name());
        }
        let all = a.iter().flat_map(|a| b.iter().map(|b| (a.id(), b.id())));
        all.filter(|(a, b)| a != b).collect()
    }
}

#[track_caller]
fn set_cut(link: &Link, is_cut: bool) {
    World::of(link.runtime, |world| {
        world.links.set_cut(link.pipes().collect(), is_cut);
        world.links_changed();
    });
}
