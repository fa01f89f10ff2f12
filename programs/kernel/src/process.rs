//! A process: the state that its threads share, and how it ends.
//!
//! However a process ends, all of its threads first stop, at once and permanently. Then its descriptors
//! close.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::{MakeKind, fail, is_failing};
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::seam::signal::Signal;
use twinclock_executor::seam::tasks::{TaskHandle, is_in_background};
use twinclock_executor::task::AbortHandle;
use twinclock_host::{Host, KernelFaults, Processor, current_processor};

use crate::attributes::Attributes;
use crate::clock::Deadlines;
use crate::credentials::Credentials;
use crate::descriptors::{DescriptorNumbers, DescriptorTable};
use crate::disk::directory::Directory;
use crate::futex::AddressSpace;
use crate::host::host_name;
use crate::kernel::Kernel;
use crate::processor::ProcessorTime;
use crate::sharing::{Life, Origin};
use crate::socket::unix;

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    /// Its main thread finished.
    Returned,
    /// It called `exit` with this status.
    Exited(i32),
    /// It was killed, or it failed the run.
    Stopped,
}

type OnEnd = Box<dyn FnOnce(Ending)>;

/// A process of a host.
pub struct Process {
    /// The process id, which is also the id of its main thread.
    pub id: i32,
    /// The name of its host.
    pub host: Arc<str>,
    pub(crate) life: Rc<Life>,
    pub(crate) kernel: Rc<Kernel>,
    pub(crate) address_space: Rc<AddressSpace>,
    pub(crate) descriptors: DescriptorTable,
    pub(crate) directory: Rc<Directory>,
    pub(crate) attributes: Attributes,
    pub(crate) deadlines: Deadlines,
    pub(crate) faults: Rc<KernelFaults>,
    pub(crate) processor: Rc<Processor>,
    pub(crate) processor_time: ProcessorTime,
    /// Where in the model it was started. Reports give this as the spawn site of each of its threads.
    pub(crate) site: &'static Location<'static>,
    /// Whether its threads are background tasks. They are if the task that started it is.
    pub(crate) is_background: bool,
    /// The task of each thread that has not finished, by the thread's handle.
    pub(crate) tasks: RefCell<BTreeMap<usize, AbortHandle>>,
    /// Only a process of an executable has these.
    credentials: Option<Box<RefCell<Rc<Credentials>>>>,
    on_end: Cell<Option<OnEnd>>,
    ending: Cell<Option<Ending>>,
    ended: Signal,
}

impl fmt::Debug for Process {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Process")
            .field("id", &self.id)
            .field("host", &self.host)
            .finish_non_exhaustive()
    }
}

impl Process {
    /// Creates a process with no threads and no descriptors, on the current task's host.
    ///
    /// Processes that share their memory must be given the same `address_space` and `numbers`.
    pub fn new(
        kernel: Rc<Kernel>,
        address_space: Rc<AddressSpace>,
        numbers: Rc<DescriptorNumbers>,
        site: &'static Location<'static>,
    ) -> Rc<Self> {
        let id = kernel.next_id();
        Rc::new(Self::with_table(
            kernel,
            id,
            address_space,
            DescriptorTable::shared(id, numbers),
            site,
        ))
    }

    /// Creates a process of an executable, on the current task's host. It inherits what `fork` passes on from `parent`.
    pub(crate) fn for_executable(
        kernel: Rc<Kernel>,
        descriptors: impl FnOnce(i32) -> DescriptorTable,
        credentials: Rc<Credentials>,
        site: &'static Location<'static>,
        parent: Option<&Self>,
    ) -> Rc<Self> {
        let id = kernel.next_id();
        let mut process = Self::with_table(kernel, id, Rc::default(), descriptors(id), site);
        process.credentials = Some(Box::new(RefCell::new(credentials)));
        if let Some(parent) = parent {
            process.is_background = parent.is_background;
            process.directory = Rc::new(parent.directory.fork());
            process.attributes = parent.attributes.fork();
        }
        Rc::new(process)
    }

    fn with_table(
        kernel: Rc<Kernel>,
        id: i32,
        address_space: Rc<AddressSpace>,
        descriptors: DescriptorTable,
        site: &'static Location<'static>,
    ) -> Self {
        Self {
            id,
            host: host_name(),
            life: Life::new(id),
            kernel,
            address_space,
            descriptors,
            directory: Rc::default(),
            attributes: Attributes::default(),
            deadlines: Deadlines::new(),
            faults: Host::current("a process").map_or_else(Rc::default, Host::faults),
            processor: current_processor(),
            processor_time: ProcessorTime::new(),
            site,
            is_background: is_in_background(),
            tasks: RefCell::default(),
            credentials: None,
            on_end: Cell::new(None),
            ending: Cell::new(None),
            ended: Signal::inside(),
        }
    }

    /// Returns whether the process runs an executable, and not a function.
    #[inline]
    pub(crate) fn is_executable(&self) -> bool {
        self.credentials.is_some()
    }

    /// Returns who the process is, if it runs an executable. A function is the user who runs the simulator.
    pub(crate) fn credentials(&self) -> Option<Rc<Credentials>> {
        self.credentials.as_ref().map(|it| it.borrow().clone())
    }

    /// Changes who a process of an executable is.
    pub(crate) fn set_credentials(&self, credentials: Credentials) {
        self.credentials.as_ref().map(|it| it.replace(Rc::new(credentials)));
    }

    /// Returns the effective user and group.
    pub(crate) fn user_and_group(&self) -> (u32, u32) {
        match self.credentials() {
            Some(it) => (it.user.effective, it.group.effective),
            None => self.kernel.machine.user_and_group(),
        }
    }

    /// Sets a callback that runs when the process ends, before its threads are stopped. A front end releases
    /// its own state for the process there.
    pub fn on_end(&self, callback: impl FnOnce(Ending) + 'static) {
        self.on_end.set(Some(Box::new(callback)));
    }

    /// Has the kernel watch what this process shares with the others of its address space. See `sharing.rs`.
    pub fn set_origin(&self, origin: Origin) {
        self.address_space.sharing.admit(&self.life, origin);
    }

    /// Records that the process has panicked or has ended with an error, which a static may have caused.
    pub fn note_failure(&self) {
        self.tell_debugger(true);
        self.address_space.sharing.failed(&self.life);
    }

    /// Lets a debugger see the process while it still has its threads and its memory.
    pub fn tell_debugger(&self, has_failed: bool) {
        if let Some(debugger) = self.kernel.debugger.get().filter(|_| !self.has_ended()) {
            debugger(self.id, has_failed);
        }
    }

    /// Tells a debugger that the process has failed, if the call that it has just made has failed the run.
    #[inline]
    pub fn tell_debugger_if_run_fails(&self) {
        if self.kernel.debugger.get().is_some() && is_failing() {
            self.tell_debugger(true);
        }
    }

    #[inline]
    pub(crate) fn has_ended(&self) -> bool {
        self.ending.get().is_some()
    }

    /// Returns the signal that is raised when the process ends.
    pub fn end_signal(&self) -> Signal {
        self.ended.clone()
    }

    /// Waits until the process has ended, and returns how.
    pub async fn ending(&self) -> Ending {
        loop {
            match self.ending.get() {
                Some(ending) => return ending,
                None => self.ended.wait().await,
            }
        }
    }

    /// Ends the process, unless it has already ended. None of its threads is resumed again.
    pub fn end(&self, ending: Ending) {
        if self.has_ended() {
            return;
        }
        self.tell_debugger(matches!(ending, Ending::Exited(1..)));
        self.ending.set(Some(ending));
        self.kernel.latest_end.set(RuntimeId::try_current().and_then(RuntimeId::now));
        self.address_space.sharing.ended(&self.life, ending == Ending::Returned);
        if matches!(ending, Ending::Exited(1..)) {
            self.note_failure();
        }
        if let Some(callback) = self.on_end.take() {
            callback(ending);
        }
        self.tasks.take().into_values().for_each(|task| task.end_now());
        self.descriptors.close_all();
        unix::collect_garbage();
        self.directory.change_to(None);
        self.ended.raise();
    }

    /// Ends the process, and fails the run with `problem` as the cause.
    pub fn fail(&self, problem: String) {
        self.tell_debugger(true);
        fail(ErrorKind::process(&self.host, problem));
        self.end(Ending::Stopped);
    }
}

/// Stops a process when dropped. A task holds one so that the process ends with it, as in a host's crash.
#[derive(Debug)]
pub struct StopOnDrop(pub Option<Rc<Process>>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        if let Some(process) = &self.0 {
            process.end(Ending::Stopped);
        }
    }
}
