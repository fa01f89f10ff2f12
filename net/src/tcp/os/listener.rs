//! The operating system's TCP listener.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener, TcpStream};

use socket2::{Domain, Socket, Type};
use twinclock_io::seam::{Address, Class, SavedError, Tap, load, save, socket_buffer};
use twinclock_support::Signal;

use super::{Connection, reset_on_drop};
use crate::os::{Addresses, Kind, OsSocket, ReadOutcome, unrecorded_address};
use crate::tcp::Stream;
use crate::tcp::listener::Listener;
use crate::world::BACKLOG;

/// How many connections are taken from the kernel ahead of the model. Each holds a descriptor.
const ACCEPTED_AHEAD: usize = 64;

/// The kind of socket whose items are connections.
pub(in crate::tcp) struct Accepts;

/// A connection that the model has not accepted yet. As in the kernel, dropping it resets it.
pub(in crate::tcp) struct Unaccepted {
    socket: Option<TcpStream>,
    /// Its local address, if that is from a journal.
    local: Option<SocketAddr>,
    peer: SocketAddr,
}

impl Unaccepted {
    fn local(&self) -> Option<SocketAddr> {
        self.local.or_else(|| self.socket.as_ref()?.local_addr().ok())
    }
}

impl Drop for Unaccepted {
    fn drop(&mut self) {
        if let Some(socket) = &self.socket {
            let _ = reset_on_drop(socket);
        }
    }
}

impl Kind for Accepts {
    type Socket = TcpListener;
    type Item = io::Result<Unaccepted>;

    fn local_addr(listener: &TcpListener) -> io::Result<SocketAddr> {
        listener.local_addr()
    }

    fn read(listener: &TcpListener, _: &mut [u8]) -> ReadOutcome<Self::Item> {
        match listener.accept() {
            Ok((socket, peer)) => {
                ReadOutcome::Item(Ok(Unaccepted { socket: Some(socket), local: None, peer }), 1)
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => ReadOutcome::WouldBlock,
            // It fills the intake, so that a lack of descriptors is tried again only once the model
            // has heard of it, and not in a busy loop.
            Err(error) => ReadOutcome::Item(Err(error), ACCEPTED_AHEAD),
        }
    }

    fn save(item: &Self::Item, bytes: &mut Vec<u8>) -> Result<(), String> {
        let addresses =
            |accepted: &Unaccepted| (accepted.local().map(Address), Address(accepted.peer));
        save(&item.as_ref().map(addresses).map_err(SavedError::from), bytes)
    }

    fn load(mut bytes: &[u8]) -> Option<Self::Item> {
        let saved: Result<(Option<Address>, Address), SavedError> = load(&mut bytes)?;
        let item = saved.map(|(local, peer)| Unaccepted {
            socket: None,
            local: local.map(|it| it.0),
            peer: peer.0,
        });
        Some(item.map_err(Into::into))
    }
}

pub(in crate::tcp) fn listen(address: SocketAddr) -> io::Result<OsSocket<Accepts>> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        // On Windows this option would let a second listener take the port.
        socket.set_reuse_address(cfg!(unix))?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG as i32)?;
        Ok(TcpListener::from(socket))
    };
    let tap = Tap::new(Class::Listener);
    let request = format_args!("listen on {address}");
    let listener =
        OsSocket::open(tap, request, ACCEPTED_AHEAD, listen, || unrecorded_address(address))?;
    listener.start_reading()?;
    Ok(listener)
}

impl Listener for OsSocket<Accepts> {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.local_address()
    }

    fn accept(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)> {
        let mut accepted = self.take()??;
        let local = if self.tap.is_on() { accepted.local() } else { None };
        let addresses = Addresses { local, peer: Some(accepted.peer) };
        let socket = accepted.socket.take();
        if let Some(socket) = &socket {
            socket.set_nonblocking(true)?;
        }
        let os = OsSocket::new(self.tap.accepted(), socket, addresses, socket_buffer())?;
        os.start_reading()?;
        Ok((Box::new(Connection::new(os)), accepted.peer))
    }

    fn signal(&self) -> &Signal {
        &self.signals.readable
    }
}
