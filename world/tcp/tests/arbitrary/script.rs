//! Interprets arbitrary bytes as a script for two connections and the wire between them. The seeded test
//! and the fuzzer share this file.
//!
//! A script reads, writes, closes and lets time pass. It drops, duplicates and reorders segments, and
//! may forge them. Whatever it does, nothing may panic, every segment that is sent must be well formed,
//! and no deadline may be in the past. If it forged nothing, every byte must be correct, and must arrive
//! once the wire stops misbehaving, unless the connection reports a failure.

use std::collections::VecDeque;
use std::time::Duration;

use twinclock_tcp::{
    Config, CongestionControl, Connection, Error, Header, Keepalive, Nanos, State, Timestamp,
};

struct Script<'a>(std::slice::Iter<'a, u8>);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.next().copied().unwrap_or(0)
    }

    fn one_in(&mut self, odds: u8) -> bool {
        self.byte() % odds == 1
    }

    /// Returns a number of up to `bits` bits. Small magnitudes are as likely as large ones.
    fn number(&mut self, bits: u8) -> u64 {
        let mantissa = u64::from(u16::from_le_bytes([self.byte(), self.byte()]));
        (mantissa << (self.byte() % (bits + 1))) >> 16
    }

    fn near(&mut self, number: u32) -> u32 {
        match self.byte() % 4 {
            0 => number,
            1 => number.wrapping_sub(self.number(17) as u32),
            2 => number.wrapping_add(self.number(17) as u32),
            _ => number.wrapping_add(self.number(32) as u32),
        }
    }

    fn config(&mut self) -> Config {
        let mut size = || self.one_in(2).then(|| 2_048 + self.number(20) as usize);
        Config {
            buffer_limit: None,
            send_buffer: size(),
            receive_buffer: size(),
            mss: [1_460, 1_440, 536, 100][usize::from(self.byte() % 4)],
            min_rto: Duration::from_micros(1 + self.number(22)),
            initial_window: 1 + self.number(7) as u32,
            congestion_control: [CongestionControl::Cubic, CongestionControl::Reno]
                [usize::from(self.byte() % 2)],
            is_loopback: self.one_in(8),
        }
    }

    /// Returns an arbitrary header, which is usually close to the genuine header `like`.
    fn forge(&mut self, like: Header) -> Header {
        let (ack, syn) = (like.ack.unwrap_or(0), self.one_in(16));
        let mut block = || (!syn && self.one_in(2)).then(|| (self.near(ack), self.near(ack)));
        let sack = [block(), block(), block()];
        let stamp = like.timestamp.unwrap_or(Timestamp { value: 0, echo: 0 });
        Header {
            seq: self.near(like.seq),
            ack: (!self.one_in(16)).then(|| self.near(ack)),
            syn,
            fin: self.one_in(16),
            rst: self.one_in(64),
            psh: self.one_in(2),
            window: if self.one_in(2) { like.window } else { self.number(16) as u16 },
            mss: (syn && self.one_in(2)).then(|| self.number(16) as u16),
            window_scale: (syn && self.one_in(2)).then(|| self.byte()),
            sack_permitted: syn && self.one_in(2),
            sack,
            timestamp: (!self.one_in(4))
                .then(|| Timestamp { value: self.near(stamp.value), echo: self.near(stamp.echo) }),
        }
    }
}

fn byte_at(position: usize) -> u8 {
    ((position as u32).wrapping_mul(0x9e37_79b1) >> 24) as u8
}

struct End {
    tcp: Connection,
    mss: u16,
    deadline: Option<Nanos>,
    /// The segments that this end has sent, and the other end has not yet received.
    wire: VecDeque<(Header, Vec<u8>)>,
    last_sent: Header,
    written: usize,
    read: usize,
    has_failed: bool,
    is_closed: bool,
}

impl End {
    fn new(tcp: Connection, config: &Config, now: Nanos) -> Self {
        let (wire, last_sent, mss) = (VecDeque::new(), Header::default(), config.mss);
        let (has_failed, is_closed) = (false, false);
        let mut this = Self {
            tcp,
            mss,
            deadline: None,
            wire,
            last_sent,
            written: 0,
            read: 0,
            has_failed,
            is_closed,
        };
        this.poll(now);
        this
    }

    fn poll(&mut self, now: Nanos) {
        self.deadline = self.tcp.poll(now, |header, payload| {
            let (mut segment, payload) = (Vec::new(), payload.concat());
            header.emit(1, 2, &mut segment);
            segment.extend(&payload);
            assert!(
                segment.len() <= 20 + usize::from(self.mss),
                "{header:?} does not fit a packet"
            );
            assert_eq!(Header::parse(&segment), Some((*header, &payload[..])));
            self.last_sent = *header;
            self.wire.push_back((*header, payload));
        });
        assert!(self.deadline.is_none_or(|deadline| deadline > now), "{:#?}", self.tcp);
    }

    fn receive(&mut self, now: Nanos, (header, payload): &(Header, Vec<u8>)) {
        self.tcp.receive(now, header, payload);
        self.poll(now);
    }

    fn note(&mut self, result: Result<usize, Error>) -> usize {
        self.has_failed |=
            result.is_err_and(|it| it != Error::WouldBlock && it != Error::BrokenPipe);
        result.unwrap_or(0)
    }

    fn write(&mut self, length: usize) {
        let bytes: Vec<_> = (self.written..self.written + length).map(byte_at).collect();
        let result = self.tcp.write(&[bytes]);
        self.written += self.note(result);
    }

    fn read(&mut self, now: Nanos, length: usize, is_honest: bool) {
        let mut buffers = [vec![0; length.min(self.tcp.unread() + 1)]];
        let result = self.tcp.read(now, &mut buffers, false);
        let count = self.note(result);
        let expected = (self.read..self.read + count).map(byte_at);
        assert!(!is_honest || expected.eq(buffers[0][..count].iter().copied()), "wrong bytes");
        self.read += count;
    }

    fn change_options(&mut self, script: &mut Script<'_>) {
        let seconds = Duration::from_secs(1 + script.number(8));
        let keepalive = Keepalive::new().with_idle(seconds).with_interval(seconds);
        self.tcp.options.nodelay = script.one_in(2);
        self.tcp.options.keepalive = script.one_in(2).then_some(keepalive);
        self.tcp.options.user_timeout = script.one_in(8).then_some(seconds);
    }
}

/// Runs a script. Returns how many bytes arrived and were checked.
pub fn run(bytes: &[u8]) -> usize {
    let _ = Header::parse(bytes);
    let mut script = Script(bytes.iter());
    let (is_honest, mut now) = (script.one_in(2), script.number(52));
    let configs = [script.config(), script.config()];
    // Both initial sequence numbers are close to where the numbers wrap.
    let [first, second] = [script.near(u32::MAX), script.near(i32::MAX as u32)];
    let mut client = End::new(Connection::connect(&configs[0], first, now), &configs[0], now);
    let mut syn = client.wire[0].0;
    syn.sack_permitted &= !script.one_in(4);
    syn.timestamp.take_if(|_| script.one_in(4));
    syn.window_scale.take_if(|_| script.one_in(4));
    let server = if script.one_in(8) {
        Connection::connect(&configs[1], second, now)
    } else {
        client.wire.clear();
        let syn = if is_honest || script.one_in(2) {
            syn
        } else {
            Header { seq: first, ..script.forge(syn) }
        };
        Connection::accept(&configs[1], second, now, &syn)
    };
    let mut ends = [client, End::new(server, &configs[1], now)];

    while script.0.len() > 0 {
        let [mut this, mut other] = ends.each_mut();
        if script.one_in(2) {
            std::mem::swap(&mut this, &mut other);
        }
        match script.byte() % 32 {
            0..=3 if !this.is_closed => this.write(script.number(17) as usize),
            4..=7 if !this.is_closed => this.read(now, script.number(19) as usize, is_honest),
            8..=10 => now += script.number(31),
            11 => now = this.deadline.filter(|_| script.one_in(2)).unwrap_or(now).max(now),
            12 | 13 => _ = other.wire.remove(script.number(5) as usize),
            14 => other.wire.extend(other.wire.front().cloned()),
            15 => other.wire.rotate_left(other.wire.len().min(script.number(3) as usize)),
            16 => this.change_options(&mut script),
            17 if script.one_in(16) && !this.tcp.state().is_opening() => this.tcp.shutdown(),
            18 if script.one_in(64) => {
                this.tcp.close(now);
                this.is_closed = true;
            }
            19..=22 if !is_honest => {
                let payload = vec![0xee; script.number(12) as usize];
                this.receive(now, &(script.forge(other.last_sent), payload));
            }
            _ => {
                let count = other.wire.len().min(1 + script.number(6) as usize);
                other.wire.drain(..count).for_each(|segment| this.receive(now, &segment));
            }
        }
        this.poll(now);
        other.poll(now);
    }
    if !is_honest || ends.iter().any(|end| end.is_closed) {
        return 0;
    }
    finish(&mut ends, now);
    ends[0].read + ends[1].read
}

/// Closes both ends over a perfect wire.
fn finish(ends: &mut [End; 2], mut now: Nanos) {
    for _ in 0..100_000 {
        let [a, b] = ends.each_mut();
        a.wire.drain(..).for_each(|segment| b.receive(now, &segment));
        b.wire.drain(..).for_each(|segment| a.receive(now, &segment));
        for end in ends.iter_mut() {
            end.read(now, usize::MAX, true);
            if !end.tcp.state().is_opening() {
                end.tcp.shutdown();
            }
            end.poll(now);
        }
        if ends.iter().all(|end| end.wire.is_empty()) {
            let Some(next) = ends.iter().filter_map(|end| end.deadline).min() else { break };
            now = next;
        }
    }
    let [a, b] = ends.each_mut();
    if !(a.has_failed || b.has_failed || a.tcp.take_error().and(b.tcp.take_error()).is_err()) {
        let outcome = |end: &End| (end.tcp.state(), end.read);
        let expected = [(State::Closed, b.written), (State::Closed, a.written)];
        assert_eq!([outcome(a), outcome(b)], expected, "{:#?}\n{:#?}", a.tcp, b.tcp);
    }
}
