//! The simulated hosts of twinclock: starting, crashing, killing and pausing them.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! It knows nothing of sockets or files. The crates that simulate those [`attach`] themselves, and are
//! told whenever a host stops or boots.
//!
//! | File | Its job |
//! |---|---|
//! | `attachment.rs` | What the network, the disk and other parts of a host are told, and in which order |
//! | `table.rs` | A runtime's hosts, and the state of each |
//! | `host.rs` | The handle to one host, and the operations that change its state |
//! | `processor.rs`, `compute.rs` | How long code takes on a host, and charging a task for its computation |
//! | `kernel_faults.rs` | The faults of a host's resolver and of its processes' waits |
//! | `event_log.rs` | The hosts' latest messages and log lines, for the page that explains a failure |
//! | `thread_names.rs` | Which thread of a process a task stands for, for the story of a failure |
//! | `kinds.rs` | Counts of the kinds of log line and of system call, which steer a guided sweep |
#![forbid(unsafe_code)]

mod attachment;
mod compute;
pub mod event_log;
mod host;
mod kernel_faults;
pub mod kinds;
mod processor;
mod table;
pub mod thread_names;

pub use attachment::{Attachment, Disturbance, HostId, ROOT, Stop};
pub use compute::compute;
pub use host::{Host, current_processor};
pub use kernel_faults::{KernelFaults, Odds};
pub use processor::{Holdup, Lag, Processor, Stint};
pub use table::{ClockOffset, attach, names};
