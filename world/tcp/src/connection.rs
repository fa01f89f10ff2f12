//! A connection's state (RFC 9293, 3.3.2), and the calls of its user (3.10.1 to 3.10.6).
//!
//! `input` handles arriving segments, and `output` runs the timers and sends segments.

mod input;
mod output;

use std::time::Duration;

use crate::receiver::Receiver;
use crate::rtt::INITIAL_RTO;
use crate::segment::unwrap_initial;
use crate::sender::Sender;
use crate::timestamps::Recent;
use crate::{Config, Error, Header, Nanos, Options, SECOND};

/// How long TIME-WAIT lasts, and how long FIN-WAIT-2 lasts once the user has closed the socket.
pub const CLOSING_TIME: Nanos = 60 * SECOND;

/// The states of RFC 9293, except LISTEN: the caller implements listening.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// We have sent a SYN, and wait for the peer's SYN.
    SynSent,
    /// The peer's SYN has arrived, and we wait for the ACK of our SYN.
    SynReceived,
    /// Both ends may send.
    Established,
    /// We have closed, and our FIN is not acknowledged yet.
    FinWait1,
    /// We have closed, and wait for the peer to close.
    FinWait2,
    /// The peer has closed.
    CloseWait,
    /// Both ends have closed, we closed first, and our FIN is not acknowledged yet.
    Closing,
    /// Both ends have closed, the peer closed first, and our FIN is not acknowledged yet.
    LastAck,
    /// The connection has ended, and waits in case delayed segments still arrive.
    TimeWait,
    /// The connection has ended. Bytes that were received can still be read.
    Closed,
}

impl State {
    /// Returns whether the handshake is under way.
    pub fn is_opening(self) -> bool {
        matches!(self, Self::SynSent | Self::SynReceived)
    }
}

/// What a connection has measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statistics {
    /// The smoothed round-trip time, or zero before the first sample.
    pub rtt: Duration,
    /// The congestion window, in segments.
    pub congestion_window: u32,
    /// The payload of a full segment.
    pub segment_size: usize,
    /// How many segments have been retransmitted.
    pub retransmissions: u64,
}

/// The state of sending our SYN, and retransmitting it until it is acknowledged.
#[derive(Debug)]
struct Handshake {
    started_at: Nanos,
    deadline: Nanos,
    timeouts: u8,
    transmissions: u8,
    is_syn_due: bool,
    has_succeeded: bool,
    is_passive: bool,
    /// Whether our SYN has the window scale and SACK-permitted options. A SYN-ACK has only the options
    /// that the peer offered.
    offers_window_scale: bool,
    offers_sack: bool,
}

/// One end of a TCP connection.
#[derive(Debug)]
pub struct Connection {
    state: State,
    /// The socket options, which the user may change at any time.
    pub options: Options,
    mss: u16,
    is_loopback: bool,
    handshake: Handshake,
    sender: Sender,
    receiver: Receiver,
    /// The peer's latest timestamp. `None` if the peer sends no timestamps, or its SYN has not arrived.
    recent: Option<Recent>,
    /// The error that ended the connection. It is reported once.
    error: Option<Error>,
    /// The last ICMP error about the peer. If the connection times out, this is reported instead.
    soft_error: Option<Error>,
    /// Whether the user has shut down the reading half, or closed the socket.
    has_stopped_reading: bool,
    /// When TIME-WAIT ends, or when FIN-WAIT-2 ends for an orphan.
    closes_at: Option<Nanos>,
    last_heard_at: Nanos,
    /// How many keep-alive probes have been sent since `last_heard_at`, and when the last was sent.
    keepalive_probes: (u32, Nanos),
    last_challenge_at: Option<Nanos>,
    /// A reset that the next poll will send.
    reset: Option<Header>,
}

impl Connection {
    /// Opens a connection actively, with `iss` as its initial sequence number.
    pub fn connect(config: &Config, iss: u32, now: Nanos) -> Self {
        let handshake = Handshake {
            started_at: now,
            deadline: now.saturating_add(INITIAL_RTO),
            timeouts: 0,
            transmissions: 0,
            is_syn_due: true,
            has_succeeded: false,
            is_passive: false,
            offers_window_scale: true,
            offers_sack: true,
        };
        Self {
            state: State::SynSent,
            options: Options::default(),
            mss: config.mss,
            is_loopback: config.is_loopback,
            handshake,
            sender: Sender::new(config, unwrap_initial(iss), now),
            receiver: Receiver::new(config, now),
            recent: None,
            error: None,
            soft_error: None,
            has_stopped_reading: false,
            closes_at: None,
            last_heard_at: now,
            keepalive_probes: (0, now),
            last_challenge_at: None,
            reset: None,
        }
    }

    /// Opens a connection passively, for a SYN that a listener has received.
    pub fn accept(config: &Config, iss: u32, now: Nanos, syn: &Header) -> Self {
        let mut this = Self::connect(config, iss, now);
        this.synchronize(now, syn);
        (this.state, this.handshake.is_passive) = (State::SynReceived, true);
        this
    }

    /// Returns the connection's state.
    pub fn state(&self) -> State {
        self.state
    }

    /// Returns what the connection has measured.
    pub fn statistics(&self) -> Statistics {
        Statistics {
            rtt: Duration::from_nanos(self.sender.rtt.smoothed().unwrap_or(0)),
            congestion_window: self.sender.cwnd(),
            segment_size: self.sender.mss(),
            retransmissions: self.sender.retransmissions(),
        }
    }

    /// Returns how many bytes are waiting to be read.
    pub fn unread(&self) -> usize {
        self.receiver.unread()
    }

    /// Returns how many of the bytes written the peer has not acknowledged. A SYN or a FIN counts as a byte.
    pub fn unacknowledged(&self) -> usize {
        if self.state == State::Closed { 0 } else { self.sender.unacknowledged() }
    }

    /// Returns whether an ACK is due at once. An ACK is the only thing that a read can make due, so a
    /// poll after a read is needed only if this is true.
    pub fn has_ack_due(&self) -> bool {
        self.receiver.ack.is_urgent()
    }

    /// Returns whether a read would return anything other than [`Error::WouldBlock`].
    pub fn is_readable(&self) -> bool {
        self.unread() > 0 || self.has_stopped_receiving()
    }

    /// Returns whether a writer that got [`Error::WouldBlock`] should try again.
    pub fn is_writable(&self) -> bool {
        !self.state.is_opening() && (!self.may_send() || self.sender.is_writable())
    }

    /// Returns whether no more bytes will arrive, because the peer's FIN has arrived or the connection
    /// has ended.
    pub fn has_stopped_receiving(&self) -> bool {
        self.receiver.has_ended() || self.state == State::Closed
    }

    /// Returns whether [`take_error`](Self::take_error) would return an error.
    pub fn has_error(&self) -> bool {
        self.error.is_some()
    }

    /// Returns whether the connection is open, and its user has not shut down the writing half.
    pub fn may_send(&self) -> bool {
        matches!(self.state, State::Established | State::CloseWait)
    }

    /// Returns whether the receive window has no room for another segment until the user reads.
    pub fn has_closed_window(&self) -> bool {
        self.state != State::Closed && self.receiver.has_closed_window()
    }

    /// Returns the time between probes, if the connection is only probing the peer's closed window, and
    /// would go on doing so for as long as the peer keeps answering.
    pub fn probe_interval(&self) -> Option<Duration> {
        let interval = self.sender.answered_probe_interval()?;
        let has_limit = self.options.user_timeout.is_some() || self.sender.is_orphan();
        let is_endless = !has_limit && !self.receiver.ack.is_owed();
        is_endless.then(|| Duration::from_nanos(interval))
    }

    /// Returns the result of the handshake, or [`Error::WouldBlock`] while it is under way. A failure is
    /// returned once, and later calls return [`Error::NotConnected`].
    pub fn finish_connecting(&mut self) -> Result<(), Error> {
        match self.state {
            State::SynSent | State::SynReceived => Err(Error::WouldBlock),
            _ if self.handshake.has_succeeded => Ok(()),
            _ => self.take_error().and(Err(Error::NotConnected)),
        }
    }

    /// Returns the error that ended the connection, and clears it (`SO_ERROR`).
    pub fn take_error(&mut self) -> Result<(), Error> {
        self.error.take().map_or(Ok(()), Err)
    }

    /// Copies received bytes into each buffer in turn, and consumes them unless `peek` is set. Returns
    /// the number of bytes, which is zero at the end of the stream.
    pub fn read<B: std::ops::DerefMut<Target = [u8]>>(
        &mut self,
        now: Nanos,
        buffers: &mut [B],
        peek: bool,
    ) -> Result<usize, Error> {
        if self.unread() == 0 {
            return match self.state {
                _ if self.receiver.has_ended() || buffers.iter().all(|it| it.is_empty()) => Ok(0),
                State::Closed => self.take_error().map(|()| 0),
                _ => Err(Error::WouldBlock),
            };
        }
        let mut count = 0;
        for buffer in buffers {
            count += self.receiver.peek(count, buffer);
        }
        if !peek {
            self.receiver.consume(now, count, &self.sender.rtt);
        }
        Ok(count)
    }

    /// Queues as many bytes from the buffers, in order, as there is room for. Returns the number of
    /// bytes.
    pub fn write<B: std::ops::Deref<Target = [u8]>>(
        &mut self,
        buffers: &[B],
    ) -> Result<usize, Error> {
        self.take_error()?;
        if !self.may_send() {
            return Err(if self.state.is_opening() {
                Error::WouldBlock
            } else {
                Error::BrokenPipe
            });
        }
        match buffers.iter().map(|buffer| self.sender.write(buffer)).sum() {
            0 if buffers.iter().any(|buffer| !buffer.is_empty()) => Err(Error::WouldBlock),
            count => Ok(count),
        }
    }

    /// Fixes the size of the send buffer, in bytes.
    pub fn set_send_buffer(&mut self, size: usize) {
        self.sender.set_capacity(size);
    }

    /// Changes [`Config::buffer_limit`].
    pub fn set_buffer_limit(&mut self, limit: Option<usize>) {
        self.sender.set_limit(limit);
        if self.receiver.set_limit(limit)
            && !self.state.is_opening()
            && !self.has_stopped_receiving()
        {
            self.receiver.ack.send_now();
        }
    }

    /// Ends the connection as a firewall does that sends a reset to both ends.
    pub fn break_off(&mut self) {
        if !matches!(self.state, State::TimeWait | State::Closed) {
            let has_peer_closed = self.state == State::CloseWait;
            self.abort();
            self.end(Some(if has_peer_closed {
                Error::BrokenPipe
            } else {
                Error::ConnectionReset
            }));
        }
    }

    /// Shuts down the writing half: a FIN follows the bytes that have been written. During the
    /// handshake, this aborts the connection.
    pub fn shutdown(&mut self) {
        self.state = match self.state {
            State::SynSent | State::SynReceived => {
                self.error = Some(Error::ConnectionReset);
                return self.abort();
            }
            State::Established => State::FinWait1,
            State::CloseWait => State::LastAck,
            _ => return,
        };
        self.sender.shut();
    }

    /// Shuts down the reading half. The peer is not told, and bytes still arrive and can be read. But
    /// once the writing half is shut down too, any new byte resets the connection.
    pub fn stop_reading(&mut self) {
        self.has_stopped_reading = true;
    }

    /// Closes the socket for its user. Bytes that were written are still sent for some minutes, unless
    /// received bytes were left unread or the linger time is zero: either resets the connection (RFC 2525,
    /// 2.17).
    pub fn close(&mut self, now: Nanos) {
        if self.unread() > 0 || self.options.linger == Some(Duration::ZERO) {
            self.abort();
        }
        self.shutdown();
        self.stop_reading();
        self.sender.orphan(now);
        if self.state == State::FinWait2 {
            self.closes_at = Some(now.saturating_add(CLOSING_TIME));
        }
        if matches!(self.state, State::TimeWait | State::Closed) {
            self.receiver.discard(true);
        }
    }

    /// Ends the connection at once, with a reset if the peer may still be waiting for anything.
    pub fn abort(&mut self) {
        match self.state {
            State::TimeWait | State::Closed => return,
            State::SynSent => {}
            _ => {
                let (seq, ack) = (self.sender.bare_seq() as u32, self.receiver.rcv_nxt() as u32);
                self.reset = Some(Header { seq, ack: Some(ack), rst: true, ..Header::default() });
            }
        }
        self.end(None);
    }

    /// Ends the connection without sending anything to the peer. Bytes that were received can still be
    /// read.
    pub fn end(&mut self, error: Option<Error>) {
        (self.state, self.closes_at) = (State::Closed, None);
        self.error = self.error.or(error);
        self.sender.discard();
        self.receiver.discard(false);
    }
}
