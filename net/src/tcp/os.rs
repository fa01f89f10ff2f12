//! The operating system's TCP connections.

mod listener;

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};
use twinclock_executor::seam::driver::catch_up;
use twinclock_io::seam::{Class, SavedError, Tap, load, save, socket_buffer};
use twinclock_support::{lock, would_block};

use super::Stream;
use crate::os::{Kind, OsSocket, ReadOutcome, option_request};
use crate::wait::Signals;
pub(super) use listener::listen;

/// What a chunk counts against the backlog's limit, on top of its bytes.
const OVERHEAD: usize = 64;

/// With a journal, a write takes no more than this, so that it fits in a record.
const MAX_JOURNALLED_WRITE: usize = 4 << 20;

/// The key under which a lenient replay keeps the outcome of connecting.
const CONNECTED_MEMO: u8 = 1;

/// The kind of socket whose items are chunks of a byte stream.
pub(super) struct Bytes;

impl Kind for Bytes {
    type Socket = TcpStream;
    /// An empty chunk is the end of the stream.
    type Item = io::Result<Vec<u8>>;

    const STARTS_BLOCKED: bool = true;

    fn local_addr(socket: &TcpStream) -> io::Result<SocketAddr> {
        socket.local_addr()
    }

    fn read(mut socket: &TcpStream, scratch: &mut [u8]) -> ReadOutcome<Self::Item> {
        match socket.read(scratch) {
            Ok(0) => ReadOutcome::Last(Ok(Vec::new())),
            Ok(length) => ReadOutcome::Item(Ok(scratch[..length].into()), length + OVERHEAD),
            Err(error) if error.kind() == ErrorKind::WouldBlock => ReadOutcome::WouldBlock,
            Err(error) if error.kind() == ErrorKind::Interrupted => ReadOutcome::Interrupted,
            Err(error) => ReadOutcome::Last(Err(error)),
        }
    }

    fn save(item: &Self::Item, bytes: &mut Vec<u8>) -> Result<(), String> {
        save(&item.as_ref().map(|_| ()).map_err(SavedError::from), bytes)?;
        if let Ok(chunk) = item {
            bytes.extend_from_slice(chunk);
        }
        Ok(())
    }

    fn load(mut bytes: &[u8]) -> Option<Self::Item> {
        let outcome: Result<(), SavedError> = load(&mut bytes)?;
        Some(outcome.map(|()| bytes.into()).map_err(Into::into))
    }
}

/// The chunk that the model is part of the way through.
#[derive(Default)]
struct Unread {
    chunk: Vec<u8>,
    position: usize,
    has_ended: bool,
}

pub(super) struct Connection {
    os: OsSocket<Bytes>,
    /// A real lock, since the destructor reads it on whichever thread it runs.
    unread: Mutex<Unread>,
}

impl Connection {
    pub fn dial(address: SocketAddr) -> io::Result<Self> {
        let dial = || {
            let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
            socket.set_nonblocking(true)?;
            catch_up();
            match socket.connect(&address.into()) {
                Err(error) if !is_in_progress(&error) => Err(error),
                _ => Ok(TcpStream::from(socket)),
            }
        };
        let unrecorded = || {
            Err(io::Error::new(ErrorKind::ConnectionRefused, "the journal has no more connections"))
        };
        let tap = Tap::new(Class::Dialled);
        let request = format_args!("connect to {address}");
        let os = OsSocket::open(tap, request, socket_buffer(), dial, unrecorded)?;
        os.set_peer(None, address);
        os.want_writable()?;
        Ok(Self::new(os))
    }

    fn new(os: OsSocket<Bytes>) -> Self {
        Self { os, unread: Mutex::default() }
    }

    fn unread(&self) -> MutexGuard<'_, Unread> {
        lock(&self.unread)
    }
}

/// Whether an item is neither the end of the stream nor an error.
fn is_data(item: &io::Result<Vec<u8>>) -> bool {
    item.as_ref().is_ok_and(|chunk| !chunk.is_empty())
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
            self.os
                .tap
                .memoized(CONNECTED_MEMO, format_args!("finish connecting"), check, || Ok(()));
        if would_block(&outcome) {
            self.os.mark_blocked()?;
        }
        outcome.and_then(|()| self.os.start_reading())
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.os.local_address()
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        self.os.peer_address(TcpStream::peer_addr)
    }

    fn read(&self, buffer: &mut [u8], peek: bool) -> io::Result<usize> {
        self.os.signals.readable.assert_at_home();
        let mut unread = self.unread();
        if unread.position == unread.chunk.len() && !unread.has_ended && !buffer.is_empty() {
            let next = self.os.take()?;
            unread.has_ended = !is_data(&next);
            (unread.chunk, unread.position) = (next?, 0);
        }
        let count = (&unread.chunk[unread.position..]).read(buffer)?;
        if !peek {
            unread.position += count;
        }
        if unread.position == unread.chunk.len() {
            // An idle connection keeps no buffer.
            (unread.chunk, unread.position) = (Vec::new(), 0);
        }
        Ok(count)
    }

    fn write(&self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = if self.os.tap.is_on() {
            &bytes[..bytes.len().min(MAX_JOURNALLED_WRITE)]
        } else {
            bytes
        };
        self.os.output(format_args!("write {} bytes", bytes.len()), bytes, |mut it| it.write(bytes))
    }

    fn can_read(&self) -> bool {
        let unread = self.unread();
        self.os.intake().peek(|_| ()).is_some() || unread.has_ended || !unread.chunk.is_empty()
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
        let call = |socket: &TcpStream| {
            if let Some(on) = value {
                socket.set_nodelay(on)?;
            }
            socket.nodelay()
        };
        self.os.call(
            format_args!("{} nodelay", option_request(value)),
            call,
            value.unwrap_or(false),
        )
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
        // The kernel resets a connection that is closed with bytes unread, but it cannot see those
        // that wait in the intake.
        if !self.unread().chunk.is_empty() || self.os.intake().holds(is_data) {
            let _ = self.os.socket().and_then(reset_on_drop);
        }
        let _ = self.os.tap.call(format_args!("close"), || Ok(()), || Ok(()));
    }
}
