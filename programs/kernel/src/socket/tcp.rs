//! TCP sockets, with the states that Linux's calls can observe.
//!
//! ```text
//!  idle --listen---> listening --shutdown, or connect to AF_UNSPEC------------------> idle
//!  idle --connect--> stream ----a failed handshake is reported, or connect to AF_UNSPEC--> idle
//! ```
//!
//! A socket that is idle again keeps a port that `bind` named, and loses one that the system picked.
//!
//! The state is never borrowed mutably during a call into `sim::net`, because that call may notify the
//! watchers, which read the state.

mod effects;
mod info;

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::io::{ErrorKind, IoSlice, IoSliceMut};
use std::net::SocketAddr;
use std::rc::Rc;

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP};
use twinclock_net::seam::{RawListener, RawSocket, RawStream};
use twinclock_net::{TcpListener, TcpSocket, TcpStream};

use super::address::{Address, anywhere};
use super::options::{Name, ONLY_V6, Options, RECEIVE_BUFFER, SEND_BUFFER};
use super::subscription::Subscription;
use super::{Envelope, Socket};
use crate::failure::{Errno, Failure, INVALID, Result, WOULD_BLOCK, require};
use crate::file::{
    ERR, Events, File, HUP, IN, OUT, Object, RDHUP, Received, Watchers, total, when,
};

const CONGESTION: Name = (IPPROTO_TCP, libc::TCP_CONGESTION);

const NOT_CONNECTED: Failure = Errno(libc::ENOTCONN);

#[derive(Default)]
enum State {
    #[default]
    Idle,
    Listening(TcpListener),
    Stream(TcpStream),
}

/// What `connect` has told the program about a stream's handshake.
#[derive(Clone, Copy, PartialEq)]
enum Outcome {
    Owed,
    Reported,
    /// The socket was shut down after its handshake failed, and `connect` now only gives `EINVAL`.
    Forfeited,
}

pub struct Tcp {
    state: RefCell<State>,
    /// The bound socket, until `listen` or `connect` consumes it. A stream has one too if `bind` named its port,
    /// because that port outlasts the connection.
    bound: RefCell<Option<TcpSocket>>,
    /// The address that `bind` was given.
    requested: Cell<SocketAddr>,
    /// Whether an earlier `bind` named an address. Linux then never takes the address out of the socket's name.
    keeps_address: Cell<bool>,
    /// What `getsockname` gives until the next `listen` or `connect`. Linux goes on reporting a port that the
    /// socket has lost.
    name: Cell<Option<SocketAddr>>,
    options: Options,
    /// The options that a listener had when each of its oldest waiting connections came, if they have changed since.
    earlier_options: RefCell<VecDeque<Options>>,
    /// The name that `TCP_CONGESTION` reads back.
    congestion: Cell<&'static str>,
    outcome: Cell<Outcome>,
    /// The error that a disconnect has left, until it is reported.
    error: Cell<Option<Failure>>,
    has_shut_receiving: Cell<bool>,
    has_shut_sending: Cell<bool>,
    watchers: Rc<Watchers>,
    subscription: Subscription,
}

impl Tcp {
    pub fn new(options: Options, watchers: Rc<Watchers>) -> Self {
        Self {
            state: RefCell::default(),
            bound: RefCell::default(),
            requested: anywhere(options.family).into(),
            keeps_address: Cell::new(false),
            name: Cell::new(None),
            options,
            earlier_options: RefCell::default(),
            congestion: Cell::new("cubic"),
            outcome: Cell::new(Outcome::Reported),
            error: Cell::new(None),
            has_shut_receiving: Cell::new(false),
            has_shut_sending: Cell::new(false),
            subscription: Subscription::new(watchers.clone()),
            watchers,
        }
    }

    #[inline]
    fn with_stream<R>(&self, work: impl FnOnce(&TcpStream) -> Result<R>) -> Result<R> {
        match &*self.state.borrow() {
            State::Stream(stream) => work(stream),
            _ => Err(NOT_CONNECTED),
        }
    }

    /// Returns whether the socket neither listens nor has a connection that is opening or open.
    fn is_closed(&self) -> bool {
        !self.is_listening() && self.with_stream(|it| Ok(it.status().is_over)).unwrap_or(true)
    }

    fn has_port(&self) -> bool {
        !self.is_closed() || self.bound.borrow().is_some() || self.requested.get().port() != 0
    }

    /// Applies the options that must be set before a socket is used, to the given socket or else to a new one.
    fn prepare(&self, socket: Option<TcpSocket>) -> Result<TcpSocket> {
        let socket = match socket {
            Some(socket) => socket,
            None if self.options.family == libc::AF_INET => TcpSocket::new_v4()?,
            None => TcpSocket::new_v6()?,
        };
        socket.set_reuse(self.options.reuse())?;
        self.options.buffer(SEND_BUFFER).map_or(Ok(()), |it| socket.set_send_buffer_size(it))?;
        self.options.buffer(RECEIVE_BUFFER).map_or(Ok(()), |it| socket.set_recv_buffer_size(it))?;
        Ok(socket)
    }

    /// Passes a socket to `open`, which listens or connects. If `open` fails, the socket stays bound as it was.
    fn open<T>(&self, open: impl FnOnce(TcpSocket) -> std::io::Result<T>) -> Result<T> {
        let (bound, requested) = (self.bound.take(), self.requested.get());
        let address = bound.as_ref().map(TcpSocket::local_addr).transpose()?;
        let socket = self.prepare(bound)?;
        if address.is_none() && requested != anywhere(self.options.family) {
            socket.bind(requested)?;
        }
        Ok(open(socket).inspect(|_| self.name.set(None)).inspect_err(|_| self.hold(address))?)
    }

    /// Puts the address that `bind` was given back in the socket's name.
    fn reset_name(&self) {
        if let Ok(Address::Inet(local)) = self.local_address() {
            let source = if self.keeps_address.get() { local } else { self.requested.get() };
            self.name.set(Some(SocketAddr::new(source.ip(), local.port())));
        }
    }

    fn hold(&self, address: Option<SocketAddr>) {
        self.bound.replace(address.and_then(|it| TcpSocket::hold(it, self.options.reuse())));
    }

    fn hold_named_port(&self) {
        self.hold(Some(self.requested.get()).filter(|address| address.port() != 0));
    }

    /// Makes the socket idle. A connection that is opening or open is reset.
    fn disconnect(&self) -> Result<()> {
        self.reset_name();
        match self.state.take() {
            State::Idle => {}
            State::Listening(listener) => {
                drop((listener, self.earlier_options.take()));
                self.hold_named_port();
            }
            State::Stream(stream) => {
                let status = stream.status();
                let has_ended = status.has_stopped_receiving && status.has_stopped_sending;
                self.error.set(stream.take_error()?.map(Failure::from));
                if !has_ended {
                    self.error.set(Some(Errno(libc::ECONNRESET)));
                    stream.set_zero_linger()?;
                }
            }
        }
        self.outcome.set(Outcome::Reported);
        self.has_shut_receiving.set(false);
        self.has_shut_sending.set(false);
        self.watchers.notify_all();
        Ok(())
    }

    fn become_stream(&self, stream: TcpStream) -> Result<()> {
        stream.subscribe(self.subscription.to_read(), self.subscription.to_write());
        self.state.replace(State::Stream(stream));
        self.watchers.notify_all();
        self.options.all_given().into_iter().try_for_each(|name| self.apply(name))
    }

    /// Reads from a socket that has no connection.
    #[cold]
    fn read_unconnected(&self) -> Result<Received> {
        require(!self.is_listening(), libc::ENOTCONN)?;
        self.take_error()?;
        require(self.has_shut_receiving.get(), libc::ENOTCONN).map(|()| 0.into())
    }
}

impl Object for Tcp {
    fn readiness(&self) -> Events {
        let (shut_in, shut_out) = (self.has_shut_receiving.get(), self.has_shut_sending.get());
        let state = self.state.borrow();
        let stream = match &*state {
            State::Idle => {
                return OUT
                    | HUP
                    | when(shut_in, IN | RDHUP)
                    | when(self.error.get().is_some(), ERR);
            }
            State::Listening(listener) => return when(listener.can_accept(), IN),
            State::Stream(stream) => stream,
        };
        let status = stream.status();
        let has_read_all = status.has_stopped_receiving || shut_in;
        let has_sent_all = status.has_stopped_sending || shut_out;
        let has_enough = || match self.options.low_water() {
            1 => true,
            mark => !(1..mark).contains(&stream.unread_count()),
        };
        when(status.is_readable && has_enough(), IN)
            | when(has_read_all, IN | RDHUP)
            | when(status.is_writable || has_sent_all && !status.is_connecting, OUT)
            | when(has_read_all && has_sent_all, HUP)
            | when(status.has_error, ERR)
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> Result<Received> {
        let state = self.state.borrow();
        let State::Stream(stream) = &*state else { return self.read_unconnected() };
        let result = if total(buffers) == 0 {
            // With no room for bytes, the call still waits for one, or reports an error.
            stream.receive(&mut [IoSliceMut::new(&mut [0])], true).map(|_| 0)
        } else {
            stream.receive(buffers, peek)
        };
        match result.map_err(Failure::from) {
            Err(WOULD_BLOCK) if self.has_shut_receiving.get() => Ok(0.into()),
            result => result.map(Received::from),
        }
    }

    fn write(&self, buffers: &[IoSlice<'_>], _: Option<&Address>) -> Result<usize> {
        match &*self.state.borrow() {
            State::Stream(stream) if !self.has_shut_sending.get() => Ok(stream.send(buffers)?),
            State::Stream(stream) if stream.status().is_connecting => Err(WOULD_BLOCK),
            _ => self.take_error().and(Err(Errno(libc::EPIPE))),
        }
    }

    fn unread(&self) -> Result<usize> {
        require(!self.is_listening(), libc::EINVAL)?;
        self.with_stream(|stream| Ok(stream.unread_count())).or(Ok(0))
    }

    fn unsent(&self) -> Result<usize> {
        require(!self.is_listening(), libc::EINVAL)?;
        self.with_stream(|it| {
            Ok(if it.status().is_connecting { 0 } else { it.unacknowledged_count() })
        })
        .or(Ok(0))
    }

    fn as_socket(&self) -> Option<&dyn Socket> {
        Some(self)
    }
}

impl Socket for Tcp {
    fn options(&self) -> &Options {
        &self.options
    }

    /// `MSG_OOB` is not supported, because the model has no urgent data.
    fn send(&self, buffers: &[IoSlice<'_>], envelope: &Envelope<'_>) -> Result<usize> {
        require(envelope.flags & libc::MSG_OOB == 0, libc::EOPNOTSUPP)?;
        self.write(buffers, None)
    }

    fn receive(&self, buffers: &mut [IoSliceMut<'_>], flags: i32) -> Result<Received> {
        let peek = flags & libc::MSG_PEEK != 0;
        if flags & libc::MSG_OOB != 0 {
            return Err(if self.is_listening() { NOT_CONNECTED } else { INVALID });
        }
        if flags & libc::MSG_TRUNC == 0 {
            return self.read(buffers, peek);
        }
        // On a stream, this flag discards the bytes and leaves the buffers alone.
        let mut discarded = vec![0; total(buffers).min(self.unread().unwrap_or(0))];
        self.read(&mut [IoSliceMut::new(&mut discarded)], peek)
    }

    fn prepare_to_set(&self, option: Name) -> Result<()> {
        if let State::Listening(listener) = &*self.state.borrow() {
            self.earlier_options
                .borrow_mut()
                .resize(listener.waiting_count(), self.options.clone());
        }
        match option {
            ONLY_V6 => require(!self.has_port(), libc::EINVAL),
            (IPPROTO_TCP, libc::TCP_FASTOPEN) => {
                require(self.is_closed() || self.is_listening(), libc::EINVAL)
            }
            (IPPROTO_TCP, libc::TCP_FASTOPEN_CONNECT) => require(self.is_closed(), libc::EINVAL),
            (IPPROTO_IP, libc::IP_MULTICAST_TTL) => Err(INVALID),
            (IPPROTO_IPV6, libc::IPV6_MULTICAST_HOPS) => Err(Errno(libc::ENOPROTOOPT)),
            _ => Ok(()),
        }
    }

    fn apply(&self, option: Name) -> Result<()> {
        self.put_into_effect(option)
    }

    fn current(&self, option: Name) -> Option<Vec<u8>> {
        let State::Stream(stream) = &*self.state.borrow() else { return None };
        let info = (option == (IPPROTO_TCP, libc::TCP_MAXSEG)).then(|| stream.info().ok())??;
        Some((info.segment_size() as i32).to_ne_bytes().into())
    }

    fn set_other(&self, option: Name, value: &[u8]) -> Result<()> {
        require(option == CONGESTION, libc::ENOPROTOOPT)?;
        require(!value.is_empty(), libc::EINVAL)?;
        let given = value.split(|&byte| byte == 0).next();
        let known = ["cubic", "reno"].into_iter().find(|name| Some(name.as_bytes()) == given);
        known.map(|name| self.congestion.set(name)).ok_or(Errno(libc::ENOENT))
    }

    fn get_other(&self, option: Name) -> Result<Vec<u8>> {
        match (option, &*self.state.borrow()) {
            (CONGESTION, _) => Ok(format!("{:\0<16}", self.congestion.get()).into()),
            ((IPPROTO_TCP, libc::TCP_INFO), State::Stream(stream)) => info::of_stream(stream),
            ((IPPROTO_TCP, libc::TCP_INFO), _) => Ok(info::unconnected(self.is_listening())),
            _ => Err(Errno(libc::ENOPROTOOPT)),
        }
    }

    fn bind(&self, address: Address) -> Result<()> {
        let address = self.options.check_local(&address)?;
        require(!self.has_port(), libc::EINVAL)?;
        let socket = self.prepare(None)?;
        socket.bind(address).inspect_err(|error| {
            if error.kind() == ErrorKind::AddrInUse {
                self.requested.set(anywhere(self.options.family));
                self.reset_name();
            }
        })?;
        self.name.set(Some(socket.local_addr()?));
        self.options.note_bound(address);
        let earlier = self.requested.replace(address);
        self.keeps_address.update(|it| it || !earlier.ip().is_unspecified());
        self.bound.replace(Some(socket));
        Ok(())
    }

    fn listen(&self, backlog: u32) -> Result<()> {
        match &*self.state.borrow() {
            State::Listening(listener) => {
                listener.set_backlog(backlog);
                return Ok(());
            }
            State::Stream(_) => return Err(INVALID),
            State::Idle => {}
        }
        let listener = self.open(|socket| socket.listen(backlog))?;
        listener.subscribe(self.subscription.to_read());
        self.state.replace(State::Listening(listener));
        Ok(())
    }

    fn is_listening(&self) -> bool {
        matches!(*self.state.borrow(), State::Listening(_))
    }

    fn accept(&self, flags: i32) -> Result<(Rc<File>, Address)> {
        let State::Listening(listener) = &*self.state.borrow() else { return Err(INVALID) };
        let (stream, peer) = listener.accept_now().inspect_err(|error| {
            if error.kind() == ErrorKind::ConnectionAborted {
                self.earlier_options.borrow_mut().pop_front();
            }
        })?;
        let options = self.earlier_options.borrow_mut().pop_front();
        let options = options.unwrap_or_else(|| self.options.clone());
        let file = File::new(flags, |watchers| Self::new(options, watchers));
        let accepted = file.downcast::<Self>()?;
        accepted.requested.set(SocketAddr::new(self.requested.get().ip(), 0));
        accepted.congestion.set(self.congestion.get());
        accepted.has_shut_receiving.set(self.has_shut_receiving.get());
        accepted.has_shut_sending.set(self.has_shut_sending.get());
        accepted.become_stream(stream)?;
        Ok((file, Address::Inet(peer)))
    }

    fn connect(&self, address: &Address) -> Result<()> {
        if *address == Address::Other(libc::AF_UNSPEC) {
            return self.disconnect();
        }
        match self.outcome.get() {
            Outcome::Owed => return self.resume_connect(address),
            Outcome::Forfeited => return Err(INVALID),
            Outcome::Reported => {
                require(matches!(*self.state.borrow(), State::Idle), libc::EISCONN)?
            }
        }
        let address = address.inet(self.options.family)?;
        require(!self.options.bars(address), libc::ENETUNREACH)?;
        let stream = self.open(|socket| socket.start_connect(address))?;
        self.hold_named_port();
        self.error.set(None);
        self.outcome.set(Outcome::Owed);
        self.become_stream(stream).and(Err(Errno(libc::EINPROGRESS)))
    }

    /// Reports the handshake's outcome. Another thread may have disconnected the socket meanwhile.
    fn resume_connect(&self, _: &Address) -> Result<()> {
        let is_connecting = self.with_stream(|stream| Ok(stream.status().is_connecting));
        require(is_connecting != Ok(true), libc::EALREADY)?;
        self.outcome.set(Outcome::Reported);
        if !self.is_closed() {
            return Ok(());
        }
        let outcome = self.take_error().and(Err(Errno(libc::ECONNABORTED)));
        self.disconnect().and(outcome)
    }

    /// As in Linux, this takes effect even when it fails with `ENOTCONN`.
    fn shutdown(&self, receiving: bool, sending: bool) -> Result<()> {
        if self.is_listening() {
            return if receiving { self.disconnect() } else { Ok(()) };
        }
        if self.with_stream(|stream| Ok(stream.status().is_connecting)) == Ok(true) {
            return self.disconnect();
        }
        let is_closed = self.is_closed();
        if self.outcome.get() == Outcome::Owed {
            self.outcome.set(if is_closed { Outcome::Forfeited } else { Outcome::Reported });
        }
        self.has_shut_receiving.update(|had| had || receiving);
        self.has_shut_sending.update(|had| had || sending);
        if sending && !is_closed {
            self.with_stream(|stream| Ok(stream.stop_sending()?))?;
        }
        if !is_closed && self.has_shut_receiving.get() && self.has_shut_sending.get() {
            self.with_stream(|stream| {
                stream.refuse_input();
                Ok(())
            })?;
        }
        self.watchers.notify_all();
        require(!is_closed, libc::ENOTCONN)
    }

    fn local_address(&self) -> Result<Address> {
        Ok(Address::Inet(match (self.name.get(), &*self.state.borrow()) {
            (Some(name), _) => name,
            (None, State::Idle) => anywhere(self.options.family),
            (None, State::Listening(listener)) => listener.local_addr()?,
            (None, State::Stream(stream)) => stream.local_addr()?,
        }))
    }

    fn peer_address(&self) -> Result<Address> {
        self.with_stream(|stream| {
            let status = stream.status();
            require(!status.is_connecting && !status.is_over, libc::ENOTCONN)?;
            Ok(Address::Inet(stream.peer_addr()?))
        })
    }

    fn take_error(&self) -> Result<()> {
        let State::Stream(stream) = &*self.state.borrow() else {
            return self.error.take().map_or(Ok(()), Err);
        };
        Ok(stream.take_error()?.map_or(Ok(()), Err)?)
    }
}
