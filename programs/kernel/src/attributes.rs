//! What a process may set about itself: its limits, priorities, options and handlers of faults.
//!
//! On Linux each of these belongs to the OS process or to an OS thread, which all hosts and the simulator may
//! share. So none is ever passed to the real system, and every process starts with the same values.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use libc::{RLIM_INFINITY, rlimit64};

use crate::descriptors::MOST_OPEN;

/// How many kinds of resource have a limit.
const RESOURCES: u32 = 16;

/// The start of the kernel's `struct sigaction`: a handler, flags, a restorer and a mask.
pub type Action = [usize; 4];

/// The attributes of one process. Limits, options and actions are stored only once they have been set.
#[derive(Default)]
pub struct Attributes {
    limits: RefCell<BTreeMap<u32, rlimit64>>,
    /// The soft limit on the size of files, if there is one. Every write checks it.
    pub most_file_bytes: Cell<Option<u64>>,
    /// The nice value of each thread, by its id.
    pub nice: RefCell<BTreeMap<i32, i32>>,
    /// The scheduling policy of each thread that has set or inherited one, by its id.
    pub policies: RefCell<BTreeMap<i32, i32>>,
    /// The value of each option of `prctl`, by the request that sets it.
    pub options: RefCell<BTreeMap<i32, usize>>,
    /// The action for each signal that a thread can raise by a fault.
    pub actions: RefCell<BTreeMap<i32, Action>>,
}

impl Attributes {
    /// Returns the attributes that a child process starts with. Those of each thread are inherited by that thread.
    pub fn fork(&self) -> Self {
        let mut options = self.options.borrow().clone();
        options.remove(&libc::PR_SET_PDEATHSIG);
        options.remove(&libc::PR_SET_CHILD_SUBREAPER);
        Self {
            limits: self.limits.clone(),
            most_file_bytes: self.most_file_bytes.clone(),
            options: RefCell::new(options),
            ..Self::default()
        }
    }

    /// Returns the limits of a resource, or `None` if there is no such resource.
    pub fn limit(&self, resource: u32) -> Option<rlimit64> {
        let set = self.limits.borrow().get(&resource).copied();
        (resource < RESOURCES).then(|| set.unwrap_or_else(|| initial_limit(resource)))
    }

    pub fn set_limit(&self, resource: u32, limit: rlimit64) {
        self.limits.borrow_mut().insert(resource, limit);
        if resource == libc::RLIMIT_FSIZE {
            self.most_file_bytes.set(Some(limit.rlim_cur).filter(|&it| it != RLIM_INFINITY));
        }
    }

    /// Returns whether `id` stands for this process: it is zero, or the id of one of its threads.
    pub fn is_own(&self, id: i32) -> bool {
        id == 0 || self.nice.borrow().contains_key(&id)
    }
}

/// These are the limits of Linux's first process, except that as many descriptors as possible may be open.
fn initial_limit(resource: u32) -> rlimit64 {
    let (rlim_cur, rlim_max) = match resource {
        libc::RLIMIT_STACK => (8 << 20, RLIM_INFINITY),
        libc::RLIMIT_CORE => (0, RLIM_INFINITY),
        libc::RLIMIT_NPROC | libc::RLIMIT_SIGPENDING => (32_768, 32_768),
        libc::RLIMIT_NOFILE => (MOST_OPEN as u64, MOST_OPEN as u64),
        libc::RLIMIT_MEMLOCK => (8 << 20, 8 << 20),
        libc::RLIMIT_MSGQUEUE => (819_200, 819_200),
        libc::RLIMIT_NICE | libc::RLIMIT_RTPRIO => (0, 0),
        _ => (RLIM_INFINITY, RLIM_INFINITY),
    };
    rlimit64 { rlim_cur, rlim_max }
}
