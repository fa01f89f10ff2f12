//! The settings that ask for a debugger.

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::time::Instant;

use super::{parse, read};

pub(crate) const TIME: &str = "SIM_DEBUG_AT";

#[cfg(all(feature = "process", target_arch = "x86_64"))]
pub(crate) use self::supported::*;

/// Returns the time at which to stop, if a debugger is asked for.
fn read_time() -> Result<Option<Instant>, ErrorKind> {
    let hint = "give a simulated time with its unit, such as 1.5s";
    let time = read(TIME, hint, |text| Some(Instant::ZERO + parse::duration(text)?))?;
    match time {
        Some(Instant::MAX) => Err(ErrorKind::setting(TIME, "never", hint)),
        _ => Ok(time),
    }
}

/// What is to be shown in a debugger. In this build, nothing can be.
#[cfg(not(all(feature = "process", target_arch = "x86_64")))]
#[derive(Debug)]
pub(crate) struct Target {
    pub time: Instant,
}

#[cfg(not(all(feature = "process", target_arch = "x86_64")))]
pub(crate) fn read_target() -> Result<Option<&'static Target>, ErrorKind> {
    let problem = "it shows a process, and so needs the `process` feature, on x86-64";
    read_time()?.map_or(Ok(None), |time| Err(ErrorKind::setting(TIME, time, problem)))
}

#[cfg(all(feature = "process", target_arch = "x86_64"))]
mod supported {
    use std::env;

    pub(crate) use twinclock_process::debugger::Target;

    use super::{ErrorKind, TIME, read_time};

    const HOST: &str = "SIM_DEBUG_HOST";
    const PROCESS: &str = "SIM_DEBUG_PROCESS";
    pub(crate) const GDB: &str = "SIM_GDB";
    pub(crate) const ARGUMENTS: &str = "SIM_GDB_ARGS";

    /// The variable by which a parent tells its child where to save the process.
    pub(crate) const FOLDER: &str = "TWINCLOCK_DEBUG_FOLDER";

    /// The variables that a process must not find in its environment.
    pub(crate) const VARIABLES: [&str; 6] = [TIME, HOST, PROCESS, GDB, ARGUMENTS, FOLDER];

    /// Returns what is to be shown, if a debugger is asked for. Only in a child does that have a folder.
    pub(crate) fn read_target() -> Result<Option<&'static Target>, ErrorKind> {
        let name = |variable| env::var(variable).ok().filter(|it| !it.is_empty());
        Ok(read_time()?.map(|time| {
            let folder = env::var_os(FOLDER).unwrap_or_default().into();
            &*Box::leak(Box::new(Target { time, host: name(HOST), process: name(PROCESS), folder }))
        }))
    }
}
