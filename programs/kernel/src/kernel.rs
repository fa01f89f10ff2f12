//! The state that all processes of a run share.

use std::cell::Cell;
use std::fmt;
use std::io::IoSlice;
use std::rc::Rc;
use std::sync::Arc;

use twinclock_executor::time::Instant;

use crate::entropy::Streams;
use crate::failure::Result;
use crate::file::real::Holdings;
use crate::machine::Machine;
use crate::output::Output;
use crate::probes::Probes;
use crate::socket::unix::UnixNames;

/// The id of the first process. Threads and processes are numbered in one sequence, as in Linux.
const FIRST_ID: i32 = 1000;

/// A function that is given the id of a process, and whether that has failed.
type Debugger = fn(i32, bool);

/// The kernel of a run. It serves every host, and belongs to the runtime's thread.
pub struct Kernel {
    pub(crate) machine: Rc<dyn Machine>,
    pub(crate) unix_names: Rc<UnixNames>,
    pub(crate) holdings: Holdings,
    pub(crate) entropy: Streams,
    pub(crate) probes: Probes,
    pub(crate) traces_calls: Cell<bool>,
    /// See [`set_debugger`](Self::set_debugger).
    pub(crate) debugger: Cell<Option<Debugger>>,
    /// When a process has last ended.
    pub(crate) latest_end: Cell<Option<Instant>>,
    output: Output,
    ids_used: Cell<i32>,
    inodes_used: Cell<u64>,
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Kernel").field("ids_used", &self.ids_used).finish_non_exhaustive()
    }
}

impl Kernel {
    /// Creates a kernel with no processes.
    pub fn new(machine: Rc<dyn Machine>) -> Rc<Self> {
        let (unix_names, holdings, entropy, probes, output, ids_used, inodes_used) =
            Default::default();
        Rc::new(Self {
            machine,
            unix_names,
            holdings,
            entropy,
            probes,
            traces_calls: Cell::new(false),
            debugger: Cell::new(None),
            latest_end: Cell::new(None),
            output,
            ids_used,
            inodes_used,
        })
    }

    /// Returns an unused id for a thread or a process.
    pub fn next_id(&self) -> i32 {
        FIRST_ID + self.ids_used.replace(self.ids_used.get() + 1)
    }

    /// Returns an unused inode number for a file that is not on a disk. It is above those of any disk.
    pub(crate) fn next_inode(&self) -> u64 {
        (1 << 48) + self.inodes_used.replace(self.inodes_used.get() + 1)
    }

    /// Returns whether any process has been created.
    pub fn has_had_processes(&self) -> bool {
        self.ids_used.get() > 0
    }

    /// Returns when a process has last ended. After a run, that is the last time at which it had a process.
    pub fn latest_end(&self) -> Option<Instant> {
        self.latest_end.get()
    }

    /// Returns the note about probes for the report of a failed run. It also works outside the runtime.
    pub fn explain_failure(&self) -> Option<String> {
        self.probes.describe()
    }

    /// Sets whether each line that a process prints begins with the simulated time and its host.
    pub fn set_stamp_output(&self, is_on: bool) {
        self.output.is_stamped.set(is_on);
    }

    /// Sets whether each system call of an executable is printed to standard error.
    pub fn set_trace_calls(&self, is_on: bool) {
        self.traces_calls.set(is_on);
    }

    /// Sets a function that is called whenever a process panics, or is about to end. It is given the process's id,
    /// and whether the process has failed.
    pub fn set_debugger(&self, debugger: Debugger) {
        self.debugger.set(Some(debugger));
    }

    /// Fills the start of `buffer` with the current host's random bytes, and returns how many it filled.
    pub(crate) fn fill_random(&self, buffer: &mut [u8]) -> Result<usize> {
        self.entropy.fill(&*self.machine, buffer)
    }

    /// Prints to standard output (1) or standard error (2) for a process of `host`.
    pub(crate) fn print(
        &self,
        host: &Arc<str>,
        stream: i32,
        text: &[IoSlice<'_>],
    ) -> Result<usize> {
        self.output.print(&*self.machine, host, stream, text)
    }
}
