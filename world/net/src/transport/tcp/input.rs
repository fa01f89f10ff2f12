//! Finding the socket for a segment or an ICMP error that has arrived.

use twinclock_host::HostId;
use twinclock_tcp::{self as tcp, Error};

use super::connection::{Owner, now};
use super::tables::Tcp;
use crate::links::Links;
use crate::packet::{Header, IcmpError, Problem};

impl Tcp {
    pub(in crate::transport) fn receive(
        &mut self,
        links: &mut Links,
        host: HostId,
        ip: &Header,
        packet: &[u8],
    ) {
        let Some((header, payload)) = tcp::Header::parse(&packet[ip.start..]) else { return };
        let tuple = (ip.to, ip.from);
        let found = self.hosts[host].connections.get(&tuple).copied();
        let listener = || self.hosts[host].listening.choose(ip.to, ip.from);
        if header.syn
            && header.ack.is_none()
            && !header.rst
            && found.is_none_or(|key| self.connections[key].tcp.yields_to(&header))
            && let Some(listener) = listener()
        {
            return self.begin_handshake(links, listener, tuple, &header);
        }
        match found.map(|key| (key, self.connections[key].owner)) {
            // With a full backlog, ignore the ACK that would end the handshake. Our SYN-ACK is
            // retransmitted later, and the client then sends that ACK again.
            Some((_, Owner::Handshake(it))) if !header.rst && self.listeners[it].is_full() => {}
            Some((key, _)) if self.hosts[host].resets.is_some() => {
                self.receive_amid_resets(links, key, &header, payload);
            }
            Some((key, _)) => self.update(links, key, |it| it.tcp.receive(now(), &header, payload)),
            None if header.ack.is_none() && listener().is_some() => {}
            None => {
                let Some(reset) = header.reset(payload.len()) else { return };
                let packet = links.pool().tcp(tuple, &reset, [&[], &[]]);
                links.send(host, [ip.to.ip(), ip.from.ip()], packet, false);
            }
        }
    }

    pub(in crate::transport) fn receive_error(
        &mut self,
        links: &mut Links,
        host: HostId,
        icmp: &IcmpError,
    ) {
        let error = match icmp.problem {
            Problem::NoRoute => Error::NetworkUnreachable,
            Problem::NoHost | Problem::TimeExceeded => Error::HostUnreachable,
            Problem::ClosedPort => Error::ConnectionRefused,
        };
        if let Some(&key) = self.hosts[host].connections.get(&(icmp.about.from, icmp.about.to)) {
            self.update(links, key, |it| it.tcp.receive_unreachable(icmp.seq, error));
        }
    }
}
