//! Keeping a guest and the runtime's thread on one core.
//!
//! Only one of them runs at a time, and they change over thousands of times a second. To wake a
//! process on another core, which has gone idle meanwhile, costs ten times as much.

use std::rc::Rc;

use rustix::process::Pid;
use rustix::thread::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use twinclock_executor::seam::runtime::extension;

/// The core of one runtime's guests. It is only a matter of speed, so errors are ignored.
pub(super) struct Core(CpuSet);

impl Core {
    /// The one that the runtime was on when it started its first guest.
    pub fn of_runtime() -> Rc<Self> {
        extension("a guest", || {
            let mut core = CpuSet::new();
            core.set(sched_getcpu().min(CpuSet::MAX_CPU - 1));
            Rc::new(Self(core))
        })
    }

    /// Keeps a process here, with those that it starts from now on.
    pub fn keep(&self, process: Pid) {
        let _ = sched_setaffinity(Some(process), &self.0);
    }

    /// Keeps this thread here until the result is dropped. Any longer, and the threads that the model
    /// starts would be kept here too.
    pub fn visit(&self) -> impl Drop + use<> {
        struct Leave(Option<CpuSet>);

        impl Drop for Leave {
            fn drop(&mut self) {
                self.0.inspect(|before| _ = sched_setaffinity(None, before));
            }
        }

        Leave(sched_getaffinity(None).ok().filter(|_| sched_setaffinity(None, &self.0).is_ok()))
    }
}
