//! Messages of the vhost-user protocol: a request, flags and a length, then that many bytes.

use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use super::clock::malformed;

const VERSION: u32 = 1;
pub(super) const IS_REPLY: u32 = 1 << 2;
pub(super) const WANTS_REPLY: u32 = 1 << 3;

const LONGEST: usize = 1024;
const MOST_DESCRIPTORS: usize = 8;

pub(super) struct Message {
    pub request: u32,
    pub flags: u32,
    pub descriptors: Vec<OwnedFd>,
    body: Vec<u8>,
    read: usize,
}

impl Message {
    pub fn receive(mut socket: &UnixStream) -> io::Result<Self> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MOST_DESCRIPTORS))];
        let (mut header, mut extras) = ([[0; 4]; 3], RecvAncillaryBuffer::new(&mut space));
        let bytes = header.as_flattened_mut();
        let first =
            recvmsg(socket, &mut [IoSliceMut::new(bytes)], &mut extras, RecvFlags::CMSG_CLOEXEC)?;
        let mut descriptors = Vec::new();
        for extra in extras.drain() {
            if let RecvAncillaryMessage::ScmRights(more) = extra {
                descriptors.extend(more);
            }
        }
        socket.read_exact(&mut bytes[first.bytes..])?;
        let [request, flags, length] = header.map(u32::from_ne_bytes);
        if flags & 3 != VERSION || length as usize > LONGEST {
            let problem = format!(
                "its device sent request {request} with flags {flags:#x} and {length} bytes"
            );
            return Err(malformed(problem));
        }
        let mut body = vec![0; length as usize];
        socket.read_exact(&mut body)?;
        Ok(Self { request, flags, descriptors, body, read: 0 })
    }

    /// The next field of its body.
    pub fn u32(&mut self) -> io::Result<u32> {
        self.field().map(u32::from_ne_bytes)
    }

    pub fn u64(&mut self) -> io::Result<u64> {
        self.field().map(u64::from_ne_bytes)
    }

    fn field<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let field = self.body[self.read..].first_chunk().copied();
        let field = field.ok_or_else(|| {
            malformed(format!("its device's request {} is too short", self.request))
        })?;
        self.read += N;
        Ok(field)
    }
}

pub(super) fn send(
    mut socket: &UnixStream,
    request: u32,
    flags: u32,
    body: &[u8],
) -> io::Result<()> {
    let header = [request, flags | VERSION, body.len() as u32].map(u32::to_ne_bytes);
    socket.write_all(&[header.as_flattened(), body].concat())
}
