//! The variables by which the command's options reach the simulator and the children.

use std::env;
use std::ffi::OsStr;

use crate::arguments::Run;
use crate::world::Outputs;

/// The text of the cluster file. Only a child has this variable.
pub const TEXT: &str = "TWINCLOCK_CLUSTER";

/// The [`Outputs`] of a child, as JSON.
pub const OUTPUTS: &str = "TWINCLOCK_OUTPUTS";

/// The settings that choose the runs.
pub const CHOICES: [&str; 4] = ["SIM_SEED", "SIM_SEEDS", "SIM_BUDGET", "SIM_CASE"];

/// Returns a variable without the spaces around it. An empty one counts as unset, as it does for the simulator.
pub fn get(name: &str) -> Option<String> {
    env::var(name).ok().map(|it| it.trim().to_string()).filter(|it| !it.is_empty())
}

/// Sets a variable of this OS process. Call this only before the simulator is started.
#[allow(unsafe_code)]
pub fn set(name: &str, value: impl AsRef<OsStr>) {
    // SAFETY: only the simulator starts threads, so no other thread can be reading the environment.
    unsafe { env::set_var(name, value) }
}

/// Turns the options into `SIM_` settings. If an option chooses the runs, it replaces all settings that do.
pub fn apply(arguments: &Run) {
    let Run { seed, seeds, budget, case, .. } = arguments;
    let values = [
        seed.map(|it| it.to_string().into()),
        seeds.map(|it| it.to_string().into()),
        budget.map(|it| format!("{}ns", it.as_nanos()).into()),
        case.clone().map(|it| it.into_os_string()),
    ];
    if arguments.live || values.iter().any(Option::is_some) {
        // `SIM_SEED` also gives the first seed of a sweep.
        let keeps_seed = seed.is_none() && case.is_none();
        for (name, value) in CHOICES.into_iter().zip(values).skip(keeps_seed.into()) {
            set(name, value.unwrap_or_default());
        }
    }
    arguments.shrink.iter().for_each(|it| set("SIM_SHRINK", it));
    if arguments.guided {
        set("SIM_GUIDED", "1");
    }
    if arguments.live {
        set("SIM_CLOCK", "real");
    }
}

pub fn is_live(arguments: &Run) -> bool {
    arguments.live
        || get("SIM_CLOCK").is_some_and(|it| it.eq_ignore_ascii_case("real"))
        || get("SIM_REPLAY").is_some()
}

/// Whether this is a rank of Open MPI that would be stopped as soon as another exits with 1.
pub fn launcher_stops_at_failure() -> bool {
    let has_setting =
        |(name, _): (std::ffi::OsString, _)| name.to_string_lossy().contains("_non_zero_");
    get("OMPI_COMM_WORLD_RANK").is_some() && !env::vars_os().any(has_setting)
}

pub fn for_children(text: &str, outputs: &Outputs) -> Result<(), String> {
    set(
        OUTPUTS,
        serde_json::to_string(outputs)
            .map_err(|it| format!("cannot use the folder of --out: {it}"))?,
    );
    set(TEXT, text);
    Ok(())
}

/// Returns what the parent has passed on, if this OS process is a child.
pub fn from_parent() -> Option<(String, Outputs)> {
    Some((env::var(TEXT).ok()?, serde_json::from_str(&env::var(OUTPUTS).ok()?).ok()?))
}
