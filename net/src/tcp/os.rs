//! The operating system's TCP sockets.

use std::io::{self, ErrorKind, Read as _, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use twinclock_executor::seam::driver::catch_up;
use twinclock_io::seam::{Address, Class, SavedError, Tap, load, save, socket_buffer};
use twinclock_support::{Signal, lock, would_block};

use super::Stream;
use super::listener::Listener;
use crate::os::{Kind, Os, Read, unrecorded_address, verb};
use crate::wait::Signals;
use crate::world::BACKLOG;

/// What a chunk counts against the backlog's limit, on top of its bytes.
const OVERHEAD: usize = 64;

/// How many connections are taken from the kernel ahead of the model. Each holds a descriptor.
const ACCEPTED_AHEAD: usize = 64;

/// With a journal, a write takes no more than this, so that it fits in a record.
const LONGEST_WRITE: usize = 4 << 20;

/// The name under which a lenient replay keeps the outcome of connecting.
const CONNECTED: u8 = 1;

pub(super) struct Bytes;

impl Kind for Bytes {
    type Socket = TcpStream;
    /// An empty chunk is the end of the stream.
    type Item = io::Result<Vec<u8>>;

    const STARTS_BLOCKED: bool = true;

    fn read(mut socket: &TcpStream, scratch: &mut [u8]) -> Read<Self::Item> {
        match socket.read(scratch) {
            Ok(0) => Read::Last(Ok(Vec::new())),
            Ok(length) => Read::Item(Ok(scratch[..length].into()), length + OVERHEAD),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Read::Nothing,
            Err(error) if error.kind() == ErrorKind::Interrupted => Read::Again,
            Err(error) => Read::Last(Err(error)),
        }
    }

    fn save(item: &Self::Item, bytes: &mut Vec<u8>) -> Result<(), String> {
        save(&item.as_ref().map(|_| ()).map_err(SavedError::from), bytes)?;
        item.iter().for_each(|chunk| bytes.extend_from_slice(chunk));
        Ok(())
    }

    fn load(mut bytes: &[u8]) -> Option<Self::Item> {
        Some(load::<Result<(), SavedError>>(&mut bytes)?.map(|()| bytes.into()).map_err(Into::into))
    }
}

/// The chunk that the model is part of the way through.
#[derive(Default)]
struct Reading {
    chunk: Vec<u8>,
    position: usize,
    has_ended: bool,
}

pub(super) struct Connection {
    os: Os<Bytes>,
    /// A real lock, since the destructor reads it on whichever thread it runs.
    reading: Mutex<Reading>,
}

impl Connection {
    pub fn dial(address: SocketAddr) -> io::Result<Self> {
        let dial = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_nonblocking(true)?;
            catch_up();
            match socket.connect(&address.into()) {
                Err(error) if !is_in_progress(&error) => return Err(error),
                _ => {}
            }
            let socket = TcpStream::from(socket);
            socket.local_addr().map(|own| (socket, own))
        };
        let unrecorded = || {
            Err(io::Error::new(ErrorKind::ConnectionRefused, "the journal has no more connections"))
        };
        let (tap, request) = (Tap::new(Class::Dialled), format_args!("connect to {address}"));
        let os = Os::open(tap, request, socket_buffer(), dial, unrecorded)?;
        os.set_peer(None, address);
        os.ask_for_room().map(|()| Self { os, reading: Mutex::default() })
    }

    fn reading(&self) -> MutexGuard<'_, Reading> {
        lock(&self.reading)
    }
}

fn reset_on_drop(socket: &TcpStream) -> io::Result<()> {
    SockRef::from(socket).set_linger(Some(Duration::ZERO))
}

fn is_in_progress(error: &io::Error) -> bool {
    #[cfg(unix)]
    return error.raw_os_error() == Some(libc::EINPROGRESS);
    #[cfg(not(unix))]
    return error.kind() == ErrorKind::WouldBlock;
}

impl Stream for Connection {
    fn finish_connecting(&self) -> io::Result<()> {
        if !self.os.can_send() {
            return Err(ErrorKind::WouldBlock.into());
        }
        let check = || match (self.os.socket()?.take_error()?, self.os.socket()?.peer_addr()) {
            (Some(error), _) => Err(error),
            (None, Ok(_)) => Ok(()),
            // The event was meant for an earlier socket with the same key.
            (None, Err(_)) => Err(ErrorKind::WouldBlock.into()),
        };
        let outcome =
            self.os.tap.remembered(CONNECTED, format_args!("finish connecting"), check, || Ok(()));
        if would_block(&outcome) {
            self.os.await_room()?;
        }
        outcome.and_then(|()| self.os.start())
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.os.address(false, TcpStream::local_addr)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.os.address(true, TcpStream::peer_addr)
    }

    fn read(&self, buffer: &mut [u8], peek: bool) -> io::Result<usize> {
        self.os.signals.readable.assert_at_home();
        let mut reading = self.reading();
        if reading.position == reading.chunk.len() && !reading.has_ended && !buffer.is_empty() {
            let next = self.os.take()?;
            reading.has_ended = !next.as_ref().is_ok_and(|chunk| !chunk.is_empty());
            (reading.chunk, reading.position) = (next?, 0);
        }
        let count = (&reading.chunk[reading.position..]).read(buffer)?;
        reading.position += if peek { 0 } else { count };
        if reading.position == reading.chunk.len() {
            // An idle connection keeps no buffer.
            (reading.chunk, reading.position) = (Vec::new(), 0);
        }
        Ok(count)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let bytes =
            if self.os.tap.is_on() { &bytes[..bytes.len().min(LONGEST_WRITE)] } else { bytes };
        self.os.output(format_args!("write {} bytes", bytes.len()), bytes, |mut it| it.write(bytes))
    }

    fn can_read(&self) -> bool {
        let reading = self.reading();
        self.os.intake().peek(|_| ()).is_some() || reading.has_ended || !reading.chunk.is_empty()
    }

    fn can_write(&self) -> bool {
        self.os.can_send()
    }

    fn shutdown(&self) -> io::Result<()> {
        catch_up();
        match self.os.call(format_args!("shut down"), |it| it.shutdown(Shutdown::Write), ()) {
            Err(error) if error.kind() == ErrorKind::NotConnected => Ok(()),
            result => result,
        }
    }

    fn nodelay(&self, value: Option<bool>) -> io::Result<bool> {
        let call = |it: &TcpStream| {
            value.map(|on| it.set_nodelay(on)).transpose().and_then(|_| it.nodelay())
        };
        self.os.call(format_args!("{} nodelay", verb(value)), call, value.unwrap_or(false))
    }

    fn reset_on_drop(&self) -> io::Result<()> {
        self.os.call(format_args!("turn off lingering"), reset_on_drop, ())
    }

    fn signals(&self) -> &Signals {
        &self.os.signals
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        catch_up();
        // The kernel resets a connection that is closed with bytes unread, but cannot see ours.
        let is_data = |item: &io::Result<Vec<u8>>| item.as_ref().is_ok_and(|it| !it.is_empty());
        if !self.reading().chunk.is_empty() || self.os.intake().holds(is_data) {
            let _ = self.os.socket().and_then(reset_on_drop);
        }
        let _ = self.os.tap.call(format_args!("close"), || Ok(()), || Ok(()));
    }
}

pub(super) struct Accepts;

/// A connection that the model has not accepted yet. As in the kernel, dropping it resets it.
pub(super) struct Unaccepted {
    socket: Option<TcpStream>,
    /// Its own address, if that is from a journal.
    own: Option<SocketAddr>,
    peer: SocketAddr,
}

impl Unaccepted {
    fn own(&self) -> Option<SocketAddr> {
        self.own.or_else(|| self.socket.as_ref()?.local_addr().ok())
    }
}

impl Drop for Unaccepted {
    fn drop(&mut self) {
        self.socket.iter().for_each(|socket| _ = reset_on_drop(socket));
    }
}

impl Kind for Accepts {
    type Socket = TcpListener;
    type Item = io::Result<Unaccepted>;

    fn read(listener: &TcpListener, _: &mut [u8]) -> Read<Self::Item> {
        match listener.accept() {
            Ok((socket, peer)) => {
                Read::Item(Ok(Unaccepted { socket: Some(socket), own: None, peer }), 1)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Read::Nothing,
            // It fills the intake, so that a lack of descriptors is tried again only once the model
            // has heard of it, and not in a busy loop.
            Err(error) => Read::Item(Err(error), ACCEPTED_AHEAD),
        }
    }

    fn save(item: &Self::Item, bytes: &mut Vec<u8>) -> Result<(), String> {
        save(
            &item
                .as_ref()
                .map(|it| (it.own().map(Address), Address(it.peer)))
                .map_err(SavedError::from),
            bytes,
        )
    }

    fn load(mut bytes: &[u8]) -> Option<Self::Item> {
        let saved: Result<(Option<Address>, Address), SavedError> = load(&mut bytes)?;
        let item = saved.map(|(own, peer)| Unaccepted {
            socket: None,
            own: own.map(|it| it.0),
            peer: peer.0,
        });
        Some(item.map_err(Into::into))
    }
}

pub(super) fn listen(address: SocketAddr) -> io::Result<Os<Accepts>> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        // On Windows this option would let a second listener take the port.
        socket.set_reuse_address(cfg!(unix))?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG as i32)?;
        let socket = TcpListener::from(socket);
        socket.local_addr().map(|own| (socket, own))
    };
    let (tap, request) = (Tap::new(Class::Listener), format_args!("listen on {address}"));
    let listener = Os::open(tap, request, ACCEPTED_AHEAD, listen, || unrecorded_address(address))?;
    listener.start().map(|()| listener)
}

impl Listener for Os<Accepts> {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.address(false, TcpListener::local_addr)
    }

    fn accept(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)> {
        let mut accepted = self.take()??;
        let addresses = [self.tap.is_on().then(|| accepted.own()).flatten(), Some(accepted.peer)];
        let socket = accepted.socket.take();
        socket.iter().try_for_each(|socket| socket.set_nonblocking(true))?;
        let os = Os::new(self.tap.accepted(), socket, addresses, socket_buffer())?;
        os.start()?;
        Ok((Box::new(Connection { os, reading: Mutex::default() }), accepted.peer))
    }

    fn signal(&self) -> &Signal {
        &self.signals.readable
    }
}
