//! Creating errors, failing a run, and containing panics in user code.
//!
//! The constructors are trait methods so that users, who cannot name the traits, cannot call them.

use std::panic::Location;
use std::path::Path;
use std::time::Duration;
use std::{fmt, io};

use twinclock_time::Instant;

use crate::base::error::{Error, ErrorKind, TaskInfo};
pub use crate::base::error::{advice_for_panic, seed_hint};
pub use crate::base::unwind::{drop_each, panic_message};
pub use crate::runtime::contain::Contained;
use crate::runtime::context;

/// Makes the current runtime's run fail with `kind` before its next event.
pub fn fail(kind: ErrorKind) {
    context::with_current("ending a run", |core| core.status.fail(kind));
}

/// Returns whether the current run will end before its next event, because [`fail`] has been called.
pub fn is_failing() -> bool {
    context::with_current("ending a run", |core| core.status.has_failure())
}

/// Constructors of [`ErrorKind`]. Each method creates the variant of the same name.
#[expect(missing_docs, reason = "the variants are documented")]
pub trait MakeKind {
    fn setting(name: &str, value: impl fmt::Display, problem: impl fmt::Display) -> ErrorKind {
        ErrorKind::Setting {
            name: name.into(),
            value: value.to_string(),
            problem: problem.to_string(),
        }
    }

    fn property(problem: String) -> ErrorKind {
        ErrorKind::Property { problem }
    }

    fn model(problem: String) -> ErrorKind {
        ErrorKind::Model { problem }
    }

    fn wiring(problem: impl Into<String>) -> ErrorKind {
        ErrorKind::Wiring { problem: problem.into() }
    }

    fn node(name: &str, problem: String) -> ErrorKind {
        ErrorKind::Node { name: name.into(), problem }
    }

    fn guest(host: &str, problem: impl Into<String>) -> ErrorKind {
        ErrorKind::Guest { host: host.into(), problem: problem.into() }
    }

    fn process(host: &str, problem: impl Into<String>) -> ErrorKind {
        ErrorKind::Process { host: host.into(), problem: problem.into() }
    }

    fn journal(path: &Path, problem: impl Into<String>) -> ErrorKind {
        ErrorKind::Journal { path: path.into(), problem: problem.into() }
    }

    fn departure(task: Option<TaskInfo>, expected: String, found: String) -> ErrorKind {
        ErrorKind::Departure { task, expected, found }
    }

    fn rank(rank: usize, problem: impl Into<String>) -> ErrorKind {
        ErrorKind::Rank { rank, problem: problem.into() }
    }

    fn deadlock(tasks: Vec<TaskInfo>, background_events: u64) -> ErrorKind {
        ErrorKind::Deadlock { tasks, background_events, details: Vec::new() }
    }

    fn time_limit(limit: Duration) -> ErrorKind {
        ErrorKind::TimeLimit { limit }
    }

    fn lag(lag: Duration, limit: Duration) -> ErrorKind {
        ErrorKind::Lag { lag, limit }
    }

    fn io(action: impl Into<String>, source: io::Error) -> ErrorKind {
        ErrorKind::Io { action: action.into(), source }
    }
}

impl MakeKind for ErrorKind {}

/// Constructors of [`Error`].
pub trait MakeError {
    /// Creates an error with the given time and seed.
    fn at(kind: ErrorKind, time: Instant, seed: u64) -> Error {
        Error::new(kind, time, seed)
    }

    /// Creates an error with the current runtime's time and seed. Outside a runtime, both are zero.
    fn here(kind: ErrorKind) -> Error {
        context::try_with(|core| match core {
            Some(core) => core.error(kind),
            None => Self::at(kind, Instant::ZERO, 0),
        })
    }

    /// Creates the error for a setting with a bad value.
    fn setting(name: &str, value: impl fmt::Display, problem: impl fmt::Display) -> Error {
        Self::here(ErrorKind::setting(name, value, problem))
    }

    /// Creates the error for an operation that the operating system refused.
    fn io(action: impl Into<String>, source: io::Error) -> Error {
        Self::here(ErrorKind::io(action, source))
    }
}

impl MakeError for Error {}

/// Constructors of the [`TaskInfo`] of a task in another OS process.
pub trait MakeTaskInfo {
    /// Describes a task whose spawn site also has a `Location` in this OS process.
    fn spawned_at(
        name: Option<&str>,
        host: Option<&str>,
        site: &'static Location<'static>,
    ) -> TaskInfo {
        TaskInfo::task(name.map(Into::into), host.map(Into::into), site)
    }

    /// Describes a task that is shown as spawned at `file` and `line`. Its `location` method returns
    /// `stand_in`.
    fn spawned_elsewhere(
        name: Option<&str>,
        host: Option<&str>,
        file: &str,
        line: u32,
        stand_in: &'static Location<'static>,
    ) -> TaskInfo {
        Self::spawned_at(name, host, stand_in).with_remote_site(file, line)
    }
}

impl MakeTaskInfo for TaskInfo {}

/// Lets `?` convert the errors of sockets in a model that returns [`Error`].
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self::io("do what the model asked", error))
    }
}
