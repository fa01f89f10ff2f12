//! The operating system's UDP socket.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Mutex, MutexGuard, PoisonError};

use twinclock_executor::seam::Signal;
use twinclock_executor::time::Instant;
use twinclock_io::seam::socket_backlog;

use super::{Datagram, Flag, Membership, Transport};
use crate::os::{Kind, Os, Read};
use crate::wait::Signals;

/// As in the kernel there is one pending error, which goes to the next send or receive. It has its
/// time once it has been announced.
#[derive(Default)]
pub(super) struct Datagrams(Mutex<Option<(io::Error, Option<Instant>)>>);

impl Datagrams {
    fn error(&self) -> MutexGuard<'_, Option<(io::Error, Option<Instant>)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Kind for Datagrams {
    type Socket = UdpSocket;
    type Item = Datagram;

    fn read(&self, socket: &UdpSocket, scratch: &mut [u8]) -> Read<Datagram> {
        match socket.recv_from(scratch) {
            Ok((length, from)) => {
                let datagram = Datagram { bytes: scratch[..length].into(), start: 0, from };
                let weight = datagram.weight();
                Read::Item(datagram, weight)
            }
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Read::Nothing,
            Err(error) => {
                self.error().get_or_insert((error, None));
                Read::Aside
            }
        }
    }

    fn announced(&self, at: Instant, readable: &Signal) {
        if let Some((_, time @ None)) = &mut *self.error() {
            *time = Some(at);
            readable.raise_at(at);
        }
    }
}

impl Os<Datagrams> {
    pub(super) fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = UdpSocket::bind(address)?;
        socket.set_nonblocking(true)?;
        let socket = Self::new(Datagrams::default(), socket, socket_backlog())?;
        socket.start().map(|()| socket)
    }

    fn has_error(&self) -> bool {
        self.signals.readable.assert_at_home();
        let time = self.kind().error().as_ref().and_then(|error| error.1);
        time.is_some_and(|time| time <= Instant::now())
    }

    fn take_error(&self) -> io::Result<()> {
        let error = if self.has_error() { self.kind().error().take() } else { None };
        error.map_or(Ok(()), |error| Err(error.0))
    }
}

impl Transport for Os<Datagrams> {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket().local_addr()
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.socket().peer_addr()
    }

    fn connect(&self, peer: SocketAddr) -> io::Result<()> {
        self.signals.writable.assert_at_home();
        self.socket().connect(peer)
    }

    fn send(&self, bytes: &[u8], to: Option<SocketAddr>) -> io::Result<usize> {
        self.take_error()?;
        self.output(|socket| to.map_or_else(|| socket.send(bytes), |to| socket.send_to(bytes, to)))
    }

    fn recv(&self, buffer: &mut [u8], peek: bool) -> io::Result<(usize, SocketAddr)> {
        self.take_error()?;
        if !peek {
            return Ok(self.take()?.copy_to(buffer));
        }
        let copied = self.intake().peek(|datagram| datagram.copy_to(buffer));
        Ok(copied.ok_or(io::ErrorKind::WouldBlock)?)
    }

    fn can_recv(&self) -> bool {
        self.has_error() || self.intake().peek(|_| ()).is_some()
    }

    fn can_send(&self) -> bool {
        Os::can_send(self)
    }

    fn flag(&self, flag: Flag, value: Option<bool>) -> io::Result<bool> {
        let socket = self.socket();
        match (flag, value) {
            (Flag::Broadcast, None) => socket.broadcast(),
            (Flag::LoopV4, None) => socket.multicast_loop_v4(),
            (Flag::LoopV6, None) => socket.multicast_loop_v6(),
            (Flag::Broadcast, Some(on)) => socket.set_broadcast(on).map(|()| on),
            (Flag::LoopV4, Some(on)) => socket.set_multicast_loop_v4(on).map(|()| on),
            (Flag::LoopV6, Some(on)) => socket.set_multicast_loop_v6(on).map(|()| on),
        }
    }

    fn set_member(&self, group: Membership, is_member: bool) -> io::Result<()> {
        let (socket, Membership { group, address, index }) = (self.socket(), group);
        match (group, is_member) {
            (IpAddr::V4(group), true) => socket.join_multicast_v4(&group, &address),
            (IpAddr::V4(group), false) => socket.leave_multicast_v4(&group, &address),
            (IpAddr::V6(group), true) => socket.join_multicast_v6(&group, index),
            (IpAddr::V6(group), false) => socket.leave_multicast_v6(&group, index),
        }
    }

    fn signals(&self) -> &Signals {
        &self.signals
    }
}
