//! A socket's options: which there are, their ranges, and their values.
//!
//! Options are stored here from when the socket is created, because a program may set them before the
//! underlying socket exists. Each kind of socket applies the options that the model implements. The others can
//! be set and read back, but have no effect. `docs/process-calls.md` lists both kinds, and a test holds it to
//! this file.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::time::Duration;

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, SOL_SOCKET};
use twinclock_net::seam::Reuse;

use super::address::Address;
use crate::clock::{duration_of_timeval, timeval};
use crate::failure::{Errno, INVALID, Result, require};

/// An option's level and number.
pub type Name = (i32, i32);

pub const LINGER: Name = (SOL_SOCKET, libc::SO_LINGER);
pub const SEND_BUFFER: Name = (SOL_SOCKET, libc::SO_SNDBUF);
pub const RECEIVE_BUFFER: Name = (SOL_SOCKET, libc::SO_RCVBUF);
pub const ONLY_V6: Name = (IPPROTO_IPV6, libc::IPV6_V6ONLY);
pub const LOW_WATER: Name = (SOL_SOCKET, libc::SO_RCVLOWAT);
pub const PASS_CREDENTIALS: Name = (SOL_SOCKET, libc::SO_PASSCRED);
pub const TIMESTAMP: Name = (SOL_SOCKET, libc::SO_TIMESTAMP);
pub const FINE_TIMESTAMP: Name = (SOL_SOCKET, libc::SO_TIMESTAMPNS);
pub const UDP_CORK: Name = (libc::IPPROTO_UDP, 1);

/// The most bytes that `SO_RCVLOWAT` makes a reader wait for. Linux grows the buffer to hold a larger mark.
const HIGHEST_LOW_WATER: i32 = 32 << 10;

/// The largest buffer size that can be set, like Linux's `net.core.wmem_max` and `rmem_max`.
const LARGEST_BUFFER: i32 = 4 << 20;

/// Which of a socket's two timeouts applies to a call.
#[derive(Clone, Copy)]
pub enum Direction {
    Receive,
    Send,
}

/// The values that an integer option takes.
enum Form {
    Flag,
    /// Any value from the first to the second.
    Range(i32, i32),
    /// Any value from this minimum to 255, or -1 for the default.
    Byte(i32),
    /// Any value, which this function turns into the one that is kept.
    Adjusted(fn(i32) -> i32),
    /// A size, which Linux doubles to allow for its bookkeeping, and then raises to this minimum.
    Buffer(i32),
}

#[derive(Clone)]
pub struct Options {
    pub family: i32,
    pub kind: i32,
    pub protocol: i32,
    /// Whether an executable has created the socket, which then has more options.
    pub(super) is_of_executable: bool,
    /// The integer options that have been set. Of `SO_LINGER`, this has whether it is on.
    integers: RefCell<Vec<(Name, i32)>>,
    /// The timeouts, indexed by [`Direction`].
    timeouts: [Cell<Option<Duration>>; 2],
    linger_seconds: Cell<i32>,
}

impl Options {
    pub fn new(family: i32, kind: i32, protocol: i32) -> Self {
        let (integers, timeouts, linger_seconds) = Default::default();
        Self { family, kind, protocol, is_of_executable: false, integers, timeouts, linger_seconds }
    }

    pub fn of_executable(self, is_of_executable: bool) -> Self {
        Self { is_of_executable, ..self }
    }

    /// Returns whether the socket has any options at this level.
    pub fn has_level(&self, level: i32) -> bool {
        match level {
            SOL_SOCKET => true,
            IPPROTO_IP => matches!(self.family, libc::AF_INET | libc::AF_INET6),
            IPPROTO_IPV6 => self.family == libc::AF_INET6,
            libc::SOL_NETLINK => self.family == libc::AF_NETLINK,
            _ => level == self.protocol,
        }
    }

    /// Returns the form and the default of an integer option, or `None` if this socket has no such option.
    fn describe(&self, name: Name) -> Option<(Form, i32)> {
        use libc::*;
        let is_tcp = self.protocol == IPPROTO_TCP;
        // TCP keeps the two bits of congestion notification to itself.
        let class: fn(i32) -> i32 = if is_tcp { |it| it & 0xfc } else { |it| it & 0xff };
        let described = match name {
            (
                SOL_SOCKET,
                SO_REUSEADDR | SO_REUSEPORT | SO_KEEPALIVE | SO_BROADCAST | SO_OOBINLINE
                | SO_DONTROUTE | SO_PASSCRED,
            )
            | TIMESTAMP
            | FINE_TIMESTAMP
            | (IPPROTO_TCP, TCP_NODELAY | TCP_CORK)
            | self::UDP_CORK
            | (
                IPPROTO_IP,
                IP_RECVTOS
                | IP_RECVTTL
                | IP_PKTINFO
                | IP_RECVERR
                | IP_FREEBIND
                | IP_BIND_ADDRESS_NO_PORT,
            )
            | (
                IPPROTO_IPV6,
                IPV6_V6ONLY | IPV6_RECVTCLASS | IPV6_RECVHOPLIMIT | IPV6_RECVPKTINFO | IPV6_RECVERR
                | IPV6_DONTFRAG,
            ) => (Form::Flag, 0),
            (IPPROTO_TCP, TCP_QUICKACK) | (IPPROTO_IP, IP_MULTICAST_LOOP) => (Form::Flag, 1),
            (IPPROTO_IPV6, IPV6_MULTICAST_LOOP) => (Form::Range(0, 1), 1),
            SEND_BUFFER => (Form::Buffer(4608), if is_tcp { 16_384 } else { 212_992 }),
            RECEIVE_BUFFER => (Form::Buffer(2304), if is_tcp { 131_072 } else { 212_992 }),
            LOW_WATER => (Form::Adjusted(|it| if it < 0 { i32::MAX } else { it.max(1) }), 1),
            (SOL_SOCKET, SO_PRIORITY) => (Form::Range(0, 6), 0),
            (IPPROTO_TCP, TCP_KEEPIDLE) => (Form::Range(1, 32_767), 7_200),
            (IPPROTO_TCP, TCP_KEEPINTVL) => (Form::Range(1, 32_767), 75),
            (IPPROTO_TCP, TCP_KEEPCNT) => (Form::Range(1, 127), 9),
            (IPPROTO_TCP, TCP_SYNCNT) => (Form::Range(1, 127), 6),
            (IPPROTO_TCP, TCP_MAXSEG) => (Form::Range(88, 32_767), 536),
            (IPPROTO_TCP, TCP_USER_TIMEOUT | TCP_FASTOPEN) => (Form::Range(0, i32::MAX), 0),
            (IPPROTO_TCP, TCP_FASTOPEN_CONNECT) => (Form::Range(0, 1), 0),
            (IPPROTO_TCP, TCP_NOTSENT_LOWAT) => (Form::Adjusted(|it| it), 0),
            (IPPROTO_TCP, TCP_DEFER_ACCEPT) => (Form::Adjusted(round_to_retransmission), 0),
            (IPPROTO_TCP, TCP_LINGER2) => {
                (Form::Adjusted(|it| if it == 0 { 60 } else { it.clamp(-1, 120) }), 60)
            }
            (IPPROTO_IP, IP_TTL) => (Form::Byte(1), 64),
            (IPPROTO_IPV6, IPV6_UNICAST_HOPS) => (Form::Byte(0), 64),
            (IPPROTO_IP, IP_MULTICAST_TTL) | (IPPROTO_IPV6, IPV6_MULTICAST_HOPS) => {
                (Form::Byte(0), 1)
            }
            (IPPROTO_IP, IP_TOS) => (Form::Adjusted(class), 0),
            (IPPROTO_IPV6, IPV6_TCLASS) => (Form::Byte(0), 0),
            (IPPROTO_IP, IP_MTU_DISCOVER) | (IPPROTO_IPV6, IPV6_MTU_DISCOVER) => {
                (Form::Range(0, 5), 1)
            }
            _ if !self.is_of_executable => return None,
            (SOL_SOCKET, SO_DEBUG | SO_NO_CHECK)
            | (IPPROTO_IP, IP_RECVOPTS | IP_RETOPTS)
            | (
                IPPROTO_IPV6,
                IPV6_RECVHOPOPTS | IPV6_RECVDSTOPTS | IPV6_RECVRTHDR | IPV6_RECVPATHMTU,
            ) => (Form::Flag, 0),
            (SOL_SOCKET, SO_PASSSEC) if self.family == AF_UNIX => (Form::Flag, 0),
            (SOL_SOCKET, SO_MARK) => (Form::Adjusted(|it| it), 0),
            (SOL_SOCKET, SO_INCOMING_CPU) => (Form::Adjusted(|it| it), -1),
            (IPPROTO_TCP, TCP_THIN_LINEAR_TIMEOUTS) => (Form::Range(0, 1), 0),
            _ => return None,
        };
        self.has_level(name.0).then_some(described)
    }

    /// Returns an integer option's value, if it has been set.
    pub fn given(&self, name: Name) -> Option<i32> {
        self.integers.borrow().iter().find(|it| it.0 == name).map(|it| it.1)
    }

    /// Returns the names of the integer options that have been set.
    pub fn all_given(&self) -> Vec<Name> {
        self.integers.borrow().iter().map(|it| it.0).collect()
    }

    pub fn integer(&self, name: Name) -> i32 {
        self.given(name).or_else(|| Some(self.describe(name)?.1)).unwrap_or(0)
    }

    pub fn is_on(&self, name: Name) -> bool {
        self.integer(name) != 0
    }

    /// Returns the buffer size that the program asked for, if it has set one.
    pub fn buffer(&self, name: Name) -> Option<u32> {
        self.given(name).map(|doubled| doubled as u32 / 2)
    }

    pub fn reuse(&self) -> Reuse {
        Reuse {
            address: self.is_on((SOL_SOCKET, libc::SO_REUSEADDR)),
            port: self.is_on((SOL_SOCKET, libc::SO_REUSEPORT)),
            only_v6: self.is_on(ONLY_V6),
        }
    }

    pub fn linger(&self) -> Option<Duration> {
        self.is_on(LINGER).then(|| Duration::from_secs(self.linger_seconds.get() as u64))
    }

    /// Returns how many bytes of a stream a reader waits for.
    #[inline]
    pub fn low_water(&self) -> usize {
        let most = || HIGHEST_LOW_WATER.min(self.integer(RECEIVE_BUFFER) / 4);
        self.given(LOW_WATER).map_or(1, |mark| mark.min(most()) as usize)
    }

    /// Returns whether an option is on that gives each datagram a control message.
    pub fn asks_for_controls(&self) -> bool {
        use libc::*;
        self.integers.borrow().iter().any(|it| {
            matches!(
                it,
                (TIMESTAMP | FINE_TIMESTAMP, 1)
                    | ((IPPROTO_IP, IP_PKTINFO | IP_RECVTTL | IP_RECVTOS), 1)
                    | ((IPPROTO_IPV6, IPV6_RECVPKTINFO | IPV6_RECVHOPLIMIT | IPV6_RECVTCLASS), 1)
            )
        })
    }

    /// Checks an address that `bind` was given against `IPV6_V6ONLY`.
    pub fn check_local(&self, address: &Address) -> Result<SocketAddr> {
        let address = address.inet(self.family)?;
        require(!self.bars(address), libc::EINVAL).map(|()| address)
    }

    /// Turns `IPV6_V6ONLY` on if the socket is now bound to one IPv6 address, as Linux does.
    pub fn note_bound(&self, address: SocketAddr) {
        if address.ip().to_canonical().is_ipv6() && !address.ip().is_unspecified() {
            self.store(ONLY_V6, 1);
        }
    }

    /// Returns whether `IPV6_V6ONLY` keeps the socket from using an address.
    pub fn bars(&self, address: SocketAddr) -> bool {
        address.ip().to_canonical().is_ipv4() && self.given(ONLY_V6) == Some(1)
    }

    #[inline]
    pub fn timeout(&self, direction: Direction) -> Option<Duration> {
        self.timeouts[direction as usize].get()
    }

    /// Returns whether this option is one that is stored here.
    pub fn has(&self, name: Name) -> bool {
        name == LINGER || self.timeout_named(name).is_some() || self.describe(name).is_some()
    }

    /// Checks and stores the value that `setsockopt` was given.
    pub fn set(&self, name: Name, value: &[u8]) -> Result<()> {
        if let Some(timeout) = self.timeout_named(name) {
            let [tv_sec, tv_usec] = fields(value)?.map(i64::from_ne_bytes);
            let time = duration_of_timeval(libc::timeval { tv_sec: tv_sec.max(0), tv_usec });
            let time = time.map_err(|_| Errno(libc::EDOM))?;
            // Zero means no timeout, and a negative time means that calls do not wait at all.
            let limit = Some(time).filter(|time| !time.is_zero());
            timeout.set(if tv_sec < 0 { Some(Duration::ZERO) } else { limit });
            return Ok(());
        }
        if name == LINGER {
            let [is_on, seconds] = fields(value)?.map(i32::from_ne_bytes);
            if is_on != 0 {
                self.linger_seconds.set(if seconds < 0 { i32::MAX } else { seconds });
            }
            self.store(name, (is_on != 0).into());
            return Ok(());
        }
        let (form, default) = self.describe(name).ok_or(Errno(libc::ENOPROTOOPT))?;
        let given = match value {
            &[byte] | &[byte, _] | &[byte, _, _] if name.0 == IPPROTO_IP => byte.into(),
            _ => i32::from_ne_bytes(fields::<4, 1>(value)?[0]),
        };
        let within =
            |least, most| require((least..=most).contains(&given), libc::EINVAL).map(|()| given);
        let value = match form {
            Form::Flag => (given != 0).into(),
            Form::Adjusted(adjust) => adjust(given),
            Form::Range(..) if name == (IPPROTO_TCP, libc::TCP_MAXSEG) && given == 0 => default,
            Form::Range(least, most) => within(least, most)?,
            Form::Byte(_) if given == -1 => default,
            Form::Byte(least) => within(least, 255)?,
            Form::Buffer(least) => {
                ((given as u32).min(LARGEST_BUFFER as u32) as i32 * 2).max(least)
            }
        };
        match name {
            // A datagram has at most one timestamp.
            TIMESTAMP | FINE_TIMESTAMP => [TIMESTAMP, FINE_TIMESTAMP]
                .into_iter()
                .for_each(|it| self.store(it, if it == name { value } else { 0 })),
            (IPPROTO_IPV6, libc::IPV6_TCLASS) if self.protocol == IPPROTO_TCP => {
                self.store(name, value & 0xfc)
            }
            _ => self.store(name, value),
        }
        Ok(())
    }

    /// Returns the bytes that `getsockopt` gives for a stored option.
    pub fn get(&self, name: Name) -> Vec<u8> {
        if let Some(timeout) = self.timeout_named(name) {
            let time = timeval(timeout.get().unwrap_or_default());
            return [time.tv_sec, time.tv_usec].map(i64::to_ne_bytes).concat();
        }
        if name == LINGER {
            let linger = [self.integer(LINGER), self.linger_seconds.get()];
            return linger.map(i32::to_ne_bytes).concat();
        }
        self.integer(name).to_ne_bytes().into()
    }

    fn store(&self, name: Name, value: i32) {
        let mut integers = self.integers.borrow_mut();
        integers.retain(|it| it.0 != name);
        integers.push((name, value));
    }

    fn timeout_named(&self, name: Name) -> Option<&Cell<Option<Duration>>> {
        match name {
            (SOL_SOCKET, libc::SO_RCVTIMEO) => Some(&self.timeouts[Direction::Receive as usize]),
            (SOL_SOCKET, libc::SO_SNDTIMEO) => Some(&self.timeouts[Direction::Send as usize]),
            _ => None,
        }
    }
}

/// Rounds the seconds of `TCP_DEFER_ACCEPT` up to the time of a retransmission of the SYN-ACK.
fn round_to_retransmission(seconds: i32) -> i32 {
    let (mut total, mut wait) = (0, 1);
    for _ in 0..u8::MAX {
        if total >= seconds {
            break;
        }
        (total, wait) = (total + wait, (wait * 2).min(120));
    }
    total
}

/// Returns the first `N` fields of a structure whose fields each have `SIZE` bytes.
fn fields<const SIZE: usize, const N: usize>(value: &[u8]) -> Result<[[u8; SIZE]; N]> {
    value.as_chunks().0.first_chunk().copied().ok_or(INVALID)
}
