//! Simulated TCP as a host sees it: listeners, the table of connections, and their timers.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{Ipv6Addr, SocketAddr};
use std::time::Duration;

use smoltcp::iface::SocketSet;
use smoltcp::socket::tcp::State;
use smoltcp::wire::TcpPacket;
use twinclock_executor::seam::events::cancel;
use twinclock_executor::time::Instant;
use twinclock_support::Signal;

use super::buffers::OwnedSocket;
use super::connection::{Connection, Holder, Progress};
use super::packet::Header;
use super::routing::is_for_many;
use super::stack::Stack;
use super::{Event, Node, NodeId, World, crashed, failure};

/// The most connections that a listener holds, half open or waiting to be accepted.
pub(crate) const BACKLOG: usize = 4096;

/// A writer probes a closed window for good, which would keep a deadlock from ever being reported.
/// So once its probes are this far apart, it goes dormant until the answer could be another.
const DORMANT_AFTER: Duration = Duration::from_secs(30);

pub(crate) struct Listener {
    node: NodeId,
    pub address: SocketAddr,
    handshakes: usize,
    queue: VecDeque<usize>,
    has_crashed: bool,
    signal: Signal,
}

impl Node {
    fn stack(&mut self) -> &mut Stack {
        self.stack.get_or_insert_with(|| Stack::new(&self.name))
    }

    fn connection_keys(&self) -> Vec<usize> {
        let mut keys: Vec<_> = self.connections.values().copied().collect();
        keys.sort_unstable();
        keys
    }
}

impl World {
    pub fn tcp_listen(
        &mut self,
        node: NodeId,
        address: SocketAddr,
        signal: Signal,
    ) -> io::Result<usize> {
        let address = self.nodes[node].claim(address, |node| &node.listeners)?;
        let queue = VecDeque::new();
        let listener = Listener { node, address, handshakes: 0, queue, has_crashed: false, signal };
        let key = self.listeners.insert(listener);
        self.nodes[node].listeners.insert(address, key);
        Ok(key)
    }

    pub fn tcp_unlisten(&mut self, key: usize) {
        let Listener { node, address, handshakes, .. } = self.listeners[key];
        self.nodes[node].listeners.remove(address.port(), key);
        let mut unaccepted =
            if handshakes > 0 { self.nodes[node].connection_keys() } else { vec![] };
        unaccepted.retain(|&other| self.connections[other].holder == Holder::Handshake(key));
        unaccepted.extend(self.listeners.remove(key).queue);
        for connection in unaccepted {
            self.connections[connection].resets_on_drop = true;
            self.tcp_close(connection);
        }
    }

    pub fn tcp_accept(&mut self, key: usize) -> io::Result<usize> {
        let listener = &mut self.listeners[key];
        if listener.has_crashed {
            return Err(crashed());
        }
        Ok(listener.queue.pop_front().ok_or(ErrorKind::WouldBlock)?)
    }

    pub fn tcp_connect(&mut self, node: NodeId, address: SocketAddr) -> io::Result<usize> {
        if is_for_many(address.ip()) {
            return Err(failure(ErrorKind::NetworkUnreachable, "TCP connects to one host only"));
        }
        let [from, to] = self.addresses(node, Ipv6Addr::UNSPECIFIED.into(), address.ip())?;
        let peer = SocketAddr::new(to, address.port());
        let is_free = |node: &Node, port| {
            let local = SocketAddr::new(from, port);
            let user = node.connections.get(&(local, peer)).map(|&key| &self.connections[key]);
            user.is_none_or(|it| it.progress().state == State::TimeWait)
                && node.listeners.is_free(from, port)
                && local != peer
        };
        let port = self.nodes[node].ephemeral(is_free).ok_or(ErrorKind::AddrNotAvailable)?;
        let key =
            self.tcp_open(node, ((from, port).into(), peer), address.is_ipv6(), Holder::Someone);
        self.tcp_act(key, |_| ());
        Ok(key)
    }

    /// Makes a connection, in place of any that only waits out its end with the same addresses.
    fn tcp_open(
        &mut self,
        id: NodeId,
        tuple: (SocketAddr, SocketAddr),
        is_ipv6: bool,
        holder: Holder,
    ) -> usize {
        if let Some(&old) = self.nodes[id].connections.get(&tuple) {
            self.tcp_act(old, |old| old.end(None));
        }
        let node = &mut self.nodes[id];
        let socket = OwnedSocket::new(&self.arena, node.buffers.tcp_receive, node.buffers.tcp_send);
        let connection = Connection::new(id, tuple, is_ipv6, holder, socket, node.stack());
        let key = self.connections.insert(connection);
        node.connections.insert(tuple, key);
        key
    }

    pub fn tcp_read(
        &mut self,
        key: usize,
        buffers: &mut [io::IoSliceMut<'_>],
        peek: bool,
    ) -> io::Result<usize> {
        let read = self.connections[key].read(buffers, peek)?;
        // The window may have opened.
        self.tcp_act(key, |_| Ok(read))
    }

    pub fn tcp_close(&mut self, key: usize) {
        self.tcp_act(key, Connection::abandon);
    }

    pub(super) fn tcp_timer(&mut self, key: usize) {
        self.tcp_act(key, |connection| connection.timer = None);
    }

    pub(super) fn tcp_crash(&mut self, node: NodeId) {
        for key in self.nodes[node].connection_keys() {
            self.tcp_act(key, |connection| connection.end(Some(ErrorKind::NetworkDown)));
        }
        for key in std::mem::take(&mut self.nodes[node].listeners).keys() {
            self.listeners[key].has_crashed = true;
            self.raised.push_back(self.listeners[key].signal.clone());
        }
    }

    pub(super) fn tcp_receive(&mut self, node: NodeId, header: &Header, packet: &mut [u8]) {
        let Ok(segment) = TcpPacket::new_checked(&packet[header.start..]) else { return };
        let tuple = (header.to, header.from);
        let mut found = self.nodes[node].connections.get(&tuple).copied();
        if segment.syn()
            && !segment.ack()
            && found.is_none_or(|key| self.connections[key].progress().state == State::TimeWait)
            && let Some(key) = self.nodes[node].listeners.find(header.to)
        {
            let listener = &mut self.listeners[key];
            if listener.handshakes + listener.queue.len() >= BACKLOG {
                return;
            }
            listener.handshakes += 1;
            let is_ipv6 = listener.address.is_ipv6();
            found = Some(self.tcp_open(node, tuple, is_ipv6, Holder::Handshake(key)));
        }
        let stack = self.nodes[node].stack();
        let Some(key) = found else {
            stack.receive(&mut SocketSet::new(&mut [][..]), packet, &mut self.pool);
            return self.tcp_flush(node, tuple);
        };
        let before = self.connections[key].progress();
        self.connections[key].receive(stack, packet, header.start, &mut self.pool);
        self.tcp_follow_up(key, before, true);
    }

    /// Does something to a connection, and then all that follows from it.
    pub fn tcp_act<R>(&mut self, key: usize, act: impl FnOnce(&mut Connection) -> R) -> R {
        let before = self.connections[key].progress();
        let result = act(&mut self.connections[key]);
        self.tcp_follow_up(key, before, false);
        result
    }

    /// Sends, sets the timer, signals, and passes the connection on or frees it.
    fn tcp_follow_up(&mut self, key: usize, before: Progress, has_heard: bool) {
        let connection = &mut self.connections[key];
        let (node, tuple) = (connection.node, connection.tuple);
        let was_dormant = !self.dormant.is_empty() && self.dormant.remove(&key);
        if was_dormant {
            connection.forgive_silence();
        }
        let mut next = connection.transmit(self.nodes[node].stack(), &mut self.pool);
        if connection.is_probing()
            && (was_dormant || has_heard && next > Some(Instant::now() + DORMANT_AFTER))
            && self.tcp_peer(node, tuple).is_some_and(|peer| self.connections[peer].is_full())
        {
            self.dormant.insert(key);
            next = None;
        }
        let connection = &mut self.connections[key];
        let is_full = connection.is_full();
        // A timer that is early does no harm, and is cheaper than moving it at every packet.
        if next.is_none_or(|next| connection.timer.is_none_or(|timer| next < timer.0)) {
            connection.timer.inspect(|timer| cancel(timer.1));
            connection.timer = next.map(|next| (next, Event::Timer.at(next, key)));
        }

        let after = connection.progress();
        if after.state != before.state || after.unread > before.unread {
            self.raised.push_back(connection.signals.readable.clone());
        }
        if after.state != before.state || after.unacknowledged < before.unacknowledged {
            self.raised.push_back(connection.signals.writable.clone());
        }

        if let Holder::Handshake(listener) = connection.holder
            && after.state != State::SynReceived
        {
            let listener = &mut self.listeners[listener];
            listener.handshakes -= 1;
            connection.holder = if connection.is_over() { Holder::Nobody } else { Holder::Someone };
            if !connection.is_over() {
                listener.queue.push_back(key);
                self.raised.push_back(listener.signal.clone());
            }
        }
        if connection.is_over() {
            if self.nodes[node].connections.get(&tuple) == Some(&key) {
                self.nodes[node].connections.remove(&tuple);
            }
            if connection.holder == Holder::Nobody {
                self.connections.remove(key);
            }
        }
        self.tcp_flush(node, tuple);
        if !is_full && !self.dormant.is_empty() {
            self.tcp_peer(node, tuple).into_iter().for_each(|peer| self.tcp_rouse(peer));
        }
    }

    /// The other end of a connection.
    fn tcp_peer(&self, node: NodeId, (local, peer): (SocketAddr, SocketAddr)) -> Option<usize> {
        self.nodes[self.node_at(node, peer.ip())?].connections.get(&(peer, local)).copied()
    }

    /// Has a dormant connection probe again.
    fn tcp_rouse(&mut self, key: usize) {
        if self.dormant.remove(&key) {
            self.tcp_act(key, Connection::forgive_silence);
        }
    }

    /// For a change of a link, after which a probe might go unanswered.
    pub fn tcp_rouse_all(&mut self) {
        self.dormant.clone().into_iter().for_each(|key| self.tcp_rouse(key));
    }

    /// Sends what a host's stack has made for one connection.
    fn tcp_flush(&mut self, node: NodeId, (local, peer): (SocketAddr, SocketAddr)) {
        let mut sent = std::mem::take(&mut self.nodes[node].stack().sent);
        sent.drain(..).for_each(|packet| self.send(node, [local.ip(), peer.ip()], packet, false));
        self.nodes[node].stack().sent = sent;
    }
}
