//! Starting one child, and finding out how it has ended.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Once;
use std::time::Duration;
use std::{env, io};

use twinclock_search::Request;

use super::namespace::{Namespace, mount_proc_in_child};
use super::output::Relay;
use super::protocol::{DEPTH, Job, Message, Report, VARIABLE};
use super::{heaps, sys};
use crate::failure::Loss;

/// A run may start a program that has isolated runs of its own. But this many levels are taken to be a loop.
const DEEPEST: u32 = 4;

/// The command that starts one child.
pub struct Parent {
    command: Command,
    pub test: Option<&'static str>,
}

impl Parent {
    /// Prepares to run the test with this path in the running executable, or else its `main`.
    pub fn new(test: Option<&'static str>) -> io::Result<Self> {
        let depth = env::var(DEPTH).ok().and_then(|it| it.parse::<u32>().ok()).unwrap_or(0);
        if depth >= DEEPEST {
            return Err(io::Error::other(format!(
                "it would be inside {depth} others, so each seems to start the next without end: check \
                 that the run does not call its own test or `main`, and that no earlier code forks or \
                 removes {VARIABLE} from the environment"
            )));
        }
        let mut command = Command::new(sys::own_executable()?);
        command.env(DEPTH, (depth + 1).to_string());
        let mut words = env::args_os();
        command.arg0(words.next().unwrap_or_default());
        match test {
            Some(test) => command.args([
                test,
                "--exact",
                "--include-ignored",
                "--nocapture",
                "--test-threads=1",
            ]),
            None => command.args(words),
        };
        heaps::keep_apart(&mut command);
        Ok(Self { command, test })
    }

    /// Sets or removes an environment variable of the child.
    pub fn set(&mut self, name: &str, value: Option<&OsStr>) {
        match value {
            Some(value) => self.command.env(name, value),
            None => self.command.env_remove(name),
        };
    }

    fn start<R>(&mut self, job: Job, start: fn(&mut Command) -> R) -> R {
        self.command.env(VARIABLE, job.to_variable());
        sys::with_fixed_addresses(|outcome| {
            static NOTE: Once = Once::new();
            if let Err(error) = outcome {
                NOTE.call_once(|| {
                    eprintln!(
                        "note: address randomisation cannot be turned off ({error}), so a seed may \
                         not repeat; in Docker, add --security-opt seccomp=unconfined"
                    );
                });
            }
            start(&mut self.command)
        })
    }

    /// Replaces this OS process with the child, so that signals and the terminal reach the child. Returns only
    /// if that fails.
    pub fn replace(mut self, seed: u64) -> io::Error {
        let job =
            Job { parent: std::process::id(), channel: None, line: None, seed, is_checked: false };
        self.start(job, Command::exec)
    }

    /// Starts the child, in a PID namespace if that is allowed. Given a `line`, the child makes checkpoints.
    pub fn spawn(
        mut self,
        request: Request,
        is_checked: bool,
        line: Option<BorrowedFd<'_>>,
    ) -> io::Result<Started> {
        let (seed, is_quiet, channel) = (request.case.seed, request.is_quiet, sys::memory_file()?);
        Message::Request(Box::new(request), Duration::ZERO).write(&channel)?;
        let (fd, line) = (channel.as_raw_fd(), line.map(|it| it.as_raw_fd()));
        line.into_iter().chain([fd]).for_each(|it| sys::pass_to_child(&mut self.command, it));
        let relay = match self.test {
            Some(_) if !is_quiet => Relay::attach(&mut self.command)?,
            _ => Relay::default(),
        };
        if is_quiet {
            self.command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        }
        let job = Job { parent: std::process::id(), channel: Some(fd), line, seed, is_checked };
        mount_proc_in_child(&mut self.command);
        let (child, namespace) =
            match Namespace::around(|| self.start(Job { parent: 0, ..job }, Command::spawn)) {
                Some((child, namespace)) => (child, Some(namespace)),
                None => (self.start(job, Command::spawn)?, None),
            };
        Ok(Started { child, namespace, channel, relay })
    }

    /// Starts a child that does one run and ends, and waits for that.
    pub fn run(self, request: Request, is_checked: bool) -> io::Result<Result<Report, Loss>> {
        let test = self.test;
        let Started { mut child, namespace: _namespace, channel, mut relay } =
            self.spawn(request, is_checked, None)?;
        let status = relay.during(|| child.wait())?;
        outcome(&channel, status, test.filter(|_| !relay.has_begun()))
    }
}

/// A child that is running.
pub struct Started {
    pub child: Child,
    pub namespace: Option<Namespace>,
    pub channel: File,
    pub relay: Relay,
}

/// Returns the outcome of a run that has ended with `status`. `missed` is the test, if the child never got to it.
pub fn outcome(
    channel: &File,
    status: ExitStatus,
    missed: Option<&str>,
) -> io::Result<Result<Report, Loss>> {
    Ok(match (Message::read(channel)?, missed) {
        (Some(Message::Stuck(problem)), _) => Err(Loss::Stuck(problem)),
        (Some(Message::Finished(report)), _) if status.success() => Ok(*report),
        (None, _) if status.success() => Err(Loss::Damaged),
        (_, Some(test)) => {
            Err(Loss::TestNotFound { test: test.into(), status: status.to_string() })
        }
        _ => Err(loss_of(status)),
    })
}

/// Classifies the exit status of a child that has given no report.
fn loss_of(status: ExitStatus) -> Loss {
    match status.signal() {
        Some(libc::SIGABRT) => Loss::Aborted,
        Some(_) => Loss::Killed { status: status.to_string() },
        None => Loss::Exited { status: status.to_string() },
    }
}
