//! Keeps `smoltcp` from stalling for good or losing bytes, by watching and adjusting the segments that pass.
//!
//! When `smoltcp` is updated, check whether each adjustment is still needed: take it out, and run
//! the random test in `tests/faults.rs` with many seeds.

use smoltcp::socket::tcp::{Socket, State};
use smoltcp::wire::{Ipv4Packet, Ipv6Packet, TcpPacket, TcpSeqNumber};

use super::packet::Packet;

#[derive(Default)]
pub(super) struct Quirks {
    /// The end of all that has been sent, probes of a closed window aside.
    sent_until: Option<TcpSeqNumber>,
    acknowledged: Option<TcpSeqNumber>,
    /// As the peer wrote it, which is no more than its true window.
    peer_window: u16,
    /// Whether `smoltcp` takes the window to be closed.
    pub is_probing: bool,
    /// Whether the last segment sent closed our own window.
    pub is_full: bool,
}

pub(super) fn awaits_fin_ack(socket: &Socket<'_>) -> bool {
    matches!(socket.state(), State::FinWait1 | State::Closing | State::LastAck)
}

impl Quirks {
    /// Looks at a segment from the peer, and says whether `socket` should get it.
    pub fn incoming(&mut self, segment: &mut TcpPacket<&mut [u8]>, socket: &Socket<'_>) -> bool {
        let (number, sent_until) = (segment.ack_number(), self.sent_until);
        let is_old = self.acknowledged.is_some_and(|newest| number < newest);
        // The peer may have taken a probe. Anything further belongs to an earlier connection.
        if !segment.ack()
            || segment.rst()
            || is_old
            || sent_until.is_some_and(|end| number > end + 1)
        {
            return true;
        }
        let is_duplicate = self.acknowledged.replace(number) == Some(number);
        self.peer_window = segment.window_len();
        // A closed window makes it give up its timer for retransmission, and it does not set that
        // again when the window opens. So with bytes in flight, it is shown a crack.
        if self.peer_window == 0 && sent_until.is_some_and(|end| number < end) {
            segment.set_window_len(1);
        }
        self.is_probing = segment.window_len() == 0;
        // Three duplicates make it give up the timer for a fast retransmission, which it then
        // leaves out if only a FIN is in flight.
        let only_fin_is_out = awaits_fin_ack(socket) && socket.send_queue() == 0;
        !(is_duplicate && only_fin_is_out && segment.segment_len() == 0)
    }

    /// After a timeout it goes back, and numbers even bare acknowledgements and resets from there.
    /// A peer that has had more ignores those, so two ends that have both gone back would never
    /// hear each other again. They are numbered as kernels do: from the end of all that was sent,
    /// or from the edge of a closed window.
    pub fn outgoing(&mut self, segment: &mut TcpPacket<&mut [u8]>) {
        if segment.rst() && !segment.ack() {
            return;
        }
        self.is_full = segment.window_len() == 0;
        let length = if self.is_probing && !segment.fin() { 0 } else { segment.segment_len() };
        let ends = self.sent_until.into_iter().chain(self.acknowledged);
        let sent_until = ends.fold(segment.seq_number() + length, TcpSeqNumber::max);
        self.sent_until = Some(sent_until);
        if segment.segment_len() == 0 {
            let edge = self.acknowledged.filter(|_| self.peer_window == 0);
            segment.set_seq_number(edge.unwrap_or(sent_until));
        }
    }

    /// Once both ends have closed, it ignores updates of the window. So it may be told of the
    /// second close only when the window has room for all the rest.
    pub fn may_close(&self, socket: &Socket<'_>) -> bool {
        let rest = socket.send_queue();
        socket.state() != State::CloseWait || rest == 0 || rest + 1 < self.peer_window.into()
    }
}

/// It takes a FIN even if its window cut off the bytes before it, which loses them. So this takes
/// the FIN off a segment with bytes, and returns it as a packet of its own, to be received next.
pub(super) fn split_fin(packet: &mut [u8], start: usize) -> Option<Packet> {
    let mut segment = TcpPacket::new_unchecked(&mut packet[start..]);
    if !segment.fin() || segment.segment_len() == 1 {
        return None;
    }
    segment.set_fin(false);
    let (end, header) = (segment.seq_number() + segment.segment_len(), segment.header_len());
    let mut fin = packet[..start + usize::from(header)].to_vec();
    let mut segment = TcpPacket::new_unchecked(&mut fin[start..]);
    segment.set_fin(true);
    segment.set_seq_number(end);
    match fin[0] >> 4 {
        4 => Ipv4Packet::new_unchecked(&mut fin).set_total_len(start as u16 + u16::from(header)),
        _ => Ipv6Packet::new_unchecked(&mut fin).set_payload_len(header.into()),
    }
    Some(fin)
}
