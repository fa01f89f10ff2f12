//! A Unix socket's send buffer.
//!
//! As in Linux, a message counts against its sender's buffer until it has been read, and the receiver's buffer
//! size plays no part. A message counts for the memory that Linux allocates for it, so one byte counts as 768.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::failure::{Result, require};
use crate::file::{OUT, ROOM, Watchers, when};
use crate::socket::address::Address;

const PAGE: usize = 4096;

/// The size of the record that Linux keeps for each message.
const RECORD: usize = 256;

/// The size of the bookkeeping at the end of a message's block of memory.
const TRAILER: usize = 320;

/// The part of a socket that its peer and its unread messages still need after it has closed.
pub struct Sender {
    /// The socket's name, which is empty until it is bound.
    pub name: RefCell<Vec<u8>>,
    pub watchers: Rc<Watchers>,
    /// The value of `SO_SNDBUF`.
    capacity: Cell<usize>,
    /// How much its unread messages count for.
    used: Cell<usize>,
    /// Whether a send has found the buffer full, since room was last announced.
    was_full: Cell<bool>,
}

impl Sender {
    pub fn new(capacity: usize) -> Rc<Self> {
        let (name, used, was_full) = Default::default();
        Rc::new(Self {
            name,
            watchers: Watchers::new(),
            capacity: Cell::new(capacity),
            used,
            was_full,
        })
    }

    /// Returns the socket's address, if it is bound.
    pub fn address(&self) -> Option<Address> {
        let name = self.name.borrow();
        (!name.is_empty()).then(|| Address::Unix(name.clone()))
    }

    pub fn used(&self) -> usize {
        self.used.get()
    }

    pub fn set_capacity(&self, capacity: usize) {
        self.capacity.set(capacity);
        self.announce_room();
    }

    /// Fails with `EAGAIN` if the buffer is full. Otherwise a message of any size may join it.
    pub fn require_room(&self) -> Result<()> {
        require(self.used.get() < self.capacity.get(), libc::EAGAIN)
            .inspect_err(|_| self.was_full.set(true))
    }

    /// Returns whether the buffer is empty enough for the socket to be reported as writable.
    pub fn is_writable(&self) -> bool {
        (self.used.get() + 1) * 4 <= self.capacity.get()
    }

    fn announce_room(&self) {
        if self.is_writable() {
            self.watchers.notify(OUT | when(self.was_full.take(), ROOM));
        }
    }

    pub fn longest_datagram(&self) -> usize {
        self.capacity.get() - 32
    }

    /// Returns the length of the pieces into which a stream's writes are cut.
    pub fn longest_piece(&self) -> usize {
        (self.capacity.get() / 2 - 64).min(9 * PAGE - TRAILER)
    }

    /// Counts a message of `length` bytes against the buffer.
    pub fn charge(self: &Rc<Self>, length: usize, is_stream: bool) -> Charge {
        // A message has one block, whose size is a power of two, and whole pages for the rest of its bytes.
        let paged = match is_stream {
            true => length.saturating_sub(PAGE - TRAILER),
            false => length.saturating_sub(4 * PAGE - TRAILER).min(17 * PAGE),
        };
        let paged = paged.next_multiple_of(PAGE);
        let amount = RECORD + (length.saturating_sub(paged) + TRAILER).next_power_of_two() + paged;
        self.used.update(|used| used + amount);
        Charge { sender: self.clone(), amount }
    }
}

/// One message's share of its sender's buffer. Dropping it frees that share.
pub struct Charge {
    pub sender: Rc<Sender>,
    amount: usize,
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.sender.used.update(|used| used - self.amount);
        self.sender.announce_room();
    }
}
