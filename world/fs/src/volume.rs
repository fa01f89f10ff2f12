//! The calls of a simulated disk, for `sim::fs` and for simulated processes.
//!
//! A call first waits out its delay, and then acts atomically. So a call that is dropped early has done
//! nothing, and a crash point takes effect just before its operation.
//!
//! Handles hold only numbers, and so are `Send`. They work only inside their own runtime.

mod mapping;
mod open_file;
mod paths;
mod steps;

use std::future::pending;
use std::rc::Rc;

use twinclock_executor::Clock;
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::seam::tasks::{Group, is_shuffled};
use twinclock_executor::task::yield_now;
use twinclock_executor::time::{Instant, now, sleep_until, timeout_at};

use crate::drive::{Cost, Drive};
use crate::errno::{Errno, Result};
use crate::registry::{Holder, Registry, Slot, WHAT};
pub use open_file::{Entry, Holding, OpenFile, Transfer, Whence};
pub use paths::{Attributes, Location, New, Subject};
pub use steps::Spot;

/// Even if its calls take no time, a task yields once in this many calls, so that other tasks can run.
const CALLS_PER_TURN: u32 = 256;

/// A handle to a simulated disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Volume {
    runtime: RuntimeId,
    index: usize,
    /// Whether calls through this handle may yield. The threads of a process have their own rules for
    /// yielding.
    is_for_tasks: bool,
    /// Whether calls through this handle are the superuser's.
    is_privileged: bool,
    is_in_memory: bool,
}

impl Volume {
    pub(crate) fn new(holder: Holder, name: impl FnOnce() -> std::sync::Arc<str>) -> Self {
        let runtime = RuntimeId::current(WHAT);
        Self {
            runtime,
            index: Registry::index(holder, name),
            is_for_tasks: true,
            is_privileged: false,
            is_in_memory: holder == holder.in_memory(),
        }
    }

    /// Returns the root host's simulated disk. On the real clock it has none, and uses the real file
    /// system.
    #[track_caller]
    pub(crate) fn of_root() -> Option<Self> {
        let holder = Holder::of(None);
        (Clock::current() == Clock::Virtual).then(|| Self::new(holder, || "the root host".into()))
    }

    /// Returns the current host's simulated disk, if it has one.
    #[track_caller]
    pub(crate) fn current() -> Option<Self> {
        let group = Group::of_host("sim::fs");
        match group.host() {
            Some(host) => Some(Self::new(Holder::Host(host), || group.name().unwrap_or_default())),
            None => Self::of_root(),
        }
    }

    /// Returns the current host's simulated disk, for use by a process. On the real clock the root host
    /// has none.
    pub fn for_process() -> Option<Self> {
        Self::current().map(|volume| Self { is_for_tasks: false, ..volume })
    }

    /// Returns the current host's simulated disk, for use by an executable. The root host has one on
    /// either clock.
    pub fn for_executable() -> Self {
        let group = Group::of_host("sim::fs");
        let name = || group.name().unwrap_or_else(|| "the root host".into());
        Self { is_for_tasks: false, ..Self::new(Holder::of(group.host()), name) }
    }

    /// Returns the current host's file system in memory, as for `/dev/shm`. It is never slow or faulty, and
    /// a crash empties it.
    pub fn in_memory() -> Self {
        let group = Group::of_host("sim::fs");
        let name = || format!("the memory of {}", group.name().unwrap_or_default()).into();
        Self { is_for_tasks: false, ..Self::new(Holder::of(group.host()).in_memory(), name) }
    }

    /// Returns whether this is a host's file system in memory.
    pub fn is_in_memory(self) -> bool {
        self.is_in_memory
    }

    /// Returns a handle whose calls are the superuser's, or are not. The superuser needs no permissions.
    pub fn privileged(self, is_privileged: bool) -> Self {
        Self { is_privileged, ..self }
    }

    #[inline]
    #[track_caller]
    fn slot(self) -> Rc<Slot> {
        self.runtime.assert_current(WHAT);
        Registry::slot(self.index).expect("a disk lives as long as its runtime's tasks")
    }

    /// Calls `work` with the disk's state at once. It works inside the disk's runtime, and between runs.
    #[inline]
    #[track_caller]
    pub(crate) fn with<R>(self, work: impl FnOnce(&mut Drive) -> R) -> R {
        self.runtime.enter(WHAT, || self.slot().with(work))
    }

    /// Calls `work` with the disk's state, for a destructor, which may run on any thread or in any
    /// runtime.
    fn release(self, work: impl FnOnce(&mut Drive) + Send + 'static) {
        self.runtime.send(move || _ = Registry::slot(self.index).map(|slot| slot.with(work)));
    }

    /// Returns whether the next call will complete in its first poll.
    #[inline]
    pub(crate) fn is_instant(self) -> bool {
        let is_instant = self.slot().with(|drive| {
            let is_turn_over = drive.timing.calls % CALLS_PER_TURN == CALLS_PER_TURN - 1;
            drive.timing.is_instant()
                && drive.crash_point.is_none()
                && drive.syncs_to_crash.is_none()
                && !is_turn_over
        });
        is_instant && !is_shuffled() && !has_ended()
    }

    /// Performs a call that takes no simulated time, and changes nothing.
    pub(crate) async fn look<T>(self, work: impl FnOnce(&mut Drive) -> Result<T>) -> Result<T> {
        if self.slot().with(|drive| self.must_yield(drive)) {
            yield_now().await;
        }
        self.slot().with(work)
    }

    #[inline]
    fn must_yield(self, drive: &mut Drive) -> bool {
        drive.timing.calls = drive.timing.calls.wrapping_add(self.is_for_tasks.into());
        self.is_for_tasks && (drive.timing.calls.is_multiple_of(CALLS_PER_TURN) || is_shuffled())
    }

    /// Performs a call: waits out its delay, and then does `work`, unless the call is the crash point.
    #[inline]
    pub(crate) fn run<T>(
        self,
        cost: Cost,
        work: impl FnOnce(&mut Drive) -> Result<T>,
    ) -> impl Future<Output = Result<T>> {
        self.run_from(cost, |_| (), |drive, _| work(drive))
    }

    /// Like [`run`](Self::run), and also passes `work` the order that the next change had when the call
    /// began. A sync uses that to cover only earlier changes. `prepare` runs just before that order is noted.
    #[inline]
    pub(crate) async fn run_from<T>(
        self,
        cost: Cost,
        prepare: impl FnOnce(&mut Drive),
        work: impl FnOnce(&mut Drive, u64) -> Result<T>,
    ) -> Result<T> {
        // A task that has crashed its own host keeps running until its poll ends, and must not touch the
        // disk.
        if has_ended() {
            return pending().await;
        }
        let started = self.slot().with(|drive| {
            prepare(drive);
            let (began, must_yield) = (drive.tree.next_order(), self.must_yield(drive));
            match drive.timing.is_instant() {
                true if !must_yield => Ok(drive.act(cost, |drive| work(drive, began))),
                true => Err((work, began, Instant::ZERO, true)),
                false => Err((work, began, drive.end_of(cost), must_yield)),
            }
        });
        let acted = match started {
            Ok(acted) => acted,
            Err((work, began, end, must_yield)) => {
                Box::pin(self.wait(end, must_yield)).await;
                self.slot().with(|drive| drive.act(cost, |drive| work(drive, began)))
            }
        };
        if let Some(result) = acted {
            return result;
        }
        self.with(|drive| drive.power_failure.clone()).expect("only a host has crash points")();
        if has_ended() { pending().await } else { Err(Errno::Stale) }
    }

    /// Waits until `end`, and then for as long as the disk is stalled.
    async fn wait(self, end: Instant, must_yield: bool) {
        if end > now() {
            sleep_until(end).await;
        } else if must_yield {
            yield_now().await;
        }
        loop {
            let until = self.slot().with(|drive| drive.timing.stalled_until);
            if until <= now() {
                return;
            }
            let changed = self.slot().changed.clone();
            let _ = timeout_at(until, changed.wait()).await;
        }
    }

    /// Returns the bytes that the disk's files occupy, and the disk's capacity if it has one.
    pub fn usage(self) -> (u64, Option<u64>) {
        self.with(|drive| (drive.tree.used() * crate::tree::PAGE as u64, drive.capacity))
    }

    /// Returns the number of bytes that `O_DIRECT` transfers must be aligned to.
    pub fn alignment(self) -> usize {
        self.with(|drive| drive.alignment())
    }

    /// `sync`
    pub async fn sync_all(self) -> Result<()> {
        self.run_from(Cost::Sync, Drive::fold_all, |drive, end| {
            drive.tree.sync_all(end);
            Ok(())
        })
        .await
    }
}

/// Returns whether the caller's host has crashed or been killed since the calling task started.
#[inline]
fn has_ended() -> bool {
    Group::of_host(WHAT).has_ended()
}
