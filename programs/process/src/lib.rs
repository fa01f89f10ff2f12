//! Unmodified programs on simulated hosts: the front ends of `twinclock-kernel`.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! A front end runs a program's threads, catches their system calls, and passes those to the kernel. There is
//! one for Rust functions of the test's own executable, and one for real executables.
//!
//! | Files | Their job |
//! |---|---|
//! | `functions.rs`, `functions/` | The front end that runs a function as a process, by hooking libc |
//! | `compute.rs` | Charging a thread for its computation |
//! | `executables.rs`, `executables/` | The front end that runs real executables |
//! | `checkpoint.rs`, `checkpoint/` | Forking a run, with its threads and its executables |
//! | `debugger.rs`, `debugger/` | Saving a process for gdb |
//! | `watchdog.rs`, `watchdog/` | Ending a run that is stuck, with a backtrace |
//! | `seam.rs` | What the runner calls to allow processes in an isolated run |
//! | `threads.rs` | The thread primitives that the loom tests replace |

// On other systems the crate is empty, so that `twinclock`'s own compile error is the first one shown.
#![cfg(all(
    target_os = "linux",
    target_env = "gnu",
    target_pointer_width = "64",
    any(target_arch = "x86_64", target_arch = "aarch64"),
))]

#[cfg(target_arch = "x86_64")]
mod checkpoint;
mod compute;
#[cfg(target_arch = "x86_64")]
pub mod debugger;
mod executables;
mod functions;
pub mod seam;
mod threads;
mod watchdog;

pub use compute::compute;
pub use executables::command::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
pub use executables::lines::receive_lines;
pub use executables::mounts::{mount, mount_everywhere};
pub use functions::run::{Exit, run, run_supervised, set_stamp_output, try_run};
pub use twinclock_kernel::points::set_preemption_limit;
pub use watchdog::set_watchdog;
