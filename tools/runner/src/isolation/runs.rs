//! Which children a parent starts for one run, and with which settings.

use std::io;

use twinclock_search::Request;

use super::parent::Parent;
use super::protocol::{Report, could_not_start};
use super::{forking, sys};
use crate::check;
use crate::failure::{Attempt, Failure, Loss};
use crate::settings::OutputFile;
use crate::setup::Setup;
use crate::subject::Subject;

/// Does a run in a child, or in two under `SIM_CHECK`, of which the second is never a branch. A program that has only this one run is
/// replaced by the child, so the call then returns only on an error.
pub(crate) fn run(
    subject: &Subject,
    setup: Setup,
    request: Request,
    is_alone: bool,
) -> Result<Attempt, Failure> {
    let (plan, seed) = (&subject.plan, request.case.seed);
    let is_only_run = is_alone && !plan.is_checked && plan.case.is_none() && !plan.shrinks_one_run;
    if is_only_run && subject.test.is_none() && plan.name.is_none() {
        let error = parent(subject, setup).map_or_else(|error| error, |it| it.replace(seed));
        return Err(could_not_start(seed, error));
    }
    let lost = |ended: io::Result<Result<Report, Loss>>| {
        ended
            .map_err(|error| could_not_start(seed, error))?
            .map_err(|loss| Failure::Lost { seed, loss })
    };
    let from_start = |setup, request| {
        lost(parent(subject, setup).and_then(|it| it.run(request, plan.is_checked)))
    };
    let first =
        match !is_alone && plan.debug.is_none() && setup.is_repeatable() && can_fork(subject) {
            true => {
                lost(subject.idle.run(&request, plan.is_checked, || parent(subject, setup.clone())))
            }
            false => from_start(setup.clone(), request.clone()),
        }?;
    if !plan.is_checked {
        return Ok(first.attempt);
    }
    let second = from_start(setup.without_files(), request)?;
    check::compare(seed, &first.history, &second.history).map_err(Failure::Diverged)?;
    Ok(first.attempt.and(second.attempt))
}

/// valgrind cannot follow a branch, whose threads are not started in the usual way.
fn can_fork(subject: &Subject) -> bool {
    let is_wanted = subject.plan.has_checkpoints && subject.idle.is_usable();
    is_wanted && forking::IS_POSSIBLE && !sys::is_under_valgrind()
}

/// Prepares a child, whose `SIM_` settings are the same whether or not its seed is part of a sweep.
fn parent(subject: &Subject, setup: Setup) -> io::Result<Parent> {
    let mut parent = Parent::new(subject.test)?;
    let settings = [
        ("SIM_SEED", None),
        ("SIM_SEEDS", None),
        ("SIM_CHECK", None),
        ("SIM_CHECKPOINTS", None),
        ("SIM_BUDGET", None),
        ("SIM_GUIDED", None),
        ("SIM_CASE", None),
        ("SIM_SHRINK", None),
        ("SIM_PCAP", setup.pcap),
        ("SIM_TRACE", setup.trace),
        #[cfg(feature = "io")]
        ("SIM_RECORD", setup.journal.record),
    ];
    for (name, file) in settings {
        parent.set(name, file.map(OutputFile::into_path).as_deref().map(AsRef::as_ref));
    }
    #[cfg(all(feature = "process", target_arch = "x86_64"))]
    if subject.plan.debug.is_some() {
        parent.set(crate::settings::debug::FOLDER, Some(subject.debug_folder().as_ref()));
    }
    Ok(parent)
}
