//! The real world: the wall clock, the operating system's readiness events, and outside input.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.

mod backlog;
mod intake;
mod live;
mod pace;
mod pacer;
mod reactor;
mod spin;

pub use live::{Live, LiveConfig};
pub use spin::Spin;

/// What the other `twinclock` crates build on.
pub mod seam {
    pub use crate::intake::Intake;
    pub use crate::reactor::{Interest, Registered, Source};
}

/// The thread primitives of the modules that loom checks. Its tests put their own in this place.
mod threads {
    pub(crate) use std::sync::Mutex;
}
