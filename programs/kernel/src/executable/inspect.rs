//! Looking at a process of an executable from outside, for a debugger. Nothing here changes the run.

use std::ops::Range;
use std::rc::Rc;

use super::memory::Region;
use super::process::{ExeProcess, Tables};
use super::rewrite::original_address;
use crate::platform::{Context, Space};
use crate::process::Process;
use crate::thread::Thread;

/// A process of an executable that has not ended.
#[expect(missing_debug_implementations)]
pub struct Inspected(Rc<ExeProcess>);

/// One of its mappings.
#[expect(missing_debug_implementations)]
pub struct Mapped(Region);

impl Inspected {
    /// Returns those of all hosts. The caller must be inside the runtime.
    pub fn all() -> Vec<Self> {
        let processes = Tables::current().all().into_iter().flat_map(|table| table.all());
        processes.filter(|it| !it.has_ended()).map(Self).collect()
    }

    /// Returns what it has in common with a process of a function.
    pub fn process(&self) -> Rc<Process> {
        self.0.base.clone()
    }

    /// Returns the name of its program.
    pub fn name(&self) -> String {
        self.0.name()
    }

    /// Returns its arguments, with spaces between them.
    pub fn command_line(&self) -> Vec<u8> {
        self.0.image.borrow().arguments.join(&b' ')
    }

    /// Returns the auxiliary vector that its program has started with.
    pub fn auxiliary_vector(&self) -> Vec<u8> {
        self.0.mappings().auxiliary_vector.get().cloned().unwrap_or_default()
    }

    /// Returns its threads, in the order of their ids, with the registers that they would have in Linux.
    pub fn threads(&self) -> Vec<(Rc<Thread>, Box<Context>)> {
        let (mappings, threads) = (self.0.mappings(), self.0.threads().into_iter());
        Vec::from_iter(threads.filter_map(|thread| {
            let mut context = thread.context.try_borrow().ok()?.clone();
            let rip = &mut context.registers.rip;
            *rip = original_address(&mappings, *rip).unwrap_or(*rip);
            Some((thread.base.clone(), context))
        }))
    }

    /// Returns its memory.
    pub fn space(&self) -> Rc<dyn Space> {
        self.0.mappings().space().clone()
    }

    /// Returns its mappings, from the lowest up.
    pub fn mappings(&self) -> Vec<Mapped> {
        self.0.mappings().regions().into_iter().map(Mapped).collect()
    }
}

impl Mapped {
    /// Returns the addresses.
    pub fn range(&self) -> Range<usize> {
        self.0.range.clone()
    }

    /// Returns the `PROT_` bits.
    pub fn protection(&self) -> i32 {
        self.0.prot
    }

    /// Returns the name that `/proc/self/maps` shows.
    pub fn name(&self) -> Vec<u8> {
        self.0.name()
    }

    /// Returns where in its file the mapping starts.
    pub fn offset(&self) -> u64 {
        self.0.offset
    }

    /// Reads up to `length` bytes of the mapped file, if the kernel still has that open.
    pub fn read_file(&self, offset: u64, length: usize) -> Option<Vec<u8>> {
        self.0.source()?.read(offset, length)
    }
}
