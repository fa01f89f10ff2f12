//! Netlink sockets of the route family, by which an executable lists its host's interfaces, addresses and routes.
//!
//! A request is answered within the call that sends it. Nothing that netlink describes ever changes, so a socket may
//! join multicast groups but never hears from them. As for an ordinary user, a change fails with `EPERM`.

mod route;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::io::{IoSlice, IoSliceMut};
use std::rc::Rc;

use libc::{AF_NETLINK, SOL_NETLINK};
use twinclock_executor::seam::runtime;

use super::Socket;
use super::address::Address;
use super::options::{Name, Options, SEND_BUFFER};
use crate::failure::{Errno, INVALID, Result, WOULD_BLOCK, require};
use crate::file::{
    ERR, Events, File, IN, OUT, Object, Received, Watchers, gather, scatter, total, when,
};
use crate::host::HostId;

/// How many replies a socket holds. A later one is lost, and the next receive fails with `ENOBUFS`.
const MOST_REPLIES: usize = 256;

const KERNEL: Address = Address::Netlink { port: 0, groups: 0 };

/// The ports that are in use on each host.
#[derive(Default)]
struct Ports(RefCell<BTreeSet<(HostId, u32)>>);

struct Netlink {
    options: Options,
    ports: Rc<Ports>,
    host: HostId,
    /// The port that it gets if it asks for none, unless that is in use: the id of the process that has opened it.
    preferred_port: u32,
    /// It is zero until the socket is bound.
    port: Cell<u32>,
    groups: Cell<u32>,
    /// The options of the netlink level that are on, as a bit for each option's number.
    flags: Cell<u32>,
    replies: RefCell<VecDeque<Vec<u8>>>,
    has_overflowed: Cell<bool>,
    watchers: Rc<Watchers>,
}

/// Opens a socket for the process with the id `process`.
pub fn open(process: i32, kind: i32, protocol: i32, flags: i32) -> Result<Rc<File>> {
    require(matches!(kind, libc::SOCK_RAW | libc::SOCK_DGRAM), libc::ESOCKTNOSUPPORT)?;
    require(protocol == libc::NETLINK_ROUTE, libc::EPROTONOSUPPORT)?;
    Ok(File::new(flags, |watchers| Netlink {
        options: Options::new(AF_NETLINK, kind, protocol),
        ports: runtime::extension("a socket", Rc::default),
        host: HostId::current(),
        preferred_port: process as u32,
        port: Cell::new(0),
        groups: Cell::new(0),
        flags: Cell::new(0),
        replies: RefCell::default(),
        has_overflowed: Cell::new(false),
        watchers,
    }))
}

impl Netlink {
    /// Takes a port, and returns whether it was free.
    fn claim(&self, port: u32) -> bool {
        let is_free = self.ports.0.borrow_mut().insert((self.host, port));
        if is_free {
            self.port.set(port);
        }
        is_free
    }

    /// Returns the socket's port, after giving it one if it has none.
    fn own_port(&self) -> u32 {
        let mut candidates =
            [self.preferred_port].into_iter().chain((1 << 31..-4096i32 as u32).rev());
        while self.port.get() == 0 && candidates.next().is_some_and(|port| !self.claim(port)) {}
        self.port.get()
    }

    /// An ordinary user may send only to the kernel.
    fn check_destination(address: &Address) -> Result<()> {
        require(matches!(address, Address::Netlink { .. }), libc::EINVAL)?;
        require(*address == KERNEL, libc::EPERM)
    }

    /// Returns the bit of [`flags`](Self::flags) that holds an option.
    fn flag((level, option): Name) -> Result<u32> {
        use libc::*;
        let is_known = matches!(
            option,
            NETLINK_PKTINFO
                | NETLINK_BROADCAST_ERROR
                | NETLINK_NO_ENOBUFS
                | NETLINK_CAP_ACK
                | NETLINK_EXT_ACK
                | NETLINK_GET_STRICT_CHK
        );
        require(level == SOL_NETLINK && is_known, ENOPROTOOPT).map(|()| 1 << option)
    }
}

impl Drop for Netlink {
    fn drop(&mut self) {
        self.ports.0.borrow_mut().remove(&(self.host, self.port.get()));
    }
}

impl Object for Netlink {
    fn readiness(&self) -> Events {
        OUT | libc::EPOLLWRBAND as Events
            | when(!self.replies.borrow().is_empty(), IN)
            | when(self.has_overflowed.get(), ERR)
    }

    fn read(&self, buffers: &mut [IoSliceMut<'_>], peek: bool) -> Result<Received> {
        self.take_error()?;
        let mut replies = self.replies.borrow_mut();
        let received = scatter(replies.front().ok_or(WOULD_BLOCK)?, buffers);
        if !peek {
            replies.pop_front();
        }
        Ok(Received { from: Some(KERNEL), ..received })
    }

    fn write(&self, buffers: &[IoSlice<'_>], to: Option<&Address>) -> Result<usize> {
        let length = total(buffers);
        require(length > 0, libc::ENODATA)?;
        to.map_or(Ok(()), Self::check_destination)?;
        let port = self.own_port();
        require(length <= self.options.integer(SEND_BUFFER) as usize - 32, libc::EMSGSIZE)?;
        let is_brief = self.flags.get() & 1 << libc::NETLINK_CAP_ACK != 0;
        route::answer(&gather(buffers, length), port, is_brief, |reply| {
            let mut replies = self.replies.borrow_mut();
            if replies.len() < MOST_REPLIES {
                replies.push_back(reply);
            } else {
                self.has_overflowed.set(self.flags.get() & 1 << libc::NETLINK_NO_ENOBUFS == 0);
            }
        });
        self.watchers.notify(self.readiness() & (IN | ERR));
        Ok(length)
    }

    fn as_socket(&self) -> Option<&dyn Socket> {
        Some(self)
    }
}

impl Socket for Netlink {
    fn options(&self) -> &Options {
        &self.options
    }

    fn set_other(&self, option: Name, value: &[u8]) -> Result<()> {
        let value = value.first_chunk().copied().map_or(0, u32::from_ne_bytes);
        let (bits, bit, is_on) = match option {
            (SOL_NETLINK, libc::NETLINK_ADD_MEMBERSHIP | libc::NETLINK_DROP_MEMBERSHIP) => {
                require((1..=route::GROUPS).contains(&value), libc::EINVAL)?;
                // A socket's address has room for only the first 32 groups.
                let bit = 1u32.checked_shl(value - 1).unwrap_or(0);
                (&self.groups, bit, option.1 == libc::NETLINK_ADD_MEMBERSHIP)
            }
            _ => (&self.flags, Self::flag(option)?, value != 0),
        };
        bits.update(|bits| if is_on { bits | bit } else { bits & !bit });
        Ok(())
    }

    fn get_other(&self, option: Name) -> Result<Vec<u8>> {
        Ok(i32::from(self.flags.get() & Self::flag(option)? != 0).to_ne_bytes().into())
    }

    fn bind(&self, address: Address) -> Result<()> {
        let Address::Netlink { port, groups } = address else { return Err(INVALID) };
        match self.port.get() {
            0 if port == 0 => _ = self.own_port(),
            0 => require(self.claim(port), libc::EADDRINUSE)?,
            own => require(port == own, libc::EINVAL)?,
        }
        self.groups.set(groups);
        Ok(())
    }

    fn connect(&self, address: &Address) -> Result<()> {
        if *address != Address::Other(libc::AF_UNSPEC) {
            Self::check_destination(address)?;
            self.own_port();
        }
        Ok(())
    }

    fn shutdown(&self, _: bool, _: bool) -> Result<()> {
        Err(Errno(libc::EOPNOTSUPP))
    }

    fn local_address(&self) -> Result<Address> {
        Ok(Address::Netlink { port: self.port.get(), groups: self.groups.get() })
    }

    fn peer_address(&self) -> Result<Address> {
        Ok(KERNEL)
    }

    fn take_error(&self) -> Result<()> {
        require(!self.has_overflowed.take(), libc::ENOBUFS)
    }
}
