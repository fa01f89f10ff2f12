//! The settings of one runtime, and building the runtime from them.

mod environment;
mod instance;
#[cfg(feature = "io")]
mod journal;
#[cfg(feature = "parallel")]
mod parallel;

use std::path::PathBuf;
use std::time::SystemTime;

pub use environment::Scope;
pub use instance::Instance;
#[cfg(feature = "io")]
pub use journal::JournalSettings;
use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::seam::runtime::HAS_OS;
use twinclock_executor::seam::warnings::Policy;
use twinclock_executor::time::Instant;
use twinclock_executor::{Clock, Config, Error, ErrorKind, Executor};
use twinclock_search::case::Order;
use twinclock_search::{Request, SETUP_SEED, Trial};

use crate::settings::OutputFile;

/// The settings of one runtime. `sim::Builder` wraps this type, and documents each setting.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// The executor's settings.
    pub config: Config,
    /// The clock to run on.
    pub clock: Clock,
    /// Which `SIM_` settings are still to be applied.
    pub environment: Option<Scope>,
    /// The time of day at time zero.
    pub start_time: Option<SystemTime>,
    /// Whether `buggify!` may fire. `None` means off, unless `#[sim::test]` decides otherwise.
    pub buggify: Option<bool>,
    /// Whether a warning fails the run.
    pub is_strict: bool,
    /// Whether the run calls `end_setup`.
    pub marks_setup: bool,
    /// The case to run and what to record, if a macro has started the run.
    pub request: Option<Box<Request>>,
    /// Where to write the packet capture.
    pub pcap: Option<OutputFile>,
    /// Where to write the task timeline.
    pub trace: Option<OutputFile>,
    /// The real clock's settings.
    #[cfg(feature = "io")]
    pub live: twinclock_io::LiveConfig,
    /// The settings for recording and replaying.
    #[cfg(feature = "io")]
    pub journal: JournalSettings,
    /// The number of threads in each OS process of a parallel run.
    #[cfg(feature = "parallel")]
    pub workers: Option<usize>,
}

impl Setup {
    /// Builds the runtime, at time zero. Fails on a setting that cannot be used.
    pub fn build(self) -> Result<Instance, Error> {
        let setup = self.resolve()?;
        let seed = setup.config.seed;
        setup.instance_with_files().map_err(|kind| Error::at(kind, Instant::ZERO, seed))
    }

    /// Returns the settings for one of a macro's runs.
    pub(crate) fn with_request(mut self, request: Request) -> Self {
        self.config.seed = if self.shares_setup() { SETUP_SEED } else { request.case.seed };
        self.config.shuffle = request.case.order != Order::Fixed;
        Self { request: Some(Box::new(request)), ..self }
    }

    /// Turns the output files off, since the runs of a sweep would all write the same ones.
    pub(crate) fn without_files(mut self) -> Self {
        self.pcap = None;
        self.trace = None;
        #[cfg(feature = "io")]
        {
            self.journal.record = None;
        }
        self
    }

    /// Applies the environment's settings, if they are wanted and have not been applied yet.
    pub(crate) fn resolve(mut self) -> Result<Self, Error> {
        let Some(scope) = self.environment.take() else { return Ok(self) };
        let seed = self.config.seed;
        environment::apply(self, scope).map_err(|kind| Error::at(kind, Instant::ZERO, seed))
    }

    pub(crate) fn is_replay(&self) -> bool {
        #[cfg(feature = "io")]
        return self.journal.replay.is_some();
        #[cfg(not(feature = "io"))]
        false
    }

    /// Whether the run's case alone decides it: the clock is virtual, and no journal is replayed.
    pub(crate) fn is_repeatable(&self) -> bool {
        self.clock == Clock::Virtual && !self.is_replay()
    }

    /// Whether every seed starts as [`SETUP_SEED`] does.
    fn shares_setup(&self) -> bool {
        self.marks_setup && self.is_repeatable()
    }

    fn instance_with_files(mut self) -> Result<Instance, ErrorKind> {
        let pcap = self.pcap.take().map(OutputFile::into_path);
        let trace = self.trace.take().map(OutputFile::into_path);
        let (request, is_buggified) = (self.request.take(), self.buggify == Some(true));
        let policy = match request {
            None => Policy::Print,
            Some(_) if self.is_strict => Policy::Fail,
            Some(_) => Policy::Keep,
        };
        let (marks_setup, is_shared) = (self.marks_setup, request.is_some() && self.shares_setup());
        let mut instance = self.checked()?.instance()?;
        if request.is_some() || is_buggified || marks_setup {
            let mut request = *request.unwrap_or_default();
            // A replay takes its seed from the journal.
            if !is_shared {
                request.case.seed = instance.executor.seed();
            }
            let trial = instance.executor.enter(|| Trial::install(request, is_buggified, policy));
            if marks_setup {
                trial.announce_setup(is_shared);
            }
            instance.trial = Some(trial);
        }
        if let Some(path) = trace {
            crate::trace::attach(&instance.executor, path)?;
        }
        if let Some(path) = pcap {
            attach_capture(&instance.executor, path)?;
        }
        Ok(instance)
    }

    /// Fills in the start time, and refuses settings that cannot work.
    fn checked(mut self) -> Result<Self, ErrorKind> {
        if self.clock == Clock::Real && !HAS_OS {
            let problem = "WebAssembly has no wall clock: step the model with Runtime::run_until";
            return Err(ErrorKind::setting("clock", "real", problem));
        }
        let start_time =
            self.start_time.or_else(|| (self.clock == Clock::Real).then(SystemTime::now));
        self.config.start_time = start_time.unwrap_or(self.config.start_time);
        if self.config.livelock_limit == Some(0) {
            return Err(ErrorKind::setting("livelock_limit", 0, "it must be at least 1"));
        }
        #[cfg(feature = "io")]
        self.live.check().and(self.check_journal())?;
        Ok(self)
    }

    fn instance(self) -> Result<Instance, ErrorKind> {
        #[cfg(feature = "io")]
        if self.clock == Clock::Real || self.is_replay() {
            return self.live_instance();
        }
        match self.clock {
            Clock::Virtual => Ok(Instance::new(Executor::new(self.config, None))),
            _ => Err(ErrorKind::setting("clock", "real", crate::__needs_io!())),
        }
    }
}

#[cfg(feature = "net")]
fn attach_capture(executor: &Executor, path: PathBuf) -> Result<(), ErrorKind> {
    let capture = std::rc::Rc::new(twinclock_net::Capture::create(path)?);
    executor.enter(|| twinclock_executor::seam::runtime::extension("a capture", || capture));
    Ok(())
}

#[cfg(not(feature = "net"))]
fn attach_capture(_: &Executor, path: PathBuf) -> Result<(), ErrorKind> {
    Err(ErrorKind::setting("SIM_PCAP", path.display(), "it needs the `net` feature"))
}

/// The error message for the real clock without its feature. It is a macro so that `compile_error!` can use it.
#[doc(hidden)]
#[macro_export]
macro_rules! __needs_io {
    () => {
        "the real clock needs the `io` feature of twinclock, or `realtime`, which also makes \
         #[sim::main] live by default"
    };
}
