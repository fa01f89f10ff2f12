//! The settings of a runtime.

use std::time::Duration;

use twinclock_executor::time::Instant;
use twinclock_executor::{Clock, Config, Error, ErrorKind, Executor, Queue};

use crate::Runtime;
use crate::settings::{self, Scope};

/// Sets up a [`Runtime`]. With no calls, that is on the virtual clock, with seed 0 and no limits.
///
/// ```
/// use sim::time::Duration;
///
/// let runtime = sim::Runtime::builder().seed(7).time_limit(Duration::from_secs(60)).build()?;
/// assert_eq!(runtime.block_on(async { sim::rand::seed() })?, 7);
/// # Ok::<(), sim::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use = "a builder does nothing until it builds"]
pub struct Builder {
    config: Config,
    pub(crate) clock: Clock,
    environment: Option<Scope>,
    #[cfg(feature = "io")]
    pub(crate) live: twinclock_io::LiveConfig,
}

impl Builder {
    /// Sets the seed that all of [`rand`](crate::rand) follows from.
    pub fn seed(mut self, seed: u64) -> Self {
        self.config.seed = seed;
        self
    }

    /// Sets the clock. The real one needs the `io` feature.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.clock = clock;
        self
    }

    /// Sets the event queue. It changes the speed and nothing else.
    pub fn queue(mut self, queue: Queue) -> Self {
        self.config.queue = queue;
        self
    }

    /// Fails a run that would go past this much simulated time. Events at the limit still run.
    pub fn time_limit(mut self, limit: Duration) -> Self {
        self.config.time_limit = Instant::ZERO + limit;
        self
    }

    /// Fails a run that would take the runtime past this many events. An event is a poll of a
    /// task, an `at` event, or the arrival of input.
    pub fn event_limit(mut self, limit: u64) -> Self {
        self.config.event_limit = limit;
        self
    }

    /// Sets how many polls one instant may take before the run fails as a livelock. The default is
    /// ten million, and a hundred more for each live task.
    ///
    /// On the virtual clock, as many background events in a row are a deadlock, if no foreground
    /// timer is pending.
    pub fn livelock_limit(mut self, polls: u64) -> Self {
        self.config.livelock_limit = Some(polls);
        self
    }

    /// Sets how long, in wall time, the virtual clock waits for one blocking job before the run
    /// fails and names it. The default is 30 seconds, and `Duration::MAX` waits for good.
    pub fn blocking_watchdog(mut self, limit: Duration) -> Self {
        self.config.blocking_watchdog = limit;
        self
    }

    /// Lets `SIM_SEED` and `SIM_QUEUE` override this builder's settings, as they do under the
    /// macros. They are read by [`build`](Self::build).
    pub fn read_env(self) -> Self {
        self.environment(Scope::Any)
    }

    pub(crate) fn environment(mut self, scope: Scope) -> Self {
        self.environment = Some(scope);
        self
    }

    /// Makes the runtime, at time zero. It fails on a setting that cannot be used.
    pub fn build(mut self) -> Result<Runtime, Error> {
        let seed = self.config.seed;
        let failed = |kind| Error::new(kind, Instant::ZERO, seed);
        if let Some(scope) = self.environment {
            self = settings::apply(self, scope).map_err(failed)?;
        }
        self.runtime().map_err(failed)
    }

    fn runtime(self) -> Result<Runtime, ErrorKind> {
        if self.config.livelock_limit == Some(0) {
            return Err(ErrorKind::setting("livelock_limit", 0, "it must be at least 1"));
        }
        #[cfg(feature = "io")]
        self.live.check()?;
        match self.clock {
            Clock::Virtual => Ok(Runtime::new(Executor::new(self.config, None))),
            #[cfg(feature = "io")]
            _ => {
                let (executor, live) = twinclock_io::Live::executor(self.config, &self.live)?;
                Ok(Runtime { live: Some(live), ..Runtime::new(executor) })
            }
            #[cfg(not(feature = "io"))]
            _ => Err(ErrorKind::setting("clock", "real", crate::__needs_io!())),
        }
    }
}

#[doc(hidden)]
#[macro_export]
macro_rules! __needs_io {
    () => {
        "the real clock needs the `io` feature of twinclock, or `realtime`, which also makes \
         #[sim::main] live by default"
    };
}
