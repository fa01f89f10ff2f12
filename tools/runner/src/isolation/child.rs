//! The child's side of an isolated run.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::parent_id;
use std::rc::Rc;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::panics;
use twinclock_executor::seam::threads::keep_pool_steady;
use twinclock_executor::time::Instant;
use twinclock_process::seam::{
    Settings, set_startup_entropy, skip_reserved_thread_ids, watch_after_run, with_processes,
};
use twinclock_search::Request;

use super::forking::{Forking, hold_start};
use super::protocol::{
    Forked, Job, MARKER, Message, Report, VARIABLE, could_not_start, read_request,
};
use super::sys;
use crate::body::AnyBody;
use crate::check::{self, History};
use crate::failure::{Attempt, Failure};
use crate::settings::{misspelt, read_switch};
use crate::setup::Instance;
use crate::subject::Subject;

/// Reads the settings that say how a child runs its processes.
pub(crate) fn read_settings(seed: u64) -> Result<Settings, Failure> {
    let switch = |name, default| match read_switch(name) {
        Ok(value) => Ok(value.unwrap_or(default)),
        Err(kind) => Err(Failure::not_started(Error::at(kind, Instant::ZERO, seed))),
    };
    Ok(Settings {
        is_stamped: switch("SIM_STAMP", false)?,
        may_lend: switch("SIM_LEND_THREADS", true)?,
        may_trap: switch("SIM_TRAP_SYSCALLS", true)?,
        may_travel: switch("SIM_TRAVEL", true)?,
        is_traced: switch("SIM_STRACE", false)?,
        on_tick: || {},
    })
}

/// This OS process, as the child of an isolated run.
pub(crate) struct Child {
    job: Job,
    /// The file that is shared with the parent, or `None` if the child has replaced its parent.
    channel: Option<&'static File>,
}

impl Child {
    /// Returns the child if this OS process was started to do a run of `subject`, or fails if it was and cannot. A
    /// child that has a parent is returned only once.
    pub fn find(subject: &Subject) -> Result<Option<Self>, Failure> {
        /// The job of a child that has replaced its parent. It holds for every isolated `main` that is called.
        static KEPT: OnceLock<Job> = OnceLock::new();
        static IS_TAKEN: AtomicBool = AtomicBool::new(false);
        if !subject.is_isolated {
            return Ok(None);
        }
        let Some(variable) = std::env::var_os(VARIABLE) else {
            return Ok(KEPT.get().map(|&job| Self { job, channel: None }));
        };
        let job = variable.to_str().and_then(Job::from_variable).ok_or_else(|| {
            let problem =
                format!("{VARIABLE} is {variable:?}, but only twinclock may set it: remove it");
            could_not_start(subject.setup.config.seed, io::Error::other(problem))
        })?;
        // A program that the child has started before this call has inherited the variable.
        let parent = job.channel.map_or_else(std::process::id, |_| parent_id());
        if job.parent != parent || IS_TAKEN.swap(true, Ordering::Relaxed) {
            return Ok(None);
        }
        sys::remove_variable(VARIABLE);
        sys::restore_name();
        if subject.test.is_some() {
            let _ = io::stdout().flush();
            [1, 2].into_iter().for_each(|stream| sys::write(stream, MARKER));
        }
        misspelt::skip_notes();
        let take = |job: Job| {
            let channel = job.channel.map(sys::take_from_parent).transpose()?;
            let line = job.line.map(sys::take_line).transpose()?;
            Ok((Job { line, ..job }, channel.map(|file| &*Box::leak(Box::new(file)))))
        };
        let (job, channel) = take(job).map_err(|error: io::Error| {
            let problem = format!(
                "the descriptor that it was given by its parent is gone ({error}): code that runs before \
                 an isolated `main` must not close descriptors"
            );
            could_not_start(job.seed, io::Error::other(problem))
        })?;
        if channel.is_none() {
            KEPT.get_or_init(|| job);
        }
        Ok(Some(Self { job, channel }))
    }

    /// Does the child's run. If there is a parent, this sends it the report and exits. Otherwise it runs what
    /// `request_alone` returns for the job's seed, and returns the outcome.
    pub fn run(
        self,
        subject: &Subject,
        body: AnyBody<'_>,
        request_alone: impl FnOnce(u64) -> Request,
    ) -> Attempt {
        let request = self.channel.is_none().then(|| request_alone(self.job.seed));
        let run = || self.report(self.run_here(subject, body, request));
        watched(self.with_processes(subject, run).unwrap_or_else(|it| self.report(Err(it))))
    }

    /// Sends the parent its report and exits, or returns the outcome if there is no parent.
    fn report(&self, ran: Result<Report, Failure>) -> Attempt {
        let report = ran.unwrap_or_else(|failure| Report {
            attempt: failure.into(),
            history: History::default(),
            forked: Forked::default(),
        });
        let Some(channel) = self.channel else { return report.attempt };
        let written = Message::Finished(Box::new(report)).write(channel);
        std::process::exit(written.is_err().into())
    }

    /// Calls `run` on the runtime's thread.
    fn with_processes(
        &self,
        subject: &Subject,
        run: impl FnOnce() -> Attempt + Send,
    ) -> Result<Attempt, Failure> {
        panics::watch();
        // The plan has these by now. A process that lists its environment must not find them.
        ["SIM_PCAP", "SIM_TRACE"].into_iter().for_each(sys::remove_variable);
        #[cfg(target_arch = "x86_64")]
        crate::settings::debug::VARIABLES.into_iter().for_each(sys::remove_variable);
        #[cfg_attr(not(feature = "io"), allow(unused_mut, reason = "only `io` changes a setting"))]
        let mut settings = read_settings(self.job.seed)?;
        if subject.setup.is_repeatable() {
            #[cfg(feature = "io")]
            {
                settings.on_tick = twinclock_io::CtrlC::without_thread();
            }
        }
        twinclock_executor::seam::bridge::install_answerer(twinclock_search::Site::answer);
        with_processes(settings, |problem| self.give_up(problem), run)
            .map_err(|error| could_not_start(self.job.seed, error))
    }

    /// Does the run of `request`, or else the one that the parent asks for. If the child makes checkpoints, this
    /// returns once in each branch.
    fn run_here(
        &self,
        subject: &Subject,
        body: AnyBody<'_>,
        request: Option<Request>,
    ) -> Result<Report, Failure> {
        let (Job { parent, line, seed, is_checked, .. }, is_alone) = (self.job, request.is_some());
        let forks = self.channel.zip(line);
        let obstacle =
            forks.and_then(|(channel, line)| hold_start(line, channel, parent == 0).err());
        let forks = forks.filter(|_| obstacle.is_none());
        let (request, cost) = match (request, self.channel) {
            (None, Some(channel)) => {
                read_request(channel).map_err(|it| could_not_start(seed, it))?
            }
            (request, _) => (request.unwrap_or_default(), Duration::ZERO),
        };
        let forking = forks.map(|(channel, _)| Rc::new(Forking::new(channel, is_checked, cost)));
        let (setup, is_repeatable) =
            (subject.setup.clone().with_request(request), subject.setup.is_repeatable());
        if is_repeatable {
            set_startup_entropy(setup.config.seed);
        }
        let run = |instance: Result<Instance, Error>| {
            match &instance {
                Ok(instance) if is_repeatable => instance.executor.enter(|| {
                    keep_pool_steady();
                    instance
                        .trial
                        .iter()
                        .zip(&forking)
                        .for_each(|(it, by)| it.fork_with(by.clone()));
                }),
                _ => skip_reserved_thread_ids(),
            }
            body(subject, instance, is_alone)
        };
        let (attempt, history) = match is_checked {
            true => check::record(setup, run),
            false => (run(setup.build()), History::default()),
        };
        let obstacle = obstacle.filter(|_| subject.setup.marks_setup);
        let forked = forking.map_or(Forked { obstacle, ..Forked::default() }, |it| it.finish());
        Ok(Report { attempt, history: history.described(), forked })
    }

    /// Reports a stuck run and exits. The stuck thread may hold any lock, such as that of standard error.
    fn give_up(&self, problem: &str) -> ! {
        match self.channel {
            Some(channel) => _ = Message::Stuck(problem.into()).write(channel),
            None => sys::write(2, format!("error: {problem}\n").as_bytes()),
        }
        sys::exit_at_once(1)
    }
}

/// Returns the outcome of a run whose program goes on. Printing may then hang on a lock that a stopped process
/// holds, and so the watchdog is given the run's failure to print.
fn watched(attempt: Attempt) -> Attempt {
    let failure = attempt.failure.as_ref().map(|it| format!("the run has failed: {it}\n"));
    watch_after_run(move |problem| {
        sys::write(2, format!("error: {problem}\n{}", failure.unwrap_or_default()).as_bytes());
        sys::exit_at_once(1)
    });
    attempt
}
