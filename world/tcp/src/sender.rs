//! The sending half: its buffer, and which segment may go next.
//!
//! Invariants, once the handshake is done:
//!
//! - The buffer holds the bytes from SND.UNA to `data_end`. The FIN has the sequence number `data_end`.
//! - While any segment is outstanding, the retransmission timer runs. While none is, and data waits to
//!   be sent, the persist timer runs. So a sender never stalls.
//!
//! `acks` handles arriving ACKs, and `timers` runs the sender's timers.

mod acks;
mod rack;
mod scoreboard;
mod timers;

use std::ops::Range;

use crate::buffer::Buffer;
use crate::congestion::Congestion;
use crate::rtt::Rtt;
use crate::{Config, Nanos, Payload, Seq, nanos, timestamps};
pub(crate) use acks::Ack;
use acks::{Phase, Recovery};
use rack::Rack;
use scoreboard::Scoreboard;
use timers::Timers;

/// The largest size that Linux lets a send buffer grow to.
const MAX_GROWN_BUFFER: usize = 4 << 20;

/// The size at which a send buffer starts on the loopback. Linux makes room for several initial windows,
/// and its segments there have 64 KiB.
const LOOPBACK_BUFFER: usize = 2_560 << 10;

/// The receive window that the peer has advertised.
#[derive(Debug, Default)]
struct PeerWindow {
    /// SND.WND
    size: u64,
    /// MAX.SND.WND
    largest: u64,
    /// SND.WL1: the sequence number of the segment that last set the window.
    set_by: Seq,
    shift: u8,
}

/// The options that the handshake has negotiated.
pub(crate) struct Agreement {
    /// The largest payload, after subtracting the options that every segment carries.
    pub mss: usize,
    pub window_shift: u8,
    pub has_sack: bool,
}

#[derive(Debug)]
pub(crate) struct Sender {
    snd_una: Seq,
    snd_nxt: Seq,
    data_end: Seq,
    is_shut: bool,
    /// Whether the user has closed the socket.
    is_orphan: bool,
    buffer: Buffer,
    capacity: usize,
    may_grow: bool,
    /// A bound on `capacity` that can be lifted again. It is `usize::MAX` if there is none.
    limit: usize,
    window: PeerWindow,
    mss: usize,
    has_sack: bool,
    /// The end of the last segment that was shorter than the MSS.
    short_end: Seq,
    last_sent_at: Nanos,
    retransmissions: u64,
    scoreboard: Scoreboard,
    rack: Rack,
    recovery: Recovery,
    timers: Timers,
    congestion: Congestion,
    pub rtt: Rtt,
}

impl Sender {
    /// Creates a sender whose SYN has the sequence number `iss`. The connection sends the SYN itself.
    pub fn new(config: &Config, iss: Seq, now: Nanos) -> Self {
        let initial = if config.is_loopback { LOOPBACK_BUFFER } else { Config::INITIAL_BUFFER };
        Self {
            snd_una: iss,
            snd_nxt: iss + 1,
            data_end: iss + 1,
            is_shut: false,
            is_orphan: false,
            buffer: Buffer::default(),
            capacity: config.send_buffer.unwrap_or(initial),
            may_grow: config.send_buffer.is_none(),
            limit: config.buffer_limit.unwrap_or(usize::MAX),
            window: PeerWindow::default(),
            mss: config.mss.into(),
            has_sack: false,
            short_end: 0,
            last_sent_at: now,
            retransmissions: 0,
            scoreboard: Scoreboard::default(),
            rack: Rack::default(),
            recovery: Recovery::default(),
            timers: Timers::default(),
            congestion: Congestion::new(config, now),
            rtt: Rtt::new(nanos(config.min_rto).min(crate::rtt::MAX_RTO)),
        }
    }

    /// Applies the results of the handshake. The peer's SYN has the sequence number `irs`, and offers
    /// `window` bytes.
    pub fn synchronize(&mut self, agreement: Agreement, irs: Seq, window: u16) {
        let (size, shift) = (window.into(), agreement.window_shift);
        self.window = PeerWindow { size, largest: size, set_by: irs, shift };
        (self.mss, self.has_sack) = (agreement.mss, agreement.has_sack);
    }

    /// Records that our SYN has been acknowledged, after `retransmissions` retransmissions.
    pub fn establish(&mut self, now: Nanos, rtt: Option<Nanos>, retransmissions: u8) {
        (self.snd_una, self.last_sent_at) = (self.snd_nxt, now);
        self.retransmissions = retransmissions.into();
        match rtt {
            Some(rtt) => {
                self.rtt.update_minimum(rtt, now);
                self.rtt.sample(rtt, self.snd_una, self.snd_nxt);
            }
            None => self.rtt.assume_slow_path(),
        }
        if retransmissions > 1 {
            self.congestion.start_with_one_segment();
        }
    }

    pub fn snd_una(&self) -> Seq {
        self.snd_una
    }

    pub fn snd_nxt(&self) -> Seq {
        self.snd_nxt
    }

    /// Returns how many of the bytes written are not acknowledged. A FIN counts as a byte.
    pub fn unacknowledged(&self) -> usize {
        (self.data_end + Seq::from(self.is_shut)).saturating_sub(self.snd_una) as usize
    }

    pub fn has_sack(&self) -> bool {
        self.has_sack
    }

    pub fn cwnd(&self) -> u32 {
        self.congestion.cwnd()
    }

    pub fn retransmissions(&self) -> u64 {
        self.retransmissions
    }

    /// Returns the size of a full segment. It is at most half of the peer's largest window, unless that
    /// is tiny, so that two segments fit and neither waits for a delayed ACK.
    pub fn mss(&self) -> usize {
        match self.window.largest as usize {
            0 => self.mss,
            tiny @ ..=crate::receiver::DEFAULT_MSS => self.mss.min(tiny),
            largest => self.mss.min(largest / 2),
        }
    }

    /// Returns the sequence number for a segment with no data. It must be inside the peer's window, even
    /// if the window has shrunk. A shrink of less than one unit of the window scale is only rounding,
    /// and is ignored.
    pub fn bare_seq(&self) -> Seq {
        let beyond = self.snd_nxt.saturating_sub(self.window_end());
        if beyond >> self.window.shift == 0 { self.snd_nxt } else { self.window_end() }
    }

    fn window_end(&self) -> Seq {
        self.snd_una + self.window.size
    }

    /// Returns whether an acknowledgement number could have come from the genuine peer (RFC 5961, 5.2).
    pub fn accepts(&self, ack: Seq) -> bool {
        ack <= self.snd_nxt && ack + self.window.largest >= self.snd_una
    }

    /// Returns the sequence number after everything that there is to send, including the FIN.
    fn end(&self) -> Seq {
        self.data_end + Seq::from(self.is_shut)
    }

    /// Returns whether the peer has acknowledged everything that there is to send.
    pub fn is_idle(&self) -> bool {
        self.snd_una == self.end()
    }

    pub fn is_fin_acknowledged(&self) -> bool {
        self.is_shut && self.is_idle()
    }

    /// Returns whether there is enough free space to wake a writer: a third of the buffer, or any space
    /// at all if everything in the buffer has been sent. Any space is also enough in a fixed buffer with
    /// nothing outstanding, so that it fills to its stated size when nothing can be sent.
    pub fn is_writable(&self) -> bool {
        let room = self.room();
        let is_fixed = !self.may_grow || self.limit < self.capacity;
        let is_stalled = is_fixed && self.snd_nxt == self.snd_una;
        room > 0 && (room >= self.buffer.len() / 2 || self.snd_nxt >= self.data_end || is_stalled)
    }

    fn room(&self) -> usize {
        self.capacity.min(self.limit).saturating_sub(self.buffer.len())
    }

    /// Bounds the buffer's size for a while. Bytes that no longer fit stay in it.
    pub fn set_limit(&mut self, limit: Option<usize>) {
        self.limit = limit.unwrap_or(usize::MAX);
    }

    /// Fixes the buffer's size. Bytes that no longer fit stay in it.
    pub fn set_capacity(&mut self, capacity: usize) {
        (self.capacity, self.may_grow) = (capacity, false);
    }

    /// Queues as many bytes as there is room for, and returns how many.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let count = bytes.len().min(self.room());
        self.buffer.push(&bytes[..count]);
        self.data_end += count as Seq;
        count
    }

    pub fn shut(&mut self) {
        self.is_shut = true;
    }

    /// Grows the buffer to stay larger than what the congestion window and the peer's window allow in
    /// flight.
    fn grow_buffer(&mut self) {
        if self.may_grow {
            let by_congestion = 3 * u64::from(self.cwnd()) * self.mss as u64;
            let wanted = by_congestion.min(2 * self.window.size).min(MAX_GROWN_BUFFER as u64);
            self.capacity = self.capacity.max(wanted as usize);
        }
    }

    /// Frees all unacknowledged data, since it will never be acknowledged.
    pub fn discard(&mut self) {
        (self.buffer, self.scoreboard, self.timers) = Default::default();
    }

    /// Returns a segment's data, its PSH flag (set if it has the last byte written so far), and its FIN
    /// flag.
    pub fn contents(&self, segment: &Range<Seq>) -> (Payload<'_>, bool, bool) {
        let length = (segment.end.min(self.data_end) - segment.start) as usize;
        let bytes = self.buffer.slices((segment.start - self.snd_una) as usize, length);
        (bytes, length > 0 && segment.end >= self.data_end, segment.end > self.data_end)
    }

    fn in_flight(&self) -> u32 {
        self.scoreboard.in_flight().saturating_sub(self.recovery.duplicate_acks)
    }

    /// Returns the next segment that the windows allow, and records it as sent. Lost segments go before
    /// new ones.
    pub fn next_segment(&mut self, now: Nanos, nodelay: bool) -> Option<Range<Seq>> {
        if self.in_flight() >= self.cwnd() {
            return None;
        }
        let segment = match self.scoreboard.retransmit_lost(now, self.mss()) {
            Some(lost) => {
                self.note_retransmission(&lost, now);
                self.recovery.note_retransmission(timestamps::clock(now));
                lost
            }
            None => {
                let new = self.unsent().filter(|new| nodelay || !self.nagle_holds(new))?;
                self.send_new(new, now)
            }
        };
        if self.recovery.phase == Phase::Recovery {
            self.congestion.on_sent_in_recovery();
        }
        Some(segment)
    }

    /// Returns the next segment that has never been sent, if the peer's window has room for it.
    fn unsent(&self) -> Option<Range<Seq>> {
        if self.snd_nxt >= self.end() {
            return None;
        }
        let data_end = self.data_end.min(self.snd_nxt + self.mss() as Seq);
        let has_fin = data_end == self.data_end && self.is_shut && data_end < self.window_end();
        let segment = self.snd_nxt..data_end + Seq::from(has_fin);
        (!segment.is_empty() && segment.end <= self.window_end()).then_some(segment)
    }

    /// Returns whether Nagle's algorithm holds the segment back. In Minshall's variant, only one short
    /// segment may be outstanding at a time.
    fn nagle_holds(&self, segment: &Range<Seq>) -> bool {
        self.is_short(segment) && !self.is_shut && self.short_end > self.snd_una
    }

    fn is_short(&self, segment: &Range<Seq>) -> bool {
        segment.end - segment.start < self.mss() as Seq
    }

    fn send_new(&mut self, segment: Range<Seq>, now: Nanos) -> Range<Seq> {
        self.scoreboard.push(segment.clone(), now);
        if self.scoreboard.outstanding() == 1 {
            self.congestion.resume(now, now - self.last_sent_at, self.rtt.rto());
            self.restart_rto(now);
        }
        if self.is_short(&segment) {
            self.short_end = segment.end;
        }
        (self.snd_nxt, self.last_sent_at) = (segment.end, now);
        self.schedule_loss_probe(now);
        segment
    }

    fn note_retransmission(&mut self, segment: &Range<Seq>, now: Nanos) {
        self.retransmissions += 1;
        self.last_sent_at = now;
        if segment.start == self.snd_una {
            self.restart_rto(now);
        }
    }

    /// Updates the congestion window's usage and the persist timer. Call it once
    /// [`next_segment`](Self::next_segment) has returned `None`.
    pub fn end_burst(&mut self, now: Nanos, has_sent: bool) {
        let is_full = self.in_flight() >= self.cwnd();
        if has_sent || is_full {
            let outstanding = self.scoreboard.outstanding();
            self.congestion.note_usage(self.snd_una, self.snd_nxt, outstanding, is_full);
            // If the writer is waiting for buffer space, the application is not what leaves the window
            // unused.
            let may_decay = self.recovery.phase == Phase::Open && self.is_writable();
            self.congestion.validate(now, self.rtt.rto(), may_decay);
        }
        self.update_persist_timer(now);
    }
}
