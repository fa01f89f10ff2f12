//! A connection's fixed settings, and the socket options that its user may change later.

use std::time::Duration;

/// How a TCP sender sizes its congestion window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CongestionControl {
    /// CUBIC (RFC 9438), with HyStart to end slow start. It is Linux's default.
    #[default]
    Cubic,
    /// Reno (RFC 5681): one more segment each round trip, and half the window after a loss.
    Reno,
}

/// The settings that are fixed when a connection is made. The defaults are Linux's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// The maximum segment size: the payload that fits in a packet after the IP header and a TCP header
    /// with no options.
    pub mss: u16,
    /// The size of the send buffer, or `None` to let it grow automatically.
    pub send_buffer: Option<usize>,
    /// The size of the receive buffer, or `None` to let it grow automatically.
    pub receive_buffer: Option<usize>,
    /// An upper bound on both buffers, as when the host is short of memory. It does not apply to the receive buffer
    /// on the loopback, whose segments are too large for a small window.
    pub buffer_limit: Option<usize>,
    /// The minimum margin by which the retransmission timeout exceeds the round-trip time.
    pub min_rto: Duration,
    /// The initial congestion window, in segments.
    pub initial_window: u32,
    /// The algorithm that sizes the congestion window.
    pub congestion_control: CongestionControl,
    /// Whether both ends are on one host. No old segment can arrive late then, so TIME-WAIT ends at the
    /// next poll. Segments cost nothing to send, so no ACK is delayed. A send buffer that grows starts large.
    pub is_loopback: bool,
}

impl Config {
    /// The initial size of a buffer that grows automatically.
    pub const INITIAL_BUFFER: usize = 64 << 10;
}

impl Default for Config {
    fn default() -> Self {
        Self {
            mss: 1460,
            send_buffer: None,
            receive_buffer: None,
            buffer_limit: None,
            min_rto: Duration::from_millis(200),
            initial_window: 10,
            congestion_control: CongestionControl::default(),
            is_loopback: false,
        }
    }
}

/// The socket options that may change at any time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// `TCP_NODELAY`: turns Nagle's algorithm off.
    pub nodelay: bool,
    /// `SO_KEEPALIVE`, and the timing of its probes.
    pub keepalive: Option<Keepalive>,
    /// `TCP_USER_TIMEOUT`: how long sent bytes may go unacknowledged, or the peer's window may stay
    /// closed, before the connection fails.
    pub user_timeout: Option<Duration>,
    /// `SO_LINGER`. With zero, a close resets the connection. Any other duration changes nothing that is
    /// sent: it is only stored, for a caller that can block in `close`.
    pub linger: Option<Duration>,
    /// `IP_TTL`. It is only stored, for the caller that puts the segments in IPv4 packets.
    pub ttl: Option<std::num::NonZeroU8>,
}

/// The timing of the probes with which an idle TCP connection checks that its peer is still there.
///
/// The defaults are Linux's: after two hours of silence, 9 probes, 75 seconds apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use = "keep-alive does nothing until it is given to a socket"]
pub struct Keepalive {
    pub(crate) idle: Duration,
    pub(crate) interval: Duration,
    pub(crate) probes: u32,
}

impl Default for Keepalive {
    fn default() -> Self {
        Self::new()
    }
}

impl Keepalive {
    /// Returns Linux's defaults.
    pub const fn new() -> Self {
        Self { idle: Duration::from_secs(7_200), interval: Duration::from_secs(75), probes: 9 }
    }

    /// Sets how long the connection is idle before the first probe (`TCP_KEEPIDLE`): 1 to 32,767 whole
    /// seconds.
    pub const fn with_idle(self, idle: Duration) -> Self {
        Self { idle, ..self }
    }

    /// Sets the time between probes (`TCP_KEEPINTVL`): 1 to 32,767 whole seconds.
    pub const fn with_interval(self, interval: Duration) -> Self {
        Self { interval, ..self }
    }

    /// Sets how many unanswered probes end the connection (`TCP_KEEPCNT`): 1 to 127.
    pub const fn with_probes(self, probes: u32) -> Self {
        Self { probes, ..self }
    }

    /// Returns how long the connection is idle before the first probe.
    pub const fn idle(&self) -> Duration {
        self.idle
    }

    /// Returns the time between probes.
    pub const fn interval(&self) -> Duration {
        self.interval
    }

    /// Returns how many unanswered probes end the connection.
    pub const fn probes(&self) -> u32 {
        self.probes
    }
}
