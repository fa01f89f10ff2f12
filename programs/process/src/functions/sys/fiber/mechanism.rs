//! Choosing how a run executes its threads, and whether it traps their system calls.

#[cfg(target_arch = "x86_64")]
use std::sync::atomic::Ordering::Relaxed;

use crate::functions::sys::trap;
#[cfg(target_arch = "x86_64")]
use crate::functions::sys::{os_threads::CARRIERS, switch};

/// How a run executes its threads: whether they are lent, and whether their raw system calls are trapped.
#[derive(Clone, Copy, Debug)]
pub struct Mechanism {
    pub(super) is_lent: bool,
    pub(super) is_trapped: bool,
}

impl Mechanism {
    /// Returns the best mechanism that is allowed and available. This must be called on the runtime's thread.
    pub(in crate::functions::sys) fn choose(may_lend: bool, has_trap_handler: bool) -> Self {
        #[cfg(target_arch = "x86_64")]
        let can_lend = switch::is_supported();
        #[cfg(not(target_arch = "x86_64"))]
        let can_lend = false;
        let is_lent = may_lend && can_lend;
        // When threads are handed over, the runtime's thread makes futex calls while they run, so it must not
        // be enrolled.
        let is_trapped = has_trap_handler && (!is_lent || trap::enrol_thread());
        Self { is_lent, is_trapped }
    }

    /// Returns whether a checkpoint can revive the carriers. One that runs its own code has more state in Linux.
    #[cfg(target_arch = "x86_64")]
    pub fn can_be_revived(self) -> bool {
        self.is_lent || CARRIERS.load(Relaxed) == 0
    }

    /// Enrols the runtime's thread of a branch, since `fork` does not pass that on.
    #[cfg(target_arch = "x86_64")]
    pub fn enrol_again(self) {
        assert!(!(self.is_lent && self.is_trapped) || trap::enrol_thread());
    }
}
