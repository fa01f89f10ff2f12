//! The operations that sockets have and other files do not.

use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use super::address::Address;
use super::control::{Control, Identity};
use super::options::{Name, Options};
use crate::failure::{Errno, Failure, Result, require};
use crate::file::{File, Object, Received};

const UNSUPPORTED: Failure = Errno(libc::EOPNOTSUPP);

/// What the control messages of a send or a receive carry.
#[derive(Default)]
pub struct Extras {
    pub controls: Vec<Control>,
    /// The credentials of `SCM_CREDENTIALS`.
    pub sender: Option<Identity>,
    /// The files of `SCM_RIGHTS`.
    pub files: Vec<Rc<File>>,
    /// For a send, how many files its user may have in flight already.
    pub most_in_flight: usize,
}

/// All that a send is given, apart from the bytes.
#[derive(Clone, Copy, Default)]
pub struct Envelope<'a> {
    pub to: Option<&'a Address>,
    pub flags: i32,
    pub extras: Option<&'a Extras>,
}

impl Envelope<'_> {
    pub fn controls(&self) -> &[Control] {
        self.extras.map_or(&[], |extras| &extras.controls)
    }
}

/// The behaviour of one kind of socket.
pub trait Socket: Object {
    fn options(&self) -> &Options;

    /// Tries once to send.
    fn send(&self, buffers: &[IoSlice<'_>], envelope: &Envelope<'_>) -> Result<usize> {
        require(envelope.flags & libc::MSG_OOB == 0, libc::EOPNOTSUPP)?;
        self.write(buffers, envelope.to)
    }

    /// Tries once to receive, with the flags of `recv`.
    fn receive(&self, buffers: &mut [IoSliceMut<'_>], flags: i32) -> Result<Received> {
        require(flags & libc::MSG_OOB == 0, libc::EINVAL)?;
        self.read(buffers, flags & libc::MSG_PEEK != 0)
    }

    /// Returns the control messages that go with what the next receive returns.
    fn next_controls(&self) -> Vec<Control> {
        Vec::new()
    }

    /// Like [`receive`](Self::receive), and adds what came with the bytes to `extras`.
    fn receive_with(
        &self,
        buffers: &mut [IoSliceMut<'_>],
        flags: i32,
        extras: &mut Extras,
    ) -> Result<Received> {
        extras.controls = self.next_controls();
        self.receive(buffers, flags)
    }

    /// Called before a stored option is set. Fails if the socket's state does not allow that.
    fn prepare_to_set(&self, _option: Name) -> Result<()> {
        Ok(())
    }

    /// Puts the stored value of an option into effect, after it has been set.
    fn apply(&self, _option: Name) -> Result<()> {
        Ok(())
    }

    /// Returns the value of a stored option, if the socket's state overrides what was set.
    fn current(&self, _option: Name) -> Option<Vec<u8>> {
        None
    }

    /// Sets an option that [`Options`] does not keep.
    fn set_other(&self, _option: Name, _value: &[u8]) -> Result<()> {
        Err(Errno(libc::ENOPROTOOPT))
    }

    /// Reads an option that [`Options`] does not keep.
    fn get_other(&self, _option: Name) -> Result<Vec<u8>> {
        Err(Errno(libc::ENOPROTOOPT))
    }

    fn bind(&self, address: Address) -> Result<()>;

    fn listen(&self, _backlog: u32) -> Result<()> {
        Err(UNSUPPORTED)
    }

    fn is_listening(&self) -> bool {
        false
    }

    /// Returns the next connection and its peer's address. Of `flags`, only `SOCK_NONBLOCK` is used.
    fn accept(&self, _flags: i32) -> Result<(Rc<File>, Address)> {
        Err(UNSUPPORTED)
    }

    /// Behaves as on a non-blocking socket: the first call starts the handshake, and a later call returns its
    /// outcome.
    fn connect(&self, address: &Address) -> Result<()>;

    /// Goes on with a blocking `connect`, after a wait.
    fn resume_connect(&self, address: &Address) -> Result<()> {
        self.connect(address)
    }

    fn shutdown(&self, receiving: bool, sending: bool) -> Result<()>;
    fn local_address(&self) -> Result<Address>;
    fn peer_address(&self) -> Result<Address>;

    /// Fails with the socket's pending error, if it has one, and clears that error.
    fn take_error(&self) -> Result<()>;
}

impl dyn Socket + '_ {
    /// Sets an option, as `setsockopt` does.
    pub fn set_option(&self, name: Name, value: &[u8]) -> Result<()> {
        let options = self.options();
        let is_unix = options.family == libc::AF_UNIX;
        require(name.0 == libc::SOL_SOCKET || !is_unix, libc::EOPNOTSUPP)?;
        require(name.0 != libc::SOL_SOCKET || value.len() >= size_of::<i32>(), libc::EINVAL)?;
        if options.has(name) {
            self.prepare_to_set(name)?;
            options.set(name, value).and_then(|()| self.apply(name))
        } else {
            self.set_other(name, value)
        }
    }

    /// Returns the bytes of an option, as `getsockopt` does.
    pub fn get_option(&self, name: Name) -> Result<Vec<u8>> {
        let options = self.options();
        let has_level = options.has_level(name.0) || options.family == libc::AF_INET6;
        require(has_level, libc::EOPNOTSUPP)?;
        let value = match name {
            (libc::SOL_SOCKET, libc::SO_SNDLOWAT) => 1,
            (libc::SOL_SOCKET, libc::SO_DOMAIN) => options.family,
            (libc::SOL_SOCKET, libc::SO_TYPE) => options.kind,
            (libc::SOL_SOCKET, libc::SO_PROTOCOL) => options.protocol,
            (libc::SOL_SOCKET, libc::SO_ACCEPTCONN) => self.is_listening().into(),
            (libc::SOL_SOCKET, libc::SO_ERROR) => match self.take_error() {
                Err(Errno(errno)) => errno,
                other => other.map(|()| 0)?,
            },
            _ if options.has(name) => {
                return Ok(self.current(name).unwrap_or_else(|| options.get(name)));
            }
            _ if !options.is_of_executable => return self.get_other(name),
            // No packet has IP options, and no socket is bound to a device.
            (libc::IPPROTO_IP, libc::IP_OPTIONS) | (libc::SOL_SOCKET, libc::SO_BINDTODEVICE) => {
                return Ok(Vec::new());
            }
            (libc::SOL_SOCKET, libc::SO_PEERCRED) if options.family != libc::AF_UNIX => {
                return Ok(Identity::NONE.to_bytes());
            }
            _ => return self.get_other(name),
        };
        Ok(value.to_ne_bytes().into())
    }
}
