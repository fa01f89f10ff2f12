//! One simulated TCP connection: its state machine, and what its host keeps beside that.

use std::io;
use std::net::SocketAddr;

use twinclock_executor::seam::events::{Key, cancel};
use twinclock_executor::time::Instant;
use twinclock_host::HostId;
use twinclock_tcp::{self as tcp, Nanos};

use crate::error::crashed;
use crate::event::{Event, Scheduler};
use crate::ip::as_reported;
use crate::transport::ports::Claim;
use crate::wait::Signals;

/// A connection's local address and its peer's, as they appear in packets.
pub(super) type Tuple = (SocketAddr, SocketAddr);

/// What owns a connection.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Owner {
    /// The listener with this key, until the handshake is done.
    Handshake(usize),
    /// A `TcpStream`, or the queue from which a listener's user will accept it.
    User,
    /// Its user has dropped it. It is freed once it has closed.
    Nobody,
}

pub(crate) struct Connection {
    pub tcp: Box<tcp::Connection>,
    pub(super) host: HostId,
    pub(super) tuple: Tuple,
    /// Whether its socket is an IPv6 one, which reports IPv4 addresses in mapped form.
    pub(super) is_ipv6: bool,
    pub(super) owner: Owner,
    /// `None` once the connection has closed, and has left its host's tables.
    pub(super) claim: Option<Claim>,
    pub signals: Signals,
    pub(super) timer: Option<(Nanos, Key)>,
    /// Whether it must send another window probe before it may be dormant again.
    pub(super) is_roused: bool,
    /// Whether its host has crashed or been killed since it was opened.
    pub has_crashed: bool,
    /// How many of the unread bytes its user has peeked at or counted.
    pub(super) revealed: usize,
}

/// Returns the simulated time in the state machine's unit.
pub(super) fn now() -> Nanos {
    Instant::now().as_nanos()
}

impl Connection {
    /// Returns the local address and the peer's, as the socket reports them.
    pub fn addresses(&self) -> (SocketAddr, SocketAddr) {
        (as_reported(self.is_ipv6, self.tuple.0), as_reported(self.is_ipv6, self.tuple.1))
    }

    /// Returns how many bytes wait to be read, for a user who may then rely on that.
    pub fn count_unread(&mut self) -> usize {
        self.revealed = self.tcp.unread();
        self.revealed
    }

    /// Returns the state machine for a user's call, or fails if the host has crashed or been killed.
    pub fn alive(&mut self) -> io::Result<&mut tcp::Connection> {
        if self.has_crashed { Err(crashed()) } else { Ok(&mut self.tcp) }
    }

    /// Makes sure that the timer fires by `deadline`, or cancels it for `None`. An early timer is left
    /// alone: it does no harm, and is cheaper than moving the timer at every packet.
    pub(super) fn set_timer(&mut self, scheduler: Scheduler, key: usize, deadline: Option<Nanos>) {
        let is_good_enough = match (self.timer, deadline) {
            (Some((at, _)), Some(deadline)) => at <= deadline,
            (timer, _) => timer.is_none() && deadline.is_none(),
        };
        if !is_good_enough {
            self.timer.inspect(|timer| cancel(timer.1));
            let schedule = |at| scheduler.schedule(Event::Timer, Instant::from_nanos(at), key);
            self.timer = deadline.map(|at| (at, schedule(at)));
        }
    }
}
