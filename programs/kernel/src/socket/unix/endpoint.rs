//! The state of a Unix socket that other sockets can reach, and the passing of messages between two of them.

use std::cell::{Cell, RefCell};
use std::io::{IoSlice, IoSliceMut};
use std::rc::{Rc, Weak};

use super::inbox::{Enclosure, Inbox};
use super::sender::Sender;
use crate::failure::{Errno, Result, require};
use crate::file::{IN, OUT, Received, Watchers, gather, total};
use crate::socket::Extras;
use crate::socket::control::Identity;

/// How many datagrams may wait from sockets that the receiver is not connected to. It is one more than
/// `net.unix.max_dgram_qlen`, as systemd sets that.
const MOST_DATAGRAMS: usize = 513;

/// The socket that another is connected to. It may have closed since.
struct Peer {
    endpoint: Weak<Endpoint>,
    sender: Rc<Sender>,
}

/// It lives exactly as long as its socket is open or waiting to be accepted.
pub struct Endpoint {
    pub kind: i32,
    pub sender: Rc<Sender>,
    pub inbox: RefCell<Inbox>,
    peer: RefCell<Option<Peer>>,
    pub has_stopped_receiving: Cell<bool>,
    pub has_stopped_sending: Cell<bool>,
    /// Whether the peer has discarded unread bytes, and `ECONNRESET` has not been reported yet.
    pub was_reset: Cell<bool>,
    /// Whether `SO_PASSCRED` is on. It has no effect for a function.
    pub passes_credentials: Cell<bool>,
    /// Whether it waits to be accepted. It may then still come to ask for credentials.
    pub is_unaccepted: Cell<bool>,
    /// The watchers of the sockets that found the queue of datagrams or the backlog full.
    blocked: RefCell<Vec<Weak<Watchers>>>,
}

impl Endpoint {
    pub fn new(kind: i32, send_buffer: usize) -> Self {
        Self {
            kind,
            sender: Sender::new(send_buffer),
            inbox: RefCell::default(),
            peer: RefCell::default(),
            has_stopped_receiving: Cell::new(false),
            has_stopped_sending: Cell::new(false),
            was_reset: Cell::new(false),
            passes_credentials: Cell::new(false),
            is_unaccepted: Cell::new(false),
            blocked: RefCell::default(),
        }
    }

    pub fn watchers(&self) -> &Rc<Watchers> {
        &self.sender.watchers
    }

    pub fn is_connectionless(&self) -> bool {
        self.kind == libc::SOCK_DGRAM
    }

    pub fn is_connected(&self) -> bool {
        self.peer.borrow().is_some()
    }

    /// Returns the peer, if there is one and it is still open.
    pub fn peer(&self) -> Option<Rc<Self>> {
        self.peer.borrow().as_ref()?.endpoint.upgrade()
    }

    pub fn peer_name(&self) -> Option<Vec<u8>> {
        Some(self.peer.borrow().as_ref()?.sender.name.borrow().clone())
    }

    fn is_connected_to(&self, other: &Self) -> bool {
        self.peer.borrow().as_ref().is_some_and(|peer| Rc::ptr_eq(&peer.sender, &other.sender))
    }

    /// Fails with `EPERM` if this socket is connected to another than `sender`.
    pub fn admit(&self, sender: &Self) -> Result<()> {
        require(!self.is_connected() || self.is_connected_to(sender), libc::EPERM)
    }

    /// Sets or clears the peer. A datagram socket that leaves a peer discards its unread datagrams.
    pub fn set_peer(&self, new: Option<&Rc<Self>>) {
        let is_same = new.is_some_and(|new| self.is_connected_to(new));
        let new = new.map(|it| Peer { endpoint: Rc::downgrade(it), sender: it.sender.clone() });
        let Some(old) = self.peer.replace(new) else { return };
        let old = old.endpoint.upgrade();
        old.as_ref().inspect(|old| old.forget_blocked(self));
        self.watchers().notify(OUT);
        if is_same || self.inbox.take().is_empty() {
            return;
        }
        self.release_blocked();
        if let Some(old) = old.filter(|old| old.is_connected_to(self)) {
            old.was_reset.set(true);
            old.watchers().notify_all();
        }
    }

    pub fn stop(&self, receiving: bool, sending: bool) {
        self.has_stopped_receiving.update(|had| had || receiving);
        self.has_stopped_sending.update(|had| had || sending);
        self.watchers().notify_all();
    }

    pub fn take_error(&self) -> Result<()> {
        require(!self.was_reset.take(), libc::ECONNRESET)
    }

    /// Fails with `EAGAIN` unless `has_room`. In that case `sender` is notified when there may be room again.
    pub fn make_wait_unless(&self, has_room: bool, sender: &Self) -> Result<()> {
        if !has_room {
            self.forget_blocked(sender);
            self.blocked.borrow_mut().push(Rc::downgrade(sender.watchers()));
        }
        require(has_room, libc::EAGAIN)
    }

    /// Takes `sender`, and any socket that has gone, off the list of those that wait for room here.
    fn forget_blocked(&self, sender: &Self) {
        let stays = |it: Rc<Watchers>| !Rc::ptr_eq(&it, sender.watchers());
        self.blocked.borrow_mut().retain(|it| it.upgrade().is_some_and(stays));
    }

    pub fn release_blocked(&self) {
        for sender in self.blocked.take().iter().filter_map(Weak::upgrade) {
            // Room in a backlog is no event for `poll` or `epoll`.
            if self.is_connectionless() { sender.notify(OUT) } else { sender.wake_threads() }
        }
    }

    /// Fails with `EAGAIN` if the queue is too long for a datagram from `sender`.
    pub fn require_room_for(&self, sender: &Self) -> Result<()> {
        let is_trusted = self.is_connected_to(sender) || std::ptr::eq(self, sender);
        self.make_wait_unless(is_trusted || self.inbox.borrow().len() < MOST_DATAGRAMS, sender)
    }

    pub fn receive(
        &self,
        buffers: &mut [IoSliceMut<'_>],
        peek: bool,
        extras: Option<&mut Extras>,
    ) -> Result<Received> {
        let is_stream = self.kind == libc::SOCK_STREAM;
        let unconnected = if is_stream { libc::EINVAL } else { libc::ENOTCONN };
        require(self.is_connectionless() || self.is_connected(), unconnected)?;
        let mut inbox = self.inbox.borrow_mut();
        // A stream returns its unread bytes before it reports an error.
        if inbox.is_empty() || !is_stream {
            self.take_error()?;
        }
        if inbox.is_empty() {
            let has_ended = self.has_stopped_receiving.get() && !self.is_connectionless();
            return require(has_ended, libc::EAGAIN).map(|()| 0.into());
        }
        // A call that waits for more of a stream goes on with the sender that it began with.
        let earlier = extras.as_ref().and_then(|extras| extras.sender);
        let sender = earlier.or(inbox.next_sender()).filter(|_| self.passes_credentials.get());
        let (received, parcel) = match is_stream {
            true => inbox.read_stream(buffers, peek, sender),
            false => inbox.read_message(buffers, peek),
        };
        drop(inbox);
        if !is_stream {
            self.release_blocked();
        }
        if let Some(extras) = extras {
            (extras.sender, extras.files) = (sender, parcel.map_or_else(Vec::new, |it| it.files()));
        }
        Ok(received)
    }

    /// Adds the credentials of the process that sends, if either socket may want them.
    fn sign(&self, mut enclosure: Enclosure, process: Identity, receiver: &Self) -> Enclosure {
        if self.passes_credentials.get()
            || receiver.passes_credentials.get()
            || receiver.is_unaccepted.get()
        {
            enclosure.sender.get_or_insert(process);
        }
        enclosure
    }

    /// Sends as much of a stream as the send buffer allows.
    pub fn send_stream(
        &self,
        buffers: &[IoSlice<'_>],
        enclosure: Enclosure,
        process: Identity,
    ) -> Result<usize> {
        require(self.is_connected(), libc::ENOTCONN)?;
        require(!self.has_stopped_sending.get(), libc::EPIPE)?;
        let length @ 1.. = total(buffers) else { return Ok(0) };
        self.sender.require_room()?;
        let peer = self.peer().filter(|it| !it.has_stopped_receiving.get());
        let peer = peer.ok_or(Errno(libc::EPIPE))?;
        let (mut bytes, mut count) = (buffers.iter().map(|it| &**it), 0);
        let Enclosure { sender, mut parcel } = self.sign(enclosure, process, &peer);
        let mut current: &[u8] = &[];
        while count < length && self.sender.require_room().is_ok() {
            let size = self.sender.longest_piece().min(length - count);
            let mut piece = Vec::with_capacity(size);
            while piece.len() < size {
                let (taken, rest) = current.split_at(current.len().min(size - piece.len()));
                piece.extend_from_slice(taken);
                current = if rest.is_empty() { bytes.next().unwrap_or_default() } else { rest };
            }
            let enclosure = Enclosure { sender, parcel: parcel.take() };
            peer.inbox.borrow_mut().push(piece, self.sender.charge(size, true), enclosure);
            count += size;
        }
        peer.watchers().notify(IN);
        Ok(count)
    }

    /// Sends a datagram or a sequenced packet to the socket that `find` returns. That is called only once the
    /// sender's own state allows the message, because those errors come first.
    pub fn send_message(
        &self,
        buffers: &[IoSlice<'_>],
        enclosure: Enclosure,
        process: Identity,
        find: impl FnOnce() -> Result<Rc<Self>>,
    ) -> Result<usize> {
        let length = total(buffers);
        require(length <= self.sender.longest_datagram(), libc::EMSGSIZE)?;
        self.take_error()?;
        require(!self.has_stopped_sending.get(), libc::EPIPE)?;
        self.sender.require_room()?;
        let receiver = find()?;
        receiver.admit(self)?;
        require(!receiver.has_stopped_receiving.get(), libc::EPIPE)?;
        receiver.require_room_for(self)?;
        let enclosure = self.sign(enclosure, process, &receiver);
        receiver.inbox.borrow_mut().push(
            gather(buffers, length),
            self.sender.charge(length, false),
            enclosure,
        );
        receiver.watchers().notify(IN);
        Ok(length)
    }
}
