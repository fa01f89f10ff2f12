//! Handles to TCP sockets of the simulated world.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;

use twinclock_support::Signal;

use super::Stream;
use super::listener::Listener;
use crate::wait::Signals;
use crate::world::{Handle, World};

pub(super) struct Connection {
    handle: Handle,
    signals: Signals,
    local: SocketAddr,
    peer: SocketAddr,
}

impl Connection {
    pub fn dial(address: SocketAddr) -> io::Result<Self> {
        Handle::open(|world, node| world.tcp_connect(node, address), World::tcp_close)
            .map(Self::new)
    }

    fn new(handle: Handle) -> Self {
        let (signals, (local, peer)) = handle.with(|world, key| {
            (world.connections[key].signals.clone(), world.connections[key].addresses())
        });
        Self { handle, signals, local, peer }
    }
}

impl Stream for Connection {
    fn finish_connecting(&self) -> io::Result<()> {
        self.handle.with(|world, key| world.connections[key].finish_connecting())
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize> {
        self.handle.with(|world, key| world.tcp_read(key, buffers, peek))
    }

    fn write(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        self.handle.with(|world, key| world.tcp_act(key, |it| it.write(buffers)))
    }

    fn can_read(&self) -> bool {
        self.handle.with(|world, key| world.connections[key].can_read())
    }

    fn can_write(&self) -> bool {
        self.handle.with(|world, key| world.connections[key].can_write())
    }

    fn shutdown(&self) -> io::Result<()> {
        self.handle.send(|world, key| world.tcp_act(key, |it| it.shutdown()));
        Ok(())
    }

    fn nodelay(&self, value: Option<bool>) -> io::Result<bool> {
        Ok(self.handle.with(|world, key| world.tcp_act(key, |it| it.nodelay(value))))
    }

    fn reset_on_drop(&self) -> io::Result<()> {
        self.handle.with(|world, key| world.connections[key].resets_on_drop = true);
        Ok(())
    }

    fn signals(&self) -> &Signals {
        &self.signals
    }
}

pub(super) struct Acceptor {
    handle: Handle,
    signal: Signal,
}

impl Acceptor {
    pub fn bind(address: SocketAddr) -> io::Result<Self> {
        let signal = Signal::inside();
        let listen = |world: &mut World, node| world.tcp_listen(node, address, signal.clone());
        Ok(Self { handle: Handle::open(listen, World::tcp_unlisten)?, signal })
    }
}

impl Listener for Acceptor {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.handle.with(|world, key| world.listeners[key].address))
    }

    fn accept(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)> {
        let key = self.handle.with(World::tcp_accept)?;
        let connection = Connection::new(self.handle.sibling(key, World::tcp_close));
        let peer = connection.peer;
        Ok((Box::new(connection), peer))
    }

    fn signal(&self) -> &Signal {
        &self.signal
    }
}
