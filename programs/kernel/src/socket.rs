//! Sockets.
//!
//! TCP and UDP sockets wrap those of `sim::net`, so they are simulated on a simulated host and real on a live
//! root host. Unix sockets are always simulated. No method waits.

pub mod adapters;
pub mod address;
pub mod control;
mod interface;
pub mod netlink;
pub mod options;
pub mod resolver;
mod subscription;
pub mod tcp;
pub mod udp;
pub mod unix;

pub use interface::{Envelope, Extras, Socket};
