//! Standing in for rustc, to add the flags of an instrumented build.
//!
//! | A crate | What it gets |
//! |---|---|
//! | Of a build script or a procedural macro | Nothing |
//! | Of the simulator | `--cfg twinclock_instrumented`, and what is described below |
//! | Any other | That `--cfg`, a call at each edge and each atomic operation, frame pointers and line numbers |
//!
//! Below `opt-level` 2, crates use each other's instances of generic functions, such as `atomic_load::<u32>`. The
//! user's code could then get an instance of the simulator's, so there the simulator's atomics must call the hooks too.
//! But two of its crates take locks on the threads of processes, where they must never be preempted. Those two are
//! always optimised, so that they neither lend nor borrow an instance.

use std::env::{args_os, current_dir, home_dir, var, var_os};
use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

use clap::Subcommand as _;
use toml::de::DeTable;

use super::folder::LIBRARY;
use crate::arguments::{MISUSE, Subcommand};

/// The variable that has the folder of the hooks.
const HOOKS: &str = "TWINCLOCK_HOOKS";

/// The variable that has the user's own wrapper, such as sccache.
const INNER_WRAPPER: &str = "TWINCLOCK_RUSTC_WRAPPER";

/// SanitizerCoverage gives the edges.
const EDGES: &[&str] = &[
    "-Cpasses=sancov-module",
    "-Cllvm-args=-sanitizer-coverage-level=3",
    "-Cllvm-args=-sanitizer-coverage-trace-pc-guard",
];

/// SanitizerCoverage reports no read-modify-write. Its reports of plain loads and stores are slow, and needless where
/// only atomics can race. So the atomics come from ThreadSanitizer's pass, which changes nothing else in a function
/// that has not asked for it.
const ATOMICS: &[&str] = &[
    "-Cpasses=function(tsan)",
    "-Cllvm-args=-tsan-instrument-func-entry-exit=0",
    "-Cllvm-args=-tsan-instrument-memintrinsics=0",
    "-Cforce-frame-pointers=yes",
];

/// The simulator's crates whose code must have no point of preemption.
const NEVER_PREEMPTED: &[&str] = &["twinclock_executor", "twinclock_process"];

/// The simulator's packages, apart from `twinclock` itself, each without its prefix `twinclock-`.
const PARTS: &[&str] = &[
    "executor", "fs", "guest", "host", "io", "kernel", "model", "net", "parallel", "process",
    "report", "runner", "search", "tcp", "time",
];

/// Returns a text that changes whenever the flags do.
pub fn describe_flags() -> String {
    format!("{} {EDGES:?} {ATOMICS:?} {NEVER_PREEMPTED:?} {PARTS:?}", env!("CARGO_PKG_VERSION"))
}

/// Makes `cargo` call the executable `own` in place of rustc.
pub fn install(cargo: &mut Command, own: &Path, hooks: &Path) {
    let wrapper = var_os("RUSTC_WRAPPER")
        .or_else(|| var_os("CARGO_BUILD_RUSTC_WRAPPER"))
        .or_else(configured_wrapper);
    // Under another `twinclock test`, the wrapper is that command, which has passed the user's own on.
    if let Some(wrapper) = wrapper.filter(|_| var_os(HOOKS).is_none()) {
        cargo.env(INNER_WRAPPER, wrapper);
    }
    cargo.env("RUSTC_WRAPPER", own).env(HOOKS, hooks);
}

/// Returns `build.rustc-wrapper` from the nearest of cargo's configuration files that has it. Stable cargo cannot be asked.
fn configured_wrapper() -> Option<OsString> {
    let home = var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(home_dir()?.join(".cargo")));
    let current = current_dir().ok()?;
    current.ancestors().map(|it| it.join(".cargo")).chain(home).find_map(|folder| {
        let text = ["config", "config.toml"]
            .iter()
            .find_map(|it| std::fs::read_to_string(folder.join(it)).ok())?;
        let table = DeTable::parse(&text).ok()?;
        let wrapper =
            table.get_ref().get("build")?.get_ref().get("rustc-wrapper")?.get_ref().as_str()?;
        // A path is relative to the folder that has `.cargo`, and a bare name is looked for in `PATH`.
        Some(if wrapper.contains('/') {
            folder.parent()?.join(wrapper).into()
        } else {
            wrapper.into()
        })
    })
}

/// If cargo has started this process as its wrapper, becomes the compiler, or returns why it could not.
pub fn run_if_asked() -> Option<ExitCode> {
    let (hooks, mut arguments) = (var_os(HOOKS)?, args_os().skip(1));
    // Tests inherit the variable, and may run the command themselves.
    let is_own = |it: &str| it.starts_with('-') || it == "help" || Subcommand::has_subcommand(it);
    let compiler = arguments.next().filter(|it| !it.to_str().is_some_and(is_own))?;
    let arguments = Vec::from_iter(arguments);
    let wrapper = var_os(INNER_WRAPPER).filter(|it| !it.is_empty());
    let mut command = Command::new(wrapper.as_ref().unwrap_or(&compiler));
    command
        .args(wrapper.map(|_| compiler))
        .args(&arguments)
        .args(flags(&arguments, Path::new(&hooks)));
    let error = command.exec();
    eprintln!("error: could not run {}: {error}", command.get_program().display());
    Some(MISUSE.into())
}

/// rustc's arguments, with the contents of each `@file` in its place. Cargo uses one for a long command line.
struct Arguments(Vec<String>);

impl Arguments {
    fn new(arguments: &[OsString]) -> Self {
        let expand = |argument: &OsString| {
            let argument = argument.to_string_lossy().into_owned();
            match argument.strip_prefix('@').and_then(|path| std::fs::read_to_string(path).ok()) {
                Some(file) => file.lines().map(String::from).collect(),
                None => vec![argument],
            }
        };
        Self(arguments.iter().flat_map(expand).collect())
    }

    /// Returns the argument after `option`.
    fn after(&self, option: &str) -> Option<&str> {
        self.0.windows(2).find(|pair| pair[0] == option).map(|pair| &*pair[1])
    }

    /// Returns the last value of a `-C` option.
    fn codegen(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .rev()
            .find_map(|it| it.trim_start_matches("-C").strip_prefix(name)?.strip_prefix('='))
    }
}

fn flags(arguments: &[OsString], hooks: &Path) -> Vec<OsString> {
    let arguments = Arguments::new(arguments);
    // A test may start a cargo of its own, whose folder is not the instrumented one.
    let folder = hooks.parent().unwrap_or(hooks);
    let is_ours = arguments
        .after("--out-dir")
        .is_some_and(|it| Path::new(it).starts_with(folder.join(super::TARGET)));
    // A build script probes the compiler with the flags of the target, but without cargo's `metadata`.
    if !is_ours || arguments.codegen("metadata").is_none() {
        return Vec::new();
    }
    let mut flags = vec!["--cfg=twinclock_instrumented"];
    if is_simulator(&arguments) {
        flags.extend(against_shared_instances(&arguments));
    } else {
        flags.extend(EDGES.iter().chain(ATOMICS));
        if arguments.codegen("debuginfo").is_none_or(|it| ["0", "none"].contains(&it)) {
            flags.push("-Cdebuginfo=line-tables-only");
        }
        flags.push("-Cstrip=none");
    }
    // Each library carries the hooks, so whatever links it finds them, even a doctest, which no wrapper sees.
    let library = ["-l".into(), format!("static={LIBRARY}").into(), "-L".into(), hooks.into()];
    flags.into_iter().map(OsString::from).chain(library).collect()
}

fn is_simulator(arguments: &Arguments) -> bool {
    let package = var("CARGO_PKG_NAME").unwrap_or_default();
    let is_part = package.strip_prefix("twinclock-").is_some_and(|it| PARTS.contains(&it));
    // The tests and examples of these packages are a user's code like any other.
    let library = if is_part { package.replace('-', "_") } else { "sim".into() };
    (is_part || package == "twinclock") && arguments.after("--crate-name") == Some(&library)
}

/// Returns the flags for a crate of the simulator that the top of this file explains.
fn against_shared_instances(arguments: &Arguments) -> &'static [&'static str] {
    let name = arguments.after("--crate-name").unwrap_or_default();
    match arguments.codegen("opt-level").unwrap_or("0") {
        "2" | "3" => &[],
        _ if !NEVER_PREEMPTED.contains(&name) => ATOMICS,
        // Cargo leaves out what is the default for the level that it has chosen.
        "0" if arguments.codegen("debug-assertions").is_none() => {
            &["-Copt-level=2", "-Cdebug-assertions=on"]
        }
        _ => &["-Copt-level=2"],
    }
}
