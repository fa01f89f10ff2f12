//! All of this crate's `unsafe` code: what stands between a function and the kernel.
//!
//! | File | Its job |
//! |---|---|
//! | `hooks.rs`, `hooks/` | libc's functions, defined again in the executable |
//! | `real.rs` | Finding libc's own definitions of those functions |
//! | `trap.rs` | Trapping the system calls that bypass the hooks |
//! | `fiber.rs` | A thread that runs only when it is resumed |
//! | `bridge.rs` | Letting such a thread call a function inside the runtime |
//! | `switch.rs` | Running such a thread's code on the runtime's thread |
//! | `stack.rs`, `locals.rs` | The stacks of those threads, and the destructors of their thread-locals |
//! | `mappings.rs`, `startup.rs` | Keeping the harness from showing in a process's addresses, thread ids and entropy |
//! | `disturbance.rs` | Warning where that is impossible |
//! | `memory.rs`, `lent.rs` | Following a suspended thread's pointers, for the kernel and for requests |
//! | `parked.rs` | The count of parked threads, which lets an unlock skip the model |
//! | `contenders.rs` | Who waits for a lock, where that decides who gets it next |
//! | `exiting.rs`, `personality.rs` | Unwinding a thread that calls `pthread_exit`, and the frames at which unwinding is noticed |
//! | `panic_hook.rs`, `unwind.rs` | A panic hook for each process, and learning early that a panic will leave `main` |
//! | `fiber/leaving.rs` | Letting a stopped thread finish the libc function that it is in |
//! | `fiber/mechanism.rs` | Choosing how a run executes its threads |
//! | `fiber/points.rs` | Stopping a thread at an atomic operation, in an instrumented build |
//! | `os_threads.rs`, `freeze.rs` | Looking at a real thread, and stopping it for a backtrace, for the watchdog |
//! | `gate.rs` | A system call that is never trapped |
//! | `faults.rs` | Calling a process's own handler for a fault |
//! | `inherited.rs` | Which real descriptors a process may see |
//! | `real_effects.rs` | Noticing that code outside any process changes a real file |
//! | `private.rs` | A mapping that is never shared with stations |
//! | `machine.rs` | The kernel's access to the real system |
#![allow(unsafe_code)]

pub mod bridge;
pub mod contenders;
pub mod disturbance;
mod exiting;
pub mod faults;
pub mod fiber;
pub mod freeze;
pub mod gate;
pub mod hooks;
pub mod inherited;
pub mod lent;
mod locals;
pub mod machine;
pub mod mappings;
mod memory;
pub mod os_threads;
pub mod panic_hook;
pub mod parked;
mod personality;
#[cfg(target_arch = "x86_64")]
pub mod private;
mod real;
pub mod real_effects;
pub mod stack;
pub mod startup;
#[cfg(target_arch = "x86_64")]
pub mod switch;
mod trap;
pub mod unwind;
