//! Tasks, the run loop, sleeps, channels, random streams and errors.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! Start reading at `run.rs`. One rule holds throughout: user code (a poll, a destructor, a waker,
//! a callback) never runs while any of the executor's state is borrowed.

mod blocking;
pub mod collections;
mod confined;
mod context;
mod driver;
mod error;
mod event;
mod executor;
mod group;
mod inbox;
mod input;
mod keep_alive;
mod mail;
mod observe;
mod owner;
pub mod rand;
mod run;
pub mod seam;
mod state;
pub mod sync;
pub mod task;
mod tenant;
pub mod time;
mod wait_list;
mod wakeup;

pub use driver::Clock;
pub use error::{Error, ErrorKind, TaskInfo};
pub use executor::{Config, Executor};
pub use keep_alive::{KeepAlive, keep_alive};
pub use run::{Budget, Tick};
pub use twinclock_time::Queue;

/// The thread primitives of the modules that loom checks. Its tests put their own in this place.
mod threads {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64};
    pub(crate) use std::sync::{Arc, Condvar, Mutex};
    pub(crate) use std::thread::Builder as ThreadBuilder;
}
