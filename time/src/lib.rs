//! Simulated instants, and the queues that keep events in order.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.

mod instant;
mod prefetch;
mod queue;

pub use instant::{Instant, publish_now};
pub use prefetch::prefetch;
pub use queue::{EventQueue, Key, Lookahead, Place, Popped, Queue};
