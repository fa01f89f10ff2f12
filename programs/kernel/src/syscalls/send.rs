//! The calls that write to a descriptor at its current position.

use std::io::IoSlice;

use libc::{mmsghdr, sockaddr};
use syscalls::x86_64::Sysno;
use twinclock_executor::time::Instant;

use super::registers::Syscall;
use super::route::socket_file;
use super::sockets::{connect_file, has_tcp_error};
use super::vectors::{self, IoVec, MsgHdr};
use super::{addresses, controls};
use crate::caller::Caller;
use crate::disk::file::DiskFile;
use crate::disk::live;
use crate::failure::{Errno, Result, require};
use crate::file::File;
use crate::memory::{Ptr, Span};
use crate::socket::options::Direction;
use crate::socket::{Envelope, Extras};

pub async fn write(caller: &Caller<'_>, fd: i32, buf: Ptr<u8>, count: usize) -> Result<usize> {
    let file = caller.file(fd)?;
    write_any(caller, fd, &file, &mut [buf.span(count)?]).await
}

pub async fn writev(caller: &Caller<'_>, fd: i32, iov: Ptr<IoVec>, iovcnt: i32) -> Result<usize> {
    let file = caller.file(fd)?;
    let mut spans = vectors::spans(caller, iov, iovcnt as usize)?;
    // Unlike `write`, this call sends no empty datagram.
    if Span::total(&spans) == 0 && file.socket().is_ok() {
        return Ok(0);
    }
    write_any(caller, fd, &file, &mut spans).await
}

pub async fn sendto(
    caller: &Caller<'_>,
    sockfd: i32,
    buf: Ptr<u8>,
    len: usize,
    flags: i32,
    dest_addr: Ptr<sockaddr>,
    addrlen: u32,
) -> Result<usize> {
    let file = socket_file(caller, sockfd)?;
    let to = addresses::read_optional(caller, dest_addr, addrlen)?;
    send(caller, &file, &mut [buf.span(len)?], &Envelope { to: to.as_ref(), flags, extras: None })
        .await
}

pub async fn sendmsg(
    caller: &Caller<'_>,
    sockfd: i32,
    msg: Ptr<MsgHdr>,
    flags: i32,
) -> Result<usize> {
    Ok(send_message(caller, &*socket_file(caller, sockfd)?, msg, flags).await?.0)
}

pub async fn sendmmsg(
    caller: &Caller<'_>,
    sockfd: i32,
    msgvec: Ptr<mmsghdr>,
    vlen: u32,
    flags: i32,
) -> Result<usize> {
    let file = socket_file(caller, sockfd)?;
    let send = async |msg, _| send_message(caller, &file, msg, flags).await;
    vectors::each_message(caller, msgvec, vlen, send).await
}

/// Answers a `write` or a `writev` that never waits, by passing its bytes to `output`.
pub fn print(
    caller: &Caller<'_>,
    call: &Syscall,
    output: impl FnOnce(&[IoSlice<'_>]) -> Result<usize>,
) -> Result<usize> {
    let [_, from, count, ..] = call.arguments;
    if call.number == Sysno::write {
        return caller.memory.with_bytes(&[Ptr::<u8>::new(from).span(count)?], output);
    }
    caller
        .memory
        .with_bytes(&vectors::spans(caller, Ptr::new(from), count as i32 as usize)?, output)
}

/// Writes to a file of any kind.
async fn write_any(caller: &Caller<'_>, fd: i32, file: &File, spans: &mut [Span]) -> Result<usize> {
    if !file.is_stored {
        return send(caller, file, spans, &Envelope::default()).await;
    }
    caller.note_use_of_file(fd);
    match DiskFile::of(file) {
        Some(stored) => Box::pin(caller.write_file(&stored, spans, None, 0)).await,
        None => live::write(caller, fd, spans, None),
    }
}

/// Returns how many bytes were sent, and whether that is the whole message.
async fn send_message(
    caller: &Caller<'_>,
    file: &File,
    msg: Ptr<MsgHdr>,
    flags: i32,
) -> Result<(usize, bool)> {
    let header = caller.memory.read(msg)?;
    require(header.msg_name.is_null() || header.msg_namelen as i32 >= 0, libc::EINVAL)?;
    let name_length = header.msg_namelen.min(size_of::<libc::sockaddr_storage>() as u32);
    let to = addresses::read_optional(caller, header.msg_name, name_length)?;
    let mut spans = vectors::spans_of(caller, &header)?;
    let family = file.socket().map_or(libc::AF_UNIX, |socket| socket.options().family);
    let (extras, length) = (controls::read(caller, &header, family)?, Span::total(&spans));
    let count =
        send(caller, file, &mut spans, &Envelope { to: to.as_ref(), flags, extras: Some(&extras) })
            .await?;
    Ok((count, count == length))
}

/// Writes the program's bytes to a file that is not on a disk.
async fn send(
    caller: &Caller<'_>,
    file: &File,
    mut spans: &mut [Span],
    envelope: &Envelope<'_>,
) -> Result<usize> {
    let socket = file.object().as_socket();
    // The model has no cookies for TCP Fast Open, so the bytes always follow the handshake.
    if envelope.flags & libc::MSG_FASTOPEN != 0
        && let Some(to) = envelope.to
        && socket.is_some_and(|it| it.options().protocol == libc::IPPROTO_TCP)
    {
        Box::pin(connect_file(file, to, envelope.flags)).await?;
    }
    write_all(file, Span::total(spans), envelope.flags, move |done| {
        caller.introduce_to(file);
        let count = caller.memory.with_bytes(spans, |bytes| match socket {
            // Descriptors go only with the first bytes of a stream.
            Some(socket)
                if done > 0
                    && let Some(&Extras { sender, .. }) = envelope.extras =>
            {
                socket.send(
                    bytes,
                    &Envelope {
                        extras: Some(&Extras { sender, ..Extras::default() }),
                        ..*envelope
                    },
                )
            }
            Some(socket) => socket.send(bytes, envelope),
            None => file.object().write(bytes, None),
        })?;
        Span::advance(&mut spans, count);
        Ok(count)
    })
    .await
}

/// Repeats `attempt` until `length` bytes have been written to `file`, and returns how many were. A call that
/// must not wait stops after one attempt. `attempt` is told how many bytes have been written so far.
pub async fn write_all(
    file: &File,
    length: usize,
    flags: i32,
    mut attempt: impl FnMut(usize) -> Result<usize>,
) -> Result<usize> {
    let (deadline, mut count) = (file.deadline(Direction::Send, flags), 0);
    loop {
        let has_failed = || count > 0 && has_tcp_error(file);
        let next = || if has_failed() { Err(Errno(libc::EPIPE)) } else { attempt(count) };
        match file.retry(deadline, next).await {
            Ok(more) if deadline != Instant::ZERO && count + more < length => count += more,
            Ok(last) => return Ok(count + last),
            Err(_) if count > 0 => return Ok(count),
            Err(failure) => return Err(failure),
        }
    }
}
