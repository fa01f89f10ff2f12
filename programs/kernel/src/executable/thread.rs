//! A thread of an executable.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::process::ExeProcess;
use super::signals::ThreadSignals;
use crate::host::PROCESSORS;
use crate::platform::Context;
use crate::thread::Thread;

/// What a thread of an executable has, beyond what every [`Thread`] has.
pub struct ExeThread {
    pub base: Rc<Thread>,
    pub process: Rc<ExeProcess>,
    /// Its registers, as they are while it does not run.
    pub context: RefCell<Box<Context>>,
    pub signals: ThreadSignals,
    /// Whether it has exited, or has been ended with its process or by another thread's `execve`.
    pub has_ended: Cell<bool>,
    /// The address of the word that is cleared when it ends, or zero. See `set_tid_address`.
    pub clear_child_tid: Cell<usize>,
    /// The address of the list of robust locks that it holds, or zero. See `set_robust_list`.
    pub robust_list: Cell<usize>,
    pub scheduling: Cell<Scheduling>,
}

/// What a thread has set about where and how it runs. New threads and processes inherit it.
#[derive(Clone, Copy)]
pub struct Scheduling {
    /// A bit for each processor that it may use.
    pub processors: u8,
    pub io_priority: u16,
    pub personality: u32,
}

impl ExeThread {
    /// Describes the thread for a report that has already named its host, as in `the main thread of nginx (1000)`.
    pub fn label(&self) -> String {
        format!("{} of {} ({})", self.base.label(), self.process.name(), self.process.id())
    }

    pub fn new(
        base: Rc<Thread>,
        process: Rc<ExeProcess>,
        context: Box<Context>,
        signals: ThreadSignals,
    ) -> Rc<Self> {
        Rc::new(Self {
            base,
            process,
            context: RefCell::new(context),
            signals,
            has_ended: Cell::new(false),
            clear_child_tid: Cell::new(0),
            scheduling: Cell::new(Scheduling {
                processors: (1 << PROCESSORS) - 1,
                io_priority: 0,
                personality: 0,
            }),
            robust_list: Cell::new(0),
        })
    }
}
