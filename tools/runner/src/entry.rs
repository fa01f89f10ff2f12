//! What `#[sim::main]` and `#[sim::test]` call, and how a verdict ends the program or the test.

use std::panic::{Location, resume_unwind};
use std::process::{self, ExitCode, Termination};

use twinclock_executor::Clock;
use twinclock_executor::seam::runtime::HAS_OS;

use crate::body::{self, AnyBody, Body};
use crate::failure::{Failure, RETURNED_AN_ERROR};
use crate::plan::{self, Arguments, Plan, Sweep};
use crate::runner::Runner;
use crate::setup::{Scope, Setup};
use crate::subject::Subject;
use crate::verdict::{self, Rejection, Verdict};

/// The exit status of a Rust program that a panic has ended.
const PANIC_STATUS: u8 = 101;

/// The status that a shell reports for a program that Ctrl-C has ended.
const INTERRUPTED_STATUS: u8 = 130;

/// One use of a macro: its arguments, and its place in the source.
#[derive(Debug)]
pub struct Entry {
    subject: Subject,
    arguments: Arguments,
}

impl Entry {
    /// Starts the entry of `#[sim::main]`, which runs on `clock` unless an argument or a setting says otherwise.
    #[track_caller]
    pub fn main(clock: Clock) -> Self {
        #[cfg_attr(not(feature = "io"), expect(unused_mut))]
        let mut setup = Setup { clock, environment: Some(Scope::Main), ..Setup::default() };
        #[cfg(feature = "io")]
        {
            setup.live.notes_blocking = true;
        }
        Self::new(setup, None)
    }

    /// Starts the entry of `#[sim::test]`. `path` is the function's path, starting with its crate's name.
    /// `mentions` has the paths that its body mentions.
    #[track_caller]
    pub fn test(path: &'static str, mentions: &'static str) -> Self {
        let mut entry =
            Self::new(Setup { environment: Some(Scope::Any), ..Setup::default() }, Some(path));
        entry.subject.mentions = mentions;
        entry
    }

    #[track_caller]
    fn new(setup: Setup, full_name: Option<&'static str>) -> Self {
        let test = full_name.and_then(|path| path.split_once("::")).map(|(_, within)| within);
        let (plan, site) = (Plan::default(), Location::caller());
        let subject = Subject {
            setup,
            plan,
            is_isolated: false,
            test,
            full_name,
            mentions: "",
            site,
            #[cfg(feature = "process")]
            idle: Default::default(),
        };
        Self { subject, arguments: Arguments::default() }
    }

    /// Applies the arguments that are settings of each runtime.
    pub fn with(mut self, apply: impl FnOnce(Setup) -> Setup) -> Self {
        self.subject.setup = apply(self.subject.setup);
        self
    }

    /// Applies the arguments that say which runs to do.
    pub fn repeating(mut self, apply: impl FnOnce(&mut Arguments)) -> Self {
        apply(&mut self.arguments);
        self
    }

    /// Applies the `isolated` argument.
    pub fn isolated(mut self, is_isolated: bool) -> Self {
        self.subject.is_isolated = is_isolated;
        self
    }

    /// Applies the `strict` argument.
    pub fn strict(mut self, is_strict: bool) -> Self {
        self.subject.setup.is_strict = is_strict;
        self
    }

    /// Notes that the body marks the end of its set-up.
    pub fn shared_setup(mut self) -> Self {
        self.subject.setup.marks_setup = true;
        self
    }

    /// Runs a function that is neither `main` nor a test, once. An error ends the OS process, or panics in
    /// WebAssembly.
    pub fn run_once<T>(self, body: impl Future<Output = T>) -> T {
        let planned = plan::for_macro(self.subject.setup.clone(), Arguments::default());
        let ran = planned.and_then(|(setup, plan)| {
            if plan.sweep != Sweep::One || plan.is_checked || plan.case.is_some() {
                eprintln!("note: SIM_SEEDS and SIM_CHECK apply only to `main` itself and to tests, as SIM_CASE does");
            }
            body::run_interactively(&self.subject, setup.build()?, body)
        });
        match ran {
            Ok((output, _)) => output,
            Err(error) if HAS_OS => process::exit(print(&Failure::of_error(&error).into()).into()),
            Err(error) => panic!("{error}"),
        }
    }

    /// Runs a program, and returns its exit status. `error` returns the text of the error in an output.
    pub fn run_main<T: Termination, F: Future<Output = T>>(
        self,
        start: fn() -> F,
        error: fn(&T) -> Option<String>,
    ) -> ExitCode {
        // WebAssembly shows neither printed text nor an exit status. A panic hook can show a panic's message.
        if !HAS_OS {
            self.run_test(start, error);
            return ExitCode::SUCCESS;
        }
        self.run(Body { start, error }).map_or_else(|it| print(&it).into(), |()| ExitCode::SUCCESS)
    }

    /// Runs a test, and panics if it fails. `error` returns the text of the error in an output.
    #[track_caller]
    pub fn run_test<T: Termination, F: Future<Output = T>>(
        self,
        start: fn() -> F,
        error: fn(&T) -> Option<String>,
    ) {
        if let Err(rejection) = self.run(Body { start, error }) {
            fail_test(rejection);
        }
    }

    /// Erases the body's type, so that only this function and the body are compiled for each macro.
    fn run<T: Termination, F: Future<Output = T>>(self, body: Body<T, F>) -> Verdict {
        self.run_any(&|subject, instance, is_alone| body.run(subject, instance, is_alone))
    }

    /// Runs the body as often as the settings say.
    fn run_any(self, body: AnyBody<'_>) -> Verdict {
        let Self { mut subject, arguments } = self;
        #[cfg(feature = "process")]
        let child = crate::isolation::Child::find(&subject)?;
        (subject.setup, subject.plan) =
            plan::for_macro(subject.setup, arguments).map_err(Failure::not_started)?;
        let is_buggified = subject.test.is_some() && subject.setup.is_repeatable();
        subject.setup.buggify.get_or_insert(is_buggified);
        let runner = Runner { subject: &subject, body };
        #[cfg(feature = "process")]
        if let Some(child) = child {
            let mut case = twinclock_search::Case::default();
            let attempt = child.run(&subject, body, |seed| {
                case = subject.case_of(seed);
                runner.request_alone(case.clone())
            });
            crate::report::print_warnings_of_run(&subject, &attempt.record.warnings, &case);
            let Some(failure) = attempt.failure else { return Ok(()) };
            // Ctrl-C is the usual end of a live run, and needs no explanation.
            if subject.setup.is_repeatable() || !matches!(failure, Failure::Interrupted(_)) {
                crate::report::print_story(&subject, &case, &attempt.record);
            }
            return Err(failure.into());
        } else if subject.is_isolated {
            // The children read these settings. Checking them here keeps a seed from being blamed for them.
            crate::isolation::read_settings(subject.setup.config.seed)?;
        }
        #[cfg(all(feature = "process", target_arch = "x86_64"))]
        crate::debug::start_if_asked(runner)?;
        verdict::follow_plan(runner)
    }
}

/// Prints why a program has failed, and returns the status to exit with.
fn print(rejection: &Rejection) -> u8 {
    let status = match rejection {
        // `Termination::report` or the panic hook has printed the message of these two.
        Rejection::Run { failure: Failure::Returned { status, .. }, .. } => *status,
        Rejection::Run { failure: Failure::Panic { .. }, .. } => PANIC_STATUS,
        Rejection::Run { failure: Failure::Interrupted(_), .. } => {
            eprintln!("{}", rejection.message());
            INTERRUPTED_STATUS
        }
        _ => {
            eprintln!("error: {}", rejection.message());
            1
        }
    };
    if let Some(advice) = rejection.advice() {
        eprintln!("{advice}");
    }
    if matches!(rejection, Rejection::Run { is_of_a_search: true, .. }) { 1 } else { status }
}

#[track_caller]
fn fail_test(rejection: Rejection) -> ! {
    let message = rejection.message();
    let advice = rejection.advice().map(|advice| format!("\n{advice}")).unwrap_or_default();
    match rejection {
        Rejection::Run { failure: Failure::Panic { message, payload }, advice: None, .. } => {
            resume_unwind(payload.unwrap_or_else(|| Box::new(message)))
        }
        Rejection::Run { failure: Failure::Returned { error: Some(_), .. }, .. } => {
            panic!("{RETURNED_AN_ERROR}: {message}{advice}")
        }
        _ => panic!("{message}{advice}"),
    }
}
