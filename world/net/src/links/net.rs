//! The tables of one network: its hosts' names and addresses, its routes and its multicast groups.
//!
//! Host `n` of a network, counting from 1, has the addresses `10.0.0.0 + n` and `fd00:: + n`.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use rustc_hash::FxHashMap;
use twinclock_host::HostId;

use super::conditions::Conditions;
use super::flight::PipeId;
use super::pipe::Origin;
use super::topology::Topology;
use crate::ip::SUBNET_BROADCAST;

const FIRST_IPV4: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const FIRST_IPV6: Ipv6Addr = Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, 1);

/// The first and last pipes of the path from one host to another.
#[derive(Clone, Copy)]
pub(super) struct Route {
    /// A pipe that is shared with other pairs, and is crossed first.
    pub bottleneck: Option<PipeId>,
    /// The pair's own pipe, which is crossed last.
    pub own: PipeId,
}

#[derive(Default)]
pub(super) struct Net {
    /// The conditions of the pipes that have none of their own.
    pub conditions: Conditions,
    pub is_ipv4_only: bool,
    /// The hosts and routers, in the order of their addresses.
    pub hosts: Vec<HostId>,
    /// The keys are in lower case.
    names: BTreeMap<String, HostId>,
    /// A pair has a route once it has sent a packet, or its link has been configured.
    pub routes: FxHashMap<(HostId, HostId), Route>,
    /// The pipes that carry the packets of more than one pair: bottlenecks and explicit links.
    pub shared: Vec<PipeId>,
    pub topology: Topology,
    /// For each multicast group, how many sockets of each host have joined it.
    members: BTreeMap<IpAddr, BTreeMap<HostId, usize>>,
}

impl Net {
    /// Returns the addresses that the next new host will get. Panics if there are none left.
    pub fn next_addresses(&self, name: &str) -> (Ipv4Addr, Option<Ipv6Addr>) {
        let ipv4 = Ipv4Addr::from_bits(FIRST_IPV4.to_bits() + self.hosts.len() as u32);
        assert!(ipv4 < SUBNET_BROADCAST, "the network has no address left for {name}");
        let ipv6 = Ipv6Addr::from_bits(FIRST_IPV6.to_bits() + self.hosts.len() as u128);
        (ipv4, (!self.is_ipv4_only).then_some(ipv6))
    }

    pub fn add(&mut self, name: &str, host: HostId) {
        self.names.insert(name.to_lowercase(), host);
        self.hosts.push(host);
    }

    pub fn host_named(&self, name: &str) -> Option<HostId> {
        self.names.get(&name.to_lowercase()).copied()
    }

    pub fn host_at(&self, ip: IpAddr) -> Option<HostId> {
        let index = match ip {
            IpAddr::V4(ip) => ip.to_bits().checked_sub(FIRST_IPV4.to_bits())?.into(),
            IpAddr::V6(_) if self.is_ipv4_only => return None,
            IpAddr::V6(ip) => ip.to_bits().checked_sub(FIRST_IPV6.to_bits())?,
        };
        self.hosts.get(usize::try_from(index).ok()?).copied()
    }

    /// Returns the conditions that apply to a pipe which has none of its own.
    pub fn default_conditions(&self) -> (Conditions, Origin) {
        if self.topology.is_explicit() {
            (Conditions::new().latency(Duration::ZERO), Origin::Transparent)
        } else {
            (self.conditions, Origin::Network)
        }
    }

    /// Counts a socket of `host` that has joined or left a multicast group.
    pub fn count_member(&mut self, host: HostId, group: IpAddr, has_joined: bool) {
        let members = self.members.entry(group).or_default();
        let sockets = members.remove(&host).unwrap_or(0);
        let sockets = if has_joined { sockets + 1 } else { sockets - 1 };
        members.extend((sockets > 0).then_some((host, sockets)));
    }

    /// Returns the hosts that have a socket in a multicast group.
    pub fn members(&self, group: IpAddr) -> impl Iterator<Item = HostId> {
        self.members.get(&group).into_iter().flat_map(BTreeMap::keys).copied()
    }
}
