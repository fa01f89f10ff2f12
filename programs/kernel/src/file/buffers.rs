//! Moving bytes between messages and the buffers of a vectored call.

use std::io::{IoSlice, IoSliceMut, Read, Write};

use crate::socket::address::Address;

/// The result of a read.
#[derive(Default)]
pub struct Received {
    /// How many bytes were put in the buffers.
    pub count: usize,
    /// How many bytes of a datagram did not fit in the buffers.
    pub cut_off: u32,
    /// Whether the call must not read on in a stream, because descriptors came, or another sender's bytes are next.
    pub is_last: bool,
    /// The sender of a datagram.
    pub from: Option<Address>,
}

impl From<usize> for Received {
    #[inline]
    fn from(count: usize) -> Self {
        Self { count, ..Self::default() }
    }
}

/// Returns the combined length of the buffers.
pub fn total(buffers: &[impl std::ops::Deref<Target = [u8]>]) -> usize {
    buffers.iter().map(|buffer| buffer.len()).sum()
}

/// Returns the first `most` bytes of the buffers, in one piece.
pub fn gather(buffers: &[IoSlice<'_>], most: usize) -> Vec<u8> {
    let mut bytes = vec![0; total(buffers).min(most)];
    let _ = (&mut bytes[..]).write_vectored(buffers);
    bytes
}

/// Copies as much of a message as the buffers hold.
pub fn scatter(mut message: &[u8], buffers: &mut [IoSliceMut<'_>]) -> Received {
    let count = message.read_vectored(buffers).unwrap_or(0);
    Received { count, cut_off: message.len() as u32, is_last: false, from: None }
}
