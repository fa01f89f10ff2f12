//! The calls that create sockets, connect them, and set their options.
//!
//! The manual's argument `type` is called `kind` here, because `type` is a keyword.

use std::rc::Rc;

use libc::{AF_INET, AF_INET6, AF_UNIX, SOCK_DGRAM, SOCK_STREAM, sockaddr};
use twinclock_executor::time::Instant;
use twinclock_net::seam::has_ipv6;

use super::addresses;
use super::descriptors::add_pair;
use crate::caller::Caller;
use crate::failure::{Errno, INVALID, Result, WOULD_BLOCK, require};
use crate::file::{ERR, File, RDHUP};
use crate::memory::Ptr;
use crate::socket::address::Address;
use crate::socket::options::{Direction, Options};
use crate::socket::tcp::Tcp;
use crate::socket::udp::Udp;
use crate::socket::{netlink, resolver, unix};
use crate::spurious;

/// The flags that may be combined with a socket's type.
const FLAGS: i32 = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;

/// Linux's `IPPROTO_MAX`: no IP protocol has this number or a higher one.
const PROTOCOLS: i32 = 263;

fn create(caller: &Caller<'_>, domain: i32, kind: i32, protocol: i32) -> Result<Rc<File>> {
    let (kind, flags) = (kind & !FLAGS, kind & FLAGS);
    require(matches!(kind, 0..=10), libc::EINVAL)?;
    let is_executable = caller.process.is_executable();
    let options = |protocol| Options::new(domain, kind, protocol).of_executable(is_executable);
    match (domain, kind, protocol) {
        (AF_UNIX, ..) => unix::open(caller.as_owner(), kind, protocol, flags),
        (libc::AF_NETLINK, ..) if is_executable => {
            netlink::open(caller.process.id, kind, protocol, flags)
        }
        (AF_INET6, ..) if !has_ipv6() => Err(Errno(libc::EAFNOSUPPORT)),
        (AF_INET | AF_INET6, SOCK_STREAM, 0 | libc::IPPROTO_TCP) => {
            Ok(File::new(flags, |watchers| Tcp::new(options(libc::IPPROTO_TCP), watchers)))
        }
        (AF_INET | AF_INET6, SOCK_DGRAM, 0 | libc::IPPROTO_UDP) => {
            let udp = |watchers| Udp::new(options(libc::IPPROTO_UDP), watchers);
            Ok(File::new(flags, |watchers| udp(watchers).with_resolver(is_executable)))
        }
        (AF_INET | AF_INET6, _, ..0 | PROTOCOLS..) => Err(INVALID),
        (AF_INET | AF_INET6, libc::SOCK_RAW, 0) if is_executable => {
            Err(Errno(libc::EPROTONOSUPPORT))
        }
        (libc::AF_PACKET, ..) if is_executable => Err(Errno(libc::EPERM)),
        // No group may ping, as when `net.ipv4.ping_group_range` has its default.
        (AF_INET, SOCK_DGRAM, libc::IPPROTO_ICMP)
        | (AF_INET6, SOCK_DGRAM, libc::IPPROTO_ICMPV6)
            if is_executable =>
        {
            Err(Errno(libc::EACCES))
        }
        (AF_INET | AF_INET6, libc::SOCK_RAW, _) => Err(Errno(libc::EPERM)),
        (AF_INET | AF_INET6, SOCK_STREAM | SOCK_DGRAM, _) => Err(Errno(libc::EPROTONOSUPPORT)),
        (AF_INET | AF_INET6, ..) => Err(Errno(libc::ESOCKTNOSUPPORT)),
        _ => Err(Errno(libc::EAFNOSUPPORT)),
    }
}

pub fn socket(caller: &Caller<'_>, domain: i32, kind: i32, protocol: i32) -> Result<i32> {
    caller.thread.note_use_of_host();
    caller.add_file(create(caller, domain, kind, protocol)?, kind)
}

pub fn socketpair(
    caller: &Caller<'_>,
    domain: i32,
    kind: i32,
    protocol: i32,
    sv: Ptr<[i32; 2]>,
) -> Result<()> {
    let ends = [create(caller, domain, kind, protocol)?, create(caller, domain, kind, protocol)?];
    require(domain == AF_UNIX, libc::EOPNOTSUPP)?;
    unix::join(&ends)?;
    add_pair(caller, ends, kind, sv)
}

/// Returns the file of a call whose effect depends on which process makes it.
fn own_file(caller: &Caller<'_>, sockfd: i32) -> Result<Rc<File>> {
    caller.file(sockfd).inspect(|file| caller.introduce_to(file))
}

pub fn bind(caller: &Caller<'_>, sockfd: i32, addr: Ptr<sockaddr>, addrlen: u32) -> Result<()> {
    own_file(caller, sockfd)?.socket()?.bind(addresses::read(caller, addr, addrlen)?)
}

pub fn listen(caller: &Caller<'_>, sockfd: i32, backlog: u32) -> Result<()> {
    own_file(caller, sockfd)?.socket()?.listen(backlog)
}

pub async fn accept(
    caller: &Caller<'_>,
    sockfd: i32,
    addr: Ptr<sockaddr>,
    addrlen: Ptr<u32>,
) -> Result<i32> {
    accept4(caller, sockfd, addr, addrlen, 0).await
}

pub async fn accept4(
    caller: &Caller<'_>,
    sockfd: i32,
    addr: Ptr<sockaddr>,
    addrlen: Ptr<u32>,
    flags: i32,
) -> Result<i32> {
    let file = caller.file(sockfd)?;
    require(flags & !FLAGS == 0, libc::EINVAL)?;
    caller.process.descriptors.require_room(1)?;
    let (socket, deadline) = (file.socket()?, file.deadline(Direction::Receive, 0));
    let attempt = || match socket.accept(flags) {
        // A Unix listener that has been shut down says so only to a blocking call.
        Err(WOULD_BLOCK)
            if !file.is_nonblocking.get() && file.object().readiness() & RDHUP != 0 =>
        {
            Err(INVALID)
        }
        result => result,
    };
    let (accepted, peer) = spurious::retry(caller, &file, deadline, attempt).await?;
    addresses::write_optional(caller, Some(&peer), addr, addrlen)?;
    caller.add_file(accepted, flags)
}

pub async fn connect(
    caller: &Caller<'_>,
    sockfd: i32,
    addr: Ptr<sockaddr>,
    addrlen: u32,
) -> Result<()> {
    let (file, address) = (own_file(caller, sockfd)?, addresses::read(caller, addr, addrlen)?);
    // The resolver has no TCP, and on a live root host a real one could be listening at its address.
    let is_resolver = matches!(address, Address::Inet(to) if resolver::is_at(to));
    let is_barred = is_resolver && caller.process.is_executable() && file.downcast::<Tcp>().is_ok();
    require(!is_barred, libc::ECONNREFUSED)?;
    connect_file(&file, &address, 0).await
}

/// Connects a socket, and waits for the outcome if its mode and `flags` allow that.
pub async fn connect_file(file: &File, address: &Address, flags: i32) -> Result<()> {
    let (socket, deadline) = (file.socket()?, file.deadline(Direction::Send, flags));
    let is_unfinished = |result: &Result<()>| {
        matches!(result, Err(Errno(libc::EINPROGRESS | libc::EALREADY | libc::EAGAIN)))
    };
    let first = socket.connect(address);
    if !is_unfinished(&first) || deadline == Instant::ZERO {
        return first;
    }
    loop {
        let latest = socket.resume_connect(address);
        if !is_unfinished(&latest) {
            return latest;
        }
        if !file.changed(deadline).await {
            return first;
        }
    }
}

/// Returns whether a file is a TCP socket with a pending error. A call that has already moved some bytes stops
/// there, and leaves the error for the next call to report.
pub fn has_tcp_error(file: &File) -> bool {
    file.downcast::<Tcp>().is_ok() && file.object().readiness() & ERR != 0
}

pub fn shutdown(caller: &Caller<'_>, sockfd: i32, how: i32) -> Result<()> {
    let file = caller.file(sockfd)?;
    let socket = file.socket()?;
    require(matches!(how, libc::SHUT_RD | libc::SHUT_WR | libc::SHUT_RDWR), libc::EINVAL)?;
    socket.shutdown(how != libc::SHUT_WR, how != libc::SHUT_RD)
}

pub fn getsockname(
    caller: &Caller<'_>,
    sockfd: i32,
    addr: Ptr<sockaddr>,
    addrlen: Ptr<u32>,
) -> Result<()> {
    addresses::write(caller, Some(&caller.file(sockfd)?.socket()?.local_address()?), addr, addrlen)
}

pub fn getpeername(
    caller: &Caller<'_>,
    sockfd: i32,
    addr: Ptr<sockaddr>,
    addrlen: Ptr<u32>,
) -> Result<()> {
    addresses::write(caller, Some(&caller.file(sockfd)?.socket()?.peer_address()?), addr, addrlen)
}

pub fn setsockopt(
    caller: &Caller<'_>,
    sockfd: i32,
    level: i32,
    optname: i32,
    optval: Ptr<u8>,
    optlen: i32,
) -> Result<()> {
    let file = own_file(caller, sockfd)?;
    let (socket, length) = (file.socket()?, usize::try_from(optlen).map_err(|_| INVALID)?);
    caller
        .memory
        .with_bytes(&[optval.span(length)?], |value| socket.set_option((level, optname), &value[0]))
}

pub fn getsockopt(
    caller: &Caller<'_>,
    sockfd: i32,
    level: i32,
    optname: i32,
    optval: Ptr<u8>,
    optlen: Ptr<i32>,
) -> Result<()> {
    let file = caller.file(sockfd)?;
    let socket = file.socket()?;
    let room = usize::try_from(caller.memory.read(optlen)?).map_err(|_| INVALID)?;
    let value = socket.get_option((level, optname))?;
    if (level, optname) == (libc::SOL_SOCKET, libc::SO_PEERGROUPS) && room < value.len() {
        return caller.memory.write(optlen, value.len() as i32).and(Err(Errno(libc::ERANGE)));
    }
    // An option of IPv4 is written as one byte if there is no room for an `int`.
    let is_byte = level == libc::IPPROTO_IP && room < size_of::<i32>();
    let written = room.min(value.len()).min(if is_byte { 1 } else { usize::MAX });
    caller.memory.write_bytes(optval, &value[..written])?;
    caller.memory.write(optlen, written as i32)
}
