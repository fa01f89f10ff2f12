//! `twinclock debug`. It is `twinclock run` for one run, with the settings that ask the simulator for gdb.

use super::environment::{self, get, set};
use crate::arguments::{Debug, Run};
use crate::report::shell_word;

/// Sets those settings, and returns the arguments of the run.
pub fn prepare(arguments: Debug) -> Result<Run, String> {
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
    Ok(Run { file, set: values, seed, case, out, ..Run::default() })
}
