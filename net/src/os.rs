//! What the operating system's sockets share: a descriptor that the reactor drains into an intake.
//!
//! Every system call that the model can see the result of goes through the socket's [`Tap`]. In a
//! replay there is no descriptor, and the journal stands in for it.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::{fmt, io};

use serde::Serialize;
use serde::de::DeserializeOwned;
use twinclock_executor::seam::driver::catch_up;
use twinclock_executor::seam::events::{Callback, schedule};
use twinclock_executor::seam::waits::Confined;
use twinclock_executor::time::Instant;
use twinclock_io::seam::{
    Address, AsSource, Class, Feed, Intake, Interest, Registered, SavedError, Source, Tap, load,
    recorded_job, save,
};
use twinclock_support::{Signal, lock, would_block};

use crate::wait::Signals;

/// The most reads at one look, so that a flood cannot keep timers waiting.
const BATCH: usize = 256;

/// The parts of a socket's input in a journal, after its items.
const ROOM: u8 = 1;
const ERROR: u8 = 2;

/// What one read of a socket found.
pub(crate) enum Read<T> {
    /// An item, and what it counts against the backlog's limit.
    Item(T, usize),
    /// An item after which no more can come.
    Last(T),
    /// An error for the next send or receive, whichever comes first.
    Error(io::Error),
    Again,
    Nothing,
}

/// One kind of socket.
pub(crate) trait Kind: 'static {
    type Socket: AsSource + Send + Sync;
    type Item: Send;

    /// Whether one that has no peer yet cannot send until the kernel says so.
    const STARTS_BLOCKED: bool = false;

    /// It runs under the reactor's lock, perhaps on another thread.
    fn read(socket: &Self::Socket, scratch: &mut [u8]) -> Read<Self::Item>;

    /// Appends an item as a journal has it.
    fn save(item: &Self::Item, bytes: &mut Vec<u8>) -> Result<(), String>;

    fn load(bytes: &[u8]) -> Option<Self::Item>;
}

pub(crate) struct Os<K: Kind> {
    /// `None` in a replay.
    socket: Option<Registered<Arc<K::Socket>>>,
    shared: Arc<Shared<K>>,
    pub signals: Signals,
    pub tap: Tap,
    /// Its own address and its peer's, for a run with a journal. To read them is then no call, so that a
    /// replay may print more than its run did.
    addresses: Mutex<[Option<SocketAddr>; 2]>,
    _feed: Option<Feed>,
}

/// The part that the reactor works on.
struct Shared<K: Kind> {
    socket: Option<Arc<K::Socket>>,
    intake: Intake<K::Item>,
    sending: Arc<Sending>,
    failing: Arc<Failing>,
}

/// These two are apart from the socket, so that a pending event does not keep a dropped one open.
struct Sending {
    blocked: Arc<Confined<bool>>,
    signal: Signal,
    tap: Tap,
}

impl Callback for Sending {
    fn call(self: Arc<Self>) {
        self.tap.input(ROOM, |_| Ok(()));
        *self.blocked.get() = false;
        self.signal.raise();
    }
}

/// As in the kernel, there is one pending error.
struct Failing {
    error: Mutex<Option<(io::Error, Stage)>>,
    signal: Signal,
    tap: Tap,
}

#[derive(PartialEq)]
enum Stage {
    Read,
    Announced,
    Visible,
}

impl Callback for Failing {
    fn call(self: Arc<Self>) {
        if let Some((error, stage)) = &mut *lock(&self.error) {
            self.tap.input(ERROR, |bytes| save(&SavedError::from(&*error), bytes));
            *stage = Stage::Visible;
        }
        self.signal.raise();
    }
}

impl<K: Kind> Source for Shared<K> {
    fn drain(&self, ready: Interest) -> Interest {
        thread_local!(static SCRATCH: std::cell::RefCell<Vec<u8>> = vec![0; 1 << 16].into());
        let Some(socket) = self.socket.as_ref().filter(|_| ready.read) else {
            return Interest::NONE;
        };
        SCRATCH.with_borrow_mut(|scratch| {
            for _ in 0..BATCH {
                if !self.intake.has_room() {
                    return Interest::NONE;
                }
                match K::read(socket, scratch) {
                    Read::Item(item, weight) => self.intake.push(item, weight),
                    Read::Last(item) => {
                        self.intake.push(item, 0);
                        return Interest::NONE;
                    }
                    Read::Error(error) => {
                        _ = lock(&self.failing.error).get_or_insert((error, Stage::Read))
                    }
                    Read::Again => {}
                    Read::Nothing => break,
                }
            }
            Interest::READ
        })
    }

    fn announce(self: Arc<Self>, ready: Interest, at: Instant) {
        self.intake.announce();
        if let Some((_, stage @ Stage::Read)) = &mut *lock(&self.failing.error) {
            *stage = Stage::Announced;
            schedule(at, self.failing.clone());
        }
        if ready.write {
            schedule(at, self.sending.clone());
        }
    }
}

impl<K: Kind> Os<K> {
    /// Makes a socket that does not block, and gives its own address with it. A lenient replay that
    /// has no record of it gives `unrecorded` for that. Nothing is read until [`start`](Self::start).
    pub fn open(
        tap: Tap,
        request: fmt::Arguments<'_>,
        backlog: usize,
        make: impl FnOnce() -> io::Result<(K::Socket, SocketAddr)>,
        unrecorded: impl FnOnce() -> io::Result<SocketAddr>,
    ) -> io::Result<Self> {
        let mut socket = None;
        let make = || make().map(|(made, address)| (socket = Some(made), Address(address)).1);
        let Address(own) = tap.open(request, make, || unrecorded().map(Address))?;
        Self::new(tap, socket, [Some(own), None], backlog)
    }

    pub fn new(
        tap: Tap,
        socket: Option<K::Socket>,
        addresses: [Option<SocketAddr>; 2],
        backlog: usize,
    ) -> io::Result<Self> {
        let (socket, intake) = (socket.map(Arc::new), Intake::new(backlog));
        let signals = Signals { readable: intake.signal().clone(), writable: Signal::outside() };
        let sending = Arc::new(Sending {
            blocked: Confined::new(K::STARTS_BLOCKED && addresses[1].is_none()),
            signal: signals.writable.clone(),
            tap,
        });
        let failing =
            Arc::new(Failing { error: Mutex::new(None), signal: signals.readable.clone(), tap });
        intake.record(tap, K::save);
        let (add, room, failure) = (intake.replayer(), sending.clone(), failing.clone());
        let _feed = tap.listen(move |part, mut bytes| match part {
            ROOM => bytes.is_empty().then(|| room.clone().call()),
            ERROR => load::<SavedError>(&mut bytes).map(|error| {
                *lock(&failure.error) = Some((error.into(), Stage::Announced));
                failure.clone().call();
            }),
            _ => K::load(bytes).map(&add),
        });
        let shared = Arc::new(Shared { socket: socket.clone(), intake, sending, failing });
        let socket = socket.map(|socket| Registered::new(socket, shared.clone())).transpose()?;
        Ok(Self { socket, shared, signals, tap, addresses: Mutex::new(addresses), _feed })
    }

    pub fn start(&self) -> io::Result<()> {
        self.socket.iter().try_for_each(|socket| socket.want(Interest::READ))
    }

    /// The descriptor. Only a replay has none, and no tap calls for it then.
    pub fn socket(&self) -> io::Result<&K::Socket> {
        self.socket.as_ref().map(|socket| &***socket).ok_or(io::ErrorKind::Unsupported.into())
    }

    /// A system call. A lenient replay that has no record of it gives `loose`.
    pub fn call<T: Serialize + DeserializeOwned>(
        &self,
        request: fmt::Arguments<'_>,
        call: impl FnOnce(&K::Socket) -> io::Result<T>,
        loose: T,
    ) -> io::Result<T> {
        self.tap.call(request, || call(self.socket()?), || Ok(loose))
    }

    /// Its own address or, if `is_peer`, its peer's.
    pub fn address(
        &self,
        is_peer: bool,
        ask: fn(&K::Socket) -> io::Result<SocketAddr>,
    ) -> io::Result<SocketAddr> {
        match self.tap.is_on() {
            true => lock(&self.addresses)[usize::from(is_peer)]
                .ok_or(io::ErrorKind::NotConnected.into()),
            false => ask(self.socket()?),
        }
    }

    /// Notes a connection, which may have fixed its own address too.
    pub fn set_peer(&self, own: Option<SocketAddr>, peer: SocketAddr) {
        let mut addresses = lock(&self.addresses);
        *addresses = [own.or(addresses[0]), Some(peer)];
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

    pub fn has_error(&self) -> bool {
        self.signals.readable.assert_at_home();
        matches!(*lock(&self.shared.failing.error), Some((_, Stage::Visible)))
    }

    pub fn take_error(&self) -> io::Result<()> {
        self.signals.readable.assert_at_home();
        let error = lock(&self.shared.failing.error).take_if(|error| error.1 == Stage::Visible);
        error.map_or(Ok(()), |error| Err(error.0))
    }

    /// Tries a write, once the wall clock allows. After `WouldBlock` a signal follows.
    pub fn output(
        &self,
        request: fmt::Arguments<'_>,
        bytes: &[u8],
        write: impl FnOnce(&K::Socket) -> io::Result<usize>,
    ) -> io::Result<usize> {
        if self.tap.is_on() {
            // To give way to a control handle and try again would be input that no journal has.
            self.signals.writable.assert_at_home();
            catch_up();
        } else if !self.signals.writable.may_output() {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let written = self.tap.write(request, bytes, || write(self.socket()?));
        if would_block(&written) {
            self.await_room()?;
        }
        written
    }

    /// Has the kernel say when there is room.
    pub fn ask_for_room(&self) -> io::Result<()> {
        self.socket.iter().try_for_each(|socket| socket.want(Interest::WRITE))
    }

    /// Makes [`can_send`](Self::can_send) false until the kernel says that there is room.
    pub fn await_room(&self) -> io::Result<()> {
        *self.shared.sending.blocked.get() = true;
        self.ask_for_room()
    }

    pub fn can_send(&self) -> bool {
        !*self.shared.sending.blocked.get()
    }
}

/// Where a lenient replay binds a socket that its journal does not have.
pub(crate) fn unrecorded_address(mut address: SocketAddr) -> io::Result<SocketAddr> {
    address.set_port(if address.port() == 0 { 49_152 } else { address.port() });
    Ok(address)
}

/// How a journal says that an option is read, or is set to this.
pub(crate) fn verb(value: Option<bool>) -> &'static str {
    value.map_or("get", |on| if on { "turn on" } else { "turn off" })
}

/// Asks the system's resolver.
pub(crate) async fn look_up(host: String, port: u16) -> io::Result<Vec<SocketAddr>> {
    let name = (host.clone(), port);
    let ask = move || match std::net::ToSocketAddrs::to_socket_addrs(&name) {
        Ok(addresses) => Ok(addresses.map(Address).collect::<Vec<_>>()),
        Err(error) => Err(SavedError::from(&error)),
    };
    let job = recorded_job(Class::Lookup, format_args!("look up {host} for port {port}"), ask);
    Ok(job.await??.into_iter().map(|address| address.0).collect())
}
