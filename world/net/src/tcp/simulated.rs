//! The simulated backends of the TCP types. Each is a handle to a socket in `transport`.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::num::NonZeroU8;
use std::time::Duration;

use twinclock_executor::seam::signal::Signal;
use twinclock_tcp::{self as tcp, Keepalive, Options, State, Statistics};

use super::backend::{Bound, Listener, Status, Stream};
use crate::handle::Handle;
use crate::settings::{Reuse, Settings};
use crate::transport::Tcp;
use crate::ttl;
use crate::wait::Signals;

pub(super) struct Connection {
    handle: Handle<Tcp>,
    signals: Signals,
    local: SocketAddr,
    peer: SocketAddr,
}

impl Connection {
    pub fn dial(address: SocketAddr, settings: &Settings) -> io::Result<Self> {
        Handle::open(
            |sockets, links, host| Tcp::connect(sockets, links, host, address, settings),
            Tcp::close,
        )
        .map(Self::new)
    }

    fn new(handle: Handle<Tcp>) -> Self {
        let (signals, (local, peer)) = handle.with(|sockets, _, key| {
            (sockets.connections[key].signals.clone(), sockets.connections[key].addresses())
        });
        Self { handle, signals, local, peer }
    }

    fn look<T>(&self, look: impl FnOnce(&tcp::Connection) -> T) -> T {
        self.handle.with(|sockets, _, key| look(&sockets.connections[key].tcp))
    }

    fn set(&self, change: impl FnOnce(&mut Options)) -> io::Result<()> {
        self.handle.with(|sockets, links, key| {
            sockets.update(links, key, |it| change(&mut it.tcp.options))
        });
        Ok(())
    }
}

impl Stream for Connection {
    fn finish_connecting(&self) -> io::Result<()> {
        self.handle
            .with(|sockets, _, key| Ok(sockets.connections[key].alive()?.finish_connecting()?))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }

    fn peer_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.peer)
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> io::Result<usize> {
        self.handle.with(|sockets, links, key| sockets.read(links, key, buffers, peek))
    }

    fn write(&self, buffers: &[IoSlice<'_>]) -> io::Result<usize> {
        self.handle.with(|sockets, links, key| sockets.write(links, key, buffers))
    }

    fn can_read(&self) -> bool {
        self.status().is_readable
    }

    fn status(&self) -> Status {
        self.handle.with(|sockets, _, key| {
            let (tcp, has_crashed) =
                (&sockets.connections[key].tcp, sockets.connections[key].has_crashed);
            let is_connecting = tcp.state().is_opening();
            Status {
                is_connecting,
                is_readable: tcp.is_readable() || has_crashed,
                is_writable: tcp.is_writable(),
                has_stopped_receiving: tcp.has_stopped_receiving(),
                has_stopped_sending: !is_connecting && !tcp.may_send(),
                is_over: matches!(tcp.state(), State::TimeWait | State::Closed),
                has_error: tcp.has_error(),
            }
        })
    }

    fn take_error(&self) -> io::Result<()> {
        self.handle.with(|sockets, _, key| Ok(sockets.connections[key].alive()?.take_error()?))
    }

    fn unread_count(&self) -> usize {
        self.handle.with(|sockets, _, key| sockets.connections[key].count_unread())
    }

    fn unacknowledged_count(&self) -> usize {
        self.look(tcp::Connection::unacknowledged)
    }

    fn can_write(&self) -> bool {
        self.look(tcp::Connection::is_writable)
    }

    fn shutdown(&self) -> io::Result<()> {
        self.handle.send(|sockets, links, key| sockets.update(links, key, |it| it.tcp.shutdown()));
        Ok(())
    }

    fn refuse_input(&self) {
        self.handle.with(|sockets, _, key| sockets.connections[key].tcp.stop_reading());
    }

    fn set_send_buffer(&self, size: usize) {
        self.handle.with(|sockets, _, key| sockets.connections[key].tcp.set_send_buffer(size));
    }

    fn nodelay(&self, value: Option<bool>) -> io::Result<bool> {
        match value {
            Some(on) => self.set(|it| it.nodelay = on).map(|()| on),
            None => Ok(self.options()?.nodelay),
        }
    }

    fn set_linger(&self, time: Option<Duration>) -> io::Result<()> {
        self.set(|it| it.linger = time)
    }

    fn set_keepalive(&self, keepalive: Option<Keepalive>) -> io::Result<()> {
        self.set(|it| it.keepalive = keepalive)
    }

    fn set_user_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.set(|it| it.user_timeout = timeout)
    }

    fn ttl(&self, value: Option<NonZeroU8>) -> io::Result<u32> {
        Ok(self.handle.with(|sockets, _, key| {
            ttl::update(&mut sockets.connections[key].tcp.options.ttl, value)
        }))
    }

    fn options(&self) -> io::Result<Options> {
        Ok(self.look(|it| it.options))
    }

    fn statistics(&self) -> io::Result<Statistics> {
        Ok(self.look(tcp::Connection::statistics))
    }

    fn signals(&self) -> &Signals {
        &self.signals
    }
}

/// A bound socket, which may or may not be listening yet.
pub(super) struct Binding {
    handle: Handle<Tcp>,
    address: SocketAddr,
    signal: Signal,
}

impl Binding {
    pub fn new(address: SocketAddr, reuse: Reuse) -> io::Result<Self> {
        let bind = |tcp: &mut Tcp, links: &mut _, host| tcp.bind(links, host, address, reuse);
        Handle::open(bind, Tcp::close_listener).map(Self::of)
    }

    /// Binds to an address whether or not other sockets use it.
    pub fn hold(address: SocketAddr, reuse: Reuse) -> io::Result<Self> {
        let hold = |tcp: &mut Tcp, _: &mut _, host| Ok(tcp.hold(host, address, reuse));
        Handle::open(hold, Tcp::close_listener).map(Self::of)
    }

    fn of(handle: Handle<Tcp>) -> Self {
        let (address, signal) = handle.with(|sockets, _, key| {
            (sockets.listeners[key].address, sockets.listeners[key].signal.clone())
        });
        Self { handle, address, signal }
    }

    fn connection(&self, key: usize) -> Connection {
        Connection::new(self.handle.sibling(key, Tcp::close))
    }
}

impl Bound for Binding {
    fn local_addr(&self) -> SocketAddr {
        self.address
    }

    fn dial(self: Box<Self>, to: SocketAddr, settings: &Settings) -> io::Result<Box<dyn Stream>> {
        let key = self
            .handle
            .with(|sockets, links, key| sockets.connect_bound(links, key, to, settings))?;
        Ok(Box::new(self.connection(key)))
    }

    fn listen(self: Box<Self>, settings: &Settings, backlog: u32) -> io::Result<Box<dyn Listener>> {
        self.handle.with(|sockets, _, key| sockets.listen(key, settings, backlog))?;
        Ok(self)
    }
}

impl Listener for Binding {
    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }

    fn accept(&self) -> io::Result<(Box<dyn Stream>, SocketAddr)> {
        let connection =
            self.connection(self.handle.with(|sockets, links, key| sockets.accept(links, key))?);
        let peer = connection.peer;
        Ok((Box::new(connection), peer))
    }

    fn waiting_count(&self) -> usize {
        self.handle.with(|sockets, _, key| sockets.listeners[key].waiting_count())
    }

    fn set_backlog(&self, backlog: u32) {
        self.handle.with(|sockets, _, key| sockets.listeners[key].set_backlog(backlog));
    }

    fn set_buffers(&self, send: Option<usize>, receive: Option<usize>) {
        self.handle.with(|sockets, _, key| {
            let settings = &mut sockets.listeners[key].settings;
            (settings.send_buffer, settings.receive_buffer) = (send, receive);
        });
    }

    fn can_accept(&self) -> bool {
        self.handle.with(|sockets, _, key| sockets.listeners[key].can_accept())
    }

    fn ttl(&self, value: Option<NonZeroU8>) -> io::Result<u32> {
        Ok(self.handle.with(|sockets, _, key| {
            ttl::update(&mut sockets.listeners[key].settings.options.ttl, value)
        }))
    }

    fn signal(&self) -> &Signal {
        &self.signal
    }
}
