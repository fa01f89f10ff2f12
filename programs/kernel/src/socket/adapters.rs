//! The network interfaces that an executable is told its host has.
//!
//! Every host has `lo`. A host of a simulated network also has `eth0`, with its addresses there. The root host has
//! only `lo`, on both clocks, so the machine's own interfaces are never shown.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use libc::{IFF_BROADCAST, IFF_LOOPBACK, IFF_LOWER_UP, IFF_MULTICAST, IFF_RUNNING, IFF_UP};
use twinclock_net::Host;
use twinclock_net::seam::has_ipv6;

/// The length of the prefix of both `127.0.0.0/8` and `10.0.0.0/8`.
const IPV4_PREFIX: u8 = 8;
pub const NETMASK: Ipv4Addr = Ipv4Addr::from_bits(!(u32::MAX >> IPV4_PREFIX));

/// The length of an interface's queue, as Linux reports by default.
pub const QUEUE_LENGTH: u32 = 1000;

/// A network interface.
pub struct Adapter {
    pub index: u32,
    pub name: &'static str,
    pub ipv4: Ipv4Addr,
    pub ipv6: Option<Ipv6Addr>,
}

impl Adapter {
    /// Returns the interfaces of the current host, in the order of their indices.
    pub fn all() -> Vec<Self> {
        let ipv6 = |ip| has_ipv6().then_some(ip);
        let lo = Self {
            index: 1,
            name: "lo",
            ipv4: Ipv4Addr::LOCALHOST,
            ipv6: ipv6(Ipv6Addr::LOCALHOST),
        };
        let eth0 = |host: Host| Self {
            index: 2,
            name: "eth0",
            ipv4: host.ipv4(),
            ipv6: ipv6(host.ipv6()),
        };
        [lo].into_iter().chain(Host::current().map(eth0)).collect()
    }

    /// Returns the interface whose name is at the start of `bytes`, before any null.
    pub fn named(bytes: &[u8]) -> Option<Self> {
        let name = bytes.split(|&byte| byte == 0).next()?;
        Self::all().into_iter().find(|it| it.name.as_bytes() == name)
    }

    pub fn numbered(index: u32) -> Option<Self> {
        Self::all().into_iter().find(|it| it.index == index)
    }

    pub fn is_loopback(&self) -> bool {
        self.ipv4.is_loopback()
    }

    pub fn flags(&self) -> u32 {
        let kind = if self.is_loopback() { IFF_LOOPBACK } else { IFF_BROADCAST | IFF_MULTICAST };
        (IFF_UP | IFF_RUNNING | IFF_LOWER_UP | kind) as u32
    }

    pub fn mtu(&self) -> u32 {
        if self.is_loopback() { 65_536 } else { 1500 }
    }

    pub fn hardware_type(&self) -> u16 {
        if self.is_loopback() { libc::ARPHRD_LOOPBACK } else { libc::ARPHRD_ETHER }
    }

    /// Returns the MAC address. That of `eth0` is a locally administered one that ends with the IPv4 address.
    pub fn hardware_address(&self) -> [u8; 6] {
        let [a, b, c, d] = self.ipv4.octets();
        if self.is_loopback() { [0; 6] } else { [2, 0, a, b, c, d] }
    }

    pub fn broadcast(&self) -> Option<Ipv4Addr> {
        (!self.is_loopback()).then_some(self.ipv4 | !NETMASK)
    }

    /// Returns the interface's address of one family, with the length of its prefix.
    pub fn address(&self, family: i32) -> Option<(IpAddr, u8)> {
        match family {
            libc::AF_INET => Some((self.ipv4.into(), IPV4_PREFIX)),
            _ => Some((self.ipv6?.into(), if self.is_loopback() { 128 } else { 64 })),
        }
    }

    /// Returns the first address of the interface's subnet of one family, with the length of its prefix.
    pub fn subnet(&self, family: i32) -> Option<(IpAddr, u8)> {
        let (ip, prefix) = self.address(family)?;
        let first = match ip {
            IpAddr::V4(ip) => (ip & NETMASK).into(),
            IpAddr::V6(ip) => (ip & Ipv6Addr::from_bits(u128::MAX << (128 - prefix))).into(),
        };
        Some((first, prefix))
    }
}
