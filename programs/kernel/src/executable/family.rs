//! What is recorded about a process's parent, children, group and program. Other processes are named by their ids.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::seam::signal::Signal;

use crate::file::Watchers;

/// The id of `init`. It is the parent of orphans and of what the test starts, and reaps them at once.
pub const INIT: i32 = 1;

/// The process group and the session in which the test starts programs. No process has this id.
pub const FIRST_GROUP: i32 = 100;

/// A change of a process's state that `wait` can report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    /// It has exited with this status.
    Exited(i32),
    /// This signal has ended it.
    Killed(i32),
    /// This signal has stopped it.
    Stopped(i32),
    Continued,
}

impl Change {
    /// Returns the status word of `wait4`.
    pub fn wait_status(self) -> i32 {
        match self {
            Self::Exited(status) => status << 8,
            Self::Killed(signal) => signal,
            Self::Stopped(signal) => signal << 8 | 0x7f,
            Self::Continued => 0xffff,
        }
    }

    /// Returns `si_code` and `si_status`, for `SIGCHLD` and `waitid`.
    pub fn code_and_status(self) -> (i32, i32) {
        match self {
            Self::Exited(status) => (libc::CLD_EXITED, status),
            Self::Killed(signal) => (libc::CLD_KILLED, signal),
            Self::Stopped(signal) => (libc::CLD_STOPPED, signal),
            Self::Continued => (libc::CLD_CONTINUED, libc::SIGCONT),
        }
    }
}

/// The program that a process runs.
#[derive(Clone, Default)]
pub struct Image {
    /// The last part of the path that was executed, which may be a script's.
    pub name: String,
    /// The absolute path of the ELF file.
    pub path: Vec<u8>,
    pub arguments: Rc<[Vec<u8>]>,
    pub environment: Rc<[Vec<u8>]>,
}

/// A process's relations to other processes.
pub struct Family {
    pub parent: Cell<i32>,
    /// The thread that has created it. It gets its `PR_SET_PDEATHSIG` signal when that thread ends.
    pub parent_thread: Cell<i32>,
    /// Whether a `Command` has started it.
    pub is_of_test: bool,
    pub children: RefCell<Vec<i32>>,
    pub group: Cell<i32>,
    pub session: Cell<i32>,
    /// The signal that its parent gets when it ends, or zero.
    pub exit_signal: Cell<i32>,
    /// The signal that has ended it. A process that ends with its host has none.
    pub fatal_signal: Cell<Option<i32>>,
    /// The latest stop or continuation, unless `wait` has reported it.
    pub change: Cell<Option<Change>>,
    /// How it has ended.
    pub end: Cell<Option<Change>>,
    /// The signals that the test has sent it, with signal 1 in the lowest bit.
    pub signals_of_test: Cell<u64>,
    /// Whether a fault has told it to finish. Its host's tasks are about to be killed, and never learn its status.
    pub is_terminated: Cell<bool>,
    /// Whether the test has dropped its `Child`.
    pub is_abandoned: Cell<bool>,
    /// Whether its status needs no warning, because that has been received or reported, or the test has caused it.
    pub is_excused: Cell<bool>,
    /// Whether it has reported a panic, which explains a status of 101.
    pub has_panicked: Cell<bool>,
    /// Whether it has called `execve` since it was created.
    pub has_executed: Cell<bool>,
    /// The processor time of the descendants that it has reaped.
    pub time_of_children: Cell<Duration>,
    /// Raised when one of its children has changed.
    pub child_changed: Signal,
    /// Raised when it calls `execve` or ends, for its parent in `vfork`.
    pub left_memory: Signal,
    /// Those of each `pidfd` that refers to it.
    pub pidfds: RefCell<Vec<std::rc::Weak<Watchers>>>,
}

impl Family {
    /// Returns the relations of a process that the test starts.
    pub fn of_test() -> Self {
        Self {
            parent: Cell::new(INIT),
            parent_thread: Cell::new(INIT),
            is_of_test: true,
            children: RefCell::default(),
            group: Cell::new(FIRST_GROUP),
            session: Cell::new(FIRST_GROUP),
            exit_signal: Cell::new(libc::SIGCHLD),
            fatal_signal: Cell::new(None),
            change: Cell::new(None),
            end: Cell::new(None),
            signals_of_test: Cell::new(0),
            is_terminated: Cell::new(false),
            is_abandoned: Cell::new(false),
            is_excused: Cell::new(false),
            has_panicked: Cell::new(false),
            has_executed: Cell::new(false),
            time_of_children: Cell::default(),
            child_changed: Signal::inside(),
            left_memory: Signal::inside(),
            pidfds: RefCell::default(),
        }
    }

    /// Returns the relations of a child that `thread` of the process `parent` creates. `self` is the creator's.
    pub fn of_child(&self, parent: i32, thread: i32, exit_signal: i32) -> Self {
        Self {
            parent: Cell::new(parent),
            parent_thread: Cell::new(thread),
            is_of_test: false,
            group: self.group.clone(),
            session: self.session.clone(),
            exit_signal: Cell::new(exit_signal),
            ..Self::of_test()
        }
    }
}
