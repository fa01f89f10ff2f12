//! Control messages: those that a send may be given, and those that go with a UDP datagram that is received.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use libc::{IPPROTO_IP, IPPROTO_IPV6};
use twinclock_executor::time::now;
use twinclock_net::seam::{Arrival, Marks};

use super::options::{FINE_TIMESTAMP, Name, Options, TIMESTAMP};
use crate::clock::Clock;
use crate::failure::{INVALID, Result, require};

/// A control message.
pub struct Control {
    /// The message's level and type.
    pub name: Name,
    pub data: Vec<u8>,
}

/// A process, as `SCM_CREDENTIALS` and `SO_PEERCRED` describe it.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Identity {
    pub process: i32,
    pub user: u32,
    pub group: u32,
}

impl Identity {
    /// What a receiver is told about a message that was sent before it asked for credentials.
    pub const NOBODY: Self = Self { process: 0, user: 65_534, group: 65_534 };

    /// What `SO_PEERCRED` gives for a socket that has no peer.
    pub const NONE: Self = Self { process: 0, user: u32::MAX, group: u32::MAX };

    /// Returns it as a `struct ucred`.
    pub fn to_bytes(self) -> Vec<u8> {
        [self.process as u32, self.user, self.group].map(u32::to_ne_bytes).concat()
    }
}

impl Control {
    /// Returns the message's `int`, which must be from `least` to 255.
    fn byte(&self, least: i32) -> Result<i32> {
        let value = self.data[..].try_into().map(i32::from_ne_bytes).map_err(|_| INVALID)?;
        require((least..=255).contains(&value), libc::EINVAL).map(|()| value)
    }
}

/// Returns what a socket's options and a send's control messages put in the header of a datagram for `to`.
pub fn marks(options: &Options, controls: &[Control], to: IpAddr) -> Result<Marks> {
    let (level, hops, class) = match to.to_canonical() {
        IpAddr::V4(_) => (IPPROTO_IP, libc::IP_TTL, libc::IP_TOS),
        IpAddr::V6(_) => (IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS, libc::IPV6_TCLASS),
    };
    let given = |option| options.given((level, option)).map(|value| value as u8);
    let hop_limit = given(hops).filter(|_| !to.to_canonical().is_multicast());
    let mut marks = Marks { source: None, hop_limit, class: given(class).unwrap_or(0) };
    for control in controls {
        let data = &control.data[..];
        match control.name {
            (IPPROTO_IPV6, libc::IPV6_PKTINFO) if options.family == libc::AF_INET6 => {
                require(data.len() >= size_of::<libc::in6_pktinfo>(), libc::EINVAL)?;
                let source = IpAddr::from(data.as_chunks::<16>().0[0]).to_canonical();
                require(source.is_ipv4() || level == IPPROTO_IPV6, libc::EINVAL)?;
                marks.source = Some(source);
            }
            (other, _) if other != level => {}
            (IPPROTO_IP, libc::IP_PKTINFO) => {
                require(data.len() == size_of::<libc::in_pktinfo>(), libc::EINVAL)?;
                marks.source = Some(data.as_chunks::<4>().0[1].into());
            }
            (IPPROTO_IP, libc::IP_TTL) => marks.hop_limit = Some(control.byte(1)? as u8),
            (IPPROTO_IP, libc::IP_TOS) if data.len() == 1 => marks.class = data[0],
            (IPPROTO_IP, libc::IP_TOS) => marks.class = control.byte(0)? as u8,
            (IPPROTO_IPV6, libc::IPV6_HOPLIMIT) => {
                marks.hop_limit = control.byte(-1)?.try_into().ok().or(hop_limit);
            }
            (IPPROTO_IPV6, libc::IPV6_TCLASS) => {
                marks.class = control.byte(-1)?.try_into().unwrap_or(marks.class);
            }
            (IPPROTO_IP, libc::IP_RETOPTS)
            | (IPPROTO_IPV6, libc::IPV6_DONTFRAG | libc::IPV6_FLOWINFO) => {}
            _ => return Err(INVALID),
        }
    }
    marks.source = marks.source.filter(|source| !source.is_unspecified());
    Ok(marks)
}

/// Returns the messages that the options of a socket at `local` ask for with a datagram, in Linux's order.
pub fn of_arrival(options: &Options, arrival: &Arrival, local: SocketAddr) -> Vec<Control> {
    let mut controls = Vec::new();
    let mut add = |option: Name, kind, parts: &[&[u8]]| {
        if options.is_on(option) {
            controls.push(Control { name: (option.0, kind), data: parts.concat() });
        }
    };
    let time = Clock::Realtime.read().saturating_sub(now() - arrival.at.unwrap_or_else(now));
    let [seconds, micros, nanos] =
        [time.as_secs(), time.subsec_micros().into(), time.subsec_nanos().into()]
            .map(u64::to_ne_bytes);
    add(TIMESTAMP, libc::SCM_TIMESTAMP, &[&seconds, &micros]);
    add(FINE_TIMESTAMP, libc::SCM_TIMESTAMPNS, &[&seconds, &nanos]);

    let to = arrival.to.unwrap_or(local.ip()).to_canonical();
    // A host's interfaces are its loopback and one other.
    let interface = if to.is_loopback() { 1i32 } else { 2 }.to_ne_bytes();
    let [hops, class] = [arrival.hop_limit, arrival.class].map(|it| i32::from(it).to_ne_bytes());
    let wide = match to {
        IpAddr::V4(to) => to.to_ipv6_mapped(),
        IpAddr::V6(to) => to,
    };
    add((IPPROTO_IPV6, libc::IPV6_RECVPKTINFO), libc::IPV6_PKTINFO, &[&wide.octets(), &interface]);
    if let IpAddr::V4(to) = to {
        // A reply may be sent from this address. Zero lets the system choose one.
        let is_for_many = to.is_multicast() || to.octets()[1..] == [255; 3];
        let own = if is_for_many { Ipv4Addr::UNSPECIFIED } else { to };
        add(
            (IPPROTO_IP, libc::IP_PKTINFO),
            libc::IP_PKTINFO,
            &[&interface, &own.octets(), &to.octets()],
        );
        add((IPPROTO_IP, libc::IP_RECVTTL), libc::IP_TTL, &[&hops]);
        add((IPPROTO_IP, libc::IP_RECVTOS), libc::IP_TOS, &[&[arrival.class]]);
    } else {
        add((IPPROTO_IPV6, libc::IPV6_RECVHOPLIMIT), libc::IPV6_HOPLIMIT, &[&hops]);
        add((IPPROTO_IPV6, libc::IPV6_RECVTCLASS), libc::IPV6_TCLASS, &[&class]);
    }
    controls
}
