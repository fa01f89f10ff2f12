//! `twinclock debug`. It is `twinclock run` for one run, with the settings that ask the simulator for gdb.

use std::process::ExitCode;

use super::environment::{self, get, set};
use crate::arguments::{Debug, Run};
use crate::report::shell_word;

/// Returns only if gdb cannot be started.
pub fn debug(arguments: Debug) -> Result<ExitCode, String> {
    let Debug { file, set: values, seed, case, at, host, process, out, gdb, gdb_arguments } =
        arguments;
    if environment::from_parent().is_none() {
        if seed.is_none() && case.is_none() && get("SIM_SEED").or(get("SIM_CASE")).is_none() {
            return Err("choose the run with --case or --seed".into());
        }
        set("SIM_DEBUG_AT", format!("{}ns", at.as_nanos()));
        set("SIM_DEBUG_HOST", host.unwrap_or_default());
        set("SIM_DEBUG_PROCESS", process.unwrap_or_default());
        gdb.iter().for_each(|path| set("SIM_GDB", path));
        if !gdb_arguments.is_empty() {
            set("SIM_GDB_ARGS", Vec::from_iter(gdb_arguments.iter().map(shell_word)).join(" "));
        }
    }
    let run = Run { file, set: values, seed, case, out, ..Run::default() };
    super::run(run).map_err(|problem| problem.replace("in SIM_GDB", "with --gdb"))
}
