//! The public handle to a host. It wraps `twinclock_host`'s handle, and adds addresses and socket
//! settings.

#[cfg(feature = "fs")]
mod disk;
mod life;

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::task::JoinHandle;
use twinclock_host::HostId;
use twinclock_tcp::{Config, CongestionControl};

use crate::settings::BUFFER_SIZES;
use crate::transport::Limit;
use crate::world::World;

const MIN_RTOS: RangeInclusive<Duration> = Duration::from_micros(1)..=Duration::from_secs(120);
const INITIAL_WINDOWS: RangeInclusive<u32> = 1..=65_535;

/// A simulated machine on a [`Network`](crate::Network).
///
/// A task belongs to the host that it was spawned on, and so do the tasks, `at` events and sockets
/// that it makes.
#[derive(Clone, PartialEq, Eq)]
pub struct Host {
    pub(crate) inner: twinclock_host::Host,
    pub(crate) net: usize,
    name: Arc<str>,
    ipv4: Ipv4Addr,
    ipv6: Ipv6Addr,
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host")
            .field("runtime", &self.runtime())
            .field("net", &self.net)
            .field("node", &self.id())
            .field("name", &self.name)
            .field("ipv4", &self.ipv4)
            .field("ipv6", &self.ipv6)
            .finish()
    }
}

impl AsRef<[Host]> for Host {
    fn as_ref(&self) -> &[Host] {
        std::slice::from_ref(self)
    }
}

impl Host {
    pub(crate) fn new(world: &World, id: HostId) -> Self {
        let interface = world.links.interface(id);
        let place = interface.place.expect("the root host has no handle");
        let (inner, name) = (twinclock_host::Host::with_id(id), interface.name.clone());
        let ipv6 = place.ipv6.unwrap_or(Ipv6Addr::UNSPECIFIED);
        Self { inner, net: place.net, name, ipv4: place.ipv4, ipv6 }
    }

    pub(crate) fn runtime(&self) -> RuntimeId {
        self.inner.runtime()
    }

    pub(crate) fn id(&self) -> HostId {
        self.inner.id()
    }

    /// Returns the caller's host, or `None` on the root host.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn current() -> Option<Self> {
        let host = twinclock_host::Host::current("a host")?;
        Some(World::with(|world| Self::new(world, host.id())))
    }

    /// Returns the host's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the host's IPv4 address. The first host of a network has `10.0.0.1`.
    pub fn ipv4(&self) -> Ipv4Addr {
        self.ipv4
    }

    /// Returns the host's IPv6 address. The first host of a network has `fd00::1`. A host of a network that
    /// has [only IPv4](crate::Network::ipv4_only) has none, and this returns `::`.
    pub fn ipv6(&self) -> Ipv6Addr {
        self.ipv6
    }

    /// Starts a task on this host. A crash cancels the task. If the host is down, the task is cancelled
    /// at once.
    #[track_caller]
    pub fn spawn<F: Future + 'static>(&self, future: F) -> JoinHandle<F::Output> {
        self.inner.spawn(future)
    }

    /// Calls `call` as if from one of this host's tasks, for example to spawn with a
    /// `sim::task::Builder`.
    #[track_caller]
    pub fn enter<R>(&self, call: impl FnOnce() -> R) -> R {
        self.inner.enter(call)
    }

    /// Puts the host's `sim::time::system_time` this far ahead of the true time of day. Sleeps and
    /// `Instant`s are not affected.
    #[track_caller]
    pub fn set_clock_ahead(&self, offset: Duration) {
        self.inner.set_clock_offset((offset, Duration::ZERO));
    }

    /// Puts the host's `sim::time::system_time` this far behind the true time of day.
    #[track_caller]
    pub fn set_clock_behind(&self, offset: Duration) {
        self.inner.set_clock_offset((Duration::ZERO, offset));
    }

    /// Charges each process of this host that much computation for each of its calls, from now on and after
    /// restarts. The default is zero. The time counts in the process's CPU clocks, and is longer on a slow host.
    ///
    /// An executable is charged for every system call. A function is charged for the calls after which another
    /// thread may run: those that transfer data, wait or wake. Tasks are not charged, and use `sim::compute`.
    #[track_caller]
    pub fn set_call_cost(&self, cost: Duration) {
        self.inner.processor().set_call_cost(cost);
    }

    /// Gives each new TCP connection send and receive buffers of fixed sizes, from 2 KiB to 1 GiB. In
    /// one round trip, a connection moves at most the smaller of its own send buffer and its peer's
    /// receive buffer.
    ///
    /// By default each buffer starts at 64 KiB, and grows while the reader keeps up: to 4 MiB for
    /// sending and 3 MiB for receiving. A connection to the host itself starts with 2.5 MiB for sending.
    #[track_caller]
    pub fn set_tcp_buffers(&self, send: usize, receive: usize) -> Result<(), Error> {
        let sizes = (
            buffer_size("the TCP send buffer", send)?,
            buffer_size("the TCP receive buffer", receive)?,
        );
        self.configure_tcp(|tcp| {
            (tcp.send_buffer, tcp.receive_buffer) = (Some(sizes.0), Some(sizes.1));
        });
        Ok(())
    }

    /// Sets the minimum retransmission timeout of each new TCP connection, from 1 µs to 120 s. As in
    /// Linux, the default is 200 ms, and the minimum is added to the round-trip time.
    #[track_caller]
    pub fn set_tcp_min_rto(&self, timeout: Duration) -> Result<(), Error> {
        if !MIN_RTOS.contains(&timeout) {
            let name = "the least retransmission timeout";
            return Err(Error::setting(name, format!("{timeout:?}"), "give from 1 µs to 120 s"));
        }
        self.configure_tcp(|tcp| tcp.min_rto = timeout);
        Ok(())
    }

    /// Sets how many segments each new TCP connection may send before it gets an ACK, from 1 to 65,535.
    /// The default is 10. The receive window in the peer's SYN also limits that first burst, to 45
    /// segments.
    #[track_caller]
    pub fn set_tcp_initial_window(&self, segments: u32) -> Result<(), Error> {
        if !INITIAL_WINDOWS.contains(&segments) {
            let name = "the initial TCP window";
            return Err(Error::setting(name, segments, "give from 1 to 65,535 segments"));
        }
        self.configure_tcp(|tcp| tcp.initial_window = segments);
        Ok(())
    }

    /// Sets the congestion control algorithm of each new TCP connection. The default is CUBIC.
    #[track_caller]
    pub fn set_tcp_congestion_control(&self, algorithm: CongestionControl) {
        self.configure_tcp(|tcp| tcp.congestion_control = algorithm);
    }

    /// Sets how many unread bytes each new UDP socket keeps before it drops datagrams, from 2 KiB to 1
    /// GiB. A datagram counts as 64 bytes more than its length.
    ///
    /// The default for a task's socket is 256 KiB. A process's socket has 208 KiB, which are counted as for
    /// [`set_udp_memory`](Self::set_udp_memory).
    #[track_caller]
    pub fn set_udp_buffer(&self, receive: usize) -> Result<(), Error> {
        self.limit_udp(Limit::Payload, receive)
    }

    /// Like [`set_udp_buffer`](Self::set_udp_buffer), but a datagram counts all the memory that Linux
    /// allocates for it: 832 bytes for the smallest, and 2,304 for one that fills a packet. So Linux's
    /// default of 208 KiB holds from 92 to 256 of them. Of the two calls, the later one applies.
    #[track_caller]
    pub fn set_udp_memory(&self, receive: usize) -> Result<(), Error> {
        self.limit_udp(Limit::Memory, receive)
    }

    #[track_caller]
    fn limit_udp(&self, kind: fn(usize) -> Limit, size: usize) -> Result<(), Error> {
        let limit = kind(buffer_size("the UDP receive buffer", size)?);
        World::of(self.runtime(), |world| world.transport.udp.set_default_buffer(self.id(), limit));
        Ok(())
    }

    #[track_caller]
    fn configure_tcp(&self, change: impl FnOnce(&mut Config)) {
        World::of(self.runtime(), |world| change(world.transport.tcp.config(self.id())));
    }
}

fn buffer_size(name: &str, size: usize) -> Result<usize, Error> {
    if !BUFFER_SIZES.contains(&size) {
        return Err(Error::setting(name, size, "give from 2 KiB to 1 GiB, in bytes"));
    }
    Ok(size)
}
