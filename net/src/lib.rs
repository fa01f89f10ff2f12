//! Sockets, with tokio's names, on both clocks.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
#![forbid(unsafe_code)]

mod address;
mod udp;

pub use address::ToSocketAddrs;
pub use udp::UdpSocket;
