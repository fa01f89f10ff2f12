//! The UDP socket that users see. A [`Transport`] does the work.

mod loopback;
#[cfg(feature = "io")]
mod os;

use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::{fmt, io};

use twinclock_executor::seam::Signal;

use crate::address::{ToSocketAddrs, no_address, resolve, try_each};

/// What a queued datagram counts against a buffer's limit, on top of its bytes.
const OVERHEAD: usize = 64;

/// A datagram that waits to be received.
struct Datagram {
    bytes: Vec<u8>,
    from: SocketAddr,
}

impl Datagram {
    fn weight(&self) -> usize {
        self.bytes.len() + OVERHEAD
    }

    /// Copies as much as fits.
    fn copy_to(&self, buffer: &mut [u8]) -> (usize, SocketAddr) {
        let length = self.bytes.len().min(buffer.len());
        buffer[..length].copy_from_slice(&self.bytes[..length]);
        (length, self.from)
    }
}

/// One clock's kind of socket. No method waits: each gives `WouldBlock`, and a signal follows.
trait Transport: Send + Sync {
    fn local_addr(&self) -> io::Result<SocketAddr>;
    fn peer_addr(&self) -> io::Result<SocketAddr>;
    fn connect(&self, peer: SocketAddr) -> io::Result<()>;
    fn send(&self, bytes: &[u8], to: Option<SocketAddr>) -> io::Result<usize>;
    fn recv(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)>;
    fn peek(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)>;
    fn can_recv(&self) -> bool;
    fn can_send(&self) -> bool;
    fn readable(&self) -> &Signal;
    fn writable(&self) -> &Signal;
}

/// A UDP socket: the operating system's on the real clock, and a simulated one on the virtual.
///
/// Every method takes `&self`, so tasks can share a socket in an `Rc` or `Arc`. All are cancel
/// safe. As with any UDP socket, a datagram that finds the receive buffer full is dropped, and one
/// that is longer than the caller's buffer is cut short.
///
/// ```
/// use sim::net::UdpSocket;
///
/// # #[sim::main(clock = "virtual")] async fn main() -> std::io::Result<()> {
/// let server = UdpSocket::bind("127.0.0.1:0").await?;
/// let client = UdpSocket::bind("127.0.0.1:0").await?;
/// client.send_to(b"ping", server.local_addr()?).await?;
///
/// let mut buffer = [0; 16];
/// let (length, from) = server.recv_from(&mut buffer).await?;
/// assert_eq!((&buffer[..length], from), (&b"ping"[..], client.local_addr()?));
/// # Ok(()) }
/// ```
pub struct UdpSocket {
    transport: Box<dyn Transport>,
}

impl UdpSocket {
    /// Binds to the first of the addresses that works. Port 0 picks a free port.
    pub async fn bind<A: ToSocketAddrs>(address: A) -> io::Result<Self> {
        try_each(resolve(address).await?, |address| {
            let transport = open(address).map_err(|error| {
                io::Error::new(error.kind(), format!("cannot bind {address}: {error}"))
            })?;
            Ok(Self { transport })
        })
    }

    /// The address that it is bound to.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.transport.local_addr()
    }

    /// The address that it is connected to.
    pub fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.transport.peer_addr()
    }

    /// Sets the address that [`send`](Self::send) goes to, and receives from that one alone.
    pub async fn connect<A: ToSocketAddrs>(&self, address: A) -> io::Result<()> {
        try_each(resolve(address).await?, |peer| self.transport.connect(peer))
    }

    /// Sends a datagram to the first of the addresses that is of this socket's family.
    pub async fn send_to<A: ToSocketAddrs>(&self, bytes: &[u8], address: A) -> io::Result<usize> {
        let mut addresses = resolve(address).await?.peekable();
        let mut to = addresses.next().ok_or_else(no_address)?;
        if addresses.peek().is_some() {
            let is_ipv4 = self.local_addr()?.is_ipv4();
            to = [to].into_iter().chain(addresses).find(|it| it.is_ipv4() == is_ipv4).unwrap_or(to);
        }
        retry(self.transport.writable(), || self.try_send_to(bytes, to)).await
    }

    /// Sends a datagram to the connected address.
    pub async fn send(&self, bytes: &[u8]) -> io::Result<usize> {
        retry(self.transport.writable(), || self.try_send(bytes)).await
    }

    /// Waits for a datagram, and gives its length and its sender.
    pub async fn recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        retry(self.transport.readable(), || self.try_recv_from(buffer)).await
    }

    /// Waits for a datagram, and gives its length.
    pub async fn recv(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.recv_from(buffer).await?.0)
    }

    /// Like [`recv_from`](Self::recv_from), but the datagram stays queued.
    pub async fn peek_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        retry(self.transport.readable(), || self.transport.peek(buffer)).await
    }

    /// Like [`recv`](Self::recv), but the datagram stays queued.
    pub async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.peek_from(buffer).await?.0)
    }

    /// Waits until a receive would not have to.
    pub async fn readable(&self) -> io::Result<()> {
        while !self.transport.can_recv() {
            self.transport.readable().wait().await;
        }
        Ok(())
    }

    /// Waits until a send is worth trying again after `WouldBlock`.
    pub async fn writable(&self) -> io::Result<()> {
        while !self.transport.can_send() {
            self.transport.writable().wait().await;
        }
        Ok(())
    }

    /// Like [`send_to`](Self::send_to), but gives `WouldBlock` instead of waiting.
    pub fn try_send_to(&self, bytes: &[u8], to: SocketAddr) -> io::Result<usize> {
        self.transport.send(bytes, Some(to))
    }

    /// Like [`send`](Self::send), but gives `WouldBlock` instead of waiting.
    pub fn try_send(&self, bytes: &[u8]) -> io::Result<usize> {
        self.transport.send(bytes, None)
    }

    /// Like [`recv_from`](Self::recv_from), but gives `WouldBlock` instead of waiting.
    pub fn try_recv_from(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.transport.recv(buffer)
    }

    /// Like [`recv`](Self::recv), but gives `WouldBlock` instead of waiting.
    pub fn try_recv(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(self.try_recv_from(buffer)?.0)
    }

    /// The polling form of [`send_to`](Self::send_to). Only the last caller is woken.
    pub fn poll_send_to(
        &self,
        cx: &mut Context<'_>,
        bytes: &[u8],
        to: SocketAddr,
    ) -> Poll<io::Result<usize>> {
        pending_if_blocked(self.transport.writable(), cx, self.try_send_to(bytes, to))
    }

    /// The polling form of [`recv_from`](Self::recv_from). Only the last caller is woken.
    pub fn poll_recv_from(
        &self,
        cx: &mut Context<'_>,
        buffer: &mut [u8],
    ) -> Poll<io::Result<(usize, SocketAddr)>> {
        pending_if_blocked(self.transport.readable(), cx, self.try_recv_from(buffer))
    }
}

impl Drop for UdpSocket {
    fn drop(&mut self) {
        self.transport.readable().unregister();
        self.transport.writable().unregister();
    }
}

impl fmt::Debug for UdpSocket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("UdpSocket").finish_non_exhaustive()
    }
}

fn open(address: SocketAddr) -> io::Result<Box<dyn Transport>> {
    #[cfg(feature = "io")]
    if twinclock_executor::Clock::current() == twinclock_executor::Clock::Real {
        return Ok(Box::new(os::Socket::bind(address)?));
    }
    Ok(Box::new(loopback::Socket::bind(address)?))
}

fn would_block<T>(result: &io::Result<T>) -> bool {
    result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
}

async fn retry<T>(signal: &Signal, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match attempt() {
            result if would_block(&result) => {}
            result => return result,
        }
        signal.wait().await;
    }
}

fn pending_if_blocked<T>(
    signal: &Signal,
    cx: &Context<'_>,
    result: io::Result<T>,
) -> Poll<io::Result<T>> {
    if would_block(&result) {
        signal.register(cx);
        return Poll::Pending;
    }
    Poll::Ready(result)
}
