//! The state of the IP layer, and how networks, hosts and pipes are added to it.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use slab::Slab;
use twinclock_executor::seam::runtime::find_extension;
use twinclock_executor::seam::signal::Signal;
use twinclock_host::event_log::EventLog;
use twinclock_host::{Host, HostId, ROOT};

use super::capture::Capture;
use super::conditions::Conditions;
use super::counters::Counters;
#[cfg(feature = "edge")]
use super::edges::Edges;
use super::flight::{Delivery, PipeContext, PipeId};
use super::interface::{Interface, Place};
use super::net::{Net, Route};
use super::pipe::{Origin, Pipe, Role};
use crate::event::Scheduler;
use crate::packet::Pool;

/// All the networks of a runtime.
pub(crate) struct Links {
    /// Indexed by the host's number. Every host but the root is added by [`add_host`](Self::add_host).
    pub(super) interfaces: Vec<Interface>,
    pub(super) nets: Vec<Net>,
    pub(super) pipes: Vec<Pipe>,
    pub(super) context: PipeContext,
    pub(super) capture: Option<Rc<Capture>>,
    pub(super) log: Option<Rc<EventLog>>,
    #[cfg(feature = "edge")]
    pub edges: Edges,
    /// Packets that hosts have sent to themselves. They are delivered after the sending call has ended.
    pub(super) local: VecDeque<Delivery>,
    /// Signals to raise once the world is no longer borrowed, since a waker may be user code.
    pub(super) raised: VecDeque<Signal>,
}

impl Links {
    /// Makes an IP layer that has only the root host.
    pub fn new(scheduler: Scheduler) -> Self {
        Self {
            interfaces: vec![Interface::new("localhost".into(), None, false)],
            nets: Vec::new(),
            pipes: Vec::new(),
            context: PipeContext { pool: Pool::default(), strays: Slab::new(), scheduler },
            capture: find_extension(),
            log: find_extension(),
            #[cfg(feature = "edge")]
            edges: Edges::default(),
            local: VecDeque::new(),
            raised: VecDeque::new(),
        }
    }

    #[inline]
    pub fn interface(&self, host: HostId) -> &Interface {
        &self.interfaces[host]
    }

    pub fn pipe(&self, id: PipeId) -> &Pipe {
        &self.pipes[id]
    }

    /// Returns the pool from which packets are made.
    #[inline]
    pub fn pool(&mut self) -> &mut Pool {
        &mut self.context.pool
    }

    /// Has `signal` raised once the world is no longer borrowed.
    #[inline]
    pub fn raise_later(&mut self, signal: &Signal) {
        self.raised.push_back(signal.clone());
    }

    /// Returns the hosts whose IP stacks are outside the simulation.
    pub fn edge_hosts(&self) -> impl Iterator<Item = HostId> {
        #[cfg(feature = "edge")]
        return self.edges.hosts();
        #[cfg(not(feature = "edge"))]
        return std::iter::empty();
    }

    pub fn is_edge(&self, host: HostId) -> bool {
        self.edge_hosts().any(|edge| edge == host)
    }

    /// Adds a network with no hosts, and returns its index.
    pub fn add_net(&mut self, is_ipv4_only: bool) -> usize {
        let mut net = Net::default();
        net.is_ipv4_only = is_ipv4_only;
        self.nets.push(net);
        self.nets.len() - 1
    }

    /// Returns a network's hosts and routers, in the order they were added.
    pub fn hosts(&self, net: usize) -> &[HostId] {
        &self.nets[net].hosts
    }

    /// Finds a network's host or router by its name, ignoring case.
    pub fn host_named(&self, net: usize, name: &str) -> Option<HostId> {
        self.nets[net].host_named(name)
    }

    /// Adds a host to the runtime, with an interface on the network `net`.
    pub fn add_host(&mut self, net: usize, name: &str, is_router: bool) -> HostId {
        let (ipv4, ipv6) = self.nets[net].next_addresses(name);
        let interface = Interface::new(name.into(), Some(Place { net, ipv4, ipv6 }), is_router);
        let host = Host::add(interface.name.clone()).id();
        assert_eq!(host, self.interfaces.len(), "every host is added by a network");
        self.interfaces.push(interface);
        self.nets[net].add(name, host);
        host
    }

    /// Returns all the pipes of a network.
    pub fn pipes_of(&self, net: usize) -> Vec<PipeId> {
        (0..self.pipes.len()).filter(|&id| self.pipes[id].net == net).collect()
    }

    /// Returns the route between two hosts of a network. The first call makes the pair's own pipe.
    #[inline]
    pub(super) fn route(&mut self, net: usize, from: HostId, to: HostId) -> Route {
        match self.nets[net].routes.get(&(from, to)) {
            Some(&route) => route,
            None => self.add_route(net, from, to),
        }
    }

    #[cold]
    fn add_route(&mut self, net: usize, from: HostId, to: HostId) -> Route {
        let name = format!("{net} {} {}", self.interfaces[from].name, self.interfaces[to].name);
        let (own, conditions) = (self.pipes.len(), self.nets[net].default_conditions());
        self.pipes.push(Pipe::new(own, net, (from, to), name, conditions));
        self.interfaces[from].outgoing.push(own);
        let route = Route { bottleneck: None, own };
        self.nets[net].routes.insert((from, to), route);
        route
    }

    /// Returns the own pipe of a pair of hosts, which is made if need be.
    pub fn own_pipe(&mut self, net: usize, from: HostId, to: HostId) -> PipeId {
        self.route(net, from, to).own
    }

    /// Whether any packet has been given to the own pipe of a pair of hosts.
    pub fn has_carried(&self, net: usize, from: HostId, to: HostId) -> bool {
        let route = self.nets[net].routes.get(&(from, to));
        route.is_some_and(|route| self.pipes[route.own].counters.sent > 0)
    }

    /// Makes one direction of a bottleneck. `name` names its random stream.
    pub fn add_bottleneck(&mut self, net: usize, name: String, conditions: Conditions) -> PipeId {
        let id = self.pipes.len();
        self.pipes.push(Pipe::new(id, net, (ROOT, ROOT), name, (conditions, Origin::Own)));
        self.pipes[id].role = Role::Bottleneck;
        self.nets[net].shared.push(id);
        id
    }

    /// Makes the packets from one host to another cross this bottleneck, in place of any other.
    pub fn use_bottleneck(&mut self, net: usize, from: HostId, to: HostId, bottleneck: PipeId) {
        let route = Route { bottleneck: Some(bottleneck), ..self.route(net, from, to) };
        self.nets[net].routes.insert((from, to), route);
    }

    /// Makes a pair's own pipe an explicit link, unless it is one. Routes may use it at once.
    pub fn make_explicit(&mut self, id: PipeId) {
        let Pipe { role: Role::Pair, net, .. } = self.pipes[id] else { return };
        let was_explicit = self.nets[net].topology.is_explicit();
        self.pipes[id].role = Role::Link;
        self.nets[net].shared.push(id);
        self.nets[net].topology.add(id, &self.pipes[id], &self.interfaces);
        if !was_explicit {
            self.spread_default_conditions(net);
        }
    }

    pub fn set_reroute_delay(&mut self, net: usize, delay: Duration) {
        self.nets[net].topology.reroute_delay = delay;
    }

    /// Sets the conditions of the network's pipes that have none of their own.
    pub fn set_default_conditions(&mut self, net: usize, conditions: Conditions) {
        self.nets[net].conditions = conditions;
        self.spread_default_conditions(net);
        self.pipes_of(net).into_iter().for_each(|id| self.pipes[id].retime(&mut self.context));
    }

    /// Each pipe keeps a copy of the conditions that apply to it. Call this whenever the default changes.
    fn spread_default_conditions(&mut self, net: usize) {
        let default = self.nets[net].default_conditions();
        self.pipes_of(net).into_iter().for_each(|id| self.pipes[id].inherit(default));
    }

    /// Sets a pipe's own conditions. With `None`, the pipe follows its network's default.
    pub fn set_conditions(&mut self, id: PipeId, own: Option<Conditions>) {
        let pipe = &mut self.pipes[id];
        let net = &mut self.nets[pipe.net];
        let new = own.map_or_else(|| net.default_conditions(), |own| (own, Origin::Own));
        if pipe.role == Role::Link && new.0.latency != pipe.conditions().latency {
            net.topology.forget_routes();
        }
        pipe.set_conditions(&mut self.context, new);
    }

    /// Returns what has become of a pipe's packets so far.
    pub fn counters(&mut self, id: PipeId) -> Counters {
        self.pipes[id].current_counters(&mut self.context)
    }
}
