//! Linux's system calls, answered by a twinclock model.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! The kernel does not know how a system call was caught, or where the calling program's memory is. A
//! *front end* knows both. For each thread it gives the kernel a [`Program`], which has three parts: a way
//! to resume the thread until its next call, the thread's [`Memory`], and a way to make a [`Native`] call.
//!
//! Each thread is driven by one task of its host, which resumes the program and then awaits the answer to
//! its call. So only one thread runs at a time, and the event queue decides their order.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `executable.rs`, `executable/` | Loading, memory, signals and the tree of processes, for real executables |
//! | `platform.rs`, `launch.rs` | What the front end for executables implements, and how it asks for one to be started |
//! | `program.rs` | What a front end implements, and the task that drives a thread |
//! | `syscalls.rs`, `syscalls/` | The table of system calls, and one function for each |
//! | `pace.rs` | The time that a thread's code takes, if a model charges for it or its host lags |
//! | `points.rs` | Stopping a thread of instrumented code between its calls |
//! | `naming.rs` | Naming a thread and its call, for the story of a failure |
//! | `caller.rs` | What each of those functions is given about the calling thread |
//! | `thread.rs`, `process.rs`, `kernel.rs` | The state of a thread, of a process, and of a run |
//! | `descriptors.rs`, `descriptors/`, `futex.rs`, `attributes.rs`, `credentials.rs` | A process's descriptor table, its address space, its limits and its user |
//! | `sharing.rs`, `sharing/` | Noticing when processes depend on each other through a static |
//! | `file/`, `socket/`, `disk/` | What descriptors refer to |
//! | `interruption.rs`, `spurious.rs` | How a signal or a fault ends a wait for a file |
//! | `probes.rs` | The calls that libraries only try, which get `ENOSYS` |
//! | `clock.rs`, `processor.rs`, `entropy.rs`, `output.rs`, `host.rs` | Clocks, processor time, random bytes, standard output, and facts about the host |
//! | `memory/`, `machine.rs`, `failure.rs` | Typed pointers into the program, the real system, and how a call fails |
//!
//! Two rules hold throughout:
//!
//! - The program's memory is copied, or lent to a closure. No reference to it is held across an await.
//! - No `RefCell` is borrowed while the program runs, or across an await.

// On other systems the crate is empty, so that `twinclock`'s own compile error is the first one shown.
#![cfg(all(
    target_os = "linux",
    target_env = "gnu",
    target_pointer_width = "64",
    any(target_arch = "x86_64", target_arch = "aarch64"),
))]
#![forbid(unsafe_code)]
#![cfg_attr(
    not(target_arch = "x86_64"),
    allow(dead_code, reason = "only executables use much of it")
)]

mod attributes;
mod caller;
pub mod clock;
mod credentials;
mod descriptors;
mod disk;
mod entropy;
#[cfg(target_arch = "x86_64")]
pub mod executable;
mod failure;
mod file;
pub mod futex;
mod host;
mod interruption;
mod kernel;
pub mod launch;
mod machine;
mod memory;
mod naming;
mod output;
mod pace;
pub mod platform;
pub mod points;
mod probes;
mod process;
mod processor;
mod program;
mod sharing;
mod socket;
mod spurious;
mod syscalls;
mod thread;

pub use ::syscalls::x86_64::Sysno;
pub use descriptors::{DescriptorNumbers, is_modelled};
pub use disk::system::{REMOVED, is_system_file, opens_to_read};
pub use failure::{Errno, Failure, Refused, Result, hint, reply, require};
pub use host::{PROCESSORS, host_name};
pub use kernel::Kernel;
pub use machine::{Machine, Native, NativeArgument, RealKind};
pub use memory::{Memory, Span, lend_copy_mut};
pub use process::{Ending, Process, StopOnDrop};
pub use program::{Program, Stop, start_thread};
pub use sharing::Origin;
pub use thread::{NAME_SIZE, Thread};

pub use crate::syscalls::{FAULTS, Syscall};
