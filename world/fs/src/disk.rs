//! The handle with which a test configures a disk, injects faults and inspects the results.

mod copy;

use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::Error;
use twinclock_executor::rand::Generator;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::time::now;
use twinclock_host::Host;

use crate::conditions::{Conditions, CrashModel};
use crate::counters::Counters;
use crate::drive::{Drive, Snapshot};
use crate::registry::{Holder, Registry};
use crate::report::Crash;
use crate::tree::PAGE;
use crate::volume::Volume;

/// A host's simulated disk, from `Host::disk`.
///
/// The disk's files and settings outlive the host's crashes. All methods act at once, whether the host
/// is up or not, and injected faults do not affect them.
///
/// # Panics
///
/// Each method panics if it is called in another runtime than the disk's, or on another thread.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk(Volume);

impl Disk {
    /// Returns the root host's disk. On the real clock it returns `None`, since the root host uses the
    /// real file system there.
    ///
    /// # Panics
    ///
    /// If it is called outside a runtime.
    #[track_caller]
    pub fn root() -> Option<Self> {
        Volume::of_root().map(Self)
    }

    /// Sets how slow the disk is, and how often it fails. The delays apply to calls that begin from now
    /// on, and the faults to calls that complete from now on.
    #[track_caller]
    pub fn set_conditions(&self, conditions: Conditions) -> Result<(), Error> {
        let conditions = conditions.check()?;
        self.0.with(|drive| {
            (drive.conditions, drive.timing.is_slow) = (conditions, conditions.takes_time())
        });
        Ok(())
    }

    /// Returns the disk's conditions.
    #[track_caller]
    pub fn conditions(&self) -> Conditions {
        self.0.with(|drive| drive.conditions)
    }

    /// Sets how many bytes the disk's files may occupy, counted in pages of 4 KiB. By default there is
    /// no limit.
    ///
    /// A write that needs more space is cut short, or fails with `ENOSPC`. A capacity of zero makes the
    /// disk full at once.
    #[track_caller]
    pub fn set_capacity(&self, bytes: impl Into<Option<u64>>) {
        let bytes = bytes.into();
        self.0.with(|drive| drive.capacity = bytes);
    }

    /// Returns how many bytes the disk's files may occupy, if there is a limit.
    #[track_caller]
    pub fn capacity(&self) -> Option<u64> {
        self.0.with(|drive| drive.capacity)
    }

    /// Returns how many bytes the disk's files occupy. Holes occupy none, and a file with no name counts
    /// while it is open.
    #[track_caller]
    pub fn used(&self) -> u64 {
        self.0.usage().0
    }

    /// Stalls the disk: no call completes for `duration`. This replaces any stall that is under way, so
    /// a duration of zero ends a stall.
    #[track_caller]
    pub fn stall(&self, duration: Duration) {
        self.0.with(|drive| {
            drive.stall_until(now() + duration);
            drive.must_wake_waiters = true;
            drive.counters.stalls += u64::from(!duration.is_zero());
        });
    }

    /// Erases everything, and leaves only `/` and `/tmp`, as on a new disk. Calls on files that were
    /// open then fail with `ESTALE`.
    #[track_caller]
    pub fn wipe(&self) {
        self.0.with(Drive::wipe);
    }

    /// Makes every change so far durable, as the `sync` system call does.
    #[track_caller]
    pub fn sync(&self) {
        self.0.with(|drive| {
            drive.fold_all();
            drive.tree.sync_all(u64::MAX);
        });
    }

    /// Sets what a crash may do to unsynced operations.
    #[track_caller]
    pub fn set_crash_model(&self, model: CrashModel) {
        self.0.with(|drive| drive.model = model);
    }

    /// Sets whether a crash may leave garbage where unsynced bytes were written. By default it may not.
    #[track_caller]
    pub fn set_garbage(&self, is_on: bool) {
        self.0.with(|drive| drive.has_garbage = is_on);
    }

    /// Sets the sector size: a power of two from 8 to 4,096 bytes. The default is 512. A crash keeps or
    /// loses each sector as a whole, so a size below 512 models a device that can tear a write inside a
    /// sector. `O_DIRECT` transfers must be aligned to sectors, and always to at least 512 bytes.
    #[track_caller]
    pub fn set_sector_size(&self, bytes: usize) -> Result<(), Error> {
        if !bytes.is_power_of_two() || !(8..=PAGE).contains(&bytes) {
            let hint = "give a power of two from 8 to 4096";
            return Err(Error::setting("the sector size", bytes, hint));
        }
        self.0.with(|drive| drive.sector = bytes);
        Ok(())
    }

    /// Makes each unsynced change durable once it is `delay` old, as a kernel writes back its dirty pages.
    /// Linux takes about 30 seconds. With `None`, which is the default, time makes nothing durable.
    ///
    /// The setting also applies to earlier changes. Write-back schedules no event, never fails, and waits
    /// while the disk is stalled. It does not cover a store through an executable's shared mapping until
    /// that page has been read, or the file has been closed.
    #[track_caller]
    pub fn set_write_back(&self, delay: impl Into<Option<Duration>>) {
        let delay = delay.into();
        self.0.with(|drive| {
            drive.write_back();
            drive.write_back_delay = delay;
        });
    }

    /// Sets a crash point: the host crashes instead of performing the Nth operation from now, where 1 is
    /// the next. An *operation* is a call that tries to change or sync something. `None` removes the
    /// crash point.
    ///
    /// Returns an error for zero, and for the root host, which cannot crash.
    #[track_caller]
    pub fn crash_at(&self, operation: impl Into<Option<u64>>) -> Result<(), Error> {
        let point = operation.into();
        let problem = self.0.with(|drive| match point {
            Some(0) => Some("they count from 1, which is the next operation"),
            Some(_) if drive.power_failure.is_none() => {
                Some("the root host cannot crash: run the code on a host of a sim::net::Network")
            }
            _ => {
                drive.crash_point =
                    point.map(|it| (it, drive.counters.operations.saturating_add(it)));
                None
            }
        });
        problem.map_or(Ok(()), |it| Err(Error::setting("a crash point", point.unwrap_or(0), it)))
    }

    /// Returns what the host's latest crash did to the disk. Returns `None` if the host has not crashed
    /// since the disk was first used.
    #[track_caller]
    pub fn last_crash(&self) -> Option<Crash> {
        self.0.with(|drive| drive.crashes.back().cloned())
    }

    /// Returns the counts of the disk's calls and faults.
    #[track_caller]
    pub fn counters(&self) -> Counters {
        self.0.with(|drive| drive.counters)
    }
}

/// Returns the host's disk, and lets the disk's crash points crash that host.
#[track_caller]
pub fn disk_of_host(host: Host) -> Disk {
    let find = || Volume::new(Holder::Host(host.id()), || host.name());
    let volume = host.runtime().enter("a host", find);
    volume.with(|drive| drive.power_failure = Some(Rc::new(move || host.crash())));
    Disk(volume)
}

/// Makes each crash tear a sector of each file that has unsynced writes, and draw from the given streams. `None` ends
/// that.
pub fn set_tear(disk: &Disk, streams: Option<[Generator; 2]>) {
    disk.0.with(|drive| drive.tear = streams);
}

/// Like [`Disk::crash_at`], but counts only syncs. The disk must be one from [`disk_of_host`].
pub fn crash_at_sync(disk: &Disk, sync: Option<u64>) {
    disk.0.with(|drive| drive.syncs_to_crash = sync);
}

/// Returns the counters of a host's disk. Unlike [`disk_of_host`], this does not create the disk.
pub fn counters_of_host(host: Host) -> Counters {
    let mut counters = Counters::default();
    Registry::with_existing_disk(Holder::Host(host.id()), |drive| counters = drive.counters);
    counters
}

/// Returns a copy of the disk's files. The disk's host must be down.
pub fn snapshot(disk: &Disk) -> Snapshot {
    disk.0.with(|drive| drive.snapshot())
}

/// Replaces the disk's files with a snapshot.
pub fn restore(disk: &Disk, snapshot: &Snapshot) {
    disk.0.with(|drive| drive.restore(snapshot));
}
