//! `sim::fs`, and a simulated disk for each host. A crash loses from that disk what a real disk could
//! lose.
//!
//! This crate is a part of `twinclock`. Depend on `twinclock` instead: the items here are not a stable
//! API.
//!
//! | Files, from the bottom up | Their job |
//! |---|---|
//! | `tree.rs`, `tree/` | Files and names in memory, and the changes that a crash may undo |
//! | `drive.rs`, `drive/` | One disk: open files, locks, faults and delays |
//! | `registry.rs`, `volume.rs`, `volume/` | A runtime's disks, and their calls as futures |
//! | `api.rs`, `api/` | `sim::fs`, on a simulated disk or on the real file system |
//! | `disk.rs`, `conditions.rs`, `counters.rs`, `report.rs` | What a test configures and inspects |
//! | `crash_points.rs` | Crashing a workload at each of its operations |

mod api;
mod conditions;
mod counters;
mod crash_points;
mod disk;
mod drive;
mod errno;
mod options;
mod registry;
mod report;
mod status;
mod tree;
mod volume;

/// The contents of `sim::fs`.
pub mod public {
    pub use crate::api::*;
    pub use crate::conditions::{Conditions, CrashModel};
    pub use crate::counters::Counters;
    pub use crate::disk::Disk;
    pub use crate::report::{Crash, Fate, Unsynced};
}

/// What the other `twinclock` crates build on.
pub mod seam {
    pub use crate::crash_points::{CrashPoints, check_crash_points};
    pub use crate::disk::{counters_of_host, crash_at_sync, disk_of_host, set_tear};
    pub use crate::drive::{Conflict, Lock, Mirror, Seals};
    pub use crate::errno::Errno;
    pub use crate::options::{Allocation, Options};
    pub use crate::status::{Kind, Status};
    pub use crate::tree::{Follow, Replace};
    pub use crate::volume::{
        Attributes, Entry, Holding, Location, New, OpenFile, Spot, Subject, Transfer, Volume,
        Whence,
    };
}
