//! The disks of a runtime. Each disk is created when it is first used, so a host without files costs
//! nothing.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use rustc_hash::FxHashMap;
use twinclock_executor::seam::observe::explain_failures;
use twinclock_executor::seam::runtime::{extension, find_extension};
use twinclock_executor::seam::signal::Signal;
use twinclock_executor::seam::tasks::Tenant;
use twinclock_host::{Attachment, HostId, Stop, attach};

use crate::drive::Drive;

/// The subject of the panic message for a call that is made outside a runtime.
pub const WHAT: &str = "a simulated disk";

/// The owner of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Holder {
    /// The host with this number.
    Host(usize),
    /// The root host, as seen by the tenant with this number. Each tenant has its own root disk, so that
    /// the entities of a parallel run share no files.
    Root(usize),
    /// The memory of the host with this number.
    HostMemory(usize),
    /// The memory of the root host, as seen by the tenant with this number.
    RootMemory(usize),
}

impl Holder {
    /// Returns the host with this number or, for `None`, the root host of the current tenant.
    #[track_caller]
    pub fn of(host: Option<usize>) -> Self {
        match host {
            Some(host) => Self::Host(host),
            None => Self::Root(Tenant::current("sim::fs").index()),
        }
    }

    pub fn in_memory(self) -> Self {
        match self {
            Self::Host(host) | Self::HostMemory(host) => Self::HostMemory(host),
            Self::Root(tenant) | Self::RootMemory(tenant) => Self::RootMemory(tenant),
        }
    }
}

pub struct Slot {
    drive: RefCell<Drive>,
    /// Raised when a lock or a stall may have ended.
    pub changed: Signal,
}

impl Slot {
    #[inline]
    pub fn with<R>(&self, work: impl FnOnce(&mut Drive) -> R) -> R {
        let mut drive = self.drive.borrow_mut();
        let result = work(&mut drive);
        if std::mem::take(&mut drive.must_wake_waiters) {
            // A waker may run user code, so the drive must not be borrowed.
            drop(drive);
            self.changed.raise();
        }
        result
    }
}

#[derive(Default)]
pub struct Registry {
    slots: RefCell<Vec<Rc<Slot>>>,
    indices: RefCell<FxHashMap<Holder, usize>>,
}

impl Registry {
    /// Returns the index of a holder's disk, and creates the disk if it does not exist yet.
    pub fn index(holder: Holder, name: impl FnOnce() -> Arc<str>) -> usize {
        let registry = extension(WHAT, || {
            let registry = Rc::new(Self::default());
            let explained = registry.clone();
            explain_failures(Rc::new(move || explained.notes()));
            attach(&Disks);
            registry
        });
        *registry.indices.borrow_mut().entry(holder).or_insert_with(|| {
            let slot = Slot { drive: RefCell::new(Drive::new(name())), changed: Signal::inside() };
            let mut slots = registry.slots.borrow_mut();
            slots.push(Rc::new(slot));
            slots.len() - 1
        })
    }

    /// Returns the disk with this index, or `None` if the runtime has shut down.
    #[inline]
    pub fn slot(index: usize) -> Option<Rc<Slot>> {
        find_extension::<Self>()?.slots.borrow().get(index).cloned()
    }

    /// Calls `work` with a holder's disk, if that disk has been created.
    pub fn with_existing_disk(holder: Holder, work: impl FnOnce(&mut Drive)) {
        let index = |registry: Rc<Self>| registry.indices.borrow().get(&holder).copied();
        if let Some(slot) = find_extension().and_then(index).and_then(Self::slot) {
            slot.with(work);
        }
    }

    fn notes(&self) -> Vec<String> {
        self.slots.borrow().iter().flat_map(|slot| slot.drive.borrow().notes()).collect()
    }
}

/// Passes a host's crash or kill on to its disk.
struct Disks;

impl Attachment for Disks {
    fn before_stop(&self, host: HostId, stop: Stop) {
        Registry::with_existing_disk(Holder::HostMemory(host), |drive| match stop {
            Stop::Crash => drive.empty(),
            Stop::Kill => drive.close_all(),
        });
        Registry::with_existing_disk(Holder::Host(host), |drive| match stop {
            Stop::Crash => drive.crash(),
            Stop::Kill => drive.close_all(),
        });
    }
}
