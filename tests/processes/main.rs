//! Unmodified programs as processes, and isolated runs. `interop/` has other people's crates.
#![cfg(feature = "process")]
#![allow(
    unsafe_code,
    clippy::undocumented_unsafe_blocks,
    reason = "these call libc as C code does"
)]

mod bystander;
mod children;
mod clocks;
#[path = "../common/mod.rs"]
mod common;
mod computation;
#[cfg(target_arch = "x86_64")]
mod debugger;
mod failures;
mod files;
mod hangs;
mod isolation;
#[path = "../common/kernel.rs"]
mod kernel;
mod life;
mod limits;
#[cfg(feature = "io")]
mod live;
#[cfg(feature = "io")]
mod live_files;
mod network;
mod one_run;
mod real_descriptors;
mod refusals;
mod released_runs;
mod repeats;
mod statics;
mod stops;
mod threads;

use common::{ms, run_ignored};
use kernel::{outcome, same_as_the_kernel};
use sim::net::{Conditions, Host, Network};

/// Returns a network with a server and a client, 10 ms apart.
fn hosts() -> (Network, Host, Host) {
    let network = Network::new();
    network.set_conditions(Conditions::new().latency(ms(10))).unwrap();
    let (server, client) = (network.host("server"), network.host("client"));
    (network, server, client)
}

/// Returns a path for one test to write to. Several copies of this program run at once, so the path
/// includes the copy's `COPY_NAME`.
fn scratch(name: &str) -> std::path::PathBuf {
    common::scratch(&format!("{}{name}", std::env::var("COPY_NAME").unwrap_or_default()))
}
