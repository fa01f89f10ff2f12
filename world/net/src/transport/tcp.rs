//! Simulated TCP as a host's kernel sees it: tables of sockets, timers and signals. The protocol itself is
//! in `twinclock_tcp`.
//!
//! | Files, from the bottom up | Their job |
//! |---|---|
//! | `connection`, `listener` | One socket's state |
//! | `tables` | [`Tcp`], which holds all of them, and each host's indexes of them |
//! | `dormancy` | Ending the probes of a closed window, so that a deadlock can be reported |
//! | `update` | Changing a connection, and doing all that follows from the change |
//! | `connecting`, `listening` | The two ways in which a connection is opened |
//! | `faults` | Small buffers, short transfers, resets and failed accepts |
//! | `transfers`, `input`, `stopping` | Reads and writes; packets that arrive; crashes and kills |

mod connecting;
mod connection;
mod dormancy;
mod faults;
mod input;
mod listener;
mod listening;
mod stopping;
mod tables;
mod transfers;
mod update;

pub use faults::SocketFault;
pub use tables::SocketUse;
pub(crate) use tables::Tcp;
