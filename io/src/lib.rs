//! The real world: the wall clock, the operating system's readiness events, and outside input.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.

#[cfg(unix)]
mod adapter;
mod backlog;
mod baton;
mod control;
#[cfg(unix)]
mod ctrl_c;
mod inlet;
mod intake;
mod journal;
mod live;
mod orders;
mod pace;
mod pacer;
mod pinned;
mod reactor;
mod spin;
mod stats;

#[cfg(unix)]
pub use adapter::Async;
pub use control::{Control, control};
#[cfg(unix)]
pub use ctrl_c::CtrlC;
pub use inlet::{InletReceiver, InletSender, inlet, recorded_inlet};
pub use journal::spawn_blocking_recorded;
pub use live::{DEFAULT_HARD_LIMIT, Live, LiveConfig, ProcessModel, wall_time};
pub use spin::Spin;
pub use stats::{Histogram, Stats};

/// What the other `twinclock` crates build on.
pub mod seam {
    pub use polling::AsSource;

    pub use crate::intake::Intake;
    pub use crate::journal::{
        Address, Class, Feed, Replay, SavedError, Tap, load, recorded_job, replay, save,
    };
    pub use crate::live::socket_buffer;
    pub use crate::pinned::Pinned;
    pub use crate::reactor::{Interest, Registered, Source};
}

/// The thread primitives of the modules that loom checks. Its tests put their own in this place.
mod threads {
    pub(crate) use std::sync::{Condvar, Mutex};
}
