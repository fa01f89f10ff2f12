//! `SIM_DEBUG_AT`: repeating one run up to a time, and showing one of its processes in gdb.
//!
//! The child of the run saves that process in a folder (see `debugger.rs` of `twinclock-process`). The parent then
//! replaces itself with gdb, which so gets the terminal and its signals.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::{env, fs, io};

use twinclock_process::debugger::{COMMANDS, CORE, PROBLEM, PROGRAM, ROOT};
use twinclock_search::Request;

use crate::failure::{Attempt, Failure};
use crate::plan::Sweep;
use crate::runner::Runner;
use crate::settings::debug::{ARGUMENTS, GDB};
use crate::verdict::load_case;

/// If the settings ask for a debugger, this does their run and starts gdb. It then returns only with an error.
pub(crate) fn start_if_asked(runner: Runner<'_>) -> Result<(), Failure> {
    let (subject, plan) = (runner.subject, &runner.subject.plan);
    if plan.debug.is_none() {
        return Ok(());
    }
    let refusal = |problem: &str| Failure::NotStarted(format!("cannot start gdb: {problem}"));
    if !subject.is_isolated {
        return Err(refusal("this run is not `isolated`, so it has no process to show"));
    }
    let case = match &plan.case {
        Some(file) => load_case(runner, file)?,
        None if plan.sweep == Sweep::One => subject.case_of(subject.setup.config.seed),
        None => return Err(refusal("this is a sweep: choose one run with SIM_SEED or SIM_CASE")),
    };
    let gdb = env::var_os(GDB).filter(|it| !it.is_empty()).unwrap_or_else(|| "gdb".into());
    check_gdb(&gdb).map_err(|problem| refusal(&problem))?;
    let folder = subject.debug_folder();
    empty(&folder).map_err(|it| refusal(&format!("{} is not usable: {it}", folder.display())))?;
    let Attempt { failure, .. } =
        runner.attempt(Request { page: None, ..runner.request_alone(case) });
    if !folder.join(COMMANDS).exists() {
        let problem = fs::read_to_string(folder.join(PROBLEM)).unwrap_or_else(|_| {
            let cause = failure.map(|it| format!(": {it}")).unwrap_or_default();
            format!("the run has ended before any process was saved{cause}")
        });
        let _ = fs::remove_dir_all(&folder);
        return Err(refusal(&problem));
    }
    Err(refusal(&format!("sh could not be run: {}", command(&gdb, &folder).exec())))
}

/// Checks that gdb can be run. This comes before the run, which may take long.
fn check_gdb(gdb: &OsStr) -> Result<(), String> {
    let mut command = Command::new(gdb);
    let status = command.arg("--version").stdin(Stdio::null()).stdout(Stdio::null()).status();
    status.map(drop).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            format!("{} was not found: install gdb, or give its path in {GDB}", gdb.display())
        }
        _ => format!("{} cannot be run: {error}", gdb.display()),
    })
}

fn empty(folder: &Path) -> io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => fs::create_dir_all(folder),
    }
}

/// Returns the command that starts gdb. A shell splits the user's own arguments into words.
fn command(gdb: &OsStr, folder: &Path) -> Command {
    let joined = |start: &str, end: &OsStr| OsString::from_iter([start.as_ref(), end]);
    let root = folder.join(ROOT);
    let settings = match root.exists() {
        true => vec![joined("set sysroot ", root.as_ref())],
        // The threads that libc lists for a function are those of the whole simulator, so gdb must not ask it.
        false => vec![
            "set libthread-db-search-path $pdir".into(),
            "set auto-load libthread-db off".into(),
        ],
    };
    let program = folder.join(PROGRAM);
    let mut command = Command::new("sh");
    command.arg("-c").arg(joined("exec \"$@\" ", &env::var_os(ARGUMENTS).unwrap_or_default()));
    command.arg("sh").arg(gdb).arg("-q");
    command.args(settings.into_iter().flat_map(|setting| ["-iex".into(), setting]));
    command.arg(program.canonicalize().unwrap_or(program)).arg("-c").arg(folder.join(CORE));
    command.arg("-x").arg(folder.join(COMMANDS));
    command
}
