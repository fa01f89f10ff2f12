//! A `struct sockaddr`, of any family.

use std::mem::offset_of;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6};

use crate::failure::{Errno, INVALID, Result, require};

const FAMILY: usize = size_of::<libc::sa_family_t>();

/// Where the scope is in an IPv6 address. A program may leave it out.
const SCOPE: usize = offset_of!(libc::sockaddr_in6, sin6_scope_id);

#[derive(Clone, Debug, PartialEq)]
pub enum Address {
    Inet(SocketAddr),
    /// A path, or a zero byte followed by an abstract name. It is empty for an unnamed socket.
    Unix(Vec<u8>),
    /// A port, which is zero for the kernel, and a mask of multicast groups.
    Netlink {
        port: u32,
        groups: u32,
    },
    /// An address of another family.
    Other(i32),
    /// Too few bytes for an IP address. Whether that is an error depends on the socket's state.
    Truncated,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N]> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(INVALID)
}

impl Address {
    /// Parses a `struct sockaddr`.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let length = bytes.len();
        let port = || field(bytes, FAMILY).map(u16::from_be_bytes);
        match u16::from_ne_bytes(field(bytes, 0)?).into() {
            libc::AF_INET if length < size_of::<libc::sockaddr_in>() => Ok(Self::Truncated),
            libc::AF_INET6 if length < SCOPE => Ok(Self::Truncated),
            libc::AF_INET => Ok(Self::Inet((field::<4>(bytes, 4)?, port()?).into())),
            libc::AF_INET6 => {
                let scope = field(bytes, SCOPE).map_or(0, u32::from_ne_bytes);
                let ip = Ipv6Addr::from(field::<16>(bytes, 8)?);
                Ok(Self::Inet(SocketAddrV6::new(ip, port()?, 0, scope).into()))
            }
            libc::AF_UNIX => {
                require(length <= size_of::<libc::sockaddr_un>(), libc::EINVAL)?;
                let name = &bytes[FAMILY..];
                let end = name.iter().position(|&byte| byte == 0).filter(|&end| end > 0);
                Ok(Self::Unix(name[..end.unwrap_or(name.len())].into()))
            }
            libc::AF_NETLINK if length >= size_of::<libc::sockaddr_nl>() => {
                let word = |at| field(bytes, at).map(u32::from_ne_bytes);
                Ok(Self::Netlink { port: word(4)?, groups: word(8)? })
            }
            family => Ok(Self::Other(family)),
        }
    }

    /// Returns the address as a `struct sockaddr`.
    pub fn to_bytes(&self) -> Vec<u8> {
        let family = |family: i32| (family as libc::sa_family_t).to_ne_bytes();
        match self {
            Self::Inet(SocketAddr::V4(it)) => {
                [&family(libc::AF_INET)[..], &it.port().to_be_bytes(), &it.ip().octets(), &[0; 8]]
                    .concat()
            }
            Self::Inet(SocketAddr::V6(it)) => {
                let (port, scope) = (it.port().to_be_bytes(), it.scope_id().to_ne_bytes());
                [&family(libc::AF_INET6)[..], &port, &[0; 4], &it.ip().octets(), &scope].concat()
            }
            Self::Unix(name) => {
                let is_path = name.first().is_some_and(|&first| first != 0);
                [&family(libc::AF_UNIX)[..], name, if is_path { &[0] } else { &[] }].concat()
            }
            Self::Netlink { port, groups } => {
                [&family(libc::AF_NETLINK)[..], &[0; 2], &port.to_ne_bytes(), &groups.to_ne_bytes()]
                    .concat()
            }
            Self::Other(other) => family(*other).into(),
            Self::Truncated => Vec::new(),
        }
    }

    /// Returns the IP address and port, if they suit a socket of `family`.
    pub fn inet(&self, family: i32) -> Result<SocketAddr> {
        match *self {
            Self::Inet(address) if address.is_ipv4() == (family == libc::AF_INET) => Ok(address),
            // Linux checks the length before the family, and an IPv4 address is too short for IPv6.
            Self::Inet(SocketAddr::V4(_)) | Self::Truncated => Err(INVALID),
            _ => Err(Errno(libc::EAFNOSUPPORT)),
        }
    }
}

/// Returns the wildcard address, which a socket of `family` reports before it is bound.
pub fn anywhere(family: i32) -> SocketAddr {
    if family == libc::AF_INET {
        (Ipv4Addr::UNSPECIFIED, 0).into()
    } else {
        (Ipv6Addr::UNSPECIFIED, 0).into()
    }
}
