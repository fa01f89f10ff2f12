//! IP packets: reading their headers, and making those that TCP does not.
//!
//! Checksums stay zero inside the world, where nothing can damage a packet. [`fill_checksums`] is
//! for packets that leave it.

use std::net::{IpAddr, SocketAddr};

use smoltcp::phy::ChecksumCapabilities;
pub(super) use smoltcp::wire::IpProtocol as Protocol;
use smoltcp::wire::{
    Icmpv4Packet, Icmpv6Packet, IpRepr, Ipv4Packet, Ipv6Packet, TcpPacket, UdpPacket,
};

pub(super) type Packet = Vec<u8>;

pub(super) const MTU: usize = 1500;
pub(super) const UDP_HEADER: usize = 8;
const ICMP_HEADER: usize = 8;
const HOP_LIMIT: u8 = 64;

/// The type and code of "port unreachable", in ICMP and in ICMPv6.
const PORT_UNREACHABLE: [[u8; 2]; 2] = [[3, 3], [1, 4]];

/// The types of an echo request and of its reply, likewise.
const ECHO: [[u8; 2]; 2] = [[8, 0], [128, 129]];

/// Buffers to use again.
#[derive(Default)]
pub(super) struct Pool(Vec<Packet>);

impl Pool {
    pub fn zeroed(&mut self, length: usize) -> Packet {
        let mut packet = self.0.pop().unwrap_or_default();
        packet.clear();
        packet.resize(length, 0);
        packet
    }

    pub fn copy(&mut self, original: &[u8]) -> Packet {
        let mut packet = self.zeroed(0);
        packet.extend_from_slice(original);
        packet
    }

    pub fn recycle(&mut self, packet: Packet) {
        if self.0.len() < 1024 && packet.capacity() <= 2 * MTU {
            self.0.push(packet);
        }
    }

    fn ip(&mut self, from: IpAddr, to: IpAddr, protocol: Protocol, parts: [&[u8]; 2]) -> Packet {
        let length = parts[0].len() + parts[1].len();
        let header = IpRepr::new(from.into(), to.into(), protocol, length, HOP_LIMIT);
        let mut packet = self.zeroed(header.header_len());
        header.emit(&mut packet[..], &ChecksumCapabilities::ignored());
        parts.iter().for_each(|part| packet.extend_from_slice(part));
        packet
    }

    /// A UDP datagram. The addresses are of one family, and the payload fits.
    pub fn udp(&mut self, from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Packet {
        let mut header = [0; UDP_HEADER];
        let mut view = UdpPacket::new_unchecked(&mut header[..]);
        view.set_src_port(from.port());
        view.set_dst_port(to.port());
        view.set_len((UDP_HEADER + payload.len()) as u16);
        self.ip(from.ip(), to.ip(), Protocol::Udp, [&header, payload])
    }

    /// The answer to a datagram for a closed port. It quotes as much as always fits one packet.
    pub fn port_unreachable(&mut self, header: &Header, original: &[u8]) -> Packet {
        let is_ipv6 = header.to.is_ipv6();
        let mut icmp = [0; ICMP_HEADER];
        icmp[..2].copy_from_slice(&PORT_UNREACHABLE[usize::from(is_ipv6)]);
        let quote = &original[..original.len().min(548)];
        self.ip(header.to.ip(), header.from.ip(), header.icmp(), [&icmp, quote])
    }

    /// The answer to a ping.
    pub fn echo_reply(&mut self, header: &Header, request: &[u8]) -> Packet {
        let start = [ECHO[usize::from(header.to.is_ipv6())][1], 0, 0, 0];
        let rest = &request[header.start + start.len()..];
        self.ip(header.to.ip(), header.from.ip(), header.icmp(), [&start, rest])
    }
}

/// The ports mean nothing unless the protocol is TCP or UDP.
pub(super) struct Header {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub protocol: Protocol,
    /// Where the IP header ends.
    pub start: usize,
}

impl Header {
    /// Reads a packet's header, or that of a packet which ICMP has quoted in part.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (from, to, protocol, start): (IpAddr, IpAddr, _, _) = match packet.first()? >> 4 {
            4 => {
                let ip = Ipv4Packet::new_unchecked(packet.get(..20)?);
                (
                    ip.src_addr().into(),
                    ip.dst_addr().into(),
                    ip.next_header(),
                    ip.header_len().into(),
                )
            }
            6 => {
                let ip = Ipv6Packet::new_unchecked(packet.get(..40)?);
                (ip.src_addr().into(), ip.dst_addr().into(), ip.next_header(), 40)
            }
            _ => return None,
        };
        let ports = UdpPacket::new_unchecked(packet.get(start..start + UDP_HEADER)?);
        let (from, to) = ((from, ports.src_port()).into(), (to, ports.dst_port()).into());
        Some(Self { from, to, protocol, start })
    }

    fn icmp(&self) -> Protocol {
        if self.to.is_ipv6() { Protocol::Icmpv6 } else { Protocol::Icmp }
    }

    pub fn is_icmp(&self) -> bool {
        self.protocol == self.icmp()
    }

    /// Whether `packet` is a ping for one host.
    pub fn is_echo_request(&self, packet: &[u8]) -> bool {
        let is_echo = packet[self.start] == ECHO[usize::from(self.to.is_ipv6())][0];
        self.is_icmp() && is_echo && !super::routing::is_for_many(self.to.ip())
    }

    /// If `packet` says "port unreachable", the header of the datagram that was refused.
    pub fn refused(&self, packet: &[u8]) -> Option<Self> {
        let (icmp, quote) = packet[self.start..].split_at(ICMP_HEADER);
        let is_refusal = icmp[..2] == PORT_UNREACHABLE[usize::from(self.to.is_ipv6())];
        Self::parse(quote).filter(|quoted| is_refusal && quoted.protocol == Protocol::Udp)
    }
}

/// Fills in the checksums of a whole packet that the world made.
pub(super) fn fill_checksums(packet: &mut [u8]) {
    let Some(header) = Header::parse(packet) else { return };
    let (from, to) = (header.from.ip(), header.to.ip());
    let (ip, payload) = packet.split_at_mut(header.start);
    if to.is_ipv4() {
        Ipv4Packet::new_unchecked(ip).fill_checksum();
    }
    match (header.protocol, from, to) {
        (Protocol::Tcp, ..) => {
            TcpPacket::new_unchecked(payload).fill_checksum(&from.into(), &to.into())
        }
        (Protocol::Udp, ..) => {
            UdpPacket::new_unchecked(payload).fill_checksum(&from.into(), &to.into())
        }
        (_, IpAddr::V6(from), IpAddr::V6(to)) => {
            Icmpv6Packet::new_unchecked(payload).fill_checksum(&from, &to);
        }
        _ => Icmpv4Packet::new_unchecked(payload).fill_checksum(),
    }
}
