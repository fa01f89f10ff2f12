//! The operating system's UDP socket.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use twinclock_executor::seam::{Bound, Callback, Signal, schedule};
use twinclock_executor::time::Instant;
use twinclock_io::seam::{Intake, Interest, Registered, Source};

use super::{Datagram, OVERHEAD, Transport, would_block};

/// The bytes that may wait between the kernel's buffer and the model.
const BACKLOG: usize = 256 << 10;

/// The most datagrams read at one look, so that a flood cannot keep timers waiting.
const BATCH: usize = 256;

pub(super) struct Socket {
    socket: Registered<Arc<UdpSocket>>,
    shared: Arc<Shared>,
}

/// The part that the reactor works on.
struct Shared {
    socket: Arc<UdpSocket>,
    received: Intake<io::Result<Datagram>>,
    sending: Arc<Sending>,
}

/// Apart from the socket, so that a pending event does not keep a dropped socket's port.
struct Sending {
    blocked: Arc<Bound<bool>>,
    signal: Signal,
}

impl Callback for Sending {
    fn call(self: Arc<Self>) {
        *self.blocked.get() = false;
        self.signal.raise();
    }
}

impl Socket {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let socket = Arc::new(UdpSocket::bind(address)?);
        socket.set_nonblocking(true)?;
        let shared = Arc::new(Shared {
            socket: socket.clone(),
            received: Intake::new(BACKLOG),
            sending: Arc::new(Sending { blocked: Bound::new(false), signal: Signal::outside() }),
        });
        let socket = Registered::new(socket, shared.clone())?;
        socket.want(Interest::READ)?;
        Ok(Self { socket, shared })
    }
}

impl Source for Shared {
    fn drain(&self, ready: Interest) -> Interest {
        thread_local!(static SCRATCH: std::cell::RefCell<Vec<u8>> = vec![0; 1 << 16].into());
        if !ready.read {
            return Interest::NONE;
        }
        SCRATCH.with_borrow_mut(|scratch| {
            for _ in 0..BATCH {
                if !self.received.has_room() {
                    return Interest::NONE;
                }
                let read = self.socket.recv_from(scratch);
                if would_block(&read) {
                    break;
                }
                let read =
                    read.map(|(length, from)| Datagram { bytes: scratch[..length].into(), from });
                let weight = read.as_ref().map_or(OVERHEAD, Datagram::weight);
                self.received.push(read, weight);
            }
            Interest::READ
        })
    }

    fn announce(self: Arc<Self>, ready: Interest, at: Instant) {
        self.received.announce();
        if ready.write {
            schedule(at, self.sending.clone());
        }
    }
}

impl Transport for Socket {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.socket.peer_addr()
    }

    fn connect(&self, peer: SocketAddr) -> io::Result<()> {
        self.writable().assert_at_home();
        self.socket.connect(peer)
    }

    fn send(&self, bytes: &[u8], to: Option<SocketAddr>) -> io::Result<usize> {
        self.writable().assert_at_home();
        let sent = to.map_or_else(|| self.socket.send(bytes), |to| self.socket.send_to(bytes, to));
        if would_block(&sent) {
            *self.shared.sending.blocked.get() = true;
            self.socket.want(Interest::WRITE)?;
        }
        sent
    }

    fn recv(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let (read, restart) = self.shared.received.take().ok_or(io::ErrorKind::WouldBlock)?;
        if restart {
            self.socket.want(Interest::READ)?;
        }
        Ok(read?.copy_to(buffer))
    }

    fn peek(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        let copied = self.shared.received.peek(|read| Some(read.as_ref().ok()?.copy_to(buffer)));
        // As in the kernel, a peek uses up an error.
        copied.flatten().map_or_else(|| self.recv(buffer), Ok)
    }

    fn can_recv(&self) -> bool {
        self.shared.received.peek(|_| ()).is_some()
    }

    fn can_send(&self) -> bool {
        !*self.shared.sending.blocked.get()
    }

    fn readable(&self) -> &Signal {
        self.shared.received.signal()
    }

    fn writable(&self) -> &Signal {
        &self.shared.sending.signal
    }
}
