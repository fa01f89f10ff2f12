//! Simulated instants, and the queues that keep events in order.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
#![forbid(unsafe_code)]

mod instant;
mod queue;

pub use instant::{Instant, publish_now};
pub use queue::{EventQueue, Key, Place, Popped, Queue};
