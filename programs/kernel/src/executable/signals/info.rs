//! A signal, with what its `siginfo_t` says about where it came from.

use crate::failure::Result;
use crate::memory::{Memory, Plain, Ptr, plain_struct};

/// The size of a program's `siginfo_t`. Linux uses only as much of it as an [`Info`] has.
pub const INFO_SIZE: usize = 128;

/// The start of a `siginfo_t`.
#[repr(C)]
#[derive(Clone, Copy, Debug)]
pub struct Info {
    pub signal: i32,
    pub errno: i32,
    pub code: i32,
    /// The union, whose meaning depends on `signal` and `code`.
    pub fields: [u64; 4],
}

plain_struct!(Info { signal, errno, code, fields });

/// Puts two `int`s in one word.
fn pair(first: u32, second: u32) -> u64 {
    u64::from(first) | u64::from(second) << 32
}

impl Info {
    fn new(signal: i32, code: i32, first: u64, second: u64) -> Self {
        Self { signal, errno: 0, code, fields: [first, second, 0, 0] }
    }

    /// A signal that the kernel sends of its own accord.
    pub fn kernel(signal: i32) -> Self {
        Self::new(signal, libc::SI_KERNEL, 0, 0)
    }

    /// A signal that a process sends with `kill`.
    pub fn user(signal: i32, pid: i32, uid: u32) -> Self {
        Self::new(signal, libc::SI_USER, pair(pid as u32, uid), 0)
    }

    /// Tells a parent what has happened to a child. `code` is one of the `CLD_` constants.
    pub fn child(signal: i32, code: i32, pid: i32, uid: u32, status: i32) -> Self {
        Self::new(signal, code, pair(pid as u32, uid), pair(status as u32, 0))
    }

    /// Says that a descriptor is ready. `code` is one of the `POLL_` constants.
    pub fn io(signal: i32, code: i32, band: i64, fd: i32) -> Self {
        Self::new(signal, code, band as u64, pair(fd as u32, 0))
    }

    pub fn fault(signal: i32, code: i32, address: usize) -> Self {
        Self::new(signal, code, address as u64, 0)
    }

    pub fn timer(signal: i32, id: i32, value: u64) -> Self {
        Self::new(signal, libc::SI_TIMER, pair(id as u32, 0), value)
    }

    /// Writes the whole `siginfo_t`, unless `to` is null.
    pub fn write_optional(self, memory: &dyn Memory, to: Ptr<Self>) -> Result<()> {
        let mut bytes = [0; INFO_SIZE];
        self.encode(&mut bytes);
        if to.is_null() { Ok(()) } else { memory.write_bytes(to, &bytes) }
    }
}
