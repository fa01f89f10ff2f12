//! A runtime's hosts, and the state of each.
//!
//! A *life* of a host lasts from a boot or a kill to the next crash or kill. Each life is one [`Group`]
//! of tasks. Everything that runs on the host is a task of that group, the threads of its processes too,
//! and so ends and pauses with the group.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use twinclock_executor::seam::runtime::extension;
use twinclock_executor::seam::tasks::{Drift, Group};

use crate::attachment::{Attachment, HostId};
use crate::kernel_faults::KernelFaults;
use crate::processor::Processor;

/// Names the thing that was misused, in the panic for a call outside the host's runtime.
pub(crate) const WHAT: &str = "a host";

/// How far a host's time of day is ahead of the true time, and how far behind.
pub type ClockOffset = (Duration, Duration);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Running,
    /// The host is up, but its programs have been killed and not started again.
    Killed,
    Down,
}

/// One host's row in the table.
pub(crate) struct Record {
    pub name: Arc<str>,
    pub state: State,
    /// The tasks of the current life, or of the last life if the host is down.
    pub group: Group,
    /// The groups of earlier lives. Later lives reuse them, so that restarts take no more memory.
    past_groups: Vec<Group>,
    /// Each of these spawns a task, and is called again at every restart.
    pub programs: Vec<Rc<dyn Fn()>>,
    pub clock_offset: ClockOffset,
    pub drift: Drift,
    pub faults: Rc<KernelFaults>,
    /// This is made when it is first needed.
    pub processor: Option<Rc<Processor>>,
}

impl Record {
    /// Begins a life with no tasks. The previous life's tasks are left for the caller to end.
    pub fn begin_life(&mut self, id: HostId, state: State) {
        let unused = self.past_groups.iter().position(|group| group.is_unused());
        let reused = unused.map(|position| self.past_groups.swap_remove(position));
        // The previous group joins the list only after the choice. The new group must differ from it,
        // because code that is left over from the previous life is recognised by its group.
        self.past_groups.push(self.group);
        self.group = reused.map_or_else(|| Group::new(self.name.clone(), id), Group::reuse);
        self.group.set_clock_offset(self.clock_offset);
        self.group.set_drift(self.drift);
        self.processor.iter().for_each(|processor| processor.govern(self.group));
        self.state = state;
    }
}

/// An extension of a runtime. Neither user code nor an attachment runs while it is borrowed.
#[derive(Default)]
pub(crate) struct Table {
    /// Host `n` is at index `n - 1`, because the root host has no record.
    records: Vec<Record>,
    pub attachments: Vec<&'static dyn Attachment>,
}

impl Table {
    /// Calls `work` with the current runtime's table.
    #[track_caller]
    pub fn with<R>(work: impl FnOnce(&mut Self) -> R) -> R {
        work(&mut extension(WHAT, Rc::<RefCell<Self>>::default).borrow_mut())
    }

    /// Adds a host that is up, and returns its number.
    pub fn add(&mut self, name: Arc<str>) -> HostId {
        let id = self.records.len() + 1;
        self.records.push(Record {
            group: Group::new(name.clone(), id),
            name,
            state: State::Running,
            past_groups: Vec::new(),
            programs: Vec::new(),
            clock_offset: ClockOffset::default(),
            drift: Drift::default(),
            faults: Rc::default(),
            processor: None,
        });
        id
    }

    pub fn record(&mut self, id: HostId) -> &mut Record {
        &mut self.records[id - 1]
    }
}

/// Has `attachment` told whenever any host of the current runtime stops or boots. Call this once for
/// each runtime.
#[track_caller]
pub fn attach(attachment: &'static dyn Attachment) {
    Table::with(|table| table.attachments.push(attachment));
}

/// Returns the names of the current runtime's hosts, in the order in which they were added.
#[track_caller]
pub fn names() -> Vec<Arc<str>> {
    Table::with(|table| table.records.iter().map(|record| record.name.clone()).collect())
}
