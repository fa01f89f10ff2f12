//! One end of a simulated TCP connection: a `smoltcp` socket, with what a kernel adds around one.
//! That is errors, timeouts and the rules of closing, as Linux has them.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut, Read};
use std::net::SocketAddr;
use std::time::Duration;

use smoltcp::socket::tcp::{CongestionControl, Socket, State};
use smoltcp::wire::TcpPacket;
use twinclock_executor::seam::events::Key;
use twinclock_executor::time::Instant;

use super::buffers::OwnedSocket;
use super::packet::Pool;
use super::quirks::{Quirks, awaits_fin_ack, split_fin};
use super::routing::view;
use super::stack::Stack;
use super::{NodeId, crashed};
use crate::wait::Signals;

/// How long silence is borne: while connecting, while being connected to, with anything
/// unacknowledged, and while a dropped stream waits for the peer to close. These are Linux's.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(127);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(63);
const RETRANSMIT_TIMEOUT: Duration = Duration::from_secs(924);
const ORPHAN_TIMEOUT: Duration = Duration::from_secs(60);

/// A segment with at least this much is taken for part of a bulk transfer.
const BULK: usize = 536;
const ACK_DELAY_MILLIS: u64 = 10;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Holder {
    /// This listener, until the handshake is done.
    Handshake(usize),
    /// A stream, or a listener's queue.
    Someone,
    /// Nobody: it is freed once it has closed.
    Nobody,
}

pub(crate) struct Connection {
    pub(super) node: NodeId,
    /// The local address and the peer's, as they are in packets.
    pub(super) tuple: (SocketAddr, SocketAddr),
    /// Whether its user writes addresses as IPv6.
    is_ipv6: bool,
    pub(super) holder: Holder,
    pub signals: Signals,
    pub resets_on_drop: bool,
    pub(super) timer: Option<(Instant, Key)>,
    /// `None` once it is over.
    live: Option<Box<Live>>,
    /// Bytes that came before the end, and have not been read.
    leftover: VecDeque<u8>,
    /// Why it ended. It is reported once.
    error: Option<ErrorKind>,
    has_fin: bool,
}

struct Live {
    socket: OwnedSocket,
    /// When the peer was last heard, or we began to wait for it.
    quiet_since: Instant,
    quirks: Quirks,
    /// Its user has closed the writing half, which smoltcp may not have been told yet.
    is_shut: bool,
}

impl Live {
    fn socket(&self) -> &Socket<'static> {
        self.socket.get()
    }

    fn socket_mut(&mut self) -> &mut Socket<'static> {
        self.socket.get_mut()
    }

    fn awaits_ack(&self) -> bool {
        self.socket().send_queue() > 0 || awaits_fin_ack(self.socket())
    }

    /// Starts the count of silence, unless it is running.
    fn expect_answer(&mut self) {
        if !self.awaits_ack() {
            self.quiet_since = Instant::now();
        }
    }
}

/// What its user can observe. A change is worth a signal.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Progress {
    pub state: State,
    pub unread: usize,
    pub unacknowledged: usize,
}

impl Connection {
    pub(super) fn new(
        node: NodeId,
        tuple: (SocketAddr, SocketAddr),
        is_ipv6: bool,
        holder: Holder,
        mut owned: OwnedSocket,
        stack: &mut Stack,
    ) -> Self {
        let socket = owned.get_mut();
        socket.set_congestion_control(CongestionControl::Reno);
        let opened = match holder {
            Holder::Handshake(_) => socket.listen(tuple.0).is_ok(),
            _ => socket.connect(stack.context(), tuple.1, tuple.0).is_ok(),
        };
        let (quiet_since, quirks) = (Instant::now(), Quirks::default());
        let live = Live { socket: owned, quiet_since, quirks, is_shut: false };
        Self {
            node,
            tuple,
            is_ipv6,
            holder,
            signals: Signals::inside(),
            resets_on_drop: false,
            timer: None,
            live: Some(Box::new(live)),
            leftover: VecDeque::new(),
            // It refuses only port 0.
            error: (!opened).then_some(ErrorKind::ConnectionRefused),
            has_fin: false,
        }
    }

    pub fn addresses(&self) -> (SocketAddr, SocketAddr) {
        (view(self.is_ipv6, self.tuple.0), view(self.is_ipv6, self.tuple.1))
    }

    /// Whether it only waits for the peer to open its window.
    pub(super) fn is_probing(&self) -> bool {
        self.live
            .as_ref()
            .is_some_and(|live| live.quirks.is_probing && live.socket().send_queue() > 0)
    }

    /// Whether it has closed its own window.
    pub(super) fn is_full(&self) -> bool {
        self.live.as_ref().is_some_and(|live| live.quirks.is_full)
    }

    /// Counts the peer as heard just now.
    pub(super) fn forgive_silence(&mut self) {
        self.live.iter_mut().for_each(|live| live.quiet_since = Instant::now());
    }

    pub(super) fn is_over(&self) -> bool {
        self.live.is_none()
    }

    pub(super) fn progress(&self) -> Progress {
        match self.live.as_deref().map(Live::socket) {
            Some(it) => Progress {
                state: it.state(),
                unread: it.recv_queue(),
                unacknowledged: it.send_queue(),
            },
            None => Progress { state: State::Closed, unread: 0, unacknowledged: 0 },
        }
    }

    fn take_error(&mut self) -> io::Result<()> {
        match self.error {
            Some(ErrorKind::NetworkDown) => Err(crashed()),
            _ => self.error.take().map_or(Ok(()), |kind| Err(kind.into())),
        }
    }

    pub fn finish_connecting(&mut self) -> io::Result<()> {
        match self.progress().state {
            State::SynSent | State::SynReceived => Err(ErrorKind::WouldBlock.into()),
            _ => self.take_error(),
        }
    }

    pub fn can_read(&self) -> bool {
        self.has_fin || self.is_over() || self.progress().unread > 0
    }

    pub fn can_write(&self) -> bool {
        self.live.as_ref().is_none_or(|live| live.socket().can_send() || live.is_shut)
    }

    /// Fills each buffer in turn. A peek has only one.
    pub(super) fn read(&mut self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize> {
        let mut count = 0;
        for buffer in buffers {
            // What follows the bytes, such as an error, is for the next call.
            if count > 0 && self.leftover.is_empty() && self.progress().unread == 0 {
                break;
            }
            let read = self.read_one(buffer, peek)?;
            count += read;
            if read < buffer.len() {
                break;
            }
        }
        Ok(count)
    }

    fn read_one(&mut self, buffer: &mut [u8], peek: bool) -> io::Result<usize> {
        // Or a read would stop where the ring wraps.
        self.leftover.make_contiguous();
        match self.live.as_deref_mut().map(Live::socket_mut) {
            _ if buffer.is_empty() => Ok(0),
            _ if !self.leftover.is_empty() && peek => self.leftover.as_slices().0.read(buffer),
            _ if !self.leftover.is_empty() => self.leftover.read(buffer),
            Some(socket) if socket.can_recv() => {
                let read = if peek { socket.peek_slice(buffer) } else { socket.recv_slice(buffer) };
                read.map_err(io::Error::other)
            }
            _ if self.has_fin && self.error != Some(ErrorKind::NetworkDown) => Ok(0),
            Some(_) => Err(ErrorKind::WouldBlock.into()),
            None => self.take_error().map(|()| 0),
        }
    }

    pub fn write(&mut self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        self.take_error()?;
        let live = self.live.as_mut().filter(|live| !live.is_shut).ok_or(ErrorKind::BrokenPipe)?;
        live.expect_answer();
        if !live.socket().may_send() {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let mut count = 0;
        for buffer in buffers {
            let sent = live.socket_mut().send_slice(buffer).map_err(|_| ErrorKind::BrokenPipe)?;
            count += sent;
            if sent < buffer.len() {
                return if count == 0 { Err(ErrorKind::WouldBlock.into()) } else { Ok(count) };
            }
        }
        Ok(count)
    }

    pub fn shutdown(&mut self) {
        if let Some(live) = &mut self.live {
            live.expect_answer();
            live.is_shut = true;
        }
    }

    pub fn nodelay(&mut self, value: Option<bool>) -> bool {
        let Some(socket) = self.live.as_deref_mut().map(Live::socket_mut) else { return false };
        socket.set_nagle_enabled(value.map_or(socket.nagle_enabled(), |on| !on));
        !socket.nagle_enabled()
    }

    /// Its user has gone.
    pub(super) fn abandon(&mut self) {
        self.holder = Holder::Nobody;
        match (self.progress().state, &mut self.live) {
            // Nothing has been agreed, so there is nobody to tell.
            (State::SynSent, _) => self.live = None,
            (_, Some(live)) if self.resets_on_drop => live.socket_mut().abort(),
            _ => self.shutdown(),
        }
    }

    /// Ends it without a word to the peer. Bytes that have come can still be read.
    pub(super) fn end(&mut self, error: Option<ErrorKind>) {
        if error == Some(ErrorKind::NetworkDown) {
            self.leftover.clear();
        } else {
            self.keep_unread();
        }
        self.error = error.or(self.error);
        self.live = None;
    }

    fn keep_unread(&mut self) {
        let Some(socket) = self.live.as_deref_mut().map(Live::socket_mut) else { return };
        while socket.can_recv()
            && socket.recv(|bytes| (bytes.len(), self.leftover.extend(&*bytes))).is_ok()
        {}
    }

    /// Takes a packet, whose TCP header begins at `start`.
    pub(super) fn receive(
        &mut self,
        stack: &mut Stack,
        packet: &mut [u8],
        start: usize,
        pool: &mut Pool,
    ) {
        let (Some(live), Ok(mut segment)) =
            (&mut self.live, TcpPacket::new_checked(&mut packet[start..]))
        else {
            return;
        };
        live.quiet_since = Instant::now();
        let before = live.socket().state();
        if !live.quirks.incoming(&mut segment, live.socket.get()) {
            return;
        }
        // Like Linux's quick acknowledgements, this spares slow start the delay.
        let is_quick = segment.segment_len() >= BULK || self.tuple.0.ip() == self.tuple.1.ip();
        let delay =
            smoltcp::time::Duration::from_millis(if is_quick { 0 } else { ACK_DELAY_MILLIS });
        live.socket_mut().set_ack_delay(Some(delay));
        let fin = split_fin(packet, start);
        stack.receive(live.socket.set(), packet, pool);
        fin.inspect(|fin| stack.receive(live.socket.set(), fin, pool));
        match (before, live.socket().state()) {
            (State::SynSent, State::Closed) => self.error = Some(ErrorKind::ConnectionRefused),
            (State::CloseWait, State::Closed) => self.error = Some(ErrorKind::BrokenPipe),
            (State::Established | State::FinWait1 | State::FinWait2, State::Closed) => {
                self.error = Some(ErrorKind::ConnectionReset);
            }
            (_, State::CloseWait | State::Closing | State::TimeWait) => self.has_fin = true,
            _ => {}
        }
    }

    /// Sends what is due, and ends the connection if it is over. Gives the time of its next timer.
    pub(super) fn transmit(&mut self, stack: &mut Stack, pool: &mut Pool) -> Option<Instant> {
        let limit = self.silence_limit();
        if limit.is_some_and(|limit| limit <= Instant::now()) {
            self.end(Some(ErrorKind::TimedOut));
        }
        if self.progress().state == State::TimeWait {
            // smoltcp would throw these away when the wait is over.
            self.keep_unread();
        }
        let live = self.live.as_mut()?;
        if self.holder == Holder::Nobody && live.socket().can_recv() {
            live.socket_mut().abort();
        }
        if live.is_shut && live.quirks.may_close(live.socket()) {
            live.socket_mut().close();
        }
        let next = stack.transmit(live.socket.set(), pool);
        let start = if self.tuple.0.is_ipv4() { 20 } else { 40 };
        for packet in &mut stack.sent {
            live.quirks.outgoing(&mut TcpPacket::new_unchecked(&mut packet[start..]));
        }
        match live.socket().state() {
            // A host's packets to itself never stray, so there is nothing to wait for.
            State::TimeWait if self.tuple.0.ip() == self.tuple.1.ip() => self.end(None),
            State::Closed | State::Listen => self.end(None),
            _ => return next.into_iter().chain(limit).min(),
        }
        None
    }

    fn silence_limit(&self) -> Option<Instant> {
        let live = self.live.as_ref()?;
        let patience = match live.socket().state() {
            State::SynSent => CONNECT_TIMEOUT,
            State::SynReceived => HANDSHAKE_TIMEOUT,
            State::FinWait2 if self.holder == Holder::Nobody => ORPHAN_TIMEOUT,
            _ if live.awaits_ack() => RETRANSMIT_TIMEOUT,
            _ => return None,
        };
        Some(live.quiet_since + patience)
    }
}
