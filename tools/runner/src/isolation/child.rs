//! The child's side of an isolated run.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::process::parent_id;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::panics;
use twinclock_executor::seam::threads::keep_pool_steady;
use twinclock_executor::time::Instant;
use twinclock_process::seam::{
    Settings, set_startup_entropy, skip_reserved_thread_ids, watch_after_run, with_processes,
};
use twinclock_search::Request;

use super::protocol::{Job, MARKER, Message, Report, VARIABLE, could_not_start};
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
    channel: Option<File>,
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
        let channel = job.channel.map(sys::take_from_parent).transpose().map_err(|error| {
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
        let request = match self.channel.as_ref().map(Message::read) {
            None => request_alone(self.job.seed),
            Some(Ok(Some(Message::Request(request)))) => *request,
            Some(Ok(_)) => {
                let problem = io::Error::other("the file from its parent holds no request");
                return could_not_start(self.job.seed, problem).into();
            }
            Some(Err(error)) => return could_not_start(self.job.seed, error).into(),
        };
        let report = self.run_with_processes(subject, body, request).unwrap_or_else(|failure| {
            Report { attempt: failure.into(), history: History::default() }
        });
        let Some(channel) = &self.channel else { return watched(report.attempt) };
        let written = Message::Finished(Box::new(report)).write(channel);
        std::process::exit(written.is_err().into())
    }

    fn run_with_processes(
        &self,
        subject: &Subject,
        body: AnyBody<'_>,
        request: Request,
    ) -> Result<Report, Failure> {
        let (Job { seed, is_checked, .. }, is_alone) = (self.job, self.channel.is_none());
        let is_repeatable = subject.setup.is_repeatable();
        panics::watch();
        // The plan has these by now. A process that lists its environment must not find them.
        ["SIM_PCAP", "SIM_TRACE"].into_iter().for_each(sys::remove_variable);
        #[cfg(target_arch = "x86_64")]
        crate::settings::debug::VARIABLES.into_iter().for_each(sys::remove_variable);
        #[cfg_attr(not(feature = "io"), allow(unused_mut, reason = "only `io` changes a setting"))]
        let mut settings = read_settings(seed)?;
        if is_repeatable {
            #[cfg(feature = "io")]
            {
                settings.on_tick = twinclock_io::CtrlC::without_thread();
            }
            set_startup_entropy(seed);
        }
        let run = || {
            let setup = subject.setup.clone().with_request(request);
            let run = |instance: Result<Instance, Error>| {
                match &instance {
                    Ok(instance) if is_repeatable => instance.executor.enter(keep_pool_steady),
                    _ => skip_reserved_thread_ids(),
                }
                body(subject, instance, is_alone)
            };
            if is_checked {
                check::record(setup, run)
            } else {
                (run(setup.build()), History::default())
            }
        };
        twinclock_executor::seam::bridge::install_answerer(twinclock_search::Site::answer);
        let ran = with_processes(settings, |problem| self.give_up(problem), run);
        let (attempt, history) = ran.map_err(|error| could_not_start(seed, error))?;
        Ok(Report { attempt, history: history.described() })
    }

    /// Reports a stuck run and exits. The stuck thread may hold any lock, such as that of standard error.
    fn give_up(&self, problem: &str) -> ! {
        match &self.channel {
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
