//! One run of a macro's function, on the calling thread.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::{ExitCode, Termination};

use twinclock_executor::Error;
use twinclock_executor::seam::errors::{advice_for_panic, panic_message, seed_hint};
use twinclock_executor::seam::observe::Notes;
use twinclock_executor::seam::panics;
use twinclock_search::{Cause, Trial};

use crate::failure::{Attempt, Failure, without_seed_hint};
use crate::setup::Instance;
use crate::subject::Subject;

const NO_END_OF_SETUP: &str = "the run has ended without calling sim::search::end_setup, so every seed gives the \
                               same run: call it on every path, or remove the call";

/// A macro's function.
pub(crate) struct Body<T, F> {
    pub start: fn() -> F,
    /// Returns the text of the error in the function's output, if there is one.
    pub error: fn(&T) -> Option<String>,
}

/// [`Body::run`] with the types erased, so that the rest of the runner is compiled only once.
pub(crate) type AnyBody<'a> =
    &'a (dyn Fn(&Subject, Result<Instance, Error>, bool) -> Attempt + Sync);

impl<T: Termination, F: Future<Output = T>> Body<T, F> {
    /// Runs the function in `instance`. `is_alone` says that there are no other runs, so that this one may
    /// show its progress and handle Ctrl-C.
    pub fn run(
        &self,
        subject: &Subject,
        instance: Result<Instance, Error>,
        is_alone: bool,
    ) -> Attempt {
        let instance = match instance {
            Ok(instance) => instance,
            Err(error) => return Failure::not_started(error).into(),
        };
        let trial = instance.trial.clone().expect("a macro's runtime has a trial");
        panics::set_quiet(trial.request().is_quiet);
        let failed = self.run_to_end(subject, instance, &trial, is_alone).err();
        panics::set_quiet(false);
        conclude(&trial, failed)
    }

    fn run_to_end(
        &self,
        subject: &Subject,
        instance: Instance,
        trial: &Trial,
        is_alone: bool,
    ) -> Result<(), Box<(Failure, Cause)>> {
        #[cfg(feature = "io")]
        let replay = instance.replay.clone();
        let run = || match is_alone {
            true => run_interactively(subject, instance, (self.start)()),
            false => run(subject, instance, (self.start)()),
        };
        let output =
            catch_unwind(AssertUnwindSafe(run)).map_err(|payload| panicked(trial, payload))?;
        #[cfg(feature = "io")]
        if let Err(error) = &output
            && matches!(error.kind(), twinclock_executor::ErrorKind::Stopped)
            && replay.is_some_and(|replay| replay.has_reached_the_end())
        {
            // The recording of a server ends with a stop, so the replay has succeeded.
            eprintln!(
                "note: the replay was stopped at {}, as its run went no further",
                error.time()
            );
            return Ok(());
        }
        let (output, notes) =
            output.map_err(|error| (Failure::of_error(&error), trial.cause_of_error(&error)))?;
        let error = (self.error)(&output);
        // `Termination::report` prints the error, which a quiet run must not do.
        let is_silenced = trial.request().is_quiet && error.is_some();
        match if is_silenced { ExitCode::FAILURE } else { output.report() } {
            ExitCode::SUCCESS => Ok(()),
            status => Err(returned(subject, trial, status, error, notes).into()),
        }
    }
}

/// Runs a function whose error is returned as a value, with the run's notes, and is not printed.
#[cfg(feature = "search")]
pub(crate) fn run_silently<E: std::fmt::Display>(
    subject: &Subject,
    instance: Result<Instance, Error>,
    start: impl AsyncFnOnce() -> Result<(), E>,
) -> Attempt {
    let instance = match instance {
        Ok(instance) => instance,
        Err(error) => return Failure::not_started(error).into(),
    };
    let trial = instance.trial.clone().expect("a sweep's runtime has a trial");
    panics::set_quiet(trial.request().is_quiet);
    let body = async { start().await.map_err(|error| error.to_string()) };
    let failed = match catch_unwind(AssertUnwindSafe(|| run(subject, instance, body))) {
        Ok(Ok((Ok(()), _))) => None,
        Ok(Ok((Err(text), notes))) => {
            let cause = trial.cause_of_text(&text);
            Some((Failure::Error(format!("{text}\n{}", lines_of(notes))), cause))
        }
        // What each thread waits for helps with a hang, but would bury the message of a broken property.
        #[cfg(feature = "process")]
        Ok(Err(error))
            if matches!(error.kind(), twinclock_executor::ErrorKind::Property { .. }) =>
        {
            let report = twinclock_process::seam::without_threads(&error.to_string());
            Some((Failure::Error(report), trial.cause_of_error(&error)))
        }
        Ok(Err(error)) => Some((Failure::of_error(&error), trial.cause_of_error(&error))),
        Err(payload) => Some(panicked(&trial, payload)),
    };
    panics::set_quiet(false);
    conclude(&trial, failed.map(Box::new))
}

fn panicked(trial: &Trial, payload: Box<dyn Any + Send>) -> (Failure, Cause) {
    let message = panic_message(&*payload);
    let cause = trial.cause_of_panic(&message);
    (Failure::Panic { message, payload: Some(payload) }, cause)
}

/// Prints the run's notes unless it is quiet, and returns the failure of a function that has returned `status`.
fn returned(
    subject: &Subject,
    trial: &Trial,
    status: ExitCode,
    error: Option<String>,
    notes: Option<Notes>,
) -> (Failure, Cause) {
    let (notes, request) = (lines_of(notes), trial.request());
    match request.case.is_only_a_seed() && (subject.test.is_some() || !notes.is_empty()) {
        _ if request.is_quiet => {}
        true => eprintln!("{notes}{}", seed_hint(request.case.seed)),
        false => eprint!("{notes}"),
    }
    // `ExitCode` has no way to read its number.
    let status = (1..=u8::MAX).find(|&code| status == code.into()).unwrap_or(1);
    let failure = Failure::Returned { status, error };
    let cause = trial.cause_of_text(&failure.to_string());
    (failure, cause)
}

/// Ends the trial of a run that is over.
fn conclude(trial: &Trial, failed: Option<Box<(Failure, Cause)>>) -> Attempt {
    let unmarked = || (Failure::Error(NO_END_OF_SETUP.into()), Cause::of_text(NO_END_OF_SETUP));
    let failed = failed.map(|boxed| *boxed).or_else(|| trial.is_in_setup().then(unmarked));
    let Some((failure, cause)) = failed else {
        return Attempt { failure: None, record: trial.finish(None) };
    };
    let message = without_seed_hint(&failure.to_string(), trial.request().case.seed);
    let record = trial.finish(Some((cause, message)));
    #[cfg(all(feature = "process", target_arch = "x86_64"))]
    let record = twinclock_search::Record {
        last_process: twinclock_process::debugger::last_time()
            .map(|it| it - twinclock_executor::time::Instant::ZERO),
        ..record
    };
    Attempt { failure: Some(failure), record }
}

/// Like [`run`], but a program also shows its progress, and Ctrl-C stops it.
pub(crate) fn run_interactively<T>(
    subject: &Subject,
    instance: Instance,
    body: impl Future<Output = T>,
) -> Result<(T, Option<Notes>), Error> {
    #[cfg(feature = "io")]
    let _watch = subject.test.is_none().then(|| {
        twinclock_io::CtrlC::watch(instance.executor.enter(twinclock_io::control))
            .inspect_err(|error| eprintln!("note: Ctrl-C will not run destructors: {error}"))
    });
    #[cfg(feature = "report")]
    if subject.test.is_none() && subject.setup.clock == twinclock_executor::Clock::Virtual {
        let limit = subject.setup.config.time_limit;
        let limit = (limit != twinclock_executor::time::Instant::MAX).then(|| limit.as_nanos());
        let progress = twinclock_model::Progress::of_time(limit);
        instance
            .executor
            .on_progress(Box::new(move |now, events| progress.reach(now.as_nanos(), events)));
    }
    run(subject, instance, body)
}

/// Runs `body` and shuts the runtime down. Returns the output, and the notes to print if it is an error.
fn run<T>(
    subject: &Subject,
    instance: Instance,
    body: impl Future<Output = T>,
) -> Result<(T, Option<Notes>), Error> {
    #[cfg(feature = "process")]
    twinclock_process::seam::note_start_of_run();
    #[cfg(all(feature = "process", target_arch = "x86_64"))]
    subject.plan.debug.inspect(|target| twinclock_process::debugger::begin(target));
    let ran = catch_unwind(AssertUnwindSafe(|| instance.executor.block_on_at(body, subject.site)));
    #[cfg(all(feature = "process", target_arch = "x86_64"))]
    subject.plan.debug.inspect(|_| instance.executor.enter(twinclock_process::debugger::finish));
    #[cfg(feature = "process")]
    twinclock_process::seam::note_end_of_run();
    if let Instance { trial: Some(trial), executor, .. } = &instance {
        trial.note_end(executor.now(), executor.events(), executor.has_model_drawn());
    }
    let notes = instance.executor.notes();
    let output = ran.unwrap_or_else(|payload| {
        explain_panic(&instance, &panic_message(&*payload), notes.clone());
        resume_unwind(payload)
    })?;
    instance.executor.shutdown().map(|()| (output, notes))
}

/// Prints the time and the seed of a panic. The panic hook has printed the message, but knows neither.
fn explain_panic(instance: &Instance, message: &str, notes: Option<Notes>) {
    let request = instance.trial.as_ref().map(|trial| trial.request());
    if request.is_some_and(|it| it.is_quiet) {
        return;
    }
    if let Some(advice) = advice_for_panic(message) {
        eprintln!("{advice}");
    }
    // The report is printed with one call, since other seeds of a sweep may be printing too.
    let mut report = format!("{}the panic was at {}", lines_of(notes), instance.executor.now());
    if request.is_none_or(|it| it.case.is_only_a_seed()) {
        report += &format!("; {}", seed_hint(instance.executor.seed()));
    }
    report.push('\n');
    eprint!("{report}");
}

fn lines_of(notes: Option<Notes>) -> String {
    notes.iter().flat_map(|notes| notes()).map(|note| note + "\n").collect()
}
