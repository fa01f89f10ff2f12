//! What keeps a run from having a checkpoint.

use std::fmt;

use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::seam::threads::is_held_by_job;

use crate::executables::stations;
use crate::functions::front_end::FrontEnd;
use crate::functions::sys::{gate, real_effects};

/// Why a checkpoint cannot be made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Obstacle {
    /// The caller is a thread of a process.
    InsideProcess,
    /// The real kernel, or the way in which threads are run, does not allow it.
    Unsupported,
    /// The run has created, changed or removed a real file.
    RealFile,
    /// This real descriptor has state that cannot be put back.
    Descriptor(i32),
    /// The run has started a real child process.
    RealChild,
    /// The run has a shared mapping of its own.
    SharedMapping,
    /// A job of `spawn_blocking` is running.
    BlockingJob,
    /// A real thread could not be paused.
    Thread,
    /// The run has more shared memory than a holder saves.
    TooLarge,
    /// The machine has refused memory, a descriptor or a process.
    Resources,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::InsideProcess => "the caller is a thread of a process",
            Self::Unsupported => "this machine or its settings do not allow one",
            Self::RealFile => "the test has created, changed or removed a real file",
            Self::Descriptor(fd) => {
                return write!(
                    f,
                    "the real descriptor {fd} is a socket, a pipe or a writable file"
                );
            }
            Self::RealChild => "the run has a real child process",
            Self::SharedMapping => "the run has mapped shared memory of the real machine",
            Self::BlockingJob => "a job of spawn_blocking is running",
            Self::Thread => "a real thread blocks all signals",
            Self::TooLarge => "the model and its mapped files take more than 1 GiB",
            Self::Resources => {
                "the machine has too little memory, or too few descriptors or processes"
            }
        })
    }
}

/// Looks for the obstacles that are not descriptors or threads.
pub fn check(front_end: &FrontEnd) -> Result<(), Obstacle> {
    let obstacle = if real_effects::has_changed_files() {
        Obstacle::RealFile
    } else if !front_end.mechanism.can_be_revived() {
        Obstacle::Unsupported
    } else if RuntimeId::try_current().is_some() && is_held_by_job() {
        Obstacle::BlockingJob
    } else if has_real_child() {
        Obstacle::RealChild
    } else if stations::has_foreign_shared_memory() {
        Obstacle::SharedMapping
    } else {
        return Ok(());
    };
    Err(obstacle)
}

/// Stations do not count, since a plain `wait` does not see them.
pub fn has_real_child() -> bool {
    let options = (libc::WEXITED | libc::WNOHANG | libc::WNOWAIT) as usize;
    // SAFETY: with no structure to fill, the call only looks.
    unsafe { gate::call(libc::SYS_waitid, [libc::P_ALL as usize, 0, 0, options, 0, 0]) == 0 }
}
