//! The API for the other `twinclock` crates, by subject. `sim` does not export any of it.
//!
//! Unless an item says otherwise, it acts on the current runtime, and panics outside a runtime.

pub mod bridge;
pub mod coverage;
pub mod driver;
pub mod errors;
pub mod events;
mod groups;
pub mod hooks;
pub mod journal;
pub mod observe;
pub mod panics;
pub mod preemption;
pub mod probe;
pub mod runtime;
pub mod search;
pub mod signal;
pub mod tasks;
pub mod text;
pub mod threads;
pub mod warnings;

/// Running a runtime one event at a time, for an engine that keeps several in step.
pub mod stepping {
    pub use crate::runtime::run::{Prepared, Stepper};
}

/// The building blocks of channels, locks, sockets and resources.
pub mod waits {
    pub use crate::wait::{Confined, Ticket, Wait, WaitList, Wakeup, wake_each};
}
