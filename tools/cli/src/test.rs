//! `twinclock test`: cargo's tests, in an instrumented build.
//!
//! Cargo runs this same executable in place of rustc, and `test/wrapper.rs` then adds the flags. Cargo does not know
//! of those, so the build has a target folder of its own. An explicit `--target` tells the crates of the tests from
//! build scripts and procedural macros, which cargo compiles without one.

mod folder;
pub mod wrapper;

use std::env::{args_os, current_exe, var_os};
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::process::{Command, ExitCode, Stdio};

use crate::arguments::MISUSE;

/// The source of the functions that instrumented code calls.
pub const HOOKS: &str = include_str!("test/hooks.c");

const TARGET: &str = "x86_64-unknown-linux-gnu";

/// The arguments for `cargo test`, without those that the command replaces.
#[derive(Default)]
struct Call {
    /// The arguments before any `--`.
    for_cargo: Vec<OsString>,
    /// The `--`, and all that follows it.
    for_tests: Vec<OsString>,
    target_dir: Option<PathBuf>,
    /// The options that also decide what `cargo metadata` says.
    for_metadata: Vec<OsString>,
}

impl Call {
    fn new(mut arguments: Vec<OsString>) -> Result<Self, String> {
        let end = arguments.iter().position(|it| it == "--").unwrap_or(arguments.len());
        let mut call = Self { for_tests: arguments.split_off(end), ..Self::default() };
        let mut arguments = arguments.into_iter();
        while let Some(argument) = arguments.next() {
            let text = argument.to_str().unwrap_or_default();
            let (option, value) =
                text.split_once('=').map_or((text, None), |it| (it.0, Some(it.1)));
            if !["--target", "--target-dir", "--manifest-path", "--config"].contains(&option) {
                call.for_cargo.push(argument);
                continue;
            }
            let value = value.map(OsString::from).or_else(|| arguments.next());
            let value = value.ok_or_else(|| format!("{option} needs a value"))?;
            match option {
                "--target-dir" => call.target_dir = Some(value.into()),
                "--target" if value == TARGET || value == "host-tuple" => {}
                "--target" => {
                    let value = value.display();
                    return Err(format!("an instrumented build is for {TARGET}, not for {value}"));
                }
                _ => call.for_metadata.extend([option.into(), value]),
            }
        }
        Ok(call)
    }

    /// Returns the folder in which plain `cargo test` would build.
    fn plain_folder(&self) -> Result<PathBuf, String> {
        if let Some(folder) = &self.target_dir {
            return std::path::absolute(folder).map_err(|it| format!("--target-dir: {it}"));
        }
        let mut metadata = cargo("metadata");
        metadata.args(["--no-deps", "--format-version", "1"]).args(&self.for_metadata);
        let output = metadata.stderr(Stdio::inherit()).output().map_err(could_not_run_cargo)?;
        let answer = serde_json::from_slice::<serde_json::Value>(&output.stdout).ok();
        let folder = answer.and_then(|it| it["target_directory"].as_str().map(PathBuf::from));
        folder.ok_or_else(|| "`twinclock test` needs a package that cargo can read".into())
    }
}

fn cargo(subcommand: &str) -> Command {
    let mut cargo = Command::new(var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    cargo.arg(subcommand);
    cargo
}

fn could_not_run_cargo(error: std::io::Error) -> String {
    format!("could not run cargo: {error}")
}

/// Builds and runs the tests. Code that does not compile is a wrong file, and not a failed run.
pub fn test() -> Result<ExitCode, String> {
    // clap's copy of the arguments lacks a `--` that comes first.
    let call = Call::new(args_os().skip(2).collect())?;
    let folder = call.plain_folder()?.join("instrumented");
    let hooks = folder::prepare(&folder)?;
    let own =
        current_exe().map_err(|error| format!("could not find this command's file: {error}"))?;
    let cargo_test = || {
        let mut cargo = cargo("test");
        cargo.args(["--target", TARGET, "--target-dir"]).arg(&folder).args(&call.for_metadata);
        // Intermediate files must not be shared with a plain build either.
        cargo.env("CARGO_BUILD_BUILD_DIR", &folder);
        wrapper::install(&mut cargo, &own, &hooks);
        cargo
    };
    let status = cargo_test().args(&call.for_cargo).args(&call.for_tests).status();
    if status.map_err(could_not_run_cargo)?.success() {
        return Ok(ExitCode::SUCCESS);
    }
    // Cargo's status is 101 both for a failed test and for a failed build. Building alone tells them apart.
    let options = call.for_cargo.iter().filter(|it| *it != "--no-run");
    let options = options.map(|it| if it == "--doc" { OsStr::new("--lib") } else { it });
    let build = cargo_test().arg("--no-run").args(options).output().map_err(could_not_run_cargo)?;
    Ok(if build.status.success() { ExitCode::FAILURE } else { MISUSE.into() })
}
