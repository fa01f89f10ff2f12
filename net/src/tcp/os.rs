//! The operating system's TCP sockets.

use std::io::{self, ErrorKind, Read as _, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use twinclock_executor::seam::{Signal, catch_up};
use twinclock_io::seam::socket_backlog;

use super::Stream;
use super::listener::Listener;
use crate::os::{Kind, Os, Read};
use crate::wait::Signals;
use crate::world::BACKLOG;

/// What a chunk counts against the backlog's limit, on top of its bytes.
const OVERHEAD: usize = 64;

/// How many connections are taken from the kernel ahead of the model. Each holds a descriptor.
const ACCEPTED_AHEAD: usize = 64;

pub(super) struct Bytes;

impl Kind for Bytes {
    type Socket = TcpStream;
    /// An empty chunk is the end of the stream.
    type Item = io::Result<Vec<u8>>;

    fn read(&self, mut socket: &TcpStream, scratch: &mut [u8]) -> Read<Self::Item> {
        match socket.read(scratch) {
            Ok(0) => Read::Last(Ok(Vec::new())),
            Ok(length) => Read::Item(Ok(scratch[..length].into()), length + OVERHEAD),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Read::Nothing,
            Err(error) if error.kind() == ErrorKind::Interrupted => Read::Aside,
            Err(error) => Read::Last(Err(error)),
        }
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
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        catch_up();
        match socket.connect(&address.into()) {
            Err(error) if !is_in_progress(&error) => return Err(error),
            _ => {}
        }
        let this = Self::new(socket.into())?;
        this.os.await_room().map(|()| this)
    }

    fn new(socket: TcpStream) -> io::Result<Self> {
        Ok(Self { os: Os::new(Bytes, socket, socket_backlog())?, reading: Mutex::default() })
    }

    fn reading(&self) -> MutexGuard<'_, Reading> {
        self.reading.lock().unwrap_or_else(PoisonError::into_inner)
    }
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
        match (self.os.socket().take_error()?, self.os.socket().peer_addr()) {
            (Some(error), _) => Err(error),
            (None, Ok(_)) => self.os.start(),
            // The event was meant for an earlier socket with the same key.
            (None, Err(_)) => self.os.await_room().and(Err(ErrorKind::WouldBlock.into())),
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.os.socket().local_addr()
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.os.socket().peer_addr()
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
        self.os.output(|mut socket| socket.write(bytes))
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
        match self.os.socket().shutdown(Shutdown::Write) {
            Err(error) if error.kind() == ErrorKind::NotConnected => Ok(()),
            result => result,
        }
    }

    fn nodelay(&self, value: Option<bool>) -> io::Result<bool> {
        value.map(|on| self.os.socket().set_nodelay(on)).transpose()?;
        self.os.socket().nodelay()
    }

    fn reset_on_drop(&self) -> io::Result<()> {
        SockRef::from(self.os.socket()).set_linger(Some(Duration::ZERO))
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
            let _ = self.reset_on_drop();
        }
    }
}

pub(super) struct Accepts;

/// A connection that the model has not accepted yet. As in the kernel, dropping it resets it.
pub(super) struct Unaccepted(Option<TcpStream>, SocketAddr);

impl Drop for Unaccepted {
    fn drop(&mut self) {
        if let Some(socket) = &self.0 {
            let _ = SockRef::from(socket).set_linger(Some(Duration::ZERO));
        }
    }
}

impl Kind for Accepts {
    type Socket = TcpListener;
    type Item = io::Result<Unaccepted>;

    fn read(&self, listener: &TcpListener, _: &mut [u8]) -> Read<Self::Item> {
        match listener.accept() {
            Ok((socket, peer)) => Read::Item(Ok(Unaccepted(Some(socket), peer)), 1),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Read::Nothing,
            // It fills the intake, so that a lack of descriptors is tried again only once the model
            // has heard of it, and not in a busy loop.
            Err(error) => Read::Item(Err(error), ACCEPTED_AHEAD),
        }
    }
}

pub(super) fn listen(address: SocketAddr) -> io::Result<Os<Accepts>> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // On Windows this option would let a second listener take the port.
    socket.set_reuse_address(cfg!(unix))?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG as i32)?;
    let listener = Os::new(Accepts, socket.into(), ACCEPTED_AHEAD)?;
    listener.start().map(|()| listener)
}

impl Listener for Os<Accepts> {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket().local_addr()
    }

    fn accept(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)> {
        let mut accepted = self.take()??;
        let socket = accepted.0.take().expect("a connection is accepted once");
        socket.set_nonblocking(true)?;
        let connection = Connection::new(socket)?;
        connection.os.start()?;
        Ok((Box::new(connection), accepted.1))
    }

    fn signal(&self) -> &Signal {
        &self.signals.readable
    }
}
