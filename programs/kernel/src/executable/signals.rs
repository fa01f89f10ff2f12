//! Signals.
//!
//! Sending a signal only records it, and marks and wakes one thread. That thread's own task acts on it, when the
//! thread returns from a call or has been woken from a wait. So a signal to a paused host waits for the host.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `calls.rs` | The calls about actions, masks and waiting for signals |
//! | `state.rs` | What a process and a thread keep, and which thread takes a signal |
//! | `pending.rs`, `stack.rs` | A queue of signals, and an alternate stack |
//! | `info.rs`, `action.rs` | A signal with its `siginfo_t`, and what is done with one |

mod action;
pub mod calls;
mod info;
mod pending;
mod stack;
mod state;

pub use info::Info;
pub use state::{Change, ProcessSignals, ThreadSignals};
