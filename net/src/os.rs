//! What the operating system's sockets share: a descriptor that the reactor drains into an intake.

use std::io;
use std::sync::Arc;

use twinclock_executor::seam::{Bound, Callback, Signal, schedule};
use twinclock_executor::time::Instant;
use twinclock_io::seam::{AsSource, Intake, Interest, Registered, Source};

use crate::wait::{Signals, would_block};

/// The most reads at one look, so that a flood cannot keep timers waiting.
const BATCH: usize = 256;

/// What one read of a socket found.
pub(crate) enum Read<T> {
    /// An item, and what it counts against the backlog's limit.
    Item(T, usize),
    /// An item after which no more can come.
    Last(T),
    /// Something that the model gets by another way.
    Aside,
    Nothing,
}

/// One kind of socket. Its methods run under the reactor's lock, perhaps on another thread.
pub(crate) trait Kind: Send + Sync + 'static {
    type Socket: AsSource + Send + Sync;
    type Item: Send;

    fn read(&self, socket: &Self::Socket, scratch: &mut [u8]) -> Read<Self::Item>;

    /// What has been read so far reaches the model at `at`.
    fn announced(&self, _at: Instant, _readable: &Signal) {}
}

pub(crate) struct Os<K: Kind> {
    socket: Registered<Arc<K::Socket>>,
    shared: Arc<Shared<K>>,
    pub signals: Signals,
}

/// The part that the reactor works on.
struct Shared<K: Kind> {
    kind: K,
    socket: Arc<K::Socket>,
    intake: Intake<K::Item>,
    sending: Arc<Sending>,
}

/// Apart from the socket, so that a pending event does not keep a dropped socket open.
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

impl<K: Kind> Source for Shared<K> {
    fn drain(&self, ready: Interest) -> Interest {
        thread_local!(static SCRATCH: std::cell::RefCell<Vec<u8>> = vec![0; 1 << 16].into());
        if !ready.read {
            return Interest::NONE;
        }
        SCRATCH.with_borrow_mut(|scratch| {
            for _ in 0..BATCH {
                if !self.intake.has_room() {
                    return Interest::NONE;
                }
                match self.kind.read(&self.socket, scratch) {
                    Read::Item(item, weight) => self.intake.push(item, weight),
                    Read::Last(item) => {
                        self.intake.push(item, 0);
                        return Interest::NONE;
                    }
                    Read::Aside => {}
                    Read::Nothing => break,
                }
            }
            Interest::READ
        })
    }

    fn announce(self: Arc<Self>, ready: Interest, at: Instant) {
        self.intake.announce();
        self.kind.announced(at, self.intake.signal());
        if ready.write {
            schedule(at, self.sending.clone());
        }
    }
}

impl<K: Kind> Os<K> {
    /// Takes over a socket that does not block. Nothing is read until [`start`](Self::start).
    pub fn new(kind: K, socket: K::Socket, backlog: usize) -> io::Result<Self> {
        let (socket, intake) = (Arc::new(socket), Intake::new(backlog));
        let signals = Signals { readable: intake.signal().clone(), writable: Signal::outside() };
        let sending =
            Arc::new(Sending { blocked: Bound::new(false), signal: signals.writable.clone() });
        let shared = Arc::new(Shared { kind, socket: socket.clone(), intake, sending });
        Ok(Self { socket: Registered::new(socket, shared.clone())?, shared, signals })
    }

    pub fn start(&self) -> io::Result<()> {
        self.socket.want(Interest::READ)
    }

    pub fn socket(&self) -> &K::Socket {
        &self.socket
    }

    pub fn kind(&self) -> &K {
        &self.shared.kind
    }

    pub fn intake(&self) -> &Intake<K::Item> {
        &self.shared.intake
    }

    /// The next item whose time has come, or `WouldBlock`.
    pub fn take(&self) -> io::Result<K::Item> {
        let (item, restart) = self.intake().take().ok_or(io::ErrorKind::WouldBlock)?;
        if restart {
            self.start()?;
        }
        Ok(item)
    }

    /// Tries a write, once the wall clock allows. After `WouldBlock` a signal follows.
    pub fn output<T>(&self, write: impl FnOnce(&K::Socket) -> io::Result<T>) -> io::Result<T> {
        if !self.signals.writable.may_output() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let written = write(self.socket());
        if would_block(&written) {
            self.await_room()?;
        }
        written
    }

    /// Makes [`can_send`](Self::can_send) false until the kernel says that there is room.
    pub fn await_room(&self) -> io::Result<()> {
        *self.shared.sending.blocked.get() = true;
        self.socket.want(Interest::WRITE)
    }

    pub fn can_send(&self) -> bool {
        !*self.shared.sending.blocked.get()
    }
}
