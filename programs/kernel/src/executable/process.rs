//! A process that runs an executable.

use std::cell::RefCell;
use std::rc::Rc;

use super::memory::Mappings;
use super::signals::ProcessSignals;
use crate::platform::Platform;
use crate::process::Process;

/// What a process of an executable has, beyond what every [`Process`] has.
pub struct ExeProcess {
    pub base: Rc<Process>,
    pub platform: Rc<dyn Platform>,
    /// `execve` replaces these. A child of `vfork` shares its parent's until then.
    pub mappings: RefCell<Rc<Mappings>>,
    pub signals: ProcessSignals,
}

impl ExeProcess {
    #[inline]
    pub fn mappings(&self) -> Rc<Mappings> {
        self.mappings.borrow().clone()
    }
}
