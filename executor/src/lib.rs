//! Tasks, the run loop, sleeps, channels, random streams and errors.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! Start reading at `run.rs`. One rule holds throughout: user code (a poll, a destructor, a waker,
//! a callback) never runs while any of the executor's state is borrowed.

mod blocking;
mod bound;
pub mod collections;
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
mod signal;
mod state;
pub mod sync;
pub mod task;
mod tenant;
mod text;
mod tickets;
pub mod time;
mod wait_list;
mod wakeup;

pub use driver::Clock;
pub use error::{Error, ErrorKind, TaskInfo};
pub use executor::{Config, Executor};
pub use keep_alive::{KeepAlive, keep_alive};
pub use run::{Budget, Tick};
pub use twinclock_time::Queue;

/// What the other `twinclock` crates build on.
pub mod seam {
    pub use crate::blocking::run_elsewhere;
    pub use crate::bound::Bound;
    pub use crate::context::{RuntimeId, extension, find_extension, is_shutting_down, outside};
    pub use crate::driver::{
        Ask, Driver, Mail, Wake, catch_up, fail, has_failed, next_deadline, next_task, position,
        refuse_if_journalled, set_paused, skip_to,
    };
    pub use crate::error::{MakeError, MakeKind, advice_for_panic, panic_message};
    pub use crate::event::{Callback, Handler, cancel, schedule, schedule_token};
    pub use crate::group::Group;
    pub use crate::inbox::Bell;
    pub use crate::input::restamp_input;
    pub use crate::observe::{Observer, Step, saw_output};
    pub use crate::run::{Prepared, Stepper, first_branch};
    pub use crate::signal::Signal;
    pub use crate::task::local::{SpawnAt, TaskHandle, last_polled, running_info, running_task};
    pub use crate::tenant::Tenant;
    pub use crate::text::json_string;
    pub use crate::tickets::{STACK, on_all_cores};
    pub use crate::wait_list::{Ticket, Wait, WaitList, wake_each};
    pub use crate::wakeup::Wakeup;
    pub use twinclock_time::Key;
}

/// The thread primitives of the modules that loom checks. Its tests put their own in this place.
mod threads {
    pub(crate) use std::sync::atomic::{AtomicBool, AtomicU64};
    pub(crate) use std::sync::{Arc, Condvar, Mutex};
    pub(crate) use std::thread::Builder as ThreadBuilder;
}
