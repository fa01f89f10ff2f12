//! The handle to a process that a `Command` has started.

use std::future::poll_fn;
use std::io;
use std::process::{ExitStatus, Output};
use std::task::{Context, Poll, ready};

use twinclock_executor::seam::signal::Signal;
use twinclock_kernel::launch::{Launched, PipeEnd};

use super::held::Held;
use super::pipes::{ChildStderr, ChildStdin, ChildStdout};

/// A process that [`Command::spawn`](super::Command::spawn) has started.
///
/// Any task of the run may use it, whichever host that task is on. A process that has ended with its host has the
/// status of `SIGKILL`.
///
/// Dropping it leaves the process running, unless [`kill_on_drop`](super::Command::kill_on_drop) was set. If the
/// process fails and nothing has received its status, that is a warning.
///
/// ```
/// # #[cfg(not(target_arch = "x86_64"))] fn main() {}
/// use futures::AsyncWriteExt;
/// use sim::process::Command;
/// use std::process::Stdio;
///
/// # #[cfg(target_arch = "x86_64")]
/// #[sim::main(isolated, clock = "virtual")]
/// async fn main() -> std::io::Result<()> {
///     let mut sort = Command::new("sort").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
///     sort.stdin.as_mut().unwrap().write_all(b"pear\napple\n").await?;
///     assert_eq!(sort.wait_with_output().await?.stdout, b"apple\npear\n");
///     Ok(())
/// }
/// ```
#[derive(Debug)]
pub struct Child {
    /// The child's standard input, if that is piped.
    pub stdin: Option<ChildStdin>,
    /// The child's standard output, if that is piped.
    pub stdout: Option<ChildStdout>,
    /// The child's standard error, if that is piped.
    pub stderr: Option<ChildStderr>,
    process: Process,
}

/// This has the destructor, so that a user can move the pipes out of a [`Child`].
#[derive(Debug)]
struct Process {
    id: u32,
    launched: Held<Box<dyn Launched>>,
    ended: Signal,
    status: Option<ExitStatus>,
    kills_on_drop: bool,
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.kills_on_drop {
            self.launched.send(|it| it.signal(libc::SIGKILL));
        }
    }
}

impl Child {
    pub(super) fn new(
        launched: Box<dyn Launched>,
        [stdin, stdout, stderr]: [Option<Held<PipeEnd>>; 3],
        kills_on_drop: bool,
    ) -> Self {
        let (id, ended) = (launched.process().id as u32, launched.process().end_signal());
        Self {
            stdin: stdin.map(|end| ChildStdin(Some(end))),
            stdout: stdout.map(ChildStdout),
            stderr: stderr.map(ChildStderr),
            process: Process {
                id,
                launched: Held::new(launched),
                ended,
                status: None,
                kills_on_drop,
            },
        }
    }

    /// Returns the id that the process has on its host, or `None` once its status has been received.
    pub fn id(&self) -> Option<u32> {
        self.process.status.is_none().then_some(self.process.id)
    }

    /// Sends a signal to the process, as the `kill` command does. It has no effect on one that has ended.
    ///
    /// A process of a paused host gets the signal when its host is resumed.
    ///
    /// # Errors
    ///
    /// Fails with `InvalidInput` unless the number is from 1 to 64.
    pub fn signal(&self, signal: i32) -> io::Result<()> {
        if !(1..=64).contains(&signal) {
            let problem = format!("there is no signal {signal}: the numbers are from 1 to 64");
            return Err(io::Error::new(io::ErrorKind::InvalidInput, problem));
        }
        self.process.launched.with(|it| it.signal(signal));
        Ok(())
    }

    /// Sends `SIGKILL`, and does not wait for the process to end.
    ///
    /// # Errors
    ///
    /// It never fails, but has tokio's signature.
    pub fn start_kill(&mut self) -> io::Result<()> {
        self.signal(libc::SIGKILL)
    }

    /// Sends `SIGKILL`, and waits for the process to end. Its own children live on.
    ///
    /// # Errors
    ///
    /// As for [`wait`](Self::wait).
    pub async fn kill(&mut self) -> io::Result<()> {
        self.start_kill()?;
        self.wait().await.map(drop)
    }

    /// Closes the child's standard input, waits for it to end, and returns its status. This is safe to cancel.
    ///
    /// # Errors
    ///
    /// Fails if the program is on a slow simulated disk, and turned out after `spawn` not to be loadable.
    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.stdin = None;
        loop {
            match self.try_wait()? {
                Some(status) => return Ok(status),
                None => self.process.ended.wait().await,
            }
        }
    }

    /// Returns the status if the process has ended.
    ///
    /// # Errors
    ///
    /// As for [`wait`](Self::wait).
    pub fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        self.process.status = self.process.launched.with(|it| it.take_status())?;
        Ok(self.process.status)
    }

    /// Like [`wait`](Self::wait), but also reads the piped output streams to their ends.
    ///
    /// # Errors
    ///
    /// As for `wait`.
    pub async fn wait_with_output(mut self) -> io::Result<Output> {
        self.stdin = None;
        let pipes = [self.stdout.take().map(|it| it.0), self.stderr.take().map(|it| it.0)];
        let [mut stdout, mut stderr] = pipes.map(|pipe| Collector { pipe, bytes: Vec::new() });
        poll_fn(|cx| match (stdout.poll(cx)?, stderr.poll(cx)?) {
            (Poll::Ready(()), Poll::Ready(())) => Poll::Ready(io::Result::Ok(())),
            _ => Poll::Pending,
        })
        .await?;
        Ok(Output { status: self.wait().await?, stdout: stdout.bytes, stderr: stderr.bytes })
    }
}

/// Reads a pipe to its end.
struct Collector {
    pipe: Option<Held<PipeEnd>>,
    bytes: Vec<u8>,
}

impl Collector {
    fn poll(&mut self, cx: &Context<'_>) -> Poll<io::Result<()>> {
        let mut buffer = [0; 4096];
        while let Some(pipe) = &self.pipe {
            match ready!(pipe.with(|end| end.poll_read(cx, &mut buffer)))? {
                0 => self.pipe = None,
                count => self.bytes.extend(&buffer[..count]),
            }
        }
        Poll::Ready(Ok(()))
    }
}
