//! From names to addresses, and from addresses to hosts.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use twinclock_host::HostId;

use super::state::Links;
use crate::error::failure;
use crate::ip::{is_for_many, loopback_like};

impl Links {
    /// Returns the addresses of the host with this name, on the network of `asker`.
    pub fn look_up(&self, asker: HostId, name: &str) -> io::Result<Vec<IpAddr>> {
        let Some(own) = self.interfaces[asker].place else {
            let problem = format!(
                "the root host is on no network, so it cannot look up {name:?}: do this in Host::spawn"
            );
            return Err(failure(ErrorKind::NotFound, problem));
        };
        let place = self.host_named(own.net, name).and_then(|host| self.interfaces[host].place);
        let unknown = || failure(ErrorKind::NotFound, format!("no host is named {name:?}"));
        place.map(|it| it.addresses().collect()).ok_or_else(unknown)
    }

    /// Returns the host that `asker` reaches at the address `ip`.
    pub fn host_at(&self, asker: HostId, ip: IpAddr) -> Option<HostId> {
        if ip.is_loopback() {
            Some(asker)
        } else {
            self.nets[self.interfaces[asker].place?.net].host_at(ip)
        }
    }

    /// Returns the source and destination addresses for a packet that `host` sends to `to`, from a
    /// socket that is bound to `bound`. Fails if the host cannot send such a packet.
    pub fn addresses(&self, host: HostId, bound: IpAddr, to: IpAddr) -> io::Result<[IpAddr; 2]> {
        let interface = &self.interfaces[host];
        let (own, mut to) = (bound.to_canonical(), to.to_canonical());
        let is_bound = interface.owns(own);
        if to.is_unspecified() {
            to = if is_bound && own.is_ipv4() == to.is_ipv4() { own } else { loopback_like(to) };
        }
        let outward = interface.address(to).filter(|_| !to.is_loopback());
        let from = if is_bound { own } else { outward.unwrap_or(loopback_like(to)) };
        let (kind, problem) = match interface.place.map(|place| &self.nets[place.net]) {
            _ if to.is_ipv6() && !interface.has_ipv6() => {
                (ErrorKind::NetworkUnreachable, "the network has only IPv4")
            }
            _ if from.is_ipv4() != to.is_ipv4() => {
                (ErrorKind::NetworkUnreachable, "one address is IPv4 and the other is IPv6")
            }
            _ if interface.owns(to) || is_for_many(to) => return Ok([from, to]),
            None => (
                ErrorKind::NetworkUnreachable,
                "the root host has only a loopback interface; do this in Host::spawn",
            ),
            Some(_) if from.is_loopback() => {
                (ErrorKind::InvalidInput, "the socket is bound to a loopback address")
            }
            Some(net) => match net.host_at(to) {
                Some(target) if net.topology.has_way_out(host, target, &self.interfaces) => {
                    return Ok([from, to]);
                }
                Some(_) => (
                    ErrorKind::NetworkUnreachable,
                    "the sender has no link that is up, to that host or to a router; see \
                     Network::connect",
                ),
                None => (ErrorKind::HostUnreachable, "no simulated host has that address"),
            },
        };
        Err(failure(kind, format!("{from} cannot reach {to}: {problem}")))
    }

    /// Counts a socket of `host` that has joined or left a multicast group.
    pub fn count_member(&mut self, host: HostId, group: IpAddr, has_joined: bool) {
        if let Some(place) = self.interfaces[host].place {
            self.nets[place.net].count_member(host, group, has_joined);
        }
    }
}
