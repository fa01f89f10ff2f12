//! Failing the run when the machine refuses the simulator a process or a descriptor.
//!
//! A program must not merely get the error. It would then depend on the machine, and not on the seed.

use std::io;

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::{MakeKind, fail};

use crate::host::host_name;

/// Fails the run, because no OS process could be made for an address space.
#[cold]
pub fn of_processes() {
    let problem = "each simulated process needs an OS process, and the machine has refused one\n\
                   raise `ulimit -u` or the container's limit on processes or memory, or run fewer seeds at once";
    fail(ErrorKind::process(&host_name(), problem));
}

/// Fails the run if `error`, which came from opening a real file, says that no descriptor is left.
#[cold]
pub fn of_descriptors(error: &io::Error) {
    if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) {
        let problem = "reading a file of the machine needs a descriptor of the simulator, and the machine \
                       has refused one\nraise `ulimit -n`";
        fail(ErrorKind::process(&host_name(), problem));
    }
}
