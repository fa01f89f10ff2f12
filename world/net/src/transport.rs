//! The simulated sockets of every host. They send through `links`, and receive from it.
//!
//! | Files, from the bottom up | Their job |
//! |---|---|
//! | `ports` | Which socket gets a packet, which may share a port, and which port is picked |
//! | `udp_buffer` | The datagrams that a socket holds, and how much room each takes |
//! | `udp`, `tcp/` | The two protocols. Neither knows of the other |
//! | `stack` | Both together: it passes each packet, crash and kill to them |

mod ports;
mod stack;
mod tcp;
mod udp;
mod udp_buffer;

pub(crate) use stack::{Sockets, Transport};
pub(crate) use tcp::Tcp;
pub use tcp::{SocketFault, SocketUse};
pub(crate) use udp::Udp;
pub(crate) use udp_buffer::Limit;
