//! UDP on a simulated loopback interface, which behaves as Linux's does and makes no system call.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;

use twinclock_executor::seam::{Bound, RuntimeId, Signal, extension};

use super::{Datagram, Transport};

const WHAT: &str = "a socket";

/// The bytes that a socket queues before it drops datagrams.
const RECEIVE_BUFFER: usize = 256 << 10;

const EPHEMERAL_PORTS: RangeInclusive<u16> = 32768..=60999;

/// A runtime's bound sockets, by port.
#[derive(Default)]
struct Ports {
    bound: BTreeMap<u16, Vec<Endpoint>>,
    /// Counts through the ephemeral ports, so that a freed one is not used again at once.
    handed_out: usize,
}

fn ports() -> Rc<RefCell<Ports>> {
    extension(WHAT, Rc::default)
}

#[derive(Clone)]
struct Endpoint {
    address: SocketAddr,
    inbox: Arc<Bound<Inbox>>,
    readable: Signal,
}

#[derive(Default)]
struct Inbox {
    datagrams: VecDeque<Datagram>,
    weight: usize,
    peer: Option<SocketAddr>,
    /// The peer's port was closed, and nobody has been told yet.
    refused: bool,
}

/// Whether a socket bound to `bound` receives what is sent to `ip`. `[::]` takes IPv4 too.
fn covers(bound: IpAddr, ip: IpAddr) -> bool {
    let (bound, ip) = (bound.to_canonical(), ip.to_canonical());
    bound == ip || bound.is_unspecified() && (bound.is_ipv6() || ip.is_ipv4())
}

fn loopback_like(ip: IpAddr) -> IpAddr {
    if ip.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

impl Ports {
    fn is_free(&self, ip: IpAddr, port: u16) -> bool {
        let mut others = self.bound.get(&port).into_iter().flatten().map(|it| it.address.ip());
        !others.any(|other| covers(other, ip) || covers(ip, other))
    }

    fn ephemeral(&mut self, ip: IpAddr) -> Option<u16> {
        (0..EPHEMERAL_PORTS.len()).find_map(|_| {
            let port = EPHEMERAL_PORTS.start() + (self.handed_out % EPHEMERAL_PORTS.len()) as u16;
            self.handed_out += 1;
            self.is_free(ip, port).then_some(port)
        })
    }

    fn receiver(&self, from: SocketAddr, to: SocketAddr) -> Option<Endpoint> {
        let found =
            self.bound.get(&to.port())?.iter().find(|it| covers(it.address.ip(), to.ip()))?;
        found.inbox.get().peer.is_none_or(|peer| peer == from).then(|| found.clone())
    }
}

impl Endpoint {
    /// An address as this socket's family writes it.
    fn view(&self, address: SocketAddr) -> SocketAddr {
        match address.ip() {
            IpAddr::V4(ip) if self.address.is_ipv6() => {
                (ip.to_ipv6_mapped(), address.port()).into()
            }
            _ => address,
        }
    }

    /// The source and destination of a datagram that this socket sends to `to`.
    fn route(&self, to: SocketAddr) -> io::Result<(SocketAddr, SocketAddr)> {
        if self.address.is_ipv4() && to.is_ipv6() {
            return Err(io::Error::other("an IPv4 socket cannot reach an IPv6 address"));
        }
        let (own, mut ip) = (self.address.ip().to_canonical(), to.ip().to_canonical());
        if ip.is_unspecified() {
            ip = if own.is_loopback() && own.is_ipv4() == ip.is_ipv4() {
                own
            } else {
                loopback_like(ip)
            };
        }
        let source = if own.is_unspecified() { loopback_like(ip) } else { own };
        if !ip.is_loopback() || source.is_ipv4() != ip.is_ipv4() {
            let problem = format!("the simulated loopback has no route from {own} to {ip}");
            return Err(io::Error::new(ErrorKind::NetworkUnreachable, problem));
        }
        Ok(((source, self.address.port()).into(), (ip, to.port()).into()))
    }

    fn deliver(&self, bytes: &[u8], from: SocketAddr) {
        let mut inbox = self.inbox.get();
        if inbox.weight < RECEIVE_BUFFER {
            let datagram = Datagram { bytes: bytes.into(), from: self.view(from) };
            inbox.weight += datagram.weight();
            inbox.datagrams.push_back(datagram);
            drop(inbox);
            self.readable.raise();
        }
    }
}

pub(super) struct Socket {
    runtime: RuntimeId,
    endpoint: Endpoint,
}

impl Socket {
    pub fn bind(mut address: SocketAddr) -> io::Result<Self> {
        let ip = address.ip().to_canonical();
        if !ip.is_loopback() && !ip.is_unspecified() {
            let problem = "on the virtual clock this host has only loopback addresses";
            return Err(io::Error::new(ErrorKind::AddrNotAvailable, problem));
        }
        let ports = ports();
        let mut ports = ports.borrow_mut();
        let port = match address.port() {
            0 => ports.ephemeral(ip),
            port => ports.is_free(ip, port).then_some(port),
        };
        address.set_port(port.ok_or(ErrorKind::AddrInUse)?);
        let endpoint =
            Endpoint { address, inbox: Bound::new(Inbox::default()), readable: Signal::inside() };
        ports.bound.entry(address.port()).or_default().push(endpoint.clone());
        Ok(Self { runtime: RuntimeId::current(WHAT), endpoint })
    }

    fn take_refusal(&self) -> io::Result<()> {
        let refused = std::mem::take(&mut self.endpoint.inbox.get().refused);
        if refused { Err(ErrorKind::ConnectionRefused.into()) } else { Ok(()) }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let address = self.endpoint.address;
        self.runtime.send(move || {
            let ports = ports();
            let bound = &mut ports.borrow_mut().bound;
            let mut sharers = bound.remove(&address.port()).unwrap_or_default();
            sharers.retain(|other| other.address != address);
            bound.extend((!sharers.is_empty()).then_some((address.port(), sharers)));
        });
    }
}

impl Transport for Socket {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        // Connecting fixes the source address of a socket that was bound to none.
        let Some(peer) = self.endpoint.inbox.get().peer else { return Ok(self.endpoint.address) };
        Ok(self.endpoint.view(self.endpoint.route(peer)?.0))
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        let peer = self.endpoint.inbox.get().peer.ok_or(ErrorKind::NotConnected)?;
        Ok(self.endpoint.view(peer))
    }

    fn connect(&self, peer: SocketAddr) -> io::Result<()> {
        self.endpoint.inbox.get().peer = Some(self.endpoint.route(peer)?.1);
        Ok(())
    }

    fn send(&self, bytes: &[u8], to: Option<SocketAddr>) -> io::Result<usize> {
        self.runtime.assert_current(WHAT);
        let peer = self.endpoint.inbox.get().peer;
        let no_peer = || io::Error::other("the socket is not connected: use send_to, or connect");
        let (from, to) = self.endpoint.route(to.or(peer).ok_or_else(no_peer)?)?;
        if to.port() == 0 {
            return Err(io::Error::new(ErrorKind::InvalidInput, "port 0 cannot be sent to"));
        }
        let most = if to.is_ipv4() { 65_507 } else { 65_527 };
        if bytes.len() > most {
            return Err(io::Error::other(format!("a datagram holds at most {most} bytes")));
        }
        self.take_refusal()?;
        let receiver = ports().borrow().receiver(from, to);
        if let Some(receiver) = receiver {
            receiver.deliver(bytes, from);
        } else if peer == Some(to) {
            self.endpoint.inbox.get().refused = true;
            self.endpoint.readable.raise();
        }
        Ok(bytes.len())
    }

    fn recv(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let copied = self.peek(buffer)?;
        let mut inbox = self.endpoint.inbox.get();
        inbox.weight -= inbox.datagrams.pop_front().map_or(0, |datagram| datagram.weight());
        Ok(copied)
    }

    fn peek(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.take_refusal()?;
        let inbox = self.endpoint.inbox.get();
        Ok(inbox.datagrams.front().ok_or(ErrorKind::WouldBlock)?.copy_to(buffer))
    }

    fn can_recv(&self) -> bool {
        let inbox = self.endpoint.inbox.get();
        inbox.refused || !inbox.datagrams.is_empty()
    }

    fn can_send(&self) -> bool {
        true
    }

    fn readable(&self) -> &Signal {
        &self.endpoint.readable
    }

    /// A send never waits, so nobody listens to this.
    fn writable(&self) -> &Signal {
        &self.endpoint.readable
    }
}
