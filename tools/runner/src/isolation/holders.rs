//! The parent's side of checkpoints: the children that are kept for a sweep, and asking one for a run.
//!
//! Such a child makes a checkpoint before it reads its first request, so each of its runs is a branch. A run may make
//! more checkpoints, and its report lists them. Before the next run, those that do not fit it are dismissed.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use twinclock_executor::seam::threads::lock;
use twinclock_search::{Checkpoint, Request};

use super::forking::{BRANCH, DISMISS};
use super::output::Relay;
use super::parent::{Parent, Started, outcome};
use super::protocol::{Forked, Message, Report};
use crate::failure::Loss;

/// The children of one subject that are not running anything.
#[derive(Default)]
pub(crate) struct Idle {
    children: Mutex<Vec<Holders>>,
    /// Whether the user has been told that the set-up is run again.
    has_warned: AtomicBool,
    /// Whether a child has failed to make its first checkpoint, as the next would too.
    has_failed: AtomicBool,
}

impl std::fmt::Debug for Idle {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Idle").finish_non_exhaustive()
    }
}

impl Idle {
    /// Returns whether it is worth asking for a branch.
    pub(super) fn is_usable(&self) -> bool {
        !self.has_failed.load(Ordering::Relaxed)
    }

    /// Does a run as a branch of the child that has the latest checkpoint for it, or else of a new child.
    pub(super) fn run(
        &self,
        request: &Request,
        is_checked: bool,
        parent: impl FnOnce() -> io::Result<Parent>,
    ) -> io::Result<Result<Report, Loss>> {
        // A holder that has ended, or that could not fork, says nothing about this run. A new child tells that apart
        // from a run that ends in the same way by itself.
        let reused = self.take(request).and_then(|it| it.branch(request).ok());
        let (holders, outcome) = match reused.map(|it| it.finish(request)).transpose()? {
            None | Some((_, Err(Loss::Exited { .. } | Loss::Killed { .. }))) => {
                Holders::start(parent()?, request, is_checked)?.finish(request)?
            }
            Some(finished) => finished,
        };
        if let Ok(Report { forked: Forked { obstacle: Some(obstacle), .. }, .. }) = &outcome
            && !self.has_warned.swap(true, Ordering::Relaxed)
        {
            // This goes past the harness's capture, since the test may well pass.
            let _ =
                writeln!(io::stderr(), "note: each seed runs the set-up again, because {obstacle}");
        }
        match &outcome {
            Ok(_) if holders.waiter.is_none() => self.has_failed.store(true, Ordering::Relaxed),
            Ok(report) if !report.forked.has_spoilt => lock(&self.children).push(holders),
            _ => {}
        }
        Ok(outcome)
    }

    fn take(&self, request: &Request) -> Option<Holders> {
        let mut all = lock(&self.children);
        let usable = all.iter().enumerate().filter(|(_, it)| it.is_quiet == request.is_quiet);
        let (index, _) = usable.max_by_key(|(_, it)| it.fitting(request))?;
        Some(all.swap_remove(index))
    }
}

/// One child, and the stack of holders that it has become.
struct Holders {
    channel: File,
    line: UnixStream,
    is_quiet: bool,
    test: Option<&'static str>,
    relay: Relay,
    /// Each checkpoint after the first, and the request of the run that has made it.
    checkpoints: Vec<(Checkpoint, Request)>,
    /// How long the latest checkpoint took to make, or `Duration::MAX` if none is to be tried again.
    cost: Duration,
    /// The thread that has started the child, and that waits for it. Linux kills the child when that thread ends.
    waiter: Option<JoinHandle<io::Result<ExitStatus>>>,
}

impl Holders {
    /// Starts a child, which begins the run of `request` by itself.
    fn start(parent: Parent, request: &Request, is_checked: bool) -> io::Result<Self> {
        let ((line, far_end), (sender, started)) = (UnixStream::pair()?, mpsc::channel());
        let (test, is_quiet, request) = (parent.test, request.is_quiet, request.clone());
        let start_and_wait = move || {
            let started = parent.spawn(request, is_checked, Some(far_end.as_fd()));
            drop(far_end);
            let Started { mut child, namespace: _namespace, channel, relay } = started?;
            let _ = sender.send((channel, relay));
            child.wait()
        };
        let waiter = thread::Builder::new().name("checkpoints".into()).spawn(start_and_wait)?;
        let Ok((channel, relay)) = started.recv() else {
            return Err(join(waiter).expect_err("the thread ends early only on an error"));
        };
        let (checkpoints, cost) = Default::default();
        Ok(Self { channel, line, is_quiet, test, relay, checkpoints, cost, waiter: Some(waiter) })
    }

    /// Returns how many of the checkpoints after the first are on the way of `request`.
    fn fitting(&self, request: &Request) -> usize {
        let fits = |(checkpoint, made_by): &&(Checkpoint, _)| checkpoint.fits(made_by, request);
        self.checkpoints.iter().take_while(fits).count()
    }

    /// Begins the run of `request` from the latest checkpoint that fits it.
    fn branch(mut self, request: &Request) -> io::Result<Self> {
        let kept = self.fitting(request);
        for _ in self.checkpoints.drain(kept..) {
            self.line.write_all(&[DISMISS])?;
            read_status(&self.line)
                .filter(ExitStatus::success)
                .ok_or(io::ErrorKind::UnexpectedEof)?;
        }
        Message::Request(Box::new(request.clone()), self.cost).write(&self.channel)?;
        self.line.write_all(&[BRANCH])?;
        Ok(self)
    }

    /// Waits for the end of the run that has begun.
    fn finish(mut self, request: &Request) -> io::Result<(Self, Result<Report, Loss>)> {
        let (line, waiter) = (&self.line, &mut self.waiter);
        let status = self.relay.during(|| match read_status(line) {
            Some(status) => Ok(status),
            // The child has ended. If it could make no checkpoint, it has done the run itself.
            None => join(waiter.take().expect("a child that has ended is not used again")),
        })?;
        let has_begun = self.relay.has_begun();
        let mut outcome = outcome(&self.channel, status, self.test.filter(|_| !has_begun))?;
        if let Ok(Report { forked: Forked { checkpoints, cost, obstacle, .. }, .. }) = &mut outcome
        {
            self.checkpoints.extend(checkpoints.drain(..).map(|it| (it, request.clone())));
            self.cost = if obstacle.is_some() { Duration::MAX } else { cost.unwrap_or(self.cost) };
        }
        Ok((self, outcome))
    }
}

/// Waits until a holder says how its branch has ended. Returns `None` if there is no holder.
fn read_status(mut line: &UnixStream) -> Option<ExitStatus> {
    let mut bytes = [0; 4];
    line.read_exact(&mut bytes).ok().map(|()| ExitStatus::from_raw(i32::from_ne_bytes(bytes)))
}

fn join(waiter: JoinHandle<io::Result<ExitStatus>>) -> io::Result<ExitStatus> {
    waiter.join().unwrap_or_else(|payload| std::panic::resume_unwind(payload))
}

impl Drop for Holders {
    fn drop(&mut self) {
        let _ = self.line.shutdown(Shutdown::Both);
        let _ = self.waiter.take().map(JoinHandle::join);
    }
}
