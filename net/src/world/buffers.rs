//! Memory for TCP buffers that is not resident until it is used.
//!
//! `smoltcp` wants its buffers whole and initialised from the start, and the allocator zeroes a
//! small block by writing to all of it. A very large block comes zeroed from the operating system,
//! a page at a time as it is touched. So once there are many buffers, they are cut from such blocks.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::rc::Rc;

use smoltcp::iface::{SocketHandle, SocketSet};
use smoltcp::socket::tcp::{Socket, SocketBuffer};

/// Up to this many bytes are allocated as they are needed, which is quicker for a small model.
const SMALL: usize = 1 << 20;

/// Above the size at which allocators stop reusing memory, and ask the system for it.
const BLOCK: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Arena {
    /// Each is a leaked box, freed when the arena is dropped.
    blocks: Vec<NonNull<[u8]>>,
    total: usize,
    /// How much of the last block has been handed out.
    used: usize,
    /// Buffers that came back, by size.
    free: BTreeMap<usize, Vec<NonNull<[u8]>>>,
}

impl Arena {
    /// Bytes that nobody else has, until they are put in `free`.
    fn take(&mut self, size: usize) -> NonNull<[u8]> {
        if let Some(buffer) = self.free.get_mut(&size).and_then(Vec::pop) {
            return buffer;
        }
        if self.blocks.last().is_none_or(|block| block.len() - self.used < size) {
            let length = if self.total + size <= SMALL { size } else { size.max(BLOCK) };
            self.blocks.push(NonNull::from(Box::leak(vec![0; length].into_boxed_slice())));
            (self.total, self.used) = (self.total + length, 0);
        }
        // SAFETY: the last block has `size` bytes from `used` on.
        let start = unsafe { self.blocks[self.blocks.len() - 1].cast::<u8>().add(self.used) };
        self.used += size;
        NonNull::slice_from_raw_parts(start, size)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        for block in &self.blocks {
            // SAFETY: it came from a box, and every lease keeps the arena alive.
            drop(unsafe { Box::from_raw(block.as_ptr()) });
        }
    }
}

struct Lease(Rc<RefCell<Arena>>, NonNull<[u8]>);

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.borrow_mut().free.entry(self.1.len()).or_default().push(self.1);
    }
}

/// A socket, alone in its set, and the buffers that it borrows.
pub(super) struct OwnedSocket {
    /// First, so that it is dropped before the leases. Its lifetime is really theirs.
    set: SocketSet<'static>,
    handle: SocketHandle,
    _leases: [Lease; 2],
}

impl OwnedSocket {
    pub fn new(arena: &Rc<RefCell<Arena>>, receive: usize, send: usize) -> Self {
        let leases =
            [receive, send].map(|size| Lease(arena.clone(), arena.borrow_mut().take(size)));
        // SAFETY: the bytes are initialised and are this lease's alone. The socket stays in `set`,
        // as the accessors require, and so goes before the lease does.
        let [receive, send] =
            leases.each_ref().map(|it| SocketBuffer::new(unsafe { &mut *it.1.as_ptr() }));
        let mut set = SocketSet::new(Vec::with_capacity(1));
        Self { handle: set.add(Socket::new(receive, send)), set, _leases: leases }
    }

    pub fn get(&self) -> &Socket<'static> {
        self.set.get(self.handle)
    }

    /// The socket, which must not be moved out.
    pub fn get_mut(&mut self) -> &mut Socket<'static> {
        self.set.get_mut(self.handle)
    }

    /// The set, which must not be changed but by an interface.
    pub fn set(&mut self) -> &mut SocketSet<'static> {
        &mut self.set
    }
}
