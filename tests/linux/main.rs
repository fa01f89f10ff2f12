//! The calls of a process give what they give on the real kernel. Each test runs one script on the kernel, as a
//! function, and as an executable.
//!
//! `LINUX_SCRIPTS` sets how many random scripts each test runs, and `LINUX_SCRIPT` picks one by its seed.
//! `LINUX_ONLY_FUNCTIONS=1` leaves out the executable, which cannot run under valgrind.
#![cfg(feature = "process")]
#![allow(
    unsafe_code,
    clippy::undocumented_unsafe_blocks,
    reason = "these call libc as C code does"
)]

#[path = "../common/mod.rs"]
mod common;
#[path = "../common/kernel.rs"]
mod kernel;
#[macro_use]
mod script;

mod clocks;
mod crew;

mod descriptors;

mod endings;

#[cfg(target_arch = "x86_64")]
mod executable;

mod files;

mod futexes;
mod locks;
mod probes;

mod sockets;

mod threads;

use kernel::{outcome, same_as_the_kernel};
