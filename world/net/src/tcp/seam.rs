//! What the simulated kernel's system calls need of TCP sockets, beyond the public API. No method waits.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;

use twinclock_executor::seam::signal::Subscriber;

use super::backend::Status;
use super::listener::TcpListener;
use super::socket::TcpSocket;
use super::stream::TcpStream;
use crate::settings::{Reuse, buffer_size};

/// The methods of a [`TcpStream`] that are not public API.
pub trait RawStream {
    /// Returns the connection's state.
    fn status(&self) -> Status;
    /// Returns how many bytes wait to be read.
    fn unread_count(&self) -> usize;
    /// Returns how many bytes the peer has not acknowledged. A real socket gives zero.
    fn unacknowledged_count(&self) -> usize;
    /// Fills each buffer in turn. With `peek`, the bytes are left for the next read.
    fn receive(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize>;
    /// Writes as much of the buffers as there is room for.
    fn send(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize>;
    /// Closes the writing half.
    fn stop_sending(&self) -> io::Result<()>;
    /// Makes any byte that arrives from now on reset the connection. Call it once both halves are shut down.
    fn refuse_input(&self);
    /// Fixes the size of the send buffer. No signal is raised. A real socket keeps the size that it has.
    fn set_send_buffer(&self, size: u32);
    /// Notifies `to_read` whenever a read is worth another try, and `to_write` whenever a write is.
    fn subscribe(&self, to_read: Subscriber, to_write: Subscriber);
}

impl RawStream for TcpStream {
    fn status(&self) -> Status {
        self.stream.status()
    }

    fn unread_count(&self) -> usize {
        self.stream.unread_count()
    }

    fn unacknowledged_count(&self) -> usize {
        self.stream.unacknowledged_count()
    }

    fn receive(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize> {
        self.stream.read(buffers, peek)
    }

    fn send(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        self.write_buffers(buffers)
    }

    fn stop_sending(&self) -> io::Result<()> {
        self.stream.shutdown()
    }

    fn refuse_input(&self) {
        self.stream.refuse_input();
    }

    fn set_send_buffer(&self, size: u32) {
        self.stream.set_send_buffer(buffer_size(size));
    }

    fn subscribe(&self, to_read: Subscriber, to_write: Subscriber) {
        self.stream.signals().subscribe(to_read, to_write);
    }
}

/// The methods of a [`TcpListener`] that are not public API.
pub trait RawListener {
    /// Whether an accept would not wait.
    fn can_accept(&self) -> bool;
    /// Returns how many connections wait to be accepted. A real listener gives zero.
    fn waiting_count(&self) -> usize;
    /// Changes the backlog. A real listener keeps its first one.
    fn set_backlog(&self, backlog: u32);
    /// Sets the sizes of the buffers of later connections. A real listener keeps its first ones.
    fn set_buffers(&self, send: Option<u32>, receive: Option<u32>);
    /// Returns a connection and its peer's address, or `WouldBlock`.
    fn accept_now(&self) -> io::Result<(TcpStream, SocketAddr)>;
    /// Notifies `subscriber` whenever a connection is ready to be accepted.
    fn subscribe(&self, subscriber: Subscriber);
}

impl RawListener for TcpListener {
    fn can_accept(&self) -> bool {
        self.listener.can_accept()
    }

    fn waiting_count(&self) -> usize {
        self.listener.waiting_count()
    }

    fn set_backlog(&self, backlog: u32) {
        self.listener.set_backlog(backlog);
    }

    fn set_buffers(&self, send: Option<u32>, receive: Option<u32>) {
        self.listener.set_buffers(send.map(buffer_size), receive.map(buffer_size));
    }

    fn accept_now(&self) -> io::Result<(TcpStream, SocketAddr)> {
        self.try_accept()
    }

    fn subscribe(&self, subscriber: Subscriber) {
        self.listener.signal().subscribe(subscriber);
    }
}

/// The methods of a [`TcpSocket`] that are not public API.
pub trait RawSocket: Sized {
    /// Returns a socket that is bound to `address` whether or not others use it, so that the caller keeps a
    /// port that it already had. Returns `None` where sockets are real.
    fn hold(address: SocketAddr, reuse: Reuse) -> Option<Self>;
    /// Sets the options that decide which other sockets may share this socket's address.
    fn set_reuse(&self, reuse: Reuse) -> io::Result<()>;
}

impl RawSocket for TcpSocket {
    fn hold(address: SocketAddr, reuse: Reuse) -> Option<Self> {
        Self::holding(address, reuse)
    }

    fn set_reuse(&self, reuse: Reuse) -> io::Result<()> {
        self.set(|it| it.reuse = reuse)
    }
}
