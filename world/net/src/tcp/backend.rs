//! The traits that the operating system's TCP sockets and the simulated ones both implement.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use twinclock_executor::seam::signal::Signal;
use twinclock_tcp::{Keepalive, Options, Statistics};

use crate::settings::Settings;
use crate::wait::Signals;

/// The state of a connection, with everything that the `poll` system call reports.
#[derive(Clone, Copy, Debug, Default)]
pub struct Status {
    /// The handshake is under way.
    pub is_connecting: bool,
    /// A read would not wait.
    pub is_readable: bool,
    /// A write is worth trying.
    pub is_writable: bool,
    /// No more bytes will arrive, though some may still be unread.
    pub has_stopped_receiving: bool,
    /// Nothing more may be written. A real socket does not set this after its own shutdown.
    pub has_stopped_sending: bool,
    /// The connection has closed or failed.
    pub is_over: bool,
    /// An error has yet to be reported.
    pub has_error: bool,
}

/// A real or a simulated connection. No method waits: it returns `WouldBlock` instead, and one of the
/// [`signals`](Self::signals) is raised when another try is worthwhile.
pub(super) trait Stream: Send + Sync {
    /// Returns the outcome of the handshake. The `writable` signal is raised when there is one.
    fn finish_connecting(&self) -> io::Result<()>;
    fn local_addr(&self) -> io::Result<SocketAddr>;
    fn peer_addr(&self) -> io::Result<SocketAddr>;
    fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize>;
    fn write(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize>;
    fn can_read(&self) -> bool;
    fn can_write(&self) -> bool;
    fn status(&self) -> Status;
    /// Returns the error that ended the connection as `Err`. Each error is reported once.
    fn take_error(&self) -> io::Result<()>;
    fn unread_count(&self) -> usize;
    /// Returns how many bytes the peer has not acknowledged. A real socket gives zero.
    fn unacknowledged_count(&self) -> usize {
        0
    }
    /// Closes the writing half. A destructor may call this on any thread.
    fn shutdown(&self) -> io::Result<()>;
    /// Closes the reading half, after the writing half. Any byte that arrives then resets the connection.
    fn refuse_input(&self);
    /// A real socket keeps the size that it has.
    fn set_send_buffer(&self, _: usize) {}
    /// Sets the option if a value is given, and returns its current value.
    fn nodelay(&self, value: Option<bool>) -> io::Result<bool>;
    fn set_linger(&self, time: Option<Duration>) -> io::Result<()>;
    fn set_keepalive(&self, keepalive: Option<Keepalive>) -> io::Result<()>;
    fn set_user_timeout(&self, timeout: Option<Duration>) -> io::Result<()>;
    /// Sets the time to live if a value is given, and returns its current value.
    fn ttl(&self, value: Option<NonZeroU8>) -> io::Result<u32>;
    /// Returns the options as they were last set.
    fn options(&self) -> io::Result<Options>;
    fn statistics(&self) -> io::Result<Statistics>;
    fn signals(&self) -> &Signals;
}

/// A real or a simulated listener.
pub(super) trait Listener: Send + Sync {
    fn local_addr(&self) -> io::Result<SocketAddr>;
    /// Returns `WouldBlock` if no connection waits. The signal is raised when one does.
    fn accept(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)>;
    fn can_accept(&self) -> bool;
    /// Returns how many connections wait to be accepted. A real listener gives zero.
    fn waiting_count(&self) -> usize {
        0
    }
    /// A real listener keeps its first backlog.
    fn set_backlog(&self, _: u32) {}
    /// Sets the sizes of the buffers of later connections. A real listener keeps its first ones.
    fn set_buffers(&self, _send: Option<usize>, _receive: Option<usize>) {}
    /// Sets the time to live if a value is given, and returns its current value.
    fn ttl(&self, value: Option<NonZeroU8>) -> io::Result<u32>;
    fn signal(&self) -> &Signal;
}

/// A real or a simulated socket that is bound, but neither connected nor listening.
pub(super) trait Bound: Send + Sync {
    fn local_addr(&self) -> SocketAddr;
    fn dial(self: Box<Self>, to: SocketAddr, settings: &Settings) -> io::Result<Box<dyn Stream>>;
    fn listen(self: Box<Self>, settings: &Settings, backlog: u32) -> io::Result<Box<dyn Listener>>;
}
