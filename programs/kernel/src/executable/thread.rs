//! A thread of an executable.

use std::cell::RefCell;
use std::rc::Rc;

use super::process::ExeProcess;
use super::signals::ThreadSignals;
use crate::platform::Context;
use crate::thread::Thread;

/// What a thread of an executable has, beyond what every [`Thread`] has.
pub struct ExeThread {
    pub base: Rc<Thread>,
    pub process: Rc<ExeProcess>,
    /// Its registers, as they are while it does not run.
    pub context: RefCell<Box<Context>>,
    pub signals: ThreadSignals,
}
