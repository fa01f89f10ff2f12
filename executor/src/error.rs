//! Why a run ended, or could not start.

mod kind;
mod make;
mod report;

use std::any::Any;
use std::panic::Location;
use std::sync::Arc;
use std::{fmt, io};

use twinclock_time::Instant;

pub use kind::ErrorKind;
pub use make::{MakeError, MakeKind};
pub use report::advice_for_panic;

/// A run that ended before its goal, or a runtime that could not be built.
///
/// It prints a report for a person, through `Debug` too, so `unwrap` and `?` in `main` stay
/// readable. The runtime is whole afterwards and may be run again, though only the future given to
/// `block_on` is gone, and a limit or a deadlock stays until its cause does.
///
/// ```
/// use sim::{ErrorKind, Runtime};
///
/// let runtime = Runtime::builder().seed(41).build()?;
/// let error = runtime.block_on(std::future::pending::<()>()).unwrap_err();
/// assert!(matches!(error.kind(), ErrorKind::Deadlock { .. }));
/// assert_eq!(error.seed(), 41);
/// # Ok::<(), sim::Error>(())
/// ```
pub struct Error(Box<Details>);

struct Details {
    kind: ErrorKind,
    time: Instant,
    seed: u64,
}

impl Error {
    /// The cause.
    pub fn kind(&self) -> &ErrorKind {
        &self.0.kind
    }

    /// The simulated time at which the run ended.
    pub fn time(&self) -> Instant {
        self.0.time
    }

    /// The seed of the run.
    pub fn seed(&self) -> u64 {
        self.0.seed
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

/// So that `?` works on sockets in a model that returns this type.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self::io("do what the model asked", error))
    }
}

/// So that `?` works on this type in a function that returns `io::Result`.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::Io { source, .. } => source.kind(),
            ErrorKind::Setting { .. } => io::ErrorKind::InvalidInput,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

/// A task, as an [`Error`] names it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TaskInfo {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) host: Option<Arc<str>>,
    pub(crate) site: &'static Location<'static>,
}

impl TaskInfo {
    pub(crate) fn at_event(site: &'static Location<'static>) -> Self {
        Self { name: Some("at event".into()), host: None, site }
    }

    /// The name that it was given, if any.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The name of its host or entity, unless that is the root host.
    pub fn host(&self) -> Option<&str> {
        self.host.as_deref()
    }

    /// Where it was spawned.
    pub fn location(&self) -> &'static Location<'static> {
        self.site
    }

    fn label(&self) -> String {
        let name = self.name().map_or("unnamed task".into(), |name| format!("{name:?}"));
        match self.host() {
            Some(host) => format!("{name} on {host}"),
            None => name,
        }
    }
}

/// A width applies to the name, which lines up a list.
impl fmt::Display for TaskInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (label, width) = (self.label(), f.width().unwrap_or(0));
        write!(f, "{label:width$}  spawned at {}:{}", self.site.file(), self.site.line())
    }
}

/// What a panic said.
pub fn panic_message(payload: &(dyn Any + Send)) -> String {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or(payload.downcast_ref::<&str>().copied()).unwrap_or("(not a string)").into()
}
