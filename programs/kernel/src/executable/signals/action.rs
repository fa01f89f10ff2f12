//! Sets of signals, and what a process does with each signal.

use libc::{SIGCHLD, SIGCONT, SIGKILL, SIGSTOP, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH};

use crate::memory::plain_struct;

/// A set of signals, with signal 1 in the lowest bit.
pub type Set = u64;

/// The numbers that signals have.
pub const SIGNALS: std::ops::RangeInclusive<i32> = 1..=64;

/// Signals from this one on are queued. Of each lower one, at most one is pending.
pub const FIRST_REAL_TIME: i32 = 32;

/// Returns the set of one signal, which must be in [`SIGNALS`].
pub const fn only(signal: i32) -> Set {
    1 << (signal - 1)
}

/// These can be neither blocked, caught nor ignored.
pub const UNBLOCKABLE: Set = only(SIGKILL) | only(SIGSTOP);

/// These stop a process by default.
pub const STOPS: Set = only(SIGSTOP) | only(SIGTSTP) | only(SIGTTIN) | only(SIGTTOU);

/// The signals that instructions raise. They are delivered before any others.
pub const SYNCHRONOUS: Set = only(libc::SIGSEGV)
    | only(libc::SIGBUS)
    | only(libc::SIGILL)
    | only(libc::SIGTRAP)
    | only(libc::SIGFPE)
    | only(libc::SIGSYS);

/// These would dump core by default. They end a process only once a thread has taken them.
pub const DUMPS: Set = SYNCHRONOUS
    | only(libc::SIGQUIT)
    | only(libc::SIGABRT)
    | only(libc::SIGXCPU)
    | only(libc::SIGXFSZ);

const HARMLESS: Set = only(SIGCHLD) | only(SIGCONT) | only(SIGURG) | only(SIGWINCH);

pub const SA_RESTORER: i32 = 0x0400_0000;
const SA_EXPOSE_TAGBITS: i32 = 0x800;

/// Linux clears any other flag, so that a program can find out which ones it supports.
const KNOWN_FLAGS: i32 = libc::SA_NOCLDSTOP
    | libc::SA_NOCLDWAIT
    | libc::SA_SIGINFO
    | libc::SA_ONSTACK
    | libc::SA_RESTART
    | libc::SA_NODEFER
    | libc::SA_RESETHAND
    | SA_RESTORER
    | SA_EXPOSE_TAGBITS;

/// The kernel's `struct sigaction`.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Action {
    pub handler: usize,
    pub flags: u64,
    pub restorer: usize,
    pub mask: Set,
}

plain_struct!(Action { handler, flags, restorer, mask });

/// What taking a signal leads to.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Nothing,
    Handler,
    Stop,
    End,
}

impl Action {
    /// Returns the action without the flags and the bits of its mask that Linux does not keep.
    pub fn cleaned(self) -> Self {
        let flags = self.flags & u64::from(KNOWN_FLAGS as u32);
        Self { flags, mask: self.mask & !UNBLOCKABLE, ..self }
    }

    pub fn has(&self, flag: i32) -> bool {
        self.flags as i32 & flag != 0
    }

    pub fn effect(&self, signal: i32) -> Effect {
        match self.handler {
            libc::SIG_IGN => Effect::Nothing,
            libc::SIG_DFL if only(signal) & HARMLESS != 0 => Effect::Nothing,
            libc::SIG_DFL if only(signal) & STOPS != 0 => Effect::Stop,
            libc::SIG_DFL => Effect::End,
            _ => Effect::Handler,
        }
    }
}
