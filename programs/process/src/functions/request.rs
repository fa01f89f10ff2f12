//! Why a thread suspends itself: a system call for the kernel, or a request for this front end.

use std::time::Duration;

use twinclock_executor::seam::panics::Panic;
use twinclock_kernel::points::Point;
use twinclock_kernel::{NAME_SIZE, Syscall};

use super::fate::Abort;
use super::lookup::ADDRESS_LIST;
use super::sys::contenders::Claim;
use super::sys::lent::{Callback, Launch, Slot, Text};

/// What a thread has suspended itself for. Each `&str` is the name of the function that it called, for reports.
#[derive(Debug)]
pub enum Call {
    System(&'static str, Syscall),
    Library(&'static str, Request),
    /// Calls a function inside the runtime, with the thread. No other thread gets a turn meanwhile.
    InRuntime(Callback),
    /// The thread has run out of fuel, in an instrumented build.
    Point(Point),
    /// The thread has ended with this result. It is not resumed.
    Finish(usize),
}

/// A call that libc would answer without one system call of its own. A thread's `handle` is its `pthread_t`.
#[derive(Debug)]
pub enum Request {
    /// Starts a thread, and stores its handle before it can run.
    Spawn {
        launch: Launch,
        handle: Slot<usize>,
    },
    Join {
        handle: usize,
        result: Slot<usize>,
    },
    Detach {
        handle: usize,
    },
    Rename {
        handle: usize,
        name: Text,
    },
    /// Returns a thread's id, and stores its name.
    Identify {
        handle: usize,
        name: Slot<[u8; NAME_SIZE]>,
    },
    Park(Park),
    /// Wakes up to `count` of the threads that are parked at `address`.
    Unpark {
        address: usize,
        count: usize,
    },
    /// Stores a host's addresses, each as a C string, and returns their combined length.
    LookUp {
        name: Text,
        addresses: Slot<[u8; ADDRESS_LIST]>,
    },
    /// Stores the name of the host with a numeric address, and returns its length, which is zero if there is none.
    /// It fails with `ENOSYS` on a host that uses the real network.
    LookUpAddress {
        address: Text,
        name: Slot<[u8; ADDRESS_LIST]>,
    },
    /// The thread is in a loop that only reads the clock, and must be charged time.
    Spin,
    /// The thread asks to be charged for this much computation.
    Compute(Duration),
    /// A panic has left the process's `main`. The thread is not resumed.
    Panicked(Box<Panic>),
    /// The thread has aborted. It is not resumed.
    Aborted(Abort),
    /// The function is not modelled. The text tells the user what to do instead.
    Refuse(&'static str),
}

impl Request {
    /// Returns whether another thread may get a turn after this request, in a shuffled run.
    pub fn is_switch_point(&self) -> bool {
        !matches!(
            self,
            Self::Detach { .. }
                | Self::Rename { .. }
                | Self::Identify { .. }
                | Self::LookUp { .. }
                | Self::LookUpAddress { .. }
        )
    }
}

/// A wait at the address of a pthread mutex, condition or the like.
#[derive(Debug)]
pub struct Park {
    pub address: usize,
    /// A clock's id, and the time on that clock at which to give up.
    pub deadline: Option<(i32, libc::timespec)>,
    /// A mutex that the thread has just unlocked, and whose next waiter must be woken.
    pub released: Option<usize>,
    /// Set if other threads must know that this one waits for the lock.
    pub claim: Option<Claim>,
}
