//! The `twinclock` command. It uses only the public API of `sim`, as any other program would.
//!
//! | Files | Their job |
//! |---|---|
//! | `arguments.rs`, `duration.rs`, `shard.rs` | The command line, and the share of the seeds that a launcher assigns |
//! | `file.rs`, `file/` | Reading a cluster file, and pointing at its mistakes |
//! | `world.rs`, `world/` | One run of a cluster, inside the simulator |
//! | `report.rs`, `report/` | What a sweep has found, as text, JSON and JUnit's XML |
//! | `run.rs`, `run/`, `test.rs`, `test/`, `merge.rs`, `init.rs` | The subcommands |
#![cfg_attr(
    not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")),
    allow(dead_code, reason = "much of the code is only for `run`")
)]

mod arguments;
mod duration;
mod init;
mod merge;
mod report;
mod shard;

use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::arguments::{MISUSE, Subcommand};

#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod file;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod run;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod test;
#[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
mod world;

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
mod run {
    pub fn run(_: crate::arguments::Run) -> Result<std::process::ExitCode, String> {
        Err("`twinclock run` needs Linux with glibc on x86-64: use a container or a virtual machine".into())
    }

    pub fn debug(_: crate::arguments::Debug) -> Result<std::process::ExitCode, String> {
        run(crate::arguments::Run::default())
    }
}

#[cfg(not(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu")))]
mod test {
    pub const HOOKS: &str = include_str!("test/hooks.c");

    pub fn test() -> Result<std::process::ExitCode, String> {
        Err("`twinclock test` needs Linux with glibc on x86-64: use a container or a virtual machine".into())
    }
}

fn print(text: &[u8]) -> Result<ExitCode, String> {
    let written = std::io::stdout().write_all(text);
    written.map(|()| ExitCode::SUCCESS).map_err(|error| format!("could not print: {error}"))
}

fn main() -> ExitCode {
    #[cfg(all(target_os = "linux", target_arch = "x86_64", target_env = "gnu"))]
    if let Some(status) = test::wrapper::run_if_asked() {
        return status;
    }
    let outcome = match Subcommand::parse() {
        Subcommand::Run(arguments) => run::run(*arguments),
        Subcommand::Debug(arguments) => run::debug(*arguments),
        Subcommand::Test { .. } => test::test(),
        Subcommand::Hooks => print(test::HOOKS.as_bytes()),
        Subcommand::Init { file } => init::init(&file),
        Subcommand::Merge(arguments) => merge::merge(&arguments),
        Subcommand::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Subcommand::command(), "twinclock", &mut script);
            print(&script)
        }
    };
    outcome.unwrap_or_else(|problem| {
        eprintln!("error: {problem}");
        MISUSE.into()
    })
}
