//! Bringing one host into the state that its active faults add up to.

use std::collections::BTreeMap;
use std::time::Duration;

use twinclock_executor::rand::{Generator, stream};
use twinclock_executor::task::{AbortHandle, Builder};
use twinclock_executor::time::{Instant, sleep_until};
use twinclock_fs::public::Conditions as DiskConditions;
use twinclock_fs::seam::{crash_at_sync, set_tear};
use twinclock_host::{Disturbance, Lag, Odds};
use twinclock_net::Host;
use twinclock_net::seam::{SocketFault, clock_offset, is_killed, machine_of, set_socket_fault};

use super::stack::{Rank, Stack};
use crate::case::HostFault;

/// Of several faults of one kind on a host, the latest counts.
pub fn rank_on_host(fault: HostFault, number: usize) -> Rank {
    let kind = match fault {
        HostFault::Crash => 0,
        HostFault::CrashAt(_) | HostFault::CrashAtSync(_) => 1,
        HostFault::Kill => 2,
        HostFault::Pause => 3,
        HostFault::ClockAhead(_) | HostFault::ClockBehind(_) => 4,
        HostFault::SlowDisk(_) => 5,
        HostFault::StalledDisk => 6,
        HostFault::FullDisk => 7,
        HostFault::DiskErrors(_) => 8,
        HostFault::TornWrites => 9,
        HostFault::SmallBuffers(_) => 10,
        HostFault::ShortTransfers(_) => 11,
        HostFault::Resets(_) => 12,
        HostFault::AcceptErrors(_) => 13,
        HostFault::Interrupts(_) => 14,
        HostFault::LookupErrors => 15,
        HostFault::Stop(_) => 16,
        HostFault::ClockDrift(_) => 17,
        HostFault::CallDelay(_) => 20,
        HostFault::SlowHost(_) => 21,
        HostFault::StalledThread(_) => 22,
    };
    (kind, Duration::ZERO, number)
}

/// What is wrong with one host. A fault that draws random numbers has its start beside it, which names its stream.
#[derive(Clone, Copy, Default, PartialEq)]
struct Harm {
    is_crashed: bool,
    /// The fault and its start. With the start, a second fault with the same number counts as a change.
    crash_point: Option<(HostFault, Instant)>,
    is_killed: bool,
    is_paused: bool,
    clock: Option<(Duration, Duration)>,
    disk_latency: Option<Duration>,
    disk_errors: Option<u8>,
    is_stalled: bool,
    is_full: bool,
    tear: Option<Instant>,
    buffer_limit: Option<u32>,
    short_transfers: Option<(u8, Instant)>,
    resets: Option<(u8, Instant)>,
    accept_errors: Option<(u8, Instant)>,
    interrupts: Option<(Duration, Instant)>,
    fails_lookups: bool,
    /// The grace period of a stop, and its start.
    stop: Option<(Duration, Instant)>,
    drift: u32,
    lag: Lag,
}

impl Harm {
    fn add(&mut self, fault: HostFault, began: Instant) {
        match fault {
            HostFault::Crash => self.is_crashed = true,
            HostFault::CrashAt(_) | HostFault::CrashAtSync(_) => {
                self.crash_point = Some((fault, began))
            }
            HostFault::Kill => self.is_killed = true,
            HostFault::Pause => self.is_paused = true,
            HostFault::ClockAhead(by) => self.clock = Some((by, Duration::ZERO)),
            HostFault::ClockBehind(by) => self.clock = Some((Duration::ZERO, by)),
            HostFault::SlowDisk(latency) => self.disk_latency = Some(latency),
            HostFault::StalledDisk => self.is_stalled = true,
            HostFault::FullDisk => self.is_full = true,
            HostFault::DiskErrors(percent) => self.disk_errors = Some(percent),
            HostFault::TornWrites => self.tear = Some(began),
            HostFault::SmallBuffers(bytes) => self.buffer_limit = Some(bytes),
            HostFault::ShortTransfers(percent) => self.short_transfers = Some((percent, began)),
            HostFault::Resets(percent) => self.resets = Some((percent, began)),
            HostFault::AcceptErrors(percent) => self.accept_errors = Some((percent, began)),
            HostFault::Interrupts(within) => self.interrupts = Some((within, began)),
            HostFault::LookupErrors => self.fails_lookups = true,
            HostFault::Stop(grace) => self.stop = Some((grace, began)),
            HostFault::ClockDrift(rate) => self.drift = rate,
            HostFault::CallDelay(longest) => self.lag.delay = Some((longest, began)),
            HostFault::SlowHost(times) => self.lag.slowdown = Some(times),
            HostFault::StalledThread(step) => self.lag.stall = Some((step, began)),
        }
    }
}

/// A host that has had a fault, and the settings that it had before.
pub struct Victim {
    pub host: Host,
    pub faults: Stack<HostFault>,
    harm: Harm,
    clock: Option<(Duration, Duration)>,
    disk_conditions: Option<DiskConditions>,
    capacity: Option<u64>,
    /// The task that ends the grace period of a stop.
    killer: Option<AbortHandle>,
}

impl Victim {
    pub fn new(host: &Host) -> Self {
        Self {
            host: host.clone(),
            faults: Stack(BTreeMap::new()),
            harm: Harm::default(),
            clock: None,
            disk_conditions: None,
            capacity: None,
            killer: None,
        }
    }

    pub fn has_crash_point(&self) -> bool {
        self.harm.crash_point.is_some()
    }

    /// Sets whatever differs between the host's state and the one that its faults add up to.
    pub fn apply(&mut self) {
        let mut new = Harm::default();
        self.faults.tops().for_each(|(fault, began)| new.add(fault, began));
        let old = std::mem::replace(&mut self.harm, new);
        if old.clock != new.clock {
            self.set_clock(new.clock);
        }
        if (old.disk_latency, old.disk_errors) != (new.disk_latency, new.disk_errors) {
            self.set_disk_faults(new);
        }
        if old.is_stalled != new.is_stalled {
            self.host.disk().stall(if new.is_stalled { Duration::MAX } else { Duration::ZERO });
        }
        if old.is_full != new.is_full {
            let disk = self.host.disk();
            self.capacity = if new.is_full { disk.capacity() } else { self.capacity };
            disk.set_capacity(if new.is_full { Some(0) } else { self.capacity });
        }
        if old.tear != new.tear {
            let streams = |began| ["crash", "tear"].map(|kind| self.stream(kind, began));
            set_tear(&self.host.disk(), new.tear.map(streams));
        }
        self.set_socket_faults(old, new);
        self.set_kernel_faults(old, new);
        if old.stop != new.stop {
            self.set_stop(new.stop.map(|(grace, began)| began + grace), old.stop.is_some());
        }
        self.set_life(old, new);
    }

    /// Returns the random stream of the fault of this kind that began then. No other fault draws from it, so
    /// removing one fault from a case does not change the draws of the others.
    fn stream(&self, kind: &str, began: Instant) -> Generator {
        stream(format!("\0fault {kind} {} {began}", self.host.name()))
    }

    fn set_socket_faults(&self, old: Harm, new: Harm) {
        let set = |fault| set_socket_fault(&self.host, fault);
        let odds = |kind, fault: Option<(u8, Instant)>| {
            fault.map(|(percent, began)| Odds { percent, random: self.stream(kind, began) })
        };
        if old.buffer_limit != new.buffer_limit {
            set(SocketFault::SmallBuffers(new.buffer_limit.map(|bytes| bytes as usize)));
        }
        if old.short_transfers != new.short_transfers {
            set(SocketFault::ShortTransfers(odds("short", new.short_transfers)));
        }
        if old.accept_errors != new.accept_errors {
            set(SocketFault::AcceptErrors(odds("accept", new.accept_errors)));
        }
        if old.resets != new.resets {
            set(SocketFault::Resets(odds("reset", new.resets)));
        }
    }

    fn set_kernel_faults(&self, old: Harm, new: Harm) {
        let machine = machine_of(&self.host);
        if old.fails_lookups != new.fails_lookups {
            machine.faults().fails_lookups.set(new.fails_lookups);
        }
        if old.drift != new.drift {
            machine.set_drift(new.drift);
        }
        if old.lag != new.lag {
            machine.set_lag(new.lag);
        }
        if old.interrupts != new.interrupts {
            let with_stream = |(within, began)| (within, self.stream("interrupt", began));
            machine.faults().set_interruptions(new.interrupts.map(with_stream));
            if new.interrupts.is_some() {
                machine.disturb(Disturbance::Interrupt);
            }
        }
    }

    /// Has the host's programs killed at this time, and asks them to finish unless `was_stopping`. With `None` the
    /// stop ends, and whatever is left of them is killed now.
    fn set_stop(&mut self, deadline: Option<Instant>, was_stopping: bool) {
        self.killer.take().inspect(|killer| killer.abort());
        let host = self.host.clone();
        if is_killed(&host) {
            return;
        }
        match deadline {
            Some(deadline) if was_stopping || machine_of(&host).disturb(Disturbance::Terminate) => {
                let killer = Builder::new().name("chaos").background(true).spawn(async move {
                    sleep_until(deadline).await;
                    host.kill();
                });
                self.killer = Some(killer.abort_handle());
            }
            // Tasks and functions cannot handle a signal, so without executables there is nobody to wait for.
            _ => host.kill(),
        }
    }

    fn set_clock(&mut self, jump: Option<(Duration, Duration)>) {
        let own = self.clock.unwrap_or_else(|| clock_offset(&self.host));
        self.clock = jump.map(|_| own);
        let jump = jump.unwrap_or_default();
        let (ahead, behind) = (own.0.saturating_add(jump.0), own.1.saturating_add(jump.1));
        match ahead.checked_sub(behind) {
            Some(offset) => self.host.set_clock_ahead(offset),
            None => self.host.set_clock_behind(behind - ahead),
        }
    }

    fn set_disk_faults(&mut self, harm: Harm) {
        let disk = self.host.disk();
        let own = self.disk_conditions.unwrap_or_else(|| disk.conditions());
        self.disk_conditions =
            (harm.disk_latency.is_some() || harm.disk_errors.is_some()).then_some(own);
        let mut faults = harm.disk_latency.map_or(own, |latency| own.latency(latency));
        if let Some(chance) = harm.disk_errors.map(|percent| f64::from(percent) / 100.0) {
            faults = faults.read_errors(chance).write_errors(chance).sync_errors(chance);
        }
        disk.set_conditions(faults).expect("a percentage is at most 100");
    }

    fn set_life(&self, old: Harm, new: Harm) {
        let host = &self.host;
        if old.crash_point != new.crash_point {
            let (operation, sync) = match new.crash_point {
                Some((HostFault::CrashAt(operation), _)) => (Some(operation), None),
                Some((HostFault::CrashAtSync(sync), _)) => (None, Some(sync)),
                _ => (None, None),
            };
            host.disk().crash_at(operation).expect("a crash point counts from 1");
            crash_at_sync(&host.disk(), sync);
        }
        let is_dead = |harm: Harm| {
            harm.is_crashed
                || harm.is_killed
                || harm.stop.is_some()
                || (harm.crash_point.is_some() && !host.is_up())
        };
        let restarts = is_dead(old) && !is_dead(new);
        if new.is_crashed && !old.is_crashed {
            host.crash();
        } else if new.is_killed && !old.is_killed {
            host.kill();
        } else if restarts {
            host.restart();
        }
        if new.is_paused && (restarts || !old.is_paused) {
            host.pause();
        } else if old.is_paused && !new.is_paused {
            host.resume();
        }
    }
}
