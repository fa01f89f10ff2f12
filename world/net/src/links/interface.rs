//! A host as the IP layer sees it: a network interface with an address of each family.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use super::flight::PipeId;
use crate::error::failure;
use crate::ip::is_for_many;

/// A host's network, and its addresses there.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub net: usize,
    pub ipv4: Ipv4Addr,
    /// `None` on a network that has only IPv4.
    pub ipv6: Option<Ipv6Addr>,
}

impl Place {
    /// Returns the host's addresses, with that of IPv4 first.
    pub fn addresses(self) -> impl Iterator<Item = IpAddr> {
        std::iter::once(self.ipv4.into()).chain(self.ipv6.map(IpAddr::V6))
    }
}

pub(crate) struct Interface {
    /// The host's name.
    pub name: Arc<str>,
    /// `None` for the root host, which has only loopback addresses.
    pub place: Option<Place>,
    /// Whether the host has power. It is a copy of the host's own state, kept here because every packet
    /// needs it.
    pub is_up: bool,
    /// Whether the host passes on packets that are for other hosts.
    pub is_router: bool,
    /// The pipes that start at this host. Bottlenecks are not among them.
    pub(super) outgoing: Vec<PipeId>,
}

impl Interface {
    pub(super) fn new(name: Arc<str>, place: Option<Place>, is_router: bool) -> Self {
        Self { name, place, is_up: true, is_router, outgoing: Vec::new() }
    }

    /// Returns the host's address on its network, of the same family as `like`.
    pub fn address(&self, like: IpAddr) -> Option<IpAddr> {
        let place = self.place?;
        if like.is_ipv4() { Some(place.ipv4.into()) } else { place.ipv6.map(IpAddr::V6) }
    }

    /// Whether the host has IPv6 at all, even on its loopback interface.
    pub fn has_ipv6(&self) -> bool {
        self.place.is_none_or(|it| it.ipv6.is_some())
    }

    /// Whether `ip` is one of the host's own addresses. Every loopback address is.
    pub fn owns(&self, ip: IpAddr) -> bool {
        ip.is_loopback() || self.address(ip) == Some(ip)
    }

    /// Fails unless a socket of this host may be bound to `ip`.
    pub fn check_bindable(&self, ip: IpAddr) -> io::Result<()> {
        if ip.is_ipv6() && !self.has_ipv6() {
            let problem = format!("the network of {} has only IPv4", self.name);
            return Err(failure(ErrorKind::AddrNotAvailable, problem));
        }
        let ip = ip.to_canonical();
        if ip.is_unspecified() || self.owns(ip) || is_for_many(ip) {
            return Ok(());
        }
        let problem = match self.address(ip) {
            Some(own) => format!("the address of {} is {own}", self.name),
            None => "on the virtual clock the root host has only loopback addresses".into(),
        };
        Err(failure(ErrorKind::AddrNotAvailable, problem))
    }
}
