//! The messages of netlink's route family. `netlink(7)` and `rtnetlink(7)` have their formats.

use std::net::IpAddr;

use libc::{
    AF_INET, AF_INET6, RT_SCOPE_HOST, RT_SCOPE_LINK, RT_SCOPE_UNIVERSE, RT_TABLE_LOCAL,
    RT_TABLE_MAIN,
};

use crate::failure::{Errno, INVALID, Result, require};
use crate::memory::Plain;
use crate::socket::adapters::{Adapter, QUEUE_LENGTH};

/// How many multicast groups the family has.
pub const GROUPS: u32 = 36;

const HEADER: usize = size_of::<libc::nlmsghdr>();

/// The sizes of `struct ifinfomsg` and `struct rtmsg`, which come before the attributes.
const LINK: usize = 16;
const ROUTE: usize = 12;

/// The highest type of message that the family has.
const LAST_TYPE: u16 = 123;

/// A message without its header: its type, a structure that depends on the type, and attributes.
struct Message {
    kind: u16,
    body: Vec<u8>,
}

impl Message {
    fn new(kind: u16, parts: &[&[u8]]) -> Self {
        Self { kind, body: parts.concat() }
    }

    fn with(mut self, attribute: u16, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        self.body.extend([4 + value.len() as u16, attribute].map(u16::to_ne_bytes).concat());
        self.body.extend(value);
        self.body.resize(self.body.len().next_multiple_of(4), 0);
        self
    }

    fn with_optional(self, attribute: u16, value: Option<impl AsRef<[u8]>>) -> Self {
        value.into_iter().fold(self, |message, value| message.with(attribute, value))
    }
}

/// Answers each request in a datagram from the socket at `port`, by calling `send` with each datagram for it.
///
/// `is_brief` says that an error repeats only the header of its request.
pub fn answer(mut datagram: &[u8], port: u32, is_brief: bool, mut send: impl FnMut(Vec<u8>)) {
    while let Some(request) = next_item(&mut datagram, HEADER, |it| u32::decode(it) as usize) {
        let (kind, flags) = (u16::decode(&request[4..]), i32::from(u16::decode(&request[6..])));
        let frame = |Message { kind, body }, flags: i32| {
            let length = ((HEADER + body.len()) as u32).to_ne_bytes();
            let (kind, flags) = (kind.to_ne_bytes(), (flags as u16).to_ne_bytes());
            [&length[..], &kind, &flags, &request[8..12], &port.to_ne_bytes(), &body].concat()
        };
        let body = &request[HEADER..];
        let is_request =
            flags & libc::NLM_F_REQUEST != 0 && i32::from(kind) >= libc::NLMSG_MIN_TYPE;
        let outcome = match kind {
            _ if !is_request => Ok(()),
            _ if kind > LAST_TYPE => Err(Errno(libc::EOPNOTSUPP)),
            _ if body.is_empty() => Ok(()),
            // The types come in fours: to create, to delete, to get, and to set.
            _ if kind % 4 != 2 => Err(Errno(libc::EPERM)),
            _ if flags & libc::NLM_F_DUMP != 0 => {
                let all = list(kind, body[0].into()).into_iter();
                let all = Vec::from_iter(all.flat_map(|it| frame(it, libc::NLM_F_MULTI)));
                let done =
                    frame(Message::new(libc::NLMSG_DONE as u16, &[&[0; 4]]), libc::NLM_F_MULTI);
                [all, done].into_iter().filter(|it| !it.is_empty()).for_each(&mut send);
                continue;
            }
            libc::RTM_GETLINK => find_link(body).map(|it| send(frame(it, 0))),
            libc::RTM_GETROUTE => find_route(body).map(|it| send(frame(it, 0))),
            _ => Err(Errno(libc::EOPNOTSUPP)),
        };
        let errno = if let Err(Errno(errno)) = outcome { errno } else { 0 };
        if errno != 0 || flags & libc::NLM_F_ACK != 0 {
            const CAPPED: i32 = 0x100;
            let (echo, flags) =
                if errno == 0 || is_brief { (&request[..HEADER], CAPPED) } else { (request, 0) };
            let padding = &[0; 3][..echo.len().next_multiple_of(4) - echo.len()];
            let error =
                Message::new(libc::NLMSG_ERROR as u16, &[&(-errno).to_ne_bytes(), echo, padding]);
            send(frame(error, flags));
        }
    }
}

/// Takes the next message or attribute from `bytes`. Each begins with its length, and is padded to four bytes.
fn next_item<'a>(
    bytes: &mut &'a [u8],
    least: usize,
    length: fn(&[u8]) -> usize,
) -> Option<&'a [u8]> {
    let item = bytes.get(..length(bytes.get(..least)?)).filter(|it| it.len() >= least)?;
    *bytes = bytes.get(item.len().next_multiple_of(4)..).unwrap_or_default();
    Some(item)
}

fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    std::iter::from_fn(|| next_item(&mut attributes, 4, |it| u16::decode(it).into()))
        .find_map(|it| (u16::decode(&it[2..]) == kind).then_some(&it[4..]))
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

/// Returns everything of one kind. A host has no neighbours, rules or queueing disciplines to list.
fn list(kind: u16, family: i32) -> Vec<Message> {
    let adapters = Adapter::all();
    let is_one_family = [AF_INET, AF_INET6].contains(&family);
    let families = [AF_INET, AF_INET6].into_iter().filter(|&it| it == family || !is_one_family);
    let pairs = families.flat_map(|family| adapters.iter().map(move |it| (it, family)));
    match kind {
        libc::RTM_GETLINK => adapters.iter().map(link).collect(),
        libc::RTM_GETADDR => pairs.filter_map(|(it, family)| address(it, family)).collect(),
        libc::RTM_GETROUTE => pairs.flat_map(|(it, family)| routes(it, family)).collect(),
        _ => Vec::new(),
    }
}

fn link(adapter: &Adapter) -> Message {
    const UNKNOWN: u8 = 0;
    const UP: u8 = 6;
    let (broadcast, state) = if adapter.is_loopback() { (0, UNKNOWN) } else { (0xff, UP) };
    let words = [adapter.index, adapter.flags(), 0].map(u32::to_ne_bytes).concat();
    Message::new(libc::RTM_NEWLINK, &[&[0; 2], &adapter.hardware_type().to_ne_bytes(), &words])
        .with(libc::IFLA_IFNAME, format!("{}\0", adapter.name))
        .with(libc::IFLA_TXQLEN, QUEUE_LENGTH.to_ne_bytes())
        .with(libc::IFLA_OPERSTATE, [state])
        .with(libc::IFLA_LINKMODE, [0])
        .with(libc::IFLA_MTU, adapter.mtu().to_ne_bytes())
        .with(libc::IFLA_GROUP, [0; 4])
        .with(libc::IFLA_CARRIER, [1])
        .with(libc::IFLA_QDISC, "noqueue\0")
        .with(libc::IFLA_ADDRESS, adapter.hardware_address())
        .with(libc::IFLA_BROADCAST, [broadcast; 6])
}

fn find_link(body: &[u8]) -> Result<Message> {
    let attributes = body.get(LINK..).ok_or(INVALID)?;
    let found = match i32::decode(&body[4..]) {
        index @ 1.. => Adapter::numbered(index as u32),
        _ => Adapter::named(attribute(attributes, libc::IFLA_IFNAME).ok_or(INVALID)?),
    };
    found.as_ref().map(link).ok_or(Errno(libc::ENODEV))
}

fn address(adapter: &Adapter, family: i32) -> Option<Message> {
    let (ip, prefix) = adapter.address(family)?;
    let scope = if adapter.is_loopback() { RT_SCOPE_HOST } else { RT_SCOPE_UNIVERSE };
    let start = [family as u8, prefix, libc::IFA_F_PERMANENT as u8, scope];
    // The address is valid and preferred for ever, and has been since the boot.
    let lifetimes = [u32::MAX, u32::MAX, 0, 0].map(u32::to_ne_bytes).concat();
    let ipv4 = ip.is_ipv4().then_some(adapter);
    let message = Message::new(libc::RTM_NEWADDR, &[&start, &adapter.index.to_ne_bytes()])
        .with(libc::IFA_ADDRESS, octets(ip))
        .with_optional(libc::IFA_LOCAL, ipv4.map(|it| it.ipv4.octets()))
        .with_optional(libc::IFA_BROADCAST, ipv4.and_then(|it| Some(it.broadcast()?.octets())))
        .with_optional(libc::IFA_LABEL, ipv4.map(|it| format!("{}\0", it.name)))
        .with(libc::IFA_FLAGS, libc::IFA_F_PERMANENT.to_ne_bytes())
        .with(libc::IFA_CACHEINFO, lifetimes);
    Some(message)
}

/// Describes a route through `adapter`, to the addresses with a prefix or else to all.
fn route(adapter: &Adapter, source: IpAddr, to: Option<(IpAddr, u8)>, is_local: bool) -> Message {
    let (table, kind) = if is_local {
        (RT_TABLE_LOCAL, libc::RTN_LOCAL)
    } else {
        (RT_TABLE_MAIN, libc::RTN_UNICAST)
    };
    let (family, scope) = match source {
        IpAddr::V4(_) => (AF_INET, if is_local { RT_SCOPE_HOST } else { RT_SCOPE_LINK }),
        IpAddr::V6(_) => (AF_INET6, RT_SCOPE_UNIVERSE),
    };
    let start =
        [family as u8, to.map_or(0, |it| it.1), 0, 0, table, libc::RTPROT_KERNEL, scope, kind];
    Message::new(libc::RTM_NEWROUTE, &[&start, &[0; 4]])
        .with(libc::RTA_TABLE, u32::from(table).to_ne_bytes())
        .with_optional(libc::RTA_DST, to.map(|it| octets(it.0)))
        .with(libc::RTA_PREFSRC, octets(source))
        .with(libc::RTA_OIF, adapter.index.to_ne_bytes())
}

/// `eth0` has a default route, with no gateway, because programs look for it to find their main interface.
fn routes(adapter: &Adapter, family: i32) -> Vec<Message> {
    let Some((own, _)) = adapter.address(family) else { return Vec::new() };
    let subnet = route(adapter, own, adapter.subnet(family), adapter.is_loopback());
    match adapter.is_loopback() {
        true => vec![subnet],
        false => vec![
            route(adapter, own, None, false),
            subnet,
            route(adapter, own, Some(alone(own)), true),
        ],
    }
}

fn alone(ip: IpAddr) -> (IpAddr, u8) {
    (ip, if ip.is_ipv4() { 32 } else { 128 })
}

fn find_route(body: &[u8]) -> Result<Message> {
    let (given, family) =
        (attribute(body.get(ROUTE..).ok_or(INVALID)?, libc::RTA_DST), body[0].into());
    let to: Option<IpAddr> = match family {
        AF_INET => given.unwrap_or(&[0; 4]).first_chunk::<4>().map(|&it| it.into()),
        AF_INET6 => given.unwrap_or(&[0; 16]).first_chunk::<16>().map(|&it| it.into()),
        _ => return Err(Errno(libc::EOPNOTSUPP)),
    };
    let (to, adapters) = (to.ok_or(INVALID)?, Adapter::all());
    let is_loopback = to.is_loopback() || to.is_unspecified();
    require(is_loopback || adapters.len() > 1, libc::ENETUNREACH)?;
    let adapter = &adapters[usize::from(!is_loopback)];
    let (source, _) = adapter.address(family).ok_or(Errno(libc::ENETUNREACH))?;
    let is_local = is_loopback || to == source;
    Ok(route(if is_local { &adapters[0] } else { adapter }, source, Some(alone(to)), is_local))
}
