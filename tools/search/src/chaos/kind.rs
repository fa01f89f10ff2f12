//! The kinds of fault that a test chooses from.

use crate::case::{HostFault, LinkFault, Target};

/// A kind of fault that [`Chaos`](super::Chaos) may cause. Each lasts for a while, and is then healed.
///
/// The kinds after [`DiskErrors`](Self::DiskErrors) happen only with
/// [`all_kinds`](super::Chaos::all_kinds), or if [`only`](super::Chaos::only) names them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FaultKind {
    /// Packets are dropped: around some hosts, between two sides, between two hosts that both still
    /// reach a third, around a ring, or in one direction only.
    Partition,
    /// A partition comes and goes.
    Flapping,
    /// Links lose a share of their packets.
    Loss,
    /// Links delay their packets.
    Delay,
    /// Links keep their packets, and deliver them all at the end.
    Hold,
    /// Hosts lose power, at once or at an operation of their disks, and restart.
    Crash,
    /// Hosts' programs are killed, and start again.
    Kill,
    /// Hosts' programs stall.
    Pause,
    /// A host's time of day jumps ahead or back, and then returns.
    ClockJump,
    /// A disk is slow, or stalls.
    SlowDisk,
    /// A disk has no room.
    FullDisk,
    /// A share of a disk's reads, writes and syncs fail.
    DiskErrors,
    /// Hosts lose power, and their unsynced writes are torn within a sector.
    TornWrites,
    /// The buffers of hosts' TCP connections hold only a few KiB.
    SmallBuffers,
    /// Reads and writes on hosts' TCP connections move fewer bytes than they could.
    ShortTransfers,
    /// Hosts' TCP connections are reset.
    Resets,
    /// Accepting a TCP connection fails, with `ECONNABORTED` or `ENFILE`.
    AcceptErrors,
    /// The waits of hosts' processes fail with `EINTR`.
    Interrupts,
    /// Hosts cannot look up the names of other hosts.
    LookupErrors,
    /// Hosts' executables get `SIGTERM`. After a grace period all programs are killed, and later they start again.
    Stop,
    /// Hosts' clocks run fast.
    ClockDrift,
    /// Hosts' threads and tasks are held up for random times, after some of their calls or before some of their turns.
    CallDelay,
    /// Hosts' calls and computations take many times as long.
    SlowHost,
    /// One thread or task of a host stops, while the others go on.
    StalledThread,
}

impl FaultKind {
    /// The kinds of `Chaos::new`. The runs of its seeds depend on this list and its order.
    pub(super) const BASIC: &[Self] = &[
        Self::Partition,
        Self::Flapping,
        Self::Loss,
        Self::Delay,
        Self::Hold,
        Self::Crash,
        Self::Kill,
        Self::Pause,
        Self::ClockJump,
        Self::SlowDisk,
        Self::FullDisk,
        Self::DiskErrors,
    ];

    /// The kinds that `Chaos::all_kinds` adds.
    pub(super) const FURTHER: &[Self] = &[
        Self::TornWrites,
        Self::SmallBuffers,
        Self::ShortTransfers,
        Self::Resets,
        Self::AcceptErrors,
        Self::Interrupts,
        Self::LookupErrors,
        Self::Stop,
        Self::ClockDrift,
        Self::CallDelay,
        Self::SlowHost,
        Self::StalledThread,
    ];

    /// The kinds that affect only links.
    pub const NETWORK: &[Self] =
        &[Self::Partition, Self::Flapping, Self::Loss, Self::Delay, Self::Hold];

    /// Whether faults of this kind count toward the limit on the hosts that are down.
    pub(super) fn takes_down(self) -> bool {
        matches!(self, Self::Crash | Self::Kill | Self::Pause | Self::TornWrites | Self::Stop)
    }

    /// Whether faults of this kind matter only if they last until some rare moment, such as a new connection.
    pub(super) fn lies_in_wait(self) -> bool {
        use FaultKind::*;
        matches!(
            self,
            SmallBuffers
                | ShortTransfers
                | AcceptErrors
                | Interrupts
                | LookupErrors
                | ClockDrift
                | CallDelay
                | SlowHost
        )
    }

    pub(super) fn of(target: &Target) -> Self {
        match target {
            Target::Links { fault, .. } => match fault {
                LinkFault::Partition => Self::Partition,
                LinkFault::Flap(_) => Self::Flapping,
                LinkFault::Loss(_) => Self::Loss,
                LinkFault::Delay(_) => Self::Delay,
                LinkFault::Hold => Self::Hold,
            },
            Target::Hosts(fault) => match fault {
                HostFault::Crash | HostFault::CrashAt(_) | HostFault::CrashAtSync(_) => Self::Crash,
                HostFault::Kill => Self::Kill,
                HostFault::Pause => Self::Pause,
                HostFault::ClockAhead(_) | HostFault::ClockBehind(_) => Self::ClockJump,
                HostFault::SlowDisk(_) | HostFault::StalledDisk => Self::SlowDisk,
                HostFault::FullDisk => Self::FullDisk,
                HostFault::DiskErrors(_) => Self::DiskErrors,
                HostFault::TornWrites => Self::TornWrites,
                HostFault::SmallBuffers(_) => Self::SmallBuffers,
                HostFault::ShortTransfers(_) => Self::ShortTransfers,
                HostFault::Resets(_) => Self::Resets,
                HostFault::AcceptErrors(_) => Self::AcceptErrors,
                HostFault::Interrupts(_) => Self::Interrupts,
                HostFault::LookupErrors => Self::LookupErrors,
                HostFault::Stop(_) => Self::Stop,
                HostFault::ClockDrift(_) => Self::ClockDrift,
                HostFault::CallDelay(_) => Self::CallDelay,
                HostFault::SlowHost(_) => Self::SlowHost,
                HostFault::StalledThread(_) => Self::StalledThread,
            },
        }
    }
}
