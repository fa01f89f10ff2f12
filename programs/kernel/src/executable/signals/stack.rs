//! A thread's alternate stack for signal handlers.

use libc::{SS_DISABLE, SS_ONSTACK};

use crate::failure::{Result, require};
use crate::memory::plain_struct;

/// With this flag, the stack is disabled while a handler runs.
const SS_AUTODISARM: i32 = 1 << 31;

/// The kernel's `MINSIGSTKSZ`.
const SMALLEST: usize = 2048;

/// A `stack_t`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Stack {
    pub base: usize,
    flags: i32,
    pub size: usize,
}

plain_struct!(Stack { base, flags, size });

impl Default for Stack {
    fn default() -> Self {
        Self { base: 0, flags: SS_DISABLE, size: 0 }
    }
}

impl Stack {
    pub fn contains(&self, rsp: usize) -> bool {
        rsp > self.base && rsp - self.base <= self.size
    }

    pub fn disarms_itself(&self) -> bool {
        self.flags & SS_AUTODISARM != 0
    }

    /// Returns whether a thread with this stack pointer counts as running on the stack.
    pub fn is_in_use(&self, rsp: usize) -> bool {
        !self.disarms_itself() && self.contains(rsp)
    }

    /// Returns what `sigaltstack` reports to a thread with this stack pointer.
    pub fn as_seen_from(self, rsp: usize) -> Self {
        let state = match self.size {
            0 => SS_DISABLE,
            _ if self.is_in_use(rsp) => SS_ONSTACK,
            _ => 0,
        };
        Self { flags: state | self.flags & SS_AUTODISARM, ..self }
    }

    /// Returns the stack that a thread with this stack pointer has after it has asked for `new`.
    pub fn changed_to(self, new: Self, rsp: usize) -> Result<Self> {
        require(!self.is_in_use(rsp), libc::EPERM)?;
        let mode = new.flags & !SS_AUTODISARM;
        require(matches!(mode, 0 | SS_ONSTACK | SS_DISABLE), libc::EINVAL)?;
        if mode == SS_DISABLE {
            return Ok(Self { base: 0, size: 0, ..new });
        }
        require(new.size >= SMALLEST, libc::ENOMEM).map(|()| new)
    }
}
