//! The receiving half: its buffer, the window that it offers, and what it acknowledges.
//!
//! Invariants:
//!
//! - The buffer starts at the first unread byte. Its first `unread` bytes are in order. Any bytes after
//!   them arrived out of order, and are each at their own offset, with zeros in the gaps.
//! - `edge` is the furthest sequence number that any offered window has reached. It never moves back,
//!   every byte before it is accepted, and it is never more than `capacity` past the first unread byte.

use std::ops::Range;

use crate::buffer::Buffer;
use crate::delayed_ack::DelayedAck;
use crate::reassembly::Reassembly;
use crate::rtt::Rtt;
use crate::{Config, MILLISECOND, Nanos, Seq};

/// Linux lets a buffer grow to 6 MiB, and sets half of that aside for its own bookkeeping.
const MAX_GROWN_BUFFER: usize = 3 << 20;

/// RFC 7323, 2.3.
pub(crate) const MAX_WINDOW_SHIFT: u8 = 14;

/// The segment size that is assumed until the peer shows its own (RFC 9293, 3.7.1).
pub(crate) const DEFAULT_MSS: usize = 536;

/// Segments smaller than this do not make the receive window grow.
const TINY_SEGMENT: usize = 128;

/// An echoed timestamp that is older than this measures a pause, not a round trip. The bound is Linux's.
const OLDEST_ECHO: Nanos = 2_147_483 * MILLISECOND;

/// Dynamic right-sizing: the buffer grows to stay larger than what the user reads in a round trip.
#[derive(Debug)]
struct Growth {
    /// The most bytes that have been read in one round trip.
    best: usize,
    /// The bytes that have been read since `since`.
    read: usize,
    since: Nanos,
    /// The round-trip time, measured from echoed timestamps, since a receiver may send no data of its
    /// own to time.
    rtt: Option<Nanos>,
}

#[derive(Debug)]
pub(crate) struct Receiver {
    rcv_nxt: Seq,
    /// Last.ACK.sent. `offered` is the window that was sent with it.
    acknowledged: Seq,
    offered: usize,
    edge: Seq,
    shift: u8,
    buffer: Buffer,
    unread: usize,
    reassembly: Reassembly,
    /// The sequence number of the peer's FIN, which may have arrived out of order.
    fin: Option<Seq>,
    capacity: usize,
    /// A bound on `capacity` that can be lifted again. It is `usize::MAX` if there is none.
    limit: usize,
    /// The largest window to offer. It grows as full segments arrive, up to the capacity.
    window_limit: usize,
    /// `None` if the capacity is fixed.
    growth: Option<Growth>,
    /// The largest payload that the peer may send. `peer_mss` is the size that the peer seems to use.
    mss: usize,
    peer_mss: usize,
    last_short_length: usize,
    is_loopback: bool,
    pub ack: DelayedAck,
}

impl Receiver {
    pub fn new(config: &Config, now: Nanos) -> Self {
        let capacity = config.receive_buffer.unwrap_or(Config::INITIAL_BUFFER);
        let largest = config.receive_buffer.unwrap_or(2 * MAX_GROWN_BUFFER);
        let mss = usize::from(config.mss);
        let growth = Growth { best: 10 * mss, read: 0, since: now, rtt: None };
        Self {
            rcv_nxt: 0,
            acknowledged: 0,
            offered: 0,
            edge: 0,
            shift: (largest.ilog2() as u8).saturating_sub(15).min(MAX_WINDOW_SHIFT),
            buffer: Buffer::default(),
            unread: 0,
            reassembly: Reassembly::default(),
            fin: None,
            capacity,
            limit: config.buffer_limit.filter(|_| !config.is_loopback).unwrap_or(usize::MAX),
            window_limit: capacity.min(u16::MAX.into()),
            growth: config.receive_buffer.is_none().then_some(growth),
            mss,
            peer_mss: DEFAULT_MSS,
            last_short_length: 0,
            is_loopback: config.is_loopback,
            ack: DelayedAck::default(),
        }
    }

    /// Applies the results of the handshake. `irs` is the peer's initial sequence number.
    pub fn synchronize(&mut self, irs: Seq, mss: usize, has_window_scale: bool) {
        (self.rcv_nxt, self.acknowledged, self.mss) = (irs + 1, irs + 1, mss);
        self.offered = self.syn_window().into();
        self.edge = self.rcv_nxt + self.offered as Seq;
        self.shift = if has_window_scale { self.shift } else { 0 };
    }

    /// Returns the window to put in a SYN, which is never scaled.
    pub fn syn_window(&self) -> u16 {
        self.size().min(u16::MAX.into()) as u16
    }

    pub fn shift(&self) -> u8 {
        self.shift
    }

    pub fn rcv_nxt(&self) -> Seq {
        self.rcv_nxt
    }

    pub fn last_ack_sent(&self) -> Seq {
        self.acknowledged
    }

    pub fn unread(&self) -> usize {
        self.unread
    }

    /// Returns whether the FIN, and every byte before it, has arrived.
    pub fn has_ended(&self) -> bool {
        self.fin.is_some_and(|fin| fin < self.rcv_nxt)
    }

    pub fn has_closed_window(&self) -> bool {
        self.offered < self.peer_mss && self.unread > 0
    }

    /// Returns whether a segment overlaps the receive window. The window's ends count as inside it, so
    /// that ACKs are accepted when the window is closed.
    pub fn accepts(&self, segment: &Range<Seq>) -> bool {
        segment.end >= self.acknowledged && segment.start <= self.edge.max(self.rcv_nxt)
    }

    /// Returns whether a reset has exactly the expected sequence number (RFC 5961, 3.2). Linux also
    /// accepts the number of a FIN that has arrived, and the end of the out-of-order data.
    pub fn accepts_reset(&self, seq: Seq) -> bool {
        seq == self.rcv_nxt
            || self.has_ended() && seq + 1 == self.rcv_nxt
            || self.reassembly.end() == Some(seq)
    }

    /// Handles a segment whose contents have all arrived before.
    pub fn on_duplicate(&mut self, segment: Range<Seq>) {
        self.reassembly.note_duplicate(segment.start..segment.end.min(self.rcv_nxt));
        self.ack.on_duplicate(self.window_segments());
    }

    /// Stores the data and the FIN of a segment that has at least one of them. `echo_age` is how long
    /// ago we sent the timestamp that the segment echoes.
    pub fn receive(
        &mut self,
        now: Nanos,
        seq: Seq,
        (bytes, has_fin): (&[u8], bool),
        echo_age: Option<Nanos>,
        rtt: &Rtt,
    ) {
        let data_end = seq + bytes.len() as Seq;
        let end = data_end + Seq::from(has_fin);
        if end <= self.rcv_nxt {
            return self.on_duplicate(seq..end);
        }
        if seq < self.rcv_nxt {
            self.reassembly.note_duplicate(seq..self.rcv_nxt);
        }
        let limit = self.fin.unwrap_or(self.edge);
        let taken = seq.max(self.rcv_nxt)..data_end.min(limit);
        // Ignore a FIN that comes before bytes that have already arrived: it cannot be genuine.
        let takes_fin = has_fin
            && data_end <= limit
            && self.fin.map_or(self.reassembly.end() <= Some(data_end), |fin| fin == data_end);
        let range = taken.start..taken.end + Seq::from(takes_fin);
        let (is_in_order, had_gap) = (range.start == self.rcv_nxt, !self.reassembly.is_empty());
        if range.is_empty() || !is_in_order && !self.reassembly.insert(range.clone()) {
            return self.ack.send_now();
        }
        if !taken.is_empty() {
            let offset = self.unread + (taken.start - self.rcv_nxt) as usize;
            let part = (taken.start - seq) as usize..(taken.end - seq) as usize;
            self.buffer.write_at(offset, &bytes[part]);
        }
        if takes_fin {
            self.fin = Some(data_end);
        }
        if is_in_order {
            let next = if had_gap { self.reassembly.advance(range.end) } else { range.end };
            self.unread += (next.min(self.fin.unwrap_or(next)) - self.rcv_nxt) as usize;
            self.rcv_nxt = next;
            let is_short = self.measure_segment(bytes.len(), echo_age);
            self.ack.on_segment(now, rtt.rto(), self.window_segments(), is_short);
            if self.has_ended() {
                self.ack.on_fin();
            }
        }
        self.open_window(bytes.len());
        self.schedule_ack(now, had_gap || !is_in_order || range != (seq..end), rtt);
    }

    /// Updates the estimates of the peer's segment size and of the round-trip time. Returns whether the
    /// segment is shorter than a full one.
    fn measure_segment(&mut self, length: usize, echo_age: Option<Nanos>) -> bool {
        let last_short_length = std::mem::take(&mut self.last_short_length);
        if length < self.peer_mss && (length < DEFAULT_MSS || length != last_short_length) {
            self.last_short_length = length;
            return length > 0;
        }
        self.peer_mss = length.min(self.mss);
        if let (Some(growth), Some(sample)) =
            (&mut self.growth, echo_age.filter(|&age| age < OLDEST_ECHO))
        {
            growth.rtt = Some(growth.rtt.map_or(sample, |old| (7 * old + sample) / 8));
        }
        false
    }

    fn open_window(&mut self, segment_length: usize) {
        if segment_length >= TINY_SEGMENT && self.window_limit < self.free() {
            let step = 2 * self.mss.max(segment_length);
            self.window_limit = (self.window_limit + step).min(self.free());
            self.ack.on_window_growth();
        }
    }

    fn schedule_ack(&mut self, now: Nanos, is_irregular: bool, rtt: &Rtt) {
        if self.free() < self.size() / 2 {
            self.ack.end_quick_mode();
        }
        // An ACK that would shrink the window waits for the user's read, which may enlarge it again.
        let is_second = self.owes_for_two_segments() && self.window() >= self.offered;
        if is_irregular || is_second || self.ack.is_quick() || self.is_loopback {
            self.ack.send_now();
        } else {
            self.ack.delay(now, rtt.smoothed());
        }
    }

    fn owes_for_two_segments(&self) -> bool {
        self.rcv_nxt - self.acknowledged > self.peer_mss as Seq
    }

    fn window_segments(&self) -> u64 {
        (self.offered / self.peer_mss) as u64
    }

    /// Bounds the buffer's size for a while. What has been offered already is still accepted. Returns whether the
    /// peer should be told of a larger window.
    pub fn set_limit(&mut self, limit: Option<usize>) -> bool {
        let before = self.window();
        self.limit = limit.filter(|_| !self.is_loopback).unwrap_or(usize::MAX);
        self.window() > before
    }

    fn size(&self) -> usize {
        self.capacity.min(self.limit)
    }

    fn free(&self) -> usize {
        self.size().saturating_sub(self.unread)
    }

    /// Returns how many more bytes the windows offered so far allow the peer to send.
    fn promised(&self) -> usize {
        self.edge.saturating_sub(self.rcv_nxt) as usize
    }

    /// Returns the window that the free space allows. A very small window counts as zero, to avoid the
    /// silly window syndrome (RFC 9293, 3.8.6.2.2).
    fn window(&self) -> usize {
        let free = self.free();
        let is_sliver = free < self.size() / 2 && free < self.peer_mss.max(self.size() / 16);
        let window = if is_sliver { 0 } else { free.min(self.window_limit) };
        (window >> self.shift).min(u16::MAX.into()) << self.shift
    }

    /// Returns the window field for a segment that is about to be sent, and records that the segment
    /// acknowledges everything received in order.
    pub fn advertise(&mut self, now: Nanos, has_data: bool) -> u16 {
        let field = self.window().max(self.promised()) >> self.shift;
        (self.acknowledged, self.offered) = (self.rcv_nxt, field << self.shift);
        self.edge = self.edge.max(self.rcv_nxt + self.offered as Seq);
        self.ack.on_sent(now, has_data);
        self.reassembly.forget_duplicate();
        field as u16
    }

    pub fn has_sack_blocks(&self) -> bool {
        self.reassembly.has_blocks()
    }

    pub fn sack_blocks(&self) -> [Option<(u32, u32)>; 3] {
        let mut blocks = self.reassembly.blocks();
        [(); 3].map(|()| blocks.next().map(|block| (block.start as u32, block.end as u32)))
    }

    /// Copies unread bytes into `into`, after skipping the first `skip`. Returns how many it copied.
    pub fn peek(&self, skip: usize, into: &mut [u8]) -> usize {
        let count = into.len().min(self.unread - skip);
        let [first, second] = self.buffer.slices(skip, count);
        into[..first.len()].copy_from_slice(first);
        into[first.len()..count].copy_from_slice(second);
        count
    }

    /// Removes bytes that the user has read. Makes an ACK due if the peer is waiting for one, or if the
    /// window has at least doubled.
    pub fn consume(&mut self, now: Nanos, count: usize, rtt: &Rtt) {
        self.buffer.consume(count);
        self.unread -= count;
        self.grow(now, count, rtt);
        let is_awaited = self.unread == 0 && self.ack.is_wanted_after_read();
        let is_owed = self.ack.is_owed() && (is_awaited || self.owes_for_two_segments());
        let promised = self.promised();
        let doubles_window = 2 * promised <= self.size() && self.window() >= (2 * promised).max(1);
        if is_owed || doubles_window && !self.has_ended() {
            self.ack.send_now();
        }
    }

    fn grow(&mut self, now: Nanos, count: usize, rtt: &Rtt) {
        let Some(growth) = &mut self.growth else { return };
        growth.read += count;
        let round_trip = growth.rtt.or(rtt.smoothed()).unwrap_or(0).max(MILLISECOND);
        if now - growth.since < round_trip {
            return;
        }
        let read = std::mem::take(&mut growth.read);
        growth.since = now;
        if read > growth.best {
            // Leave room for a round trip of loss recovery, and more if the sender is still speeding up.
            let steady = (2 * read + 16 * self.mss) as u128;
            let wanted = steady + 2 * steady * (read - growth.best) as u128 / growth.best as u128;
            self.capacity = self.capacity.max(wanted.min(MAX_GROWN_BUFFER as u128) as usize);
            growth.best = read;
        }
    }

    /// Frees the out-of-order data, since the gaps will never be filled. If `all` is set, frees the
    /// unread bytes too.
    pub fn discard(&mut self, all: bool) {
        self.unread = if all { 0 } else { self.unread };
        let mut kept = Buffer::default();
        self.buffer.slices(0, self.unread).into_iter().for_each(|bytes| kept.push(bytes));
        (self.buffer, self.reassembly) = (kept, Reassembly::default());
    }
}
