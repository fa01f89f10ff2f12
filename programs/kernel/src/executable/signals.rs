//! Signals.
//!
//! Sending a signal only records it, and marks and wakes one thread. That thread's own task acts on it, when the
//! thread returns from a call or has been woken from a wait. So a signal to a paused host waits for the host.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `calls.rs`, `sending.rs` | The calls about actions and masks, and those that send signals |
//! | `signalfd.rs`, `timer_calls.rs` | Signals that are read from a descriptor, and the calls about timers |
//! | `waiting.rs` | What a signal does to a call that waits |
//! | `provoked.rs` | The signals that a thread brings on itself: faults, `SIGPIPE` and those of limits |
//! | `delivery.rs`, `frame.rs` | Acting on a signal, and what a handler finds on its stack |
//! | `state.rs`, `timers.rs` | What a process and a thread keep, and which thread takes a signal |
//! | `pending.rs`, `stack.rs` | A queue of signals, and an alternate stack |
//! | `info.rs`, `action.rs` | A signal with its `siginfo_t`, and what is done with one |

mod action;
pub mod calls;
pub mod delivery;
mod frame;
mod info;
mod pending;
pub mod provoked;
pub mod sending;
pub mod signalfd;
mod stack;
mod state;
pub mod timer_calls;
mod timers;
pub mod waiting;

pub use info::Info;
pub use state::{ProcessSignals, ThreadSignals};
