//! The DNS server that an executable finds in `/etc/resolv.conf`.
//!
//! It is part of the kernel. A query is answered within the call that sends it, from the names of the caller's
//! simulated network, and no packet is made. So a lookup takes no time, sees a host as soon as that is added, and
//! never reaches a real resolver. RFC 1035 has the format of the messages.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::IoSliceMut;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use twinclock_net::seam::{addresses_of_name, lookups_fail, name_of_address};

use super::address::Address;
use crate::file::{Received, scatter};

/// The server's address. It is a loopback address that no well-known real resolver uses.
pub const ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 53, 53, 53);
const PORT: u16 = 53;

/// How many replies a socket holds. Later ones are lost, as from a full receive buffer.
const MOST_REPLIES: usize = 1024;

const HEADER: usize = 12;
const LONGEST_NAME: usize = 255;
const LONGEST_LABEL: usize = 63;

/// How many seconds a client may keep an answer. A host's addresses never change.
const TIME_TO_LIVE: u32 = 600;

// The types of record, and the class of all of them.
const A: u16 = 1;
const PTR: u16 = 12;
const AAAA: u16 = 28;
const ANY: u16 = 255;
const INTERNET: u16 = 1;

// The codes of a reply.
const NO_ERROR: u8 = 0;
const FORMAT_ERROR: u8 = 1;
const SERVER_FAILURE: u8 = 2;
const NO_SUCH_NAME: u8 = 3;
const NOT_IMPLEMENTED: u8 = 4;

/// Returns whether this is the server's address and port, in either family's form.
#[inline]
pub fn is_at(address: SocketAddr) -> bool {
    address.port() == PORT && address.ip().to_canonical() == ADDRESS
}

/// The replies that one socket has yet to read, each with the address that its query was sent to.
#[derive(Default)]
pub struct Replies(RefCell<VecDeque<(Vec<u8>, SocketAddr)>>);

impl Replies {
    pub fn ask(&self, query: &[u8], server: SocketAddr) {
        let mut replies = self.0.borrow_mut();
        if replies.len() < MOST_REPLIES {
            replies.extend(reply_to(query).map(|reply| (reply, server)));
        }
    }

    pub fn next_length(&self) -> Option<usize> {
        self.0.borrow().front().map(|(reply, _)| reply.len())
    }

    pub fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> Option<Received> {
        let mut replies = self.0.borrow_mut();
        let (reply, server) = replies.front()?;
        let received = Received { from: Some(Address::Inet(*server)), ..scatter(reply, buffers) };
        if !peek {
            replies.pop_front();
        }
        Some(received)
    }
}

struct Question<'a> {
    /// The whole of it, which the reply repeats.
    bytes: &'a [u8],
    name: String,
    kind: u16,
    class: u16,
}

impl<'a> Question<'a> {
    fn parse(body: &'a [u8]) -> Option<Self> {
        let (mut labels, mut at) = (Vec::new(), 0);
        while let length @ 1.. = usize::from(*body.get(at)?) {
            labels.push(String::from_utf8_lossy(body.get(at + 1..at + 1 + length)?));
            at += 1 + length;
            (length <= LONGEST_LABEL && at < LONGEST_NAME).then_some(())?;
        }
        let bytes = body.get(..at + 5)?;
        let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        Some(Self { bytes, name: labels.join("."), kind: word(at + 1), class: word(at + 3) })
    }
}

/// Returns the reply to a message. One that is too short, or is itself a reply, gets none.
fn reply_to(query: &[u8]) -> Option<Vec<u8>> {
    let (header, body) = query.split_first_chunk::<HEADER>().filter(|(it, _)| it[2] < 0x80)?;
    let (operation, wants_recursion) = (header[2] & 0x78, header[2] & 1);
    let question = Question::parse(body).filter(|_| header[4..6] == [0, 1]);
    let (code, mut records) = match &question {
        _ if operation != 0 => (NOT_IMPLEMENTED, Vec::new()),
        None => (FORMAT_ERROR, Vec::new()),
        Some(_) if lookups_fail() => (SERVER_FAILURE, Vec::new()),
        Some(it) => records_of(&it.name).map_or((NO_SUCH_NAME, Vec::new()), |all| (NO_ERROR, all)),
    };
    records.retain(|&(kind, _)| {
        question.as_ref().is_some_and(|it| it.class == INTERNET && [kind, ANY].contains(&it.kind))
    });
    // The flags say that this is a reply, that it is authoritative, and that the server offers recursion.
    let mut reply = vec![header[0], header[1], 0x84 | operation | wants_recursion, 0x80 | code];
    reply.extend([0, question.is_some().into(), 0, records.len() as u8, 0, 0, 0, 0]);
    reply.extend(question.map_or(&[][..], |it| it.bytes));
    for (kind, data) in records {
        // The record's name is a pointer to that of the question.
        reply.extend([0xc000 | HEADER as u16, kind, INTERNET].map(u16::to_be_bytes).concat());
        reply.extend(TIME_TO_LIVE.to_be_bytes());
        reply.extend((data.len() as u16).to_be_bytes());
        reply.extend(data);
    }
    Some(reply)
}

/// Returns the type and the data of each record that a name has, or `None` if there is no such name.
fn records_of(name: &str) -> Option<Vec<(u16, Vec<u8>)>> {
    if let Some(ip) = reversed_address(&name.to_ascii_lowercase()) {
        return Some(vec![(PTR, encode_name(&name_of_address(ip)?)?)]);
    }
    let record = |ip| match ip {
        IpAddr::V4(ip) => (A, ip.octets().into()),
        IpAddr::V6(ip) => (AAAA, ip.octets().into()),
    };
    Some(addresses_of_name(name).ok()?.into_iter().map(record).collect())
}

/// Returns the address that a name such as `1.0.0.10.in-addr.arpa` stands for.
fn reversed_address(name: &str) -> Option<IpAddr> {
    if let Some(octets) = name.strip_suffix(".in-addr.arpa") {
        return Vec::from_iter(octets.rsplit('.'))
            .join(".")
            .parse::<Ipv4Addr>()
            .ok()
            .map(IpAddr::V4);
    }
    let digits = String::from_iter(name.strip_suffix(".ip6.arpa")?.rsplit('.'));
    let bits = u128::from_str_radix(&digits, 16).ok().filter(|_| digits.len() == 32)?;
    Some(Ipv6Addr::from_bits(bits).to_canonical())
}

fn encode_name(name: &str) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    for label in name.split('.') {
        (1..=LONGEST_LABEL).contains(&label.len()).then_some(())?;
        bytes.push(label.len() as u8);
        bytes.extend(label.bytes());
    }
    bytes.push(0);
    (bytes.len() <= LONGEST_NAME).then_some(bytes)
}
