//! The operating system's UDP socket.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use twinclock_executor::seam::{Bound, Callback, Signal, schedule};
use twinclock_executor::time::Instant;
use twinclock_io::seam::{Intake, Interest, Registered, Source, socket_backlog};

use super::{Datagram, Transport, would_block};

/// The most datagrams read at one look, so that a flood cannot keep timers waiting.
const BATCH: usize = 256;

pub(super) struct Socket {
    socket: Registered<Arc<UdpSocket>>,
    shared: Arc<Shared>,
}

/// The part that the reactor works on.
struct Shared {
    socket: Arc<UdpSocket>,
    received: Intake<Datagram>,
    /// As in the kernel there is one pending error, which goes to the next send or receive. It has
    /// its time once it has been announced.
    error: Mutex<Option<(io::Error, Option<Instant>)>>,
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
            received: Intake::new(socket_backlog()),
            error: Mutex::new(None),
            sending: Arc::new(Sending { blocked: Bound::new(false), signal: Signal::outside() }),
        });
        let socket = Registered::new(socket, shared.clone())?;
        socket.want(Interest::READ)?;
        Ok(Self { socket, shared })
    }
}

impl Shared {
    fn error(&self) -> MutexGuard<'_, Option<(io::Error, Option<Instant>)>> {
        self.error.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn has_error(&self) -> bool {
        self.received.signal().assert_at_home();
        self.error().as_ref().and_then(|error| error.1).is_some_and(|time| time <= Instant::now())
    }

    fn take_error(&self) -> io::Result<()> {
        if self.has_error() { self.error().take().map_or(Ok(()), |it| Err(it.0)) } else { Ok(()) }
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
                match self.socket.recv_from(scratch) {
                    Ok((length, from)) => {
                        let datagram = Datagram { bytes: scratch[..length].into(), from };
                        let weight = datagram.weight();
                        self.received.push(datagram, weight);
                    }
                    Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                    Err(error) => _ = self.error().get_or_insert((error, None)),
                }
            }
            Interest::READ
        })
    }

    fn announce(self: Arc<Self>, ready: Interest, at: Instant) {
        self.received.announce();
        if let Some((_, time @ None)) = &mut *self.error() {
            *time = Some(at);
            self.received.signal().raise_at(at);
        }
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
        self.shared.take_error()?;
        if !self.writable().may_output() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let sent = to.map_or_else(|| self.socket.send(bytes), |to| self.socket.send_to(bytes, to));
        if would_block(&sent) {
            *self.shared.sending.blocked.get() = true;
            self.socket.want(Interest::WRITE)?;
        }
        sent
    }

    fn recv(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.shared.take_error()?;
        let (datagram, restart) = self.shared.received.take().ok_or(io::ErrorKind::WouldBlock)?;
        if restart {
            self.socket.want(Interest::READ)?;
        }
        Ok(datagram.copy_to(buffer))
    }

    fn peek(&self, buffer: &mut [u8]) -> io::Result<(usize, SocketAddr)> {
        self.shared.take_error()?;
        let copied = self.shared.received.peek(|datagram| datagram.copy_to(buffer));
        Ok(copied.ok_or(io::ErrorKind::WouldBlock)?)
    }

    fn can_recv(&self) -> bool {
        self.shared.has_error() || self.shared.received.peek(|_| ()).is_some()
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
