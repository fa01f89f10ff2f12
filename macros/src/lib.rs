//! The macros `main`, `test`, `select!` and `join!`. Each is a thin wrapper over ordinary functions.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
#![forbid(unsafe_code)]

mod arguments;
mod entry;
mod join;
mod mentions;
mod select;

use proc_macro::TokenStream;

use entry::Entry;

/// Runs an async function in a new runtime. The runtime uses the virtual clock or, if the `realtime`
/// feature is enabled, the real clock.
///
#[doc = include_str!("../doc/main.md")]
///
/// | Argument | Value |
/// |---|---|
/// | `seed` | A `u64`. The default is 0. |
/// | `seeds` | How many seeds to run, counting up from `seed`, on all cores. The lowest seed that fails is reported. |
/// | `shuffle` | No value. The events of each instant, and the branches of each `select!`, run in a random order drawn from the seed. |
/// | `pct` | No value, a depth (3 by default), or a depth and the most steps of a run, such as `(3, 200)`. Tasks and threads are scheduled by random priorities drawn from the seed. |
/// | `exhaustive` | No value, or the most orders to try (100,000 by default). Tries every order of each instant's events and of `select!` branches. |
/// | `budget` | The wall time for a sweep over seeds: `"60s"`, or a `Duration`. The sweep continues after failures, and groups them by cause. |
/// | `guided` | No value, or `false`. A sweep derives further runs from the runs that reach new code, log lines, system calls or sites. It is on under `twinclock test`. This needs the `search` feature. |
/// | `buggify` | No value, or `false`. Whether `buggify!` may return `true`. It is enabled by default for tests on the virtual clock. |
/// | `case` | The file of a saved failure, relative to the package's folder. That case runs before any sweep. |
/// | `isolated` | No value. Each run gets a new OS process, which `sim::process::run` requires. This needs the `process` feature. |
/// | `strict` | No value. What would be a warning fails the run: a panic in any thread of a process, an exit with an error, a site that a sweep never reaches, or an unfinished `exhaustive`. |
/// | `clock` | `"virtual"`, or `"real"`, which needs the `io` feature. |
/// | `time_limit` | The simulated time after which the run fails: `"90s"`, or a `Duration`. |
/// | `replay` | A journal to replay, in virtual time. This needs the `io` feature. |
/// | `lenient` | Lets the replay continue even if the run diverges from the journal. |
/// | `crate` | The path of this crate, if the dependency was renamed. |
///
/// The `SIM_` environment variables take precedence over the arguments. If the run fails, the error
/// is printed and the process exits with status 1. With the `io` feature, Ctrl-C ends the run, runs
/// its destructors and exits with status 130. A second Ctrl-C exits at once.
#[proc_macro_attribute]
pub fn main(arguments: TokenStream, function: TokenStream) -> TokenStream {
    entry::expand(Entry::Main, arguments.into(), function.into()).into()
}

/// Turns an async function into a test that runs in its own runtime.
///
/// This macro takes the same arguments as [`main`](macro@main). The test uses the virtual clock
/// unless it has `clock = "real"`, and it may return a `Result`. If the run fails, the test panics
/// with the error's message, which `#[should_panic]` can match.
///
#[doc = include_str!("../doc/test.md")]
#[proc_macro_attribute]
pub fn test(arguments: TokenStream, function: TokenStream) -> TokenStream {
    entry::expand(Entry::Test, arguments.into(), function.into()).into()
}

/// Implements `sim::select!`, which passes its `$crate` before the branches.
#[doc(hidden)]
#[proc_macro]
pub fn select(input: TokenStream) -> TokenStream {
    syn::parse_macro_input!(input as select::Select).expand().into()
}

/// Implements `sim::join!`, which passes its `$crate` before the futures.
#[doc(hidden)]
#[proc_macro]
pub fn join(input: TokenStream) -> TokenStream {
    syn::parse_macro_input!(input as join::Join).expand().into()
}

/// Implements `sim::try_join!`, which passes its `$crate` before the futures.
#[doc(hidden)]
#[proc_macro]
pub fn try_join(input: TokenStream) -> TokenStream {
    syn::parse_macro_input!(input as join::Join).expand_try().into()
}
