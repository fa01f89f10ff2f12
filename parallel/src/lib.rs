//! Large models on many threads or MPI ranks.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! A [`Model`] is checked and placed into a `Plan`. Each `Worker` then runs its `Timeline`s in
//! rounds, which `round.rs` describes. Start reading at `worker.rs`. [`Nodes`] run on that too, or
//! else in `nodes/warp.rs`.

mod barrier;
mod codec;
mod engine;
mod key;
mod mailbox;
mod model;
#[cfg(feature = "mpi")]
mod mpi;
mod nodes;
mod oldest;
mod outcome;
mod patience;
mod pending;
mod placement;
mod plan;
mod port;
mod post;
mod ranks;
mod round;
mod team;
mod timeline;
mod watch;
mod worker;

pub use engine::{Engine, Settings};
pub use model::{Answer, Entity, Model};
pub use nodes::{Context, Method, Node, Nodes, NodesOutcome};
pub use outcome::Outcome;
pub use port::{Input, Output, shared};

/// The thread primitives of the modules that loom checks. Its tests put their own in this place.
mod threads {
    pub(crate) use std::sync::atomic::AtomicU64;
    pub(crate) use std::sync::{Condvar, Mutex};

    pub(crate) use crate::patience::give_way;
}
