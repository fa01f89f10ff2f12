//! A simulated network, and the faults of its links.

use std::collections::BTreeSet;
use std::net::IpAddr;

use twinclock_executor::Error;
use twinclock_executor::seam::runtime::RuntimeId;

use crate::host::Host;
use crate::link::{Conditions, Link};
use crate::world::{Net, NodeId, Pipe, World};

/// Named hosts, each linked to every other. They are simulated on both clocks.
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
    runtime: RuntimeId,
    index: usize,
}

impl Network {
    /// A network with no hosts. It lasts as long as the runtime, and is apart from any other.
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
        let index = World::with(|world| {
            world.nets.push(Net::default());
            world.nets.len() - 1
        });
        Self { runtime, index }
    }

    /// The host with this name, which is added if there is none. Case does not matter.
    ///
    /// # Panics
    ///
    /// If the name is `localhost` or an address, or has anything but letters, digits, `-`, `_` and
    /// `.` in it.
    #[track_caller]
    pub fn host(&self, name: impl AsRef<str>) -> Host {
        let name = name.as_ref();
        let is_word = name.chars().all(|it| it.is_alphanumeric() || "-_.".contains(it));
        let is_taken = name.eq_ignore_ascii_case("localhost") || name.parse::<IpAddr>().is_ok();
        assert!(
            is_word && !is_taken && !name.is_empty(),
            "{name:?} cannot be a host name: use letters, digits, '-', '_' and '.', and neither \
             \"localhost\" nor an address"
        );
        World::of(self.runtime, |world| {
            let node = world.host(self.index, name);
            Host::new(self.runtime, world, node)
        })
    }

    /// All hosts, in the order they were added.
    #[track_caller]
    pub fn hosts(&self) -> Vec<Host> {
        World::of(self.runtime, |world| {
            let nodes = world.nets[self.index].nodes.iter();
            nodes.map(|&node| Host::new(self.runtime, world, node)).collect()
        })
    }

    /// Sets the conditions of every link that has none of its own, now or later.
    #[track_caller]
    pub fn set_conditions(&self, conditions: Conditions) -> Result<(), Error> {
        let conditions = conditions.check()?;
        World::of(self.runtime, |world| world.nets[self.index].conditions = conditions);
        self.all().each(World::retime);
        World::of(self.runtime, World::tcp_rouse_all);
        Ok(())
    }

    /// The links between `a` and `b`, to set their conditions or read their counters.
    #[track_caller]
    pub fn link(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) -> Link {
        let pairs = self.pairs(a.as_ref(), b.as_ref());
        World::of(self.runtime, |world| {
            let mut own = |from, to| world.route(self.index, from, to).own;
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

    /// Makes all traffic between `a` and `b` share one link, with one queue each way. A packet
    /// crosses that, and then the pair's own link. A pair has only the bottleneck it was last given.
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
                world.pipes.push(Pipe::new(self.index, name, Some(conditions)));
                world.pipes.len() - 1
            });
            for (a, b) in pairs {
                world.route(self.index, a, b).bottleneck = Some(forward);
                world.route(self.index, b, a).bottleneck = Some(backward);
            }
            Ok(Link { runtime: self.runtime, forward: vec![forward], backward: vec![backward] })
        })
    }

    /// Drops all packets between `a` and `b`, those already under way too.
    #[track_caller]
    pub fn partition(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) {
        set_cut(&self.link(a, b), true);
    }

    /// Drops all packets that go `from` the one side `to` the other.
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
        self.link(a, b).each(|world, pipe| world.pipes[pipe].is_held = true);
    }

    /// Ends a hold, and delivers what it kept, at once and in order.
    #[track_caller]
    pub fn release(&self, a: impl AsRef<[Host]>, b: impl AsRef<[Host]>) {
        self.link(a, b).each(World::release);
    }

    /// Every direction that has been used or set up.
    #[track_caller]
    fn all(&self) -> Link {
        let forward = World::of(self.runtime, |world| {
            (0..world.pipes.len()).filter(|&pipe| world.pipes[pipe].net == self.index).collect()
        });
        Link { runtime: self.runtime, forward, backward: Vec::new() }
    }

    #[track_caller]
    fn pairs(&self, a: &[Host], b: &[Host]) -> BTreeSet<(NodeId, NodeId)> {
        for host in a.iter().chain(b) {
            let is_ours = host.runtime == self.runtime && host.net == self.index;
            assert!(is_ours, "the host {} is of another network", host.name());
        }
        let all = a.iter().flat_map(|a| b.iter().map(|b| (a.node, b.node)));
        all.filter(|(a, b)| a != b).collect()
    }
}

#[track_caller]
fn set_cut(link: &Link, is_cut: bool) {
    link.each(
        |world, pipe| if is_cut { world.cut(pipe) } else { world.pipes[pipe].is_cut = false },
    );
    World::of(link.runtime, World::tcp_rouse_all);
}
