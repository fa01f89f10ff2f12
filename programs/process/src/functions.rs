//! The front end that runs a Rust function as a process.
//!
//! The function's code is in the simulator's own executable. Its calls are caught by defining libc's
//! functions again, and by trapping the raw system calls that bypass those. All such processes share one
//! address space, and so they share their statics, their futex queues and their descriptor numbers.
//!
//! The kernel answers system calls. This front end answers what libc does above the kernel: pthreads, their
//! locks, and `getaddrinfo`.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `run.rs` | Starting a process, and its result |
//! | `statics.rs` | What the kernel must know in order to name a shared static |
//! | `thread.rs` | A thread, as the kernel sees it, and the answers to its libc requests |
//! | `outside.rs` | The calls that code outside any process makes on a process's objects |
//! | `front_end.rs`, `pthreads.rs` | What all processes of a run share, and the table of their threads |
//! | `holders.rs` | Running the thread that holds a lock which a task waits for |
//! | `request.rs`, `lookup.rs` | The requests that are not system calls, and name resolution |
//! | `fate.rs` | What becomes of a process that panics, aborts or exits with an error |
//! | `policy.rs` | Which system calls go to the real kernel |
//! | `sys/`, `turn.rs` | The hooks, and suspending a thread. All `unsafe` code is in `sys/` |

mod fate;
pub mod front_end;
mod holders;
mod lookup;
mod outside;
mod policy;
pub(crate) mod pthreads;
mod request;
pub mod run;
mod statics;
pub mod sys;
mod thread;
mod turn;
