//! A process that runs an executable, and its place among the processes of its host.
//!
//! - A process is in its host's [`ProcessTable`] from its start until it is reaped. Between its end and then, it is
//!   a zombie, which has no threads, no descriptors and no memory.
//! - The table owns the processes, and each thread's task owns that thread. All other links are weak.
//! - Every way to end a process goes through [`Process::end`], which calls `life/ending.rs`.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use twinclock_executor::rand::stream;
use twinclock_executor::seam::runtime::extension;
use twinclock_executor::seam::tasks::Group;
use twinclock_executor::time::{Instant, now};

pub use super::family::{Change, Family, Image};
use super::family::{FIRST_GROUP, INIT};
use super::memory::Mappings;
use super::no_space::NoSpace;
use super::signals::ProcessSignals;
use super::thread::ExeThread;
use crate::credentials::Credentials;
use crate::failure::{Errno, Result};
use crate::host::HostId;
use crate::platform::Platform;
use crate::process::{Ending, Process};

/// What a process of an executable has, beyond what every [`Process`] has.
pub struct ExeProcess {
    pub base: Rc<Process>,
    pub platform: Rc<dyn Platform>,
    /// `execve` replaces these. A child of `vfork` shares its parent's until then.
    pub mappings: RefCell<Rc<Mappings>>,
    pub signals: ProcessSignals,
    /// The processes of its host.
    pub table: Rc<ProcessTable>,
    pub family: Family,
    pub image: RefCell<Image>,
    pub started: Instant,
    /// The life of the host that it runs in. Code that acts on it from another host must enter this.
    pub host_life: Group,
    /// Details for the warning that it has died of a fault, such as the address.
    pub last_words: RefCell<String>,
    /// Adds a new thread to the process, and spawns its task. It is a pointer because that task's code is above the calls.
    pub start_thread: fn(&Rc<ExeThread>),
    /// The threads that have not ended, by their ids.
    pub(super) threads: RefCell<BTreeMap<i32, Weak<ExeThread>>>,
}

impl ExeProcess {
    /// Creates a process with no threads and no memory, on the current task's host.
    pub fn new(
        base: Rc<Process>,
        platform: Rc<dyn Platform>,
        signals: ProcessSignals,
        family: Family,
        start_thread: fn(&Rc<ExeThread>),
    ) -> Rc<Self> {
        Rc::new(Self {
            base,
            platform,
            mappings: RefCell::new(Mappings::new(Rc::new(NoSpace))),
            signals,
            table: ProcessTable::of_current_host(),
            family,
            image: RefCell::default(),
            started: now(),
            host_life: Group::of_host("a process"),
            last_words: RefCell::default(),
            start_thread,
            threads: RefCell::default(),
        })
    }

    #[inline]
    pub fn id(&self) -> i32 {
        self.base.id
    }

    #[inline]
    pub fn mappings(&self) -> Rc<Mappings> {
        self.mappings.borrow().clone()
    }

    /// Gives up the process's memory, which is freed unless a parent in `vfork` shares it.
    pub fn release_memory(&self) {
        self.mappings.replace(Mappings::new(Rc::new(NoSpace)));
    }

    /// Returns the name of its program, for reports.
    pub fn name(&self) -> String {
        self.image.borrow().name.clone()
    }

    pub fn credentials(&self) -> Rc<Credentials> {
        self.base.credentials().expect("a process of an executable has credentials")
    }

    /// Returns the value that `prctl` has set with the request `option`, or zero.
    pub fn option(&self, option: i32) -> usize {
        self.base.attributes.options.borrow().get(&option).copied().unwrap_or(0)
    }

    /// Returns the process of this host that has this id, or a thread with it. Zero stands for this process.
    pub fn find(self: &Rc<Self>, id: i32) -> Result<Rc<Self>> {
        let of_thread = || Some(self.table.thread(id)?.process.clone());
        let found =
            if id == 0 { Some(self.clone()) } else { self.table.get(id).or_else(of_thread) };
        found.ok_or(Errno(libc::ESRCH))
    }

    pub fn has_ended(&self) -> bool {
        self.base.has_ended()
    }

    /// Returns the threads that have not ended, in the order of their ids.
    pub fn threads(&self) -> Vec<Rc<ExeThread>> {
        self.threads.borrow().values().filter_map(Weak::upgrade).collect()
    }

    pub fn thread(&self, id: i32) -> Option<Rc<ExeThread>> {
        self.threads.borrow().get(&id)?.upgrade()
    }

    pub fn parent_id(&self) -> i32 {
        self.family.parent.get()
    }

    /// Returns the parent, unless that is `init`.
    pub fn parent(&self) -> Option<Rc<Self>> {
        self.table.get(self.parent_id())
    }

    /// Returns the children that have not been reaped, in the order in which they became children.
    pub fn children(&self) -> Vec<Rc<Self>> {
        self.family.children.borrow().iter().filter_map(|&id| self.table.get(id)).collect()
    }

    /// Ends the process as the default action of `signal` does, unless it has already ended.
    pub fn die_of(&self, signal: i32) {
        if !self.has_ended() {
            self.base.tell_debugger(![libc::SIGKILL, libc::SIGTERM].contains(&signal));
            self.family.fatal_signal.set(Some(signal));
            self.base.end(Ending::Stopped);
        }
    }

    /// Records a change of the process's state for `wait`, and wakes the threads of its parent that wait.
    pub fn note_change(&self, change: Change) {
        self.family.change.set(Some(change));
        self.parent().inspect(|parent| parent.family.child_changed.raise());
    }

    /// Returns whether its parent is in another group of the same session. The test counts as the parent of what it starts.
    pub fn links_its_group(&self) -> bool {
        let (group, session) = match self.parent() {
            Some(parent) => (parent.family.group.get(), parent.family.session.get()),
            None if self.family.is_of_test => (FIRST_GROUP, FIRST_GROUP),
            None => (INIT, INIT),
        };
        group != self.family.group.get() && session == self.family.session.get()
    }

    /// Returns whether the process's group is orphaned. See [`ProcessTable::is_orphaned`].
    pub fn is_group_orphaned(&self) -> bool {
        self.table.is_orphaned(self.family.group.get())
    }
}

/// The processes of one host that run executables, zombies included. `init` is not among them.
#[derive(Default)]
pub struct ProcessTable {
    pub(super) processes: RefCell<BTreeMap<i32, Rc<ExeProcess>>>,
    pub(super) thread_count: Cell<usize>,
    /// How far ahead its programs see the time of day (see `time.rs`).
    pub(super) clock_offset: Duration,
    /// The latest instant at which the host has tried to create a process or a thread, and how often it did then.
    pub(super) starts: Cell<(Option<Instant>, usize)>,
}

/// The table of each host of a run.
#[derive(Default)]
pub(super) struct Tables {
    by_host: RefCell<BTreeMap<HostId, Rc<ProcessTable>>>,
    clock_step: OnceCell<u64>,
    /// The latest instant at which threads were stopped from outside, and a line about each of those.
    pub just_stopped: RefCell<(Option<Instant>, Vec<String>)>,
}

impl Tables {
    pub fn current() -> Rc<Self> {
        extension("a process", Rc::default)
    }

    pub fn all(&self) -> Vec<Rc<ProcessTable>> {
        self.by_host.borrow().values().cloned().collect()
    }
}

impl ProcessTable {
    pub fn of_current_host() -> Rc<Self> {
        let tables = Tables::current();
        let mut by_host = tables.by_host.borrow_mut();
        // The step shares no factor with 1,000, so that many hosts have different offsets. The first has none.
        let step = tables.clock_step.get_or_init(|| 10 * stream("\0clock offsets").below(100) + 1);
        let clock_offset = Duration::from_nanos(by_host.len() as u64 * step % 1_000);
        by_host
            .entry(HostId::current())
            .or_insert_with(|| Rc::new(Self { clock_offset, ..Self::default() }))
            .clone()
    }

    /// Returns the current host's table, if the host has ever run an executable.
    pub fn existing() -> Option<Rc<Self>> {
        Tables::current().by_host.borrow().get(&HostId::current()).cloned()
    }

    pub fn get(&self, id: i32) -> Option<Rc<ExeProcess>> {
        self.processes.borrow().get(&id).cloned()
    }

    /// Returns the thread with this id, of whichever process.
    pub fn thread(&self, id: i32) -> Option<Rc<ExeThread>> {
        // A thread's id is never below that of its process.
        self.processes.borrow().range(..=id).rev().find_map(|(_, process)| process.thread(id))
    }

    /// Returns all processes, in the order of their ids.
    pub fn all(&self) -> Vec<Rc<ExeProcess>> {
        self.processes.borrow().values().cloned().collect()
    }

    /// Returns the members of a process group, in the order of their ids.
    pub fn group(&self, group: i32) -> Vec<Rc<ExeProcess>> {
        let processes = self.processes.borrow();
        processes.values().filter(|it| it.family.group.get() == group).cloned().collect()
    }

    /// Returns whether no living member [links](ExeProcess::links_its_group) a group to its session. The test counts as
    /// a member of the first group, which is never orphaned.
    pub fn is_orphaned(&self, group: i32) -> bool {
        group != FIRST_GROUP
            && !self.group(group).iter().any(|it| !it.has_ended() && it.links_its_group())
    }
}
