//! UDP sockets. One that is not bound gets an ephemeral port when it first sends or connects.

use std::cell::{Cell, OnceCell, RefCell};
use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::rc::Rc;

use libc::{IPPROTO_IP, IPPROTO_IPV6, SOL_SOCKET};
use twinclock_net::UdpSocket;
use twinclock_net::seam::{Marks, RawDatagrams};

use super::address::{Address, anywhere};
use super::control::{self, Control};
use super::options::{Name, ONLY_V6, Options, RECEIVE_BUFFER, UDP_CORK};
use super::resolver::{self, Replies};
use super::subscription::Subscription;
use super::{Envelope, Socket};
use crate::failure::{Errno, Failure, INVALID, Refused, Result, WOULD_BLOCK, hint, require};
use crate::file::{
    ERR, Events, HUP, IN, OUT, Object, RDHUP, Received, Watchers, gather, scatter, total, when,
};

/// The most bytes that a datagram holds.
const MOST_IN_IPV4: usize = 65_507;
const MOST_IN_IPV6: usize = 65_527;

thread_local! {
    /// A buffer that holds any datagram, so that its full length is known even if the caller's buffer is short.
    static SCRATCH: RefCell<Vec<u8>> = RefCell::new(vec![0; 1 << 16]);
}

/// A multicast group, with its interface: an address for IPv4, and an index for IPv6.
#[derive(Clone, Copy, PartialEq)]
enum Membership {
    V4(Ipv4Addr, Ipv4Addr),
    V6(Ipv6Addr, u32),
}

impl Membership {
    /// Parses a `struct ip_mreq` or `ipv6_mreq`.
    fn read(level: i32, value: &[u8]) -> Option<Self> {
        if level == IPPROTO_IP {
            let [group, interface] = *value.as_chunks::<4>().0.first_chunk()?;
            return Some(Self::V4(group.into(), interface.into()));
        }
        let (group, interface) = value.split_first_chunk::<16>()?;
        Some(Self::V6((*group).into(), u32::from_ne_bytes(*interface.first_chunk()?)))
    }

    fn set(self, socket: &UdpSocket, is_member: bool) -> Result<()> {
        Ok(match (self, is_member) {
            (Self::V4(group, interface), true) => socket.join_multicast_v4(group, interface),
            (Self::V4(group, interface), false) => socket.leave_multicast_v4(group, interface),
            (Self::V6(group, interface), true) => socket.join_multicast_v6(&group, interface),
            (Self::V6(group, interface), false) => socket.leave_multicast_v6(&group, interface),
        }?)
    }
}

/// A datagram that `MSG_MORE` or `UDP_CORK` holds back. The first send decides its header.
struct Corked {
    header: Header,
    bytes: Vec<u8>,
}

/// Where a datagram goes, and how it is marked.
#[derive(Clone, Copy)]
struct Header {
    /// The destination, unless it is the socket's peer.
    given: Option<SocketAddr>,
    marks: Marks,
    /// The most bytes that a datagram of its family holds.
    most: usize,
}

pub struct Udp {
    bound: OnceCell<UdpSocket>,
    /// Whether the socket has a port. It loses one that the system picked when it is disconnected.
    has_port: Cell<bool>,
    /// The address that `bind` was given.
    requested: Cell<SocketAddr>,
    options: Options,
    /// The multicast groups to join once the socket is bound.
    early_groups: RefCell<Vec<Membership>>,
    peer: Cell<Option<SocketAddr>>,
    corked: RefCell<Option<Corked>>,
    /// An error that was pending when a held datagram was sent, and has yet to be reported.
    late_error: Cell<Option<Failure>>,
    has_shut_receiving: Cell<bool>,
    has_shut_sending: Cell<bool>,
    /// Only the socket of an executable reaches the resolver.
    replies: Option<Box<Replies>>,
    watchers: Rc<Watchers>,
    subscription: Subscription,
}

impl Udp {
    pub fn new(options: Options, watchers: Rc<Watchers>) -> Self {
        Self {
            bound: OnceCell::new(),
            has_port: Cell::new(false),
            requested: anywhere(options.family).into(),
            options,
            early_groups: RefCell::default(),
            peer: Cell::new(None),
            corked: RefCell::default(),
            late_error: Cell::new(None),
            has_shut_receiving: Cell::new(false),
            has_shut_sending: Cell::new(false),
            subscription: Subscription::new(watchers.clone()),
            replies: None,
            watchers,
        }
    }

    /// Has the kernel answer what the socket sends to [`resolver::ADDRESS`].
    pub fn with_resolver(self, has_resolver: bool) -> Self {
        Self { replies: has_resolver.then(Box::default), ..self }
    }

    /// Returns where the resolver's replies go, if `to` is the resolver.
    fn replies_from(&self, to: Option<SocketAddr>) -> Option<&Replies> {
        self.replies.as_deref().filter(|_| to.is_some_and(resolver::is_at))
    }

    /// Returns the length of the resolver's next reply, if one is waiting.
    fn next_reply(&self) -> Option<usize> {
        self.replies.as_ref()?.next_length()
    }

    fn bind_to(&self, address: SocketAddr) -> Result<&UdpSocket> {
        if let Some(socket) = self.bound.get() {
            socket.rebind(Some((address, self.options.reuse())))?;
            self.has_port.set(true);
            return Ok(socket);
        }
        let socket = UdpSocket::open(address, self.options.reuse())?;
        socket.subscribe(self.subscription.to_read(), self.subscription.to_write());
        let socket = self.bound.get_or_init(|| socket);
        self.has_port.set(true);
        self.options.all_given().into_iter().try_for_each(|name| self.apply(name))?;
        self.early_groups.take().into_iter().try_for_each(|group| group.set(socket, true))?;
        Ok(socket)
    }

    /// Returns the socket, after giving it a port if it has none.
    fn socket(&self) -> Result<&UdpSocket> {
        let bound = self.bound.get().filter(|_| self.has_port.get());
        bound.map_or_else(|| self.bind_to(self.requested.get()), Ok)
    }

    /// Converts an address to the destination of a datagram. An IPv6 socket accepts an IPv4 address both in its
    /// plain and in its mapped form.
    fn destination(&self, address: &Address) -> Result<SocketAddr> {
        match *address {
            Address::Inet(SocketAddr::V4(to)) if self.options.family == libc::AF_INET6 => {
                Ok((to.ip().to_ipv6_mapped(), to.port()).into())
            }
            _ => address.inet(self.options.family),
        }
    }

    /// Returns the destination that a send names, if it names one.
    fn given(&self, envelope: &Envelope<'_>) -> Result<Option<SocketAddr>> {
        match (envelope.to, self.options.family) {
            (Some(Address::Other(libc::AF_UNSPEC)), libc::AF_INET6) => Ok(None),
            (
                Some(Address::Other(_) | Address::Unix(_) | Address::Netlink { .. }),
                libc::AF_INET6,
            ) => Err(INVALID),
            (to, _) => to.map(|to| self.destination(to)).transpose(),
        }
    }

    fn header(&self, envelope: &Envelope<'_>) -> Result<Header> {
        let given = self.given(envelope)?;
        let to = given.or(self.peer.get()).ok_or(Errno(libc::EDESTADDRREQ))?;
        let is_ipv4 = to.ip().to_canonical().is_ipv4();
        require(!self.options.bars(to), libc::ENETUNREACH)?;
        require(!is_ipv4 || envelope.flags & libc::MSG_OOB == 0, libc::EOPNOTSUPP)?;
        require(given.is_none_or(|to| to.port() != 0), libc::EINVAL)?;
        let marks = control::marks(&self.options, envelope.controls(), to.ip())?;
        Ok(Header { given, marks, most: if is_ipv4 { MOST_IN_IPV4 } else { MOST_IN_IPV6 } })
    }

    /// Adds bytes to a datagram that is held back, and sends it unless more is to come.
    fn extend(&self, mut corked: Corked, buffers: &[IoSlice<'_>], has_more: bool) -> Result<usize> {
        let (length, most) = (total(buffers), corked.header.most);
        require(corked.bytes.len() + length <= most, libc::EMSGSIZE)?;
        buffers.iter().for_each(|buffer| corked.bytes.extend_from_slice(buffer));
        if has_more {
            self.corked.replace(Some(corked));
            return Ok(length);
        }
        let socket = self.socket()?;
        // Linux sends this datagram and leaves a pending error for a later call. The model's send would report
        // the error, so that is put off here.
        self.late_error.set(self.take_error().err());
        self.transmit(socket, &corked.bytes, corked.header)?;
        Ok(length)
    }

    #[inline]
    fn transmit(&self, socket: &UdpSocket, bytes: &[u8], header: Header) -> Result<usize> {
        let to = header.given.or(self.peer.get());
        let Some((replies, to)) = self.replies_from(to).zip(to) else {
            return Ok(socket.send_marked(bytes, header.given, header.marks)?);
        };
        replies.ask(bytes, to);
        self.watchers.notify(IN);
        Ok(bytes.len())
    }

    fn disconnect(&self) -> Result<()> {
        let Some(socket) = self.bound.get() else { return Ok(()) };
        socket.disconnect().map_err(|_| Refused(hint::DISCONNECT))?;
        self.peer.set(None);
        if self.requested.get().port() == 0 {
            socket.rebind(None)?;
            self.has_port.set(false);
        }
        Ok(())
    }
}

impl Object for Udp {
    fn readiness(&self) -> Events {
        const WRITABLE: Events = OUT | libc::EPOLLWRBAND as Events;
        let (receiving, sending) = (self.has_shut_receiving.get(), self.has_shut_sending.get());
        let own = self.bound.get().map_or(WRITABLE, |socket| {
            let input = if socket.has_error() {
                ERR | when(socket.next_arrival().is_some(), IN)
            } else {
                when(socket.can_receive(), IN)
            };
            input | when(socket.can_send(), WRITABLE)
        });
        own | when(receiving, IN | RDHUP)
            | when(self.next_reply().is_some(), IN)
            | when(receiving && sending, HUP)
            | when(self.late_error.get().is_some(), ERR)
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> Result<Received> {
        if self.late_error.get().is_some() {
            self.take_error()?;
        }
        if let Some(reply) = self.replies.as_ref().and_then(|it| it.read(buffers, peek)) {
            return Ok(reply);
        }
        let received = SCRATCH.with_borrow_mut(|scratch| {
            let (length, from) = self.bound.get().ok_or(WOULD_BLOCK)?.receive(scratch, peek)?;
            Ok(Received { from: Some(Address::Inet(from)), ..scatter(&scratch[..length], buffers) })
        });
        match received {
            // Datagrams may be queued behind the error, and an edge-triggered `epoll` must hear of them.
            Err(Errno(libc::ECONNREFUSED)) => received.inspect_err(|_| self.watchers.notify(IN)),
            _ => received,
        }
    }

    fn write(&self, buffers: &[IoSlice<'_>], to: Option<&Address>) -> Result<usize> {
        self.send(buffers, &Envelope { to, ..Envelope::default() })
    }

    fn unread(&self) -> Result<usize> {
        let arrival = || Some(self.bound.get()?.next_arrival()?.length);
        Ok(self.next_reply().or_else(arrival).unwrap_or(0))
    }

    /// A datagram leaves the socket as soon as it is sent.
    fn unsent(&self) -> Result<usize> {
        Ok(0)
    }

    fn as_socket(&self) -> Option<&dyn Socket> {
        Some(self)
    }
}

impl Socket for Udp {
    fn options(&self) -> &Options {
        &self.options
    }

    fn send(&self, buffers: &[IoSlice<'_>], envelope: &Envelope<'_>) -> Result<usize> {
        // As in Linux, even a send that fails binds the socket.
        let socket = self.socket()?;
        let has_more =
            envelope.flags & libc::MSG_MORE != 0 || self.options.given(UDP_CORK) == Some(1);
        // An IPv6 socket checks the address first, even one that it ignores because a datagram is held back.
        if self.options.family == libc::AF_INET6 {
            self.given(envelope)?;
        }
        // Only IPv4 refuses urgent data. IPv6 ignores the flag.
        let is_ipv4 = || {
            self.options.family == libc::AF_INET
                || self.corked.borrow().as_ref().is_some_and(|it| it.header.most == MOST_IN_IPV4)
        };
        require(envelope.flags & libc::MSG_OOB == 0 || !is_ipv4(), libc::EOPNOTSUPP)?;
        if let Some(corked) = self.corked.take() {
            return self.extend(corked, buffers, has_more);
        }
        let header @ Header { given, most, .. } = self.header(envelope)?;
        require(total(buffers) <= most, libc::EMSGSIZE)?;
        if has_more || self.has_shut_sending.get() || self.late_error.get().is_some() {
            self.take_error()?;
            require(!self.has_shut_sending.get(), libc::EPIPE)?;
            let header = Header { given: given.or(self.peer.get()), ..header };
            return self.extend(Corked { header, bytes: Vec::new() }, buffers, has_more);
        }
        let send = |bytes: &[u8]| self.transmit(socket, bytes, header);
        if let [only] = buffers { send(only) } else { send(&gather(buffers, most)) }
    }

    fn receive(&self, buffers: &mut [IoSliceMut<'_>], flags: i32) -> Result<Received> {
        self.read(buffers, flags & libc::MSG_PEEK != 0)
    }

    fn next_controls(&self) -> Vec<Control> {
        let socket = self.bound.get().filter(|_| self.options.asks_for_controls());
        let arrival = socket.and_then(UdpSocket::next_arrival);
        arrival.map_or_else(Vec::new, |it| {
            control::of_arrival(&self.options, &it, self.requested.get())
        })
    }

    fn prepare_to_set(&self, option: Name) -> Result<()> {
        require(option != ONLY_V6 || !self.has_port.get(), libc::EINVAL)
    }

    fn apply(&self, option: Name) -> Result<()> {
        let Some(socket) = self.bound.get() else { return Ok(()) };
        let is_on = self.options.is_on(option);
        match option {
            (SOL_SOCKET, libc::SO_BROADCAST) => socket.set_broadcast(is_on)?,
            (IPPROTO_IP, libc::IP_MULTICAST_LOOP) => socket.set_multicast_loop_v4(is_on)?,
            (IPPROTO_IPV6, libc::IPV6_MULTICAST_LOOP) => socket.set_multicast_loop_v6(is_on)?,
            (SOL_SOCKET, libc::SO_REUSEADDR | libc::SO_REUSEPORT) => {
                socket.set_reuse(self.options.reuse())
            }
            UDP_CORK if !is_on => {
                // As in Linux, a failure to send is not reported here.
                let _ = self.corked.take().map(|corked| self.extend(corked, &[], false));
            }
            RECEIVE_BUFFER => socket.set_receive_buffer(self.options.integer(option) as u32),
            _ => {}
        }
        Ok(())
    }

    fn set_other(&self, option: Name, value: &[u8]) -> Result<()> {
        let is_member =
            match option {
                (IPPROTO_IP, libc::IP_ADD_MEMBERSHIP)
                | (IPPROTO_IPV6, libc::IPV6_ADD_MEMBERSHIP) => true,
                (IPPROTO_IP, libc::IP_DROP_MEMBERSHIP)
                | (IPPROTO_IPV6, libc::IPV6_DROP_MEMBERSHIP) => false,
                // A host has only one interface, so there is nothing to choose.
                (IPPROTO_IP, libc::IP_MULTICAST_IF) | (IPPROTO_IPV6, libc::IPV6_MULTICAST_IF) => {
                    return Ok(());
                }
                _ => return Err(Errno(libc::ENOPROTOOPT)),
            };
        let group = Membership::read(option.0, value).ok_or(INVALID)?;
        if let Some(socket) = self.bound.get() {
            return group.set(socket, is_member);
        }
        let mut groups = self.early_groups.borrow_mut();
        let errno = if is_member { libc::EADDRINUSE } else { libc::EADDRNOTAVAIL };
        require(groups.contains(&group) != is_member, errno)?;
        groups.retain(|other| *other != group);
        groups.extend(is_member.then_some(group));
        Ok(())
    }

    fn bind(&self, address: Address) -> Result<()> {
        let address = self.options.check_local(&address)?;
        require(!self.has_port.get(), libc::EINVAL)?;
        self.bind_to(address).inspect_err(|&failure| {
            if failure == Errno(libc::EADDRINUSE) {
                self.requested.set(anywhere(self.options.family));
            }
        })?;
        self.options.note_bound(address);
        self.requested.set(address);
        Ok(())
    }

    fn connect(&self, address: &Address) -> Result<()> {
        if *address == Address::Other(libc::AF_UNSPEC) {
            return self.disconnect();
        }
        let (socket, peer) = (self.socket()?, self.destination(address)?);
        let is_plain = matches!(address, Address::Inet(SocketAddr::V4(_)));
        require(
            !self.options.bars(peer),
            if is_plain { libc::EAFNOSUPPORT } else { libc::ENETUNREACH },
        )?;
        socket.connect_now(peer)?;
        self.peer.set(Some(socket.peer_addr().unwrap_or(peer)));
        Ok(())
    }

    /// As in Linux, this takes effect even when it fails with `ENOTCONN`.
    fn shutdown(&self, receiving: bool, sending: bool) -> Result<()> {
        self.has_shut_receiving.update(|had| had || receiving);
        self.has_shut_sending.update(|had| had || sending);
        self.watchers.notify_all();
        require(self.peer.get().is_some(), libc::ENOTCONN)
    }

    fn local_address(&self) -> Result<Address> {
        let bound = self.bound.get().filter(|_| self.has_port.get()).map(UdpSocket::local_addr);
        Ok(Address::Inet(bound.transpose()?.unwrap_or(self.requested.get())))
    }

    fn peer_address(&self) -> Result<Address> {
        self.peer
            .get()
            .filter(|peer| peer.port() != 0)
            .map(Address::Inet)
            .ok_or(Errno(libc::ENOTCONN))
    }

    fn take_error(&self) -> Result<()> {
        let taken =
            self.bound.get().map_or(Ok(()), |socket| socket.take_error()?.map_or(Ok(()), Err));
        self.late_error
            .take()
            .map_or(taken.map_err(Failure::from), Err)
            .inspect_err(|_| self.watchers.notify(IN))
    }
}
