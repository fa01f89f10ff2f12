//! Large models on many threads or MPI ranks.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! A [`Model`] is checked and placed into a `Plan`. Each `Worker` then runs its `Timeline`s in
//! rounds, which `round.rs` describes. Start reading at `worker.rs`. [`Nodes`] run on that too, or
//! else in `nodes/warp.rs`.

mod common;
mod conservative;
mod engine;
mod entities;
mod nodes;
mod optimistic;

pub use engine::{Engine, Settings};
pub use entities::model::{Answer, Entity, Model};
pub use entities::outcome::Outcome;
pub use entities::port::{Input, Output, shared};
pub use nodes::{Context, Method, Node, Nodes, NodesOutcome};

/// The thread primitives of the modules that loom checks. Its tests put their own in this place.
mod threads {
    pub(crate) use std::sync::atomic::AtomicU64;
    pub(crate) use std::sync::{Condvar, Mutex};

    pub(crate) use crate::common::backoff::give_way;
}
