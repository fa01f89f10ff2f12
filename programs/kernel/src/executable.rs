//! Real executables: all that Linux gives a program which has an address space of its own.
//!
//! This layer is above the rest of the kernel. A call goes to the table in `calls.rs` first, and to the table that
//! functions use too (`syscalls.rs`) if it is not there.
//!
//! | Files, from the top down | Their job |
//! |---|---|
//! | `launcher.rs` | Starting the process that a `Command` describes |
//! | `run.rs` | The task that drives a thread |
//! | `hooks.rs` | The edges and the points of an instrumented program |
//! | `trace.rs`, `backtrace.rs`, `places.rs` | Printing each call, and finding where a thread is |
//! | `inspect.rs` | Looking at a process from outside, for a debugger |
//! | `rewrite.rs`, `vdso.rs` | Making calls fast |
//! | `instructions.rs`, `time.rs` | Answering `rdtsc` and `cpuid`, and the time of day |
//! | `calls.rs` | The table of the calls that only executables have, or have in another form |
//! | `control.rs`, `sigio.rs`, `select.rs`, `splice.rs` | The requests of `fcntl` and `ioctl`, signals about files, `select`, and moving bytes through pipes |
//! | `life.rs`, `life/` | Creating and ending processes and threads, `execve`, `wait`, groups, users and limits |
//! | `verdicts.rs` | Warnings about how processes end, and their threads in the report of a failure |
//! | `caller.rs` | What the function for each of those calls is given |
//! | `thread.rs`, `process.rs`, `family.rs`, `no_space.rs` | The state of a thread, of a process, and of a host's table of processes |
//! | `signals.rs`, `signals/` | Signals and their timers |
//! | `ipc.rs`, `ipc/` | System V shared memory and semaphores |
//! | `loader.rs`, `loader/` | Loading an ELF file, and building its first stack |
//! | `files.rs`, `files/` | What paths lead to, and the calls on them |
//! | `system.rs`, `system/` | `/proc`, `/sys`, `/dev` and terminals, and the calls about the host |
//! | `memory.rs`, `memory/` | A process's mappings |
//! | `shortage.rs` | Failing the run when the machine refuses the simulator a process or a descriptor |

mod backtrace;
mod caller;
mod calls;
mod control;
mod disturbances;
mod family;
pub mod files;
mod hooks;
mod inspect;
mod instructions;
mod ipc;
mod launcher;
mod life;
mod loader;
mod memory;
mod no_space;
mod places;
mod process;
mod rewrite;
mod run;
mod select;
mod shortage;
mod sigio;
mod signals;
mod splice;
mod system;
mod thread;
mod time;
mod trace;
mod vdso;
mod verdicts;

pub use inspect::{Inspected, Mapped};
pub use launcher::launch;
pub use memory::has_cut_private_pages;
pub use places::in_simulator as place_in_simulator;
pub use system::add_line_device;
pub use verdicts::thread_lister;
