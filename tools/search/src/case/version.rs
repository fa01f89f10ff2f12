//! Which version of the file's format each statement needs. `docs/cases.md` describes the versions.
//!
//! A case is written with the lowest version that can express it, so that earlier releases can read it.

use super::{Case, Fault, HostFault, Place, Target};

/// The latest version. This release reads it and all earlier ones.
pub const LATEST: u64 = 2;

impl Case {
    /// Returns the lowest version that can express the case.
    pub(super) fn version(&self) -> u64 {
        if self.statement_of_version_2().is_some() { 2 } else { 1 }
    }

    /// Returns one of the case's statements that version 1 lacks, or its first words, if there is any.
    pub(super) fn statement_of_version_2(&self) -> Option<String> {
        if let Some(fault) = self.faults.iter().flatten().find(|it| !is_of_version_1(it)) {
            return Some(fault.to_string());
        }
        if !self.draws.is_empty() {
            return Some("draws".into());
        }
        if let Some(branch) = self.branches.iter().find(|it| matches!(it.at, Place::Moment(_))) {
            return Some(branch.to_string());
        }
        if let Some(preemptions) = &self.preemptions {
            return Some(
                preemptions.first().map_or("preemptions listed".into(), ToString::to_string),
            );
        }
        self.build.statement()
    }
}

fn is_of_version_1(fault: &Fault) -> bool {
    matches!(
        fault.target,
        Target::Links { .. }
            | Target::Hosts(
                HostFault::Crash
                    | HostFault::CrashAt(_)
                    | HostFault::Kill
                    | HostFault::Pause
                    | HostFault::ClockAhead(_)
                    | HostFault::ClockBehind(_)
                    | HostFault::SlowDisk(_)
                    | HostFault::StalledDisk
                    | HostFault::FullDisk
                    | HostFault::DiskErrors(_)
            )
    )
}
