//! The calls that read from a descriptor at its current position.

use libc::{mmsghdr, sockaddr};
use twinclock_executor::time::{Instant, now};

use super::route::socket_file;
use super::sockets::has_tcp_error;
use super::vectors::{self, IoVec, MsgHdr};
use super::{addresses, controls};
use crate::caller::Caller;
use crate::clock::{deadline_after, timespec};
use crate::disk::file::DiskFile;
use crate::disk::live;
use crate::failure::{Result, WOULD_BLOCK, require};
use crate::file::{ERR, File, HUP, IN, RDHUP, Received};
use crate::memory::{Ptr, Span};
use crate::socket::Extras;
use crate::socket::options::Direction;
use crate::socket::tcp::Tcp;
use crate::spurious;

pub async fn read(caller: &Caller<'_>, fd: i32, buf: Ptr<u8>, count: usize) -> Result<usize> {
    let file = caller.file(fd)?;
    read_any(caller, fd, &file, &mut [buf.span(count)?]).await
}

pub async fn readv(caller: &Caller<'_>, fd: i32, iov: Ptr<IoVec>, iovcnt: i32) -> Result<usize> {
    let file = caller.file(fd)?;
    let mut spans = vectors::spans(caller, iov, iovcnt as usize)?;
    // Unlike `read`, this call reads no bytes even from a directory without an error.
    if let Some(stored) = (Span::total(&spans) == 0).then(|| DiskFile::of(&file)).flatten() {
        return stored.require_readable().map(|()| 0);
    }
    read_any(caller, fd, &file, &mut spans).await
}

pub async fn recvfrom(
    caller: &Caller<'_>,
    sockfd: i32,
    buf: Ptr<u8>,
    len: usize,
    flags: i32,
    src_addr: Ptr<sockaddr>,
    addrlen: Ptr<u32>,
) -> Result<usize> {
    let file = socket_file(caller, sockfd)?;
    let received = receive(caller, &file, &mut [buf.span(len)?], flags, None).await?;
    addresses::write_optional(caller, received.from.as_ref(), src_addr, addrlen)?;
    Ok(reported_length(&received, flags))
}

pub async fn recvmsg(
    caller: &Caller<'_>,
    sockfd: i32,
    msg: Ptr<MsgHdr>,
    flags: i32,
) -> Result<usize> {
    receive_message(caller, &*socket_file(caller, sockfd)?, msg, flags).await
}

/// As in Linux, `timeout` is checked only after each datagram, so it cannot end a wait.
pub async fn recvmmsg(
    caller: &Caller<'_>,
    sockfd: i32,
    msgvec: Ptr<mmsghdr>,
    vlen: u32,
    flags: i32,
    timeout: Ptr<libc::timespec>,
) -> Result<usize> {
    let deadline = deadline_after(caller.memory.read_optional(timeout)?)?;
    let file = socket_file(caller, sockfd)?;
    let has_error = || file.object().readiness() & ERR != 0;
    if flags & libc::MSG_ERRQUEUE == 0 {
        file.socket().map_or(Ok(()), |socket| socket.take_error())?;
    }
    let after_first = if flags & libc::MSG_WAITFORONE != 0 { libc::MSG_DONTWAIT } else { 0 };
    let receive = async |msg, is_first| {
        let flags = flags | if is_first { 0 } else { after_first };
        // An error that comes after the first message is left for the next call to report.
        let wait = file.deadline(Direction::Receive, flags);
        while !is_first
            && wait != Instant::ZERO
            && file.object().readiness() & (IN | ERR | HUP) == 0
        {
            require(file.changed(wait).await, libc::EAGAIN)?;
        }
        require(is_first || !has_error(), libc::EAGAIN)?;
        Ok((receive_message(caller, &file, msg, flags).await?, now() < deadline))
    };
    let count = vectors::each_message(caller, msgvec, vlen, receive).await?;
    caller.memory.write_optional(timeout, timespec(deadline.max(now()) - now()))?;
    Ok(count)
}

/// Reads from a file of any kind.
async fn read_any(caller: &Caller<'_>, fd: i32, file: &File, spans: &mut [Span]) -> Result<usize> {
    if !file.is_stored {
        // Unlike `recv`, a read of no bytes does not reach the socket.
        if Span::total(spans) == 0 && file.socket().is_ok() {
            return Ok(0);
        }
        return Ok(receive(caller, file, spans, 0, None).await?.count);
    }
    caller.note_use_of_file(fd);
    match DiskFile::of(file) {
        Some(stored) => Box::pin(stored.read(caller.memory, spans, None)).await,
        None => live::read(caller, fd, spans, None),
    }
}

/// With `MSG_TRUNC`, a call returns the full length of a datagram that did not fit.
fn reported_length(received: &Received, flags: i32) -> usize {
    received.count + if flags & libc::MSG_TRUNC != 0 { received.cut_off as usize } else { 0 }
}

async fn receive_message(
    caller: &Caller<'_>,
    file: &File,
    msg: Ptr<MsgHdr>,
    flags: i32,
) -> Result<usize> {
    let mut header = caller.memory.read(msg)?;
    require(header.msg_name.is_null() || header.msg_namelen as i32 >= 0, libc::EINVAL)?;
    let (mut spans, mut extras) = (vectors::spans_of(caller, &header)?, Extras::default());
    let received = receive(caller, file, &mut spans, flags, Some(&mut extras)).await?;
    if !header.msg_name.is_null() {
        let from = received.from.as_ref();
        header.msg_namelen =
            addresses::write_truncated(caller, from, header.msg_name, header.msg_namelen)?;
    }
    header.msg_flags = if received.cut_off > 0 { libc::MSG_TRUNC } else { 0 };
    header.msg_flags |= flags & libc::MSG_CMSG_CLOEXEC;
    controls::write(caller, &mut header, extras)?;
    caller.memory.write(msg, header).map(|()| reported_length(&received, flags))
}

/// Tries once to read from a file that is not on a disk.
pub fn try_receive(
    caller: &Caller<'_>,
    file: &File,
    spans: &[Span],
    peek: bool,
) -> Result<Received> {
    try_with_flags(caller, file, spans, if peek { libc::MSG_PEEK } else { 0 }, None)
}

#[inline]
fn try_with_flags(
    caller: &Caller<'_>,
    file: &File,
    spans: &[Span],
    flags: i32,
    mut extras: Option<&mut Extras>,
) -> Result<Received> {
    let mut received = Received::default();
    caller.memory.fill(spans, |buffers| {
        received = match file.object().as_socket() {
            Some(socket) if let Some(extras) = &mut extras => {
                socket.receive_with(buffers, flags, extras)
            }
            Some(socket) if flags != 0 => socket.receive(buffers, flags),
            _ => file.object().read(buffers, flags & libc::MSG_PEEK != 0),
        }?;
        // With this flag, TCP counts bytes that it has discarded, and leaves the buffers alone.
        let is_discarded = flags & libc::MSG_TRUNC != 0 && file.downcast::<Tcp>().is_ok();
        Ok(if is_discarded { 0 } else { received.count })
    })?;
    Ok(received)
}

/// Returns how many bytes a call waits for, if `room` is how many it can take.
#[inline]
fn least_bytes(file: &File, room: usize, flags: i32) -> usize {
    match file.object().as_socket().map(|socket| socket.options()) {
        Some(options) if options.kind != libc::SOCK_STREAM => 0,
        // A peek at a Unix stream returns as soon as there is anything.
        Some(options) if options.family == libc::AF_UNIX && flags & libc::MSG_PEEK != 0 => 0,
        Some(_) if flags & libc::MSG_WAITALL != 0 => room,
        Some(options) => options.low_water().min(room),
        None => 0,
    }
}

/// Reads from a file that is not on a disk, waiting for as long as the file's mode and `flags` allow.
async fn receive(
    caller: &Caller<'_>,
    file: &File,
    mut spans: &mut [Span],
    flags: i32,
    mut extras: Option<&mut Extras>,
) -> Result<Received> {
    // The model never has a queue of errors. A Unix socket ignores the flag that asks for it.
    let is_unix = || file.socket().is_ok_and(|it| it.options().family == libc::AF_UNIX);
    require(flags & libc::MSG_ERRQUEUE == 0 || is_unix(), libc::EAGAIN)?;
    let (deadline, mut count) = (file.deadline(Direction::Receive, flags), 0);
    let mut from = None;
    let (object, least) = (file.object(), least_bytes(file, Span::total(spans), flags));
    loop {
        let attempt = || {
            if count > 0 && has_tcp_error(file) && object.unread() == Ok(0) {
                return Ok(0.into());
            }
            match try_with_flags(caller, file, spans, flags, extras.as_deref_mut()) {
                // A datagram socket that has been shut down reports the end of its input only to a blocking call.
                Err(WOULD_BLOCK)
                    if deadline != Instant::ZERO && object.readiness() & RDHUP != 0 =>
                {
                    Ok(0.into())
                }
                result => result,
            }
        };
        match spurious::retry(caller, file, deadline, attempt).await {
            Ok(last) if last.count == 0 || last.is_last || count + last.count >= least => {
                return Ok(Received {
                    count: count + last.count,
                    from: from.or(last.from),
                    ..last
                });
            }
            Ok(peeked) if flags & libc::MSG_PEEK != 0 => {
                if object.readiness() & (RDHUP | ERR) != 0 || !file.changed(deadline).await {
                    return Ok(peeked);
                }
            }
            Ok(part) => {
                Span::advance(&mut spans, part.count);
                count += part.count;
                from = part.from;
            }
            Err(_) if count > 0 => return Ok(Received { from, ..count.into() }),
            Err(failure) => return Err(failure),
        }
    }
}
