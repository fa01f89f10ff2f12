//! Why a run ended, or could not start.

use std::any::Any;
use std::panic::Location;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use twinclock_time::Instant;

/// A report lists at most this many kinds of task.
const LISTED: usize = 20;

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

/// The cause of an [`Error`].
#[derive(Debug)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Tasks wait, and nothing is left that could wake them.
    #[non_exhaustive]
    Deadlock {
        /// The foreground tasks, in the order they were spawned.
        tasks: Vec<TaskInfo>,
        /// How many background events ran in vain, or zero if no event at all was pending.
        background_events: u64,
    },
    /// Tasks keep each other busy, and the clock cannot move.
    #[non_exhaustive]
    Livelock {
        /// How many polls the instant took.
        polls: u64,
        /// Up to five of the tasks, the busiest first.
        busiest: Vec<TaskInfo>,
    },
    /// A task or an `at` event panicked, and no `JoinHandle` took the panic.
    #[non_exhaustive]
    Panic {
        /// The task.
        task: TaskInfo,
        /// What it said.
        message: String,
    },
    /// The run would have gone past its limit on simulated time.
    #[non_exhaustive]
    TimeLimit {
        /// The limit.
        limit: Duration,
    },
    /// The run would have gone past its limit on events.
    #[non_exhaustive]
    EventLimit {
        /// The limit.
        limit: u64,
    },
    /// A blocking job held up the virtual clock for longer than the watchdog allows.
    #[non_exhaustive]
    BlockingJob {
        /// The job.
        task: TaskInfo,
        /// The wall time that it was given.
        waited: Duration,
    },
    /// An event on the real clock was later than the hard limit allows.
    #[non_exhaustive]
    Lag {
        /// How late it was, in wall time.
        lag: Duration,
        /// The hard limit.
        limit: Duration,
    },
    /// The run was told to stop, by a control handle or by Ctrl-C.
    Stopped,
    /// A setting has a value that cannot be used.
    #[non_exhaustive]
    Setting {
        /// The environment variable or builder method.
        name: String,
        /// The value that it was given.
        value: String,
        /// What is wrong, and what to give instead.
        problem: String,
    },
    /// A run that is recorded or replayed has a source of input that a journal cannot hold.
    #[non_exhaustive]
    Unrecordable {
        /// What it is, and where it was made.
        source: String,
        /// What to do instead.
        instead: &'static str,
    },
    /// A journal cannot be replayed, or no further: it is damaged, foreign, too new, or at its end.
    #[non_exhaustive]
    Journal {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        problem: String,
    },
    /// A replay has done something other than what its journal has.
    #[non_exhaustive]
    Departure {
        /// The task that did it, or else the last that ran.
        task: Option<TaskInfo>,
        /// What the journal has.
        expected: String,
        /// What happened.
        found: String,
    },
    /// A parallel model is put together wrongly, or has sent what its wiring does not allow.
    #[non_exhaustive]
    Wiring {
        /// What is wrong, with the names of the parts.
        problem: String,
    },
    /// A node of a parallel run has panicked, or has scheduled what it may not, and that is final.
    #[non_exhaustive]
    Node {
        /// Its name.
        name: String,
        /// What it did.
        problem: String,
    },
    /// A guest kernel could not start, has panicked, is stuck, or has broken its protocol.
    #[non_exhaustive]
    Guest {
        /// The name of its host.
        host: String,
        /// What happened.
        problem: String,
    },
    /// Another process of an MPI job has failed, has left, or runs a different model.
    #[non_exhaustive]
    Rank {
        /// Its number.
        rank: usize,
        /// What happened there.
        problem: String,
    },
    /// The operating system refused something that the runtime itself needs.
    #[non_exhaustive]
    Io {
        /// What the runtime tried to do.
        action: String,
        /// The system's answer.
        source: io::Error,
    },
}

#[doc(hidden)]
impl ErrorKind {
    pub fn setting(name: &str, value: impl fmt::Display, problem: impl fmt::Display) -> Self {
        Self::Setting { name: name.into(), value: value.to_string(), problem: problem.to_string() }
    }

    pub fn wiring(problem: impl Into<String>) -> Self {
        Self::Wiring { problem: problem.into() }
    }

    pub fn node(name: &str, problem: String) -> Self {
        Self::Node { name: name.into(), problem }
    }

    pub fn guest(host: &str, problem: impl Into<String>) -> Self {
        Self::Guest { host: host.into(), problem: problem.into() }
    }

    pub fn journal(path: &Path, problem: impl Into<String>) -> Self {
        Self::Journal { path: path.into(), problem: problem.into() }
    }

    pub fn departure(task: Option<TaskInfo>, expected: String, found: String) -> Self {
        Self::Departure { task, expected, found }
    }

    pub fn rank(rank: usize, problem: impl Into<String>) -> Self {
        Self::Rank { rank, problem: problem.into() }
    }

    pub fn deadlock(tasks: Vec<TaskInfo>, background_events: u64) -> Self {
        Self::Deadlock { tasks, background_events }
    }

    pub fn time_limit(limit: Duration) -> Self {
        Self::TimeLimit { limit }
    }

    pub fn lag(lag: Duration, limit: Duration) -> Self {
        Self::Lag { lag, limit }
    }

    pub fn io(action: impl Into<String>, source: io::Error) -> Self {
        Self::Io { action: action.into(), source }
    }
}

impl Error {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, time: Instant, seed: u64) -> Self {
        Self(Box::new(Details { kind, time, seed }))
    }

    /// A refusal of a bad value, with the caller's time and seed if it is in a runtime.
    #[doc(hidden)]
    pub fn setting(name: &str, value: impl fmt::Display, problem: impl fmt::Display) -> Self {
        Self::here(ErrorKind::setting(name, value, problem))
    }

    #[doc(hidden)]
    pub fn io(action: impl Into<String>, source: io::Error) -> Self {
        Self::here(ErrorKind::io(action, source))
    }

    #[doc(hidden)]
    pub fn here(kind: ErrorKind) -> Self {
        crate::context::try_with(|core| match core {
            Some(core) => core.error(kind),
            None => Self::new(kind, Instant::ZERO, 0),
        })
    }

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

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let when = format_args!("at {} (seed {})", self.time(), self.seed());
        match self.kind() {
            ErrorKind::Deadlock { tasks, background_events } => {
                let wait = if tasks.len() == 1 { "task waits" } else { "tasks wait" };
                write!(f, "deadlock {when}: {} {wait} and ", tasks.len())?;
                match background_events {
                    0 => writeln!(f, "no event is pending")?,
                    events => writeln!(f, "{events} background events in a row woke none")?,
                }
                list(f, tasks)?;
                f.write_str(
                    "an idle run waits for other threads only while an inlet, a real socket or a \
                     blocking job is awaited, or a sim::keep_alive() guard is held\n",
                )?;
            }
            ErrorKind::Livelock { polls, busiest } => {
                writeln!(
                    f,
                    "livelock {when}: {polls} polls and the clock has not moved; busiest:"
                )?;
                list(f, busiest)?;
                f.write_str(
                    "time passes only when every task waits: make the loop sleep, or raise \
                     Builder::livelock_limit\n",
                )?;
            }
            ErrorKind::Panic { task, message } => {
                writeln!(f, "panic {when} that no JoinHandle took: {message}\n  {task}")?;
            }
            ErrorKind::TimeLimit { limit } => {
                writeln!(f, "time limit reached {when}: the run was not over after {limit:?}")?;
            }
            ErrorKind::EventLimit { limit } => {
                writeln!(
                    f,
                    "event limit reached {when}: the run was not over after {limit} events"
                )?;
            }
            ErrorKind::BlockingJob { task, waited } => writeln!(
                f,
                "blocking job stuck {when}: not done after {waited:?} of wall time\n  {task}\n\
                 the virtual clock waits for each job, so a job must not wait on the model; if it \
                 is only slow, raise Builder::blocking_watchdog"
            )?,
            ErrorKind::Lag { lag, limit } => {
                return write!(
                    f,
                    "hard limit passed {when}: the run is {lag:.1?} behind the wall clock, and \
                     may be {limit:?}\nlower the speed, move slow work to spawn_blocking, or raise \
                     the limit"
                );
            }
            ErrorKind::Stopped => return write!(f, "stopped {when}"),
            ErrorKind::Setting { name, value, problem } => {
                return write!(f, "bad value {value:?} for {name}: {problem}");
            }
            ErrorKind::Wiring { problem } => {
                return match self.time() {
                    Instant::ZERO => write!(f, "bad wiring: {problem}"),
                    _ => write!(f, "bad wiring {when}: {problem}"),
                };
            }
            ErrorKind::Node { name, problem } => {
                writeln!(f, "node {name:?} failed {when}: {problem}")?
            }
            ErrorKind::Guest { host, problem } => {
                return write!(f, "the guest on {host} failed {when}: {problem}");
            }
            ErrorKind::Unrecordable { source, instead } => {
                return write!(f, "a journal cannot hold {source}, {when}: {instead}");
            }
            ErrorKind::Journal { path, problem } => {
                return write!(f, "the journal {} {problem}", path.display());
            }
            ErrorKind::Departure { task, expected, found } => {
                writeln!(f, "the replay departs from its journal {when}")?;
                task.iter().try_for_each(|task| writeln!(f, "  task:     {task}"))?;
                return write!(
                    f,
                    "  expected: {expected}\n  found:    {found}\nif the code has changed on purpose, \
                     replay it leniently: SIM_LENIENT=1, or `lenient` in the macro or the builder"
                );
            }
            ErrorKind::Rank { rank, problem } => return write!(f, "rank {rank}: {problem}"),
            ErrorKind::Io { action, source } => {
                // Most are found before a run starts, when the time and the seed say nothing.
                return match self.time() {
                    Instant::ZERO => write!(f, "could not {action}: {source}"),
                    _ => write!(f, "could not {action} {when}: {source}"),
                };
            }
        }
        write!(f, "run it again with SIM_SEED={}", self.seed())
    }
}

/// Writes a line for each kind of task, with a count where several are alike.
fn list(f: &mut fmt::Formatter<'_>, tasks: &[TaskInfo]) -> fmt::Result {
    let (mut kinds, mut unlisted) = (Vec::<(&TaskInfo, usize)>::new(), 0);
    for task in tasks {
        match kinds.iter().position(|kind| kind.0 == task) {
            Some(position) => kinds[position].1 += 1,
            None if kinds.len() < LISTED => kinds.push((task, 1)),
            None => unlisted += 1,
        }
    }
    let width = kinds.iter().map(|kind| kind.0.label().chars().count()).max().unwrap_or(0);
    for (task, count) in kinds {
        write!(f, "  {task:width$}")?;
        if count > 1 { writeln!(f, " ({count} tasks)") } else { writeln!(f) }?;
    }
    if unlisted > 0 { writeln!(f, "  and {unlisted} more") } else { Ok(()) }
}

impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl std::error::Error for Error {}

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
