//! Real executables as processes of simulated hosts. `interop/` has servers and language runtimes.
#![cfg(all(feature = "process", target_arch = "x86_64"))]
#![allow(
    unsafe_code,
    clippy::undocumented_unsafe_blocks,
    reason = "these call libc as C code does"
)]

mod awkward_calls;
mod command;
#[path = "../common/mod.rs"]
mod common;
mod containment;
mod files;
mod harness;
mod host;
#[path = "../common/kernel.rs"]
#[expect(dead_code, reason = "the harness here compares executables")]
mod kernel;
mod life;
mod memory;
mod names;
mod processor;
mod runs;
mod signals;
mod sockets;
mod terminals;
mod travel;
