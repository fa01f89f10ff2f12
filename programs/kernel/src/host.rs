//! What a process is told about its host.

use std::sync::Arc;

use twinclock_executor::seam::tasks::Group;

/// How many processors every host reports.
pub const PROCESSORS: usize = 2;

/// How many bytes of memory every host reports.
pub const MEMORY: u64 = 8 << 30;

/// The release and the version that every host's kernel reports.
pub const RELEASE: &str = "6.1.0";
pub const VERSION: &str = "#1 twinclock";

/// The number of the last capability that its kernel knows.
pub const LAST_CAPABILITY: usize = 40;

/// Identifies a host through all of its lives. A name does not, because each network may have a host of that name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostId(Option<usize>);

impl HostId {
    /// Returns the id of the current task's host.
    pub fn current() -> Self {
        Self(Group::of_host("a process").host())
    }
}

/// Returns the name of the current task's host. The root host is `localhost`.
pub fn host_name() -> Arc<str> {
    Group::of_host("a process").name().unwrap_or_else(|| "localhost".into())
}
