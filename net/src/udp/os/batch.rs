//! Receiving several datagrams in one system call, where the system has one for that.
#![cfg_attr(target_os = "linux", allow(unsafe_code))]

use std::io;
use std::net::{SocketAddr, UdpSocket};

use crate::MAX_PACKET_SIZE;

/// Receives into `scratch`, a datagram for each [`MAX_PACKET_SIZE`] of it and at least one, and
/// gives each to `each`. Says whether there may be more.
#[cfg(target_os = "linux")]
pub(super) fn receive(
    socket: &UdpSocket,
    scratch: &mut [u8],
    mut each: impl FnMut(&[u8], SocketAddr),
) -> io::Result<bool> {
    use std::io::IoSliceMut;
    use std::os::fd::AsRawFd;
    use std::{array, mem, ptr};

    use socket2::{SockAddr, SockAddrStorage};

    use crate::os::MOST_IN_A_READ as MOST;

    let count = (scratch.len() / MAX_PACKET_SIZE).min(MOST);
    let mut pieces = scratch.chunks_exact_mut(MAX_PACKET_SIZE);
    let mut buffers: [_; MOST] =
        array::from_fn(|_| IoSliceMut::new(pieces.next().unwrap_or(&mut [])));
    let mut senders: [_; MOST] = array::from_fn(|_| SockAddrStorage::zeroed());
    // SAFETY: the header is integers and pointers, for which zero is a value.
    let mut headers: [libc::mmsghdr; MOST] = unsafe { mem::zeroed() };
    for ((header, buffer), sender) in headers.iter_mut().zip(&mut buffers).zip(&mut senders) {
        header.msg_hdr.msg_namelen = sender.size_of();
        header.msg_hdr.msg_name = ptr::from_mut(sender).cast();
        // std promises that this has the layout of an `iovec`.
        header.msg_hdr.msg_iov = ptr::from_mut(buffer).cast();
        header.msg_hdr.msg_iovlen = 1;
    }
    // SAFETY: there are at least `count` headers. Each points to a buffer and a place for an address
    // of its own, with their true lengths, and all of those outlive the call.
    let received = unsafe {
        libc::recvmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count as _, 0, ptr::null_mut())
    };
    let received = usize::try_from(received).map_err(|_| io::Error::last_os_error())?;
    for ((header, buffer), sender) in headers.iter().zip(&buffers).zip(senders).take(received) {
        // SAFETY: the kernel has written an address of this length.
        let sender = unsafe { SockAddr::new(sender, header.msg_hdr.msg_namelen) };
        let sender = sender.as_socket().ok_or(io::ErrorKind::InvalidData)?;
        each(&buffer[..header.msg_len as usize], sender);
    }
    Ok(received == count)
}

/// Receives one datagram into `scratch`, and gives it to `each`. There may always be more.
#[cfg(not(target_os = "linux"))]
pub(super) fn receive(
    socket: &UdpSocket,
    scratch: &mut [u8],
    mut each: impl FnMut(&[u8], SocketAddr),
) -> io::Result<bool> {
    let (length, sender) = socket.recv_from(&mut scratch[..MAX_PACKET_SIZE])?;
    each(&scratch[..length], sender);
    Ok(true)
}
