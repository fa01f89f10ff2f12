//! Unix sockets: streams, datagrams and sequenced packets, between the processes of one host.
//!
//! A write puts its bytes straight into the receiver's inbox, and takes no time. This file has the calls that
//! name and connect sockets, and `endpoint.rs` passes the messages.

mod endpoint;
mod inbox;
mod names;
mod parcel;
mod sender;

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use super::address::Address;
use super::control::Identity;
use super::options::{LOW_WATER, Name, Options, PASS_CREDENTIALS, SEND_BUFFER};
use super::{Envelope, Extras, Socket};
use crate::credentials::Credentials;
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::{
    ERR, Events, File, HUP, IN, Inode, OUT, Object, Orphan, RDHUP, Received, total, when,
};
use endpoint::Endpoint;
use inbox::Enclosure;
use names::Key;
use parcel::Parcel;

/// What a socket needs to know about the process that uses it.
pub type Owner = names::Owner<Port>;

/// The names of all hosts' Unix sockets.
pub type UnixNames = names::Names<Port>;

/// The largest backlog: `SOMAXCONN`.
const MOST_WAITING: usize = 4096;

/// The connections that a listener has not accepted yet.
#[derive(Default)]
struct Backlog {
    limit: usize,
    waiting: VecDeque<Unix>,
}

/// What a socket finds when it looks up another's name.
pub struct Port {
    endpoint: Rc<Endpoint>,
    /// The process that created the socket, or the executable that has used it last.
    owner: RefCell<Rc<Owner>>,
    /// The process that `SO_PEERCRED` names. For a listener, it is the one that called `listen`.
    peer_process: RefCell<Option<Rc<Owner>>>,
    /// It is `None` unless the socket listens.
    backlog: RefCell<Option<Backlog>>,
}

struct Unix {
    port: Rc<Port>,
    options: Options,
    inode: Inode,
    /// The socket's key in the table of names, once it is bound. An accepted socket reports its listener's name,
    /// but has no key.
    key: OnceCell<Key>,
    is_of_a_pair: Cell<bool>,
    /// Whether this is half of a pair whose process has ended. See [`Orphan::Silent`].
    is_abandoned: Cell<bool>,
}

/// Creates a Unix socket.
pub fn open(owner: Owner, kind: i32, protocol: i32, flags: i32) -> Result<Rc<File>> {
    require(matches!(protocol, 0 | libc::PF_UNIX), libc::EPROTONOSUPPORT)?;
    let kind = match kind {
        libc::SOCK_STREAM | libc::SOCK_DGRAM | libc::SOCK_SEQPACKET => kind,
        libc::SOCK_RAW => libc::SOCK_DGRAM,
        _ => return Err(Errno(libc::ESOCKTNOSUPPORT)),
    };
    Ok(Unix::new(kind, Rc::new(owner)).into_file(flags))
}

/// Connects two new sockets to each other.
pub fn join([one, other]: &[Rc<File>; 2]) -> Result<()> {
    let [one, other] = [one.downcast::<Unix>()?, other.downcast()?];
    one.join(other);
    one.is_of_a_pair.set(true);
    other.is_of_a_pair.set(true);
    Ok(())
}

/// If `file` is a Unix socket, makes it act for this process from now on. After `fork`, several processes have it.
#[inline]
pub fn act_for(
    file: &File,
    process_id: i32,
    credentials: &Rc<Credentials>,
    make: impl FnOnce() -> Owner,
) {
    let Ok(Unix { port, .. }) = file.downcast() else { return };
    let is_same = |it: &Owner| {
        it.process_id == process_id
            && it.credentials.as_ref().is_some_and(|it| Rc::ptr_eq(it, credentials))
    };
    if !is_same(&port.owner.borrow()) {
        port.owner.replace(Rc::new(make()));
    }
}

/// Closes the sockets that only messages in each other's inboxes keep open.
pub fn collect_garbage() {
    parcel::collect(|file| {
        let Ok(Unix { port, .. }) = file.downcast() else { return Vec::new() };
        let mut parcels = Vec::from_iter(port.endpoint.inbox.borrow().parcels());
        for unaccepted in port.backlog.borrow().iter().flat_map(|it| &it.waiting) {
            parcels.extend(unaccepted.own().inbox.borrow().parcels());
        }
        parcels
    });
}

/// Returns the name in an address that is meant to lead to a socket.
fn name_in(address: &Address) -> Result<&[u8]> {
    match address {
        Address::Unix(name) if !name.is_empty() => Ok(name),
        _ => Err(INVALID),
    }
}

impl Unix {
    fn new(kind: i32, owner: Rc<Owner>) -> Self {
        let options =
            Options::new(libc::AF_UNIX, kind, 0).of_executable(owner.credentials.is_some());
        let endpoint = Rc::new(Endpoint::new(kind, options.integer(SEND_BUFFER) as usize));
        let (peer_process, backlog) = Default::default();
        let port = Rc::new(Port { endpoint, owner: owner.into(), peer_process, backlog });
        let (inode, key, is_of_a_pair, is_abandoned) = Default::default();
        Self { port, options, inode, key, is_of_a_pair, is_abandoned }
    }

    fn into_file(self, flags: i32) -> Rc<File> {
        let watchers = self.own().watchers().clone();
        File::with_watchers(flags, self, watchers)
    }

    fn own(&self) -> &Rc<Endpoint> {
        &self.port.endpoint
    }

    fn owner(&self) -> Rc<Owner> {
        self.port.owner.borrow().clone()
    }

    /// A socket that passes credentials gets a name when it connects or sends a datagram.
    fn bind_for_credentials(&self) -> Result<()> {
        if self.own().passes_credentials.get() {
            self.bind(Address::Unix(Vec::new()))
        } else {
            Ok(())
        }
    }

    fn join(&self, other: &Self) {
        for (one, other) in [(self, other), (other, self)] {
            one.own().set_peer(Some(other.own()));
            one.port.peer_process.replace(Some(other.owner()));
        }
    }

    /// Returns the socket that is bound to `address`, which must be of the same type as this one.
    fn find(&self, address: &Address) -> Result<Rc<Port>> {
        let found = self.owner().find(self.own().kind, name_in(address)?)?;
        require(found.endpoint.kind == self.own().kind, libc::EPROTOTYPE).map(|()| found)
    }

    /// A socket of sequenced packets reports that it is not connected before it looks at a call's flags.
    fn require_peer_for_packets(&self) -> Result<()> {
        require(
            self.own().kind != libc::SOCK_SEQPACKET || self.own().is_connected(),
            libc::ENOTCONN,
        )
    }

    fn send_with(
        &self,
        buffers: &[IoSlice<'_>],
        &Envelope { to, flags, extras }: &Envelope<'_>,
    ) -> Result<usize> {
        let (own, process) = (self.own(), self.port.owner.borrow().as_sender());
        if own.kind == libc::SOCK_SEQPACKET {
            own.take_error()?;
        }
        self.require_peer_for_packets()?;
        require(flags & libc::MSG_OOB == 0, libc::EOPNOTSUPP)?;
        let enclosure = extras.map(|it| self.enclose(it, process)).transpose()?.unwrap_or_default();
        match own.kind {
            libc::SOCK_DGRAM => self.send_datagram(buffers, to, enclosure, process),
            libc::SOCK_SEQPACKET => {
                self.bind_for_credentials()?;
                own.send_message(buffers, enclosure, process, || {
                    own.peer().ok_or(Errno(libc::EPIPE))
                })
            }
            _ if to.is_none() => own.send_stream(buffers, enclosure, process),
            _ => Err(Errno(if own.is_connected() { libc::EISCONN } else { libc::EOPNOTSUPP })),
        }
    }

    fn enclose(&self, extras: &Extras, process: Identity) -> Result<Enclosure> {
        let account = (self.owner().host, process.user);
        let parcel = (!extras.files.is_empty())
            .then(|| Parcel::new(&extras.files, account, extras.most_in_flight));
        Ok(Enclosure { sender: extras.sender, parcel: parcel.transpose()? })
    }

    fn receive_into(
        &self,
        buffers: &mut [IoSliceMut<'_>],
        flags: i32,
        extras: Option<&mut Extras>,
    ) -> Result<Received> {
        let (own, peek) = (self.own(), flags & libc::MSG_PEEK != 0);
        let is_stream = own.kind == libc::SOCK_STREAM;
        self.require_peer_for_packets()?;
        // A stream could have urgent data, and fails as one that has none waiting.
        require(
            flags & libc::MSG_OOB == 0,
            if is_stream { libc::EINVAL } else { libc::EOPNOTSUPP },
        )?;
        let received = own.receive(buffers, peek, extras)?;
        // A read that comes short of `SO_RCVLOWAT` goes on to take a pending error, but returns its bytes.
        if own.was_reset.get() && is_stream && !peek && !received.is_last {
            let least = total(buffers).min(self.options.integer(LOW_WATER) as usize);
            own.was_reset.set(received.count >= least);
        }
        Ok(received)
    }

    fn send_datagram(
        &self,
        buffers: &[IoSlice<'_>],
        to: Option<&Address>,
        enclosure: Enclosure,
        process: Identity,
    ) -> Result<usize> {
        let own = self.own();
        to.map(name_in).transpose()?;
        if to.is_some() || own.is_connected() {
            self.bind_for_credentials()?;
        }
        own.send_message(buffers, enclosure, process, || match to {
            Some(to) => self.find(to).map(|port| port.endpoint.clone()),
            None if !own.is_connected() => Err(Errno(libc::ENOTCONN)),
            None => own.peer().ok_or_else(|| {
                own.set_peer(None);
                Errno(libc::ECONNREFUSED)
            }),
        })
    }

    fn connect_to_listener(&self, listener: &Port) -> Result<()> {
        let (own, far) = (self.own(), &listener.endpoint);
        let has_room = listener.backlog.borrow().as_ref().map(|it| it.waiting.len() < it.limit);
        require(has_room.is_some() && !far.has_stopped_receiving.get(), libc::ECONNREFUSED)?;
        far.make_wait_unless(has_room == Some(true), own)?;
        require(!own.is_connected(), libc::EISCONN)?;
        require(!self.is_listening(), libc::EINVAL)?;
        let server = listener.peer_process.borrow().clone().ok_or(Errno(libc::ECONNREFUSED))?;
        let accepted = Self::new(own.kind, server);
        accepted.own().is_unaccepted.set(true);
        accepted.own().sender.name.replace(far.sender.name.borrow().clone());
        self.join(&accepted);
        listener.backlog.borrow_mut().get_or_insert_default().waiting.push_back(accepted);
        far.watchers().notify(IN);
        Ok(())
    }
}

impl Object for Unix {
    fn readiness(&self) -> Events {
        let own = self.own();
        let (receiving, sending) = (own.has_stopped_receiving.get(), own.has_stopped_sending.get());
        let by_state = match &*self.port.backlog.borrow() {
            Some(backlog) => when(!backlog.waiting.is_empty(), IN),
            None => {
                let is_writable = own.sender.is_writable()
                    && own.peer().is_none_or(|peer| peer.require_room_for(own).is_ok());
                when(is_writable, OUT | libc::EPOLLWRBAND as Events)
                    | when(!own.is_connectionless() && !own.is_connected(), HUP)
            }
        };
        by_state
            | when(!own.inbox.borrow().is_empty(), IN)
            | when(receiving, IN | RDHUP)
            | when(receiving && sending, HUP)
            | when(own.was_reset.get(), ERR)
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> Result<Received> {
        self.receive_into(buffers, if peek { libc::MSG_PEEK } else { 0 }, None)
    }

    fn write(&self, buffers: &[IoSlice<'_>], to: Option<&Address>) -> Result<usize> {
        self.send_with(buffers, &Envelope { to, ..Envelope::default() })
    }

    fn unread(&self) -> Result<usize> {
        require(!self.is_listening(), libc::EINVAL)?;
        let messages = if self.own().is_connectionless() { 1 } else { usize::MAX };
        Ok(self.own().inbox.borrow().lengths().take(messages).sum())
    }

    fn unsent(&self) -> Result<usize> {
        Ok(self.own().sender.used())
    }

    fn inode(&self) -> Option<&Inode> {
        Some(&self.inode)
    }

    fn as_socket(&self) -> Option<&dyn Socket> {
        Some(self)
    }

    fn abandon(&self) -> Orphan {
        self.is_abandoned.set(self.is_of_a_pair.get());
        if self.is_abandoned.get() { Orphan::Silent } else { Orphan::Dead }
    }
}

impl Socket for Unix {
    fn options(&self) -> &Options {
        &self.options
    }

    fn send(&self, buffers: &[IoSlice<'_>], envelope: &Envelope<'_>) -> Result<usize> {
        self.send_with(buffers, envelope)
    }

    fn receive(&self, buffers: &mut [IoSliceMut<'_>], flags: i32) -> Result<Received> {
        self.receive_into(buffers, flags, None)
    }

    fn receive_with(
        &self,
        buffers: &mut [IoSliceMut<'_>],
        flags: i32,
        extras: &mut Extras,
    ) -> Result<Received> {
        let received = self.receive_into(buffers, flags, Some(extras))?;
        // At the end of a stream, Linux gives credentials that are all zero.
        if self.own().passes_credentials.get() && self.own().kind == libc::SOCK_STREAM {
            extras.sender.get_or_insert_default();
        }
        Ok(received)
    }

    fn apply(&self, option: Name) -> Result<()> {
        if option == SEND_BUFFER {
            self.own().sender.set_capacity(self.options.integer(option) as usize);
        }
        if option == PASS_CREDENTIALS && self.owner().credentials.is_some() {
            self.own().passes_credentials.set(self.options.is_on(option));
        }
        Ok(())
    }

    fn get_other(&self, option: Name) -> Result<Vec<u8>> {
        let (owner, peer) = (self.owner(), self.port.peer_process.borrow());
        match option {
            (libc::SOL_SOCKET, libc::SO_PEERCRED) => {
                Ok(peer.as_ref().map_or(Identity::NONE, |peer| peer.as_peer_of(&owner)).to_bytes())
            }
            (libc::SOL_SOCKET, libc::SO_PEERGROUPS) if owner.credentials.is_some() => {
                let credentials = &peer.as_ref().ok_or(Errno(libc::ENODATA))?.credentials;
                Ok(credentials
                    .iter()
                    .flat_map(|it| &it.groups)
                    .flat_map(|it| it.to_ne_bytes())
                    .collect())
            }
            _ => Err(Errno(libc::ENOPROTOOPT)),
        }
    }

    fn bind(&self, address: Address) -> Result<()> {
        let Address::Unix(name) = address else { return Err(INVALID) };
        let (owner, own) = (self.owner(), self.own());
        if own.sender.address().is_some() {
            // A socket that has a name already ignores a request to pick one.
            return if name.is_empty() { Ok(()) } else { Err(owner.error_of_second_bind(&name)) };
        }
        let permissions = self.inode.permissions.get().unwrap_or(0o777);
        let (name, key) = owner.bind(&self.port, own.kind, name, permissions)?;
        own.sender.name.replace(name);
        self.key.get_or_init(|| key);
        Ok(())
    }

    fn listen(&self, backlog: u32) -> Result<()> {
        require(!self.own().is_connectionless(), libc::EOPNOTSUPP)?;
        require(self.key.get().is_some() && !self.own().is_connected(), libc::EINVAL)?;
        let limit = (backlog as usize).min(MOST_WAITING) + 1;
        self.port.backlog.borrow_mut().get_or_insert_default().limit = limit;
        self.port.peer_process.replace(Some(self.owner()));
        self.own().release_blocked();
        Ok(())
    }

    fn is_listening(&self) -> bool {
        self.port.backlog.borrow().is_some()
    }

    fn accept(&self, flags: i32) -> Result<(Rc<File>, Address)> {
        require(!self.own().is_connectionless(), libc::EOPNOTSUPP)?;
        let next = self.port.backlog.borrow_mut().as_mut().ok_or(INVALID)?.waiting.pop_front();
        let accepted = next.ok_or(Errno(libc::EAGAIN))?;
        self.own().release_blocked();
        accepted.own().is_unaccepted.set(false);
        if self.own().passes_credentials.get() {
            accepted.options.set(PASS_CREDENTIALS, &1i32.to_ne_bytes())?;
            accepted.own().passes_credentials.set(true);
        }
        let peer = accepted.peer_address()?;
        Ok((accepted.into_file(flags), peer))
    }

    fn connect(&self, address: &Address) -> Result<()> {
        let own = self.own();
        if name_in(address).is_ok() {
            self.bind_for_credentials()?;
        }
        if !own.is_connectionless() {
            return self.connect_to_listener(&*self.find(address)?);
        }
        if *address == Address::Other(libc::AF_UNSPEC) {
            own.set_peer(None);
            return Ok(());
        }
        let peer = &self.find(address)?.endpoint;
        peer.admit(own).map(|()| own.set_peer(Some(peer)))
    }

    fn shutdown(&self, receiving: bool, sending: bool) -> Result<()> {
        self.own().stop(receiving, sending);
        if let Some(peer) = self.own().peer().filter(|peer| !peer.is_connectionless()) {
            peer.stop(sending, receiving);
        }
        Ok(())
    }

    fn local_address(&self) -> Result<Address> {
        Ok(Address::Unix(self.own().sender.name.borrow().clone()))
    }

    fn peer_address(&self) -> Result<Address> {
        self.own().peer_name().map(Address::Unix).ok_or(Errno(libc::ENOTCONN))
    }

    fn take_error(&self) -> Result<()> {
        self.own().take_error()
    }
}

impl Drop for Unix {
    fn drop(&mut self) {
        let key = self.key.take();
        let own = self.own();
        key.inspect(|key| self.owner().release(&self.port, key));
        let has_unread = !own.inbox.take().is_empty();
        own.release_blocked();
        let peer = own.peer().filter(|_| !own.is_connectionless() && !self.is_abandoned.get());
        if let Some(peer) = peer {
            peer.was_reset.update(|was| was || has_unread);
            peer.stop(true, true);
        }
        // Closing a listener resets the connections that it has not accepted.
        for accepted in self.port.backlog.take().unwrap_or_default().waiting {
            accepted.own().peer().inspect(|client| client.was_reset.set(true));
        }
        collect_garbage();
    }
}
