//! Sockets, with tokio's names, on both clocks; and simulated hosts, links and faults.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! | Files, from the bottom up | Their job |
//! |---|---|
//! | `ip`, `packet`, `ttl`, `datagram`, `settings`, `event`, `error`, `wait`, `ready` | Small shared types |
//! | `links/` | The simulated IP layer: pipes, routes, routers and faults |
//! | `transport/` | Simulated UDP and TCP sockets, on top of the links |
//! | `world`, `handle` | One runtime's links and sockets, and how they attach to `twinclock_host` |
//! | `os/` | What the operating system's sockets share |
//! | `backend`, `address`, `tcp/`, `udp/` | The public sockets, each of which is real or simulated |
//! | `host`, `link`, `network`, `gateway`, `tun`, `hyper` | The rest of the public API |
//! | `undo`, `edge` | Seams for chaos and for guests |

mod address;
mod backend;
mod datagram;
#[cfg(feature = "edge")]
mod edge;
mod error;
mod event;
mod gateway;
mod handle;
mod host;
#[cfg(feature = "hyper")]
pub mod hyper;
mod ip;
mod link;
mod links;
mod network;
#[cfg(feature = "io")]
mod os;
mod packet;
mod ready;
mod settings;
mod tcp;
mod transport;
mod ttl;
#[cfg(all(feature = "tun", target_os = "linux"))]
mod tun;
mod udp;
mod undo;
mod wait;
mod world;

pub use address::{ToSocketAddrs, lookup_host};
pub use backend::uses_os;
pub use gateway::Gateway;
pub use host::Host;
pub use link::Link;
pub use links::{Capture, Conditions, Counters};
pub use network::Network;
pub use ready::{Interest, Ready};
pub use tcp::{
    OwnedReadHalf, OwnedWriteHalf, ReadHalf, ReuniteError, TcpInfo, TcpListener, TcpSocket,
    TcpStream, WriteHalf,
};
#[cfg(all(feature = "tun", target_os = "linux"))]
pub use tun::Tun;
#[cfg(feature = "fs")]
pub use twinclock_fs::seam::CrashPoints;
pub use twinclock_host::compute;
pub use twinclock_tcp::{CongestionControl, Keepalive};
pub use udp::UdpSocket;

/// What the other `twinclock` crates build on.
pub mod seam {
    pub use crate::address::{
        addresses_of_name, has_ipv6, lookups_fail, name_of_address, names_of_network,
    };
    pub use crate::datagram::{Arrival, Marks};
    #[cfg(feature = "edge")]
    pub use crate::edge::Edge;
    pub use crate::settings::Reuse;
    pub use crate::tcp::{RawListener, RawSocket, RawStream, Status};
    pub use crate::transport::{SocketFault, SocketUse};
    pub use crate::udp::RawDatagrams;
    pub use crate::undo::{
        Impaired, Impairment, clock_offset, has_sent, is_killed, machine_of, network_of,
        set_socket_fault, socket_use,
    };
}

#[cfg(all(feature = "hyper", target_family = "wasm"))]
compile_error!(
    "twinclock's `hyper` feature does not work in WebAssembly: hyper's timers need a wall clock"
);
