//! Running a model many times, each with a seed of its own.

use std::num::NonZeroUsize;
use std::panic::Location;
use std::time::Duration;

use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::task::{Builder, Completion};
use twinclock_executor::time::{Instant, sleep};
use twinclock_executor::{Config, Error, Executor};
use twinclock_support::on_all_cores;

use crate::progress::Progress;
use crate::results::{Results, Run};
use crate::stats::{reset_statistics, summary};

/// From one run's seed to the next. A large odd step keeps the runs of nearby seeds apart.
const SEED_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// Independent runs of one model, on the virtual clock and over all cores.
///
/// Each run contributes the mean of everything in it that has a name. The results do not depend on
/// the number of threads.
///
/// ```
/// use sim::model::{Dist, Replications, Tally};
///
/// let results = Replications::new(30).run(|| async {
///     let die = Dist::empirical([1.0, 2.0, 3.0, 4.0, 5.0, 6.0])?;
///     (0..100).for_each(|_| Tally::named("roll").record(die.sample()));
///     Ok::<_, sim::Error>(())
/// })?;
/// let roll = results.estimate("roll").unwrap();
/// assert!(roll.low() < 3.5 && 3.5 < roll.high());
/// # Ok::<(), sim::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use = "replications do nothing until they are run"]
pub struct Replications {
    count: usize,
    seed: u64,
    workers: Option<usize>,
    warm_up: Duration,
    time_limit: Duration,
    confidence: f64,
}

/// Names the seed of a run whose own error or panic does not.
struct SeedNote {
    seed: u64,
}

impl SeedNote {
    fn print(&self) {
        eprintln!("note: the replication with seed {} failed", self.seed);
    }
}

impl Drop for SeedNote {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.print();
        }
    }
}

impl Replications {
    /// This many runs. An interval takes at least two.
    pub fn new(count: usize) -> Self {
        let (warm_up, time_limit) = (Duration::ZERO, Duration::MAX);
        let seed = RuntimeId::try_current().map_or(0, |_| twinclock_executor::rand::seed());
        Self { count, seed, workers: None, warm_up, time_limit, confidence: 0.95 }
    }

    /// Sets the first run's seed, which the others' follow from. The default is the seed of the
    /// runtime that this was made in, or else 0. Nearby seeds give independent runs.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets how many threads to use. The default is one for each core.
    pub fn workers(self, workers: usize) -> Self {
        Self { workers: Some(workers), ..self }
    }

    /// Has each run forget its statistics after this much simulated time.
    pub fn warm_up(self, warm_up: Duration) -> Self {
        Self { warm_up, ..self }
    }

    /// Fails a run that would go past this much simulated time.
    pub fn time_limit(self, time_limit: Duration) -> Self {
        Self { time_limit, ..self }
    }

    /// Sets the share of intervals that should cover the truth. The default is 0.95.
    pub fn confidence(self, confidence: f64) -> Self {
        Self { confidence, ..self }
    }

    /// Runs `model` to its end that many times. It returns `()` or `Result<(), sim::Error>`.
    ///
    /// This blocks until all are done, and fails with the error of the first run that fails.
    #[track_caller]
    pub fn run<F>(&self, model: impl Fn() -> F + Sync) -> Result<Results, Error>
    where
        F: Future<Output: Completion<Error>>,
    {
        self.check()?;
        let site = Location::caller();
        if std::env::var_os("SIM_TRACE").is_some_and(|path| !path.is_empty()) {
            eprintln!("note: replications are not traced; await the model in `main` to trace it");
        }
        let progress = Progress::of("replications", self.count as u64);
        let job = |number: u64| {
            let seed = self.seed.wrapping_add(number.wrapping_mul(SEED_STEP));
            let time_limit = Instant::ZERO + self.time_limit;
            let note = SeedNote { seed };
            let executor = Executor::new(Config { seed, time_limit, ..Config::default() }, None);
            let summary = executor.block_on_at(self.replicate(&model), site)?;
            let summary = summary.inspect_err(|_| note.print())?;
            executor.shutdown()?;
            progress.advance();
            Ok::<_, Error>(Some(Run::new(summary, number == 0)))
        };
        let threads = self.workers.and_then(NonZeroUsize::new);
        let runs = on_all_cores(self.count as u64, threads, job).map_err(|(_, error)| error)?;
        Ok(Results::new(runs, self.seed, self.confidence))
    }

    async fn replicate<F>(&self, model: impl Fn() -> F) -> Result<crate::Summary, Error>
    where
        F: Future<Output: Completion<Error>>,
    {
        let warm_up = self.warm_up;
        if !warm_up.is_zero() {
            Builder::new().name("warm-up").background(true).spawn(async move {
                sleep(warm_up).await;
                reset_statistics();
            });
        }
        model().await.into_result()?;
        let summary = summary();
        if summary.start < Instant::ZERO + warm_up {
            let problem = format!("the model ended at {}, before its warm-up did", summary.end);
            return Err(Error::setting("warm_up", format!("{warm_up:?}"), problem));
        }
        Ok(summary)
    }

    fn check(&self) -> Result<(), Error> {
        if self.count == 0 || self.workers == Some(0) {
            let name = if self.count == 0 { "the number of replications" } else { "workers" };
            return Err(Error::setting(name, 0, "it must be at least 1"));
        }
        if self.confidence > 0.0 && self.confidence < 1.0 {
            return Ok(());
        }
        Err(Error::setting(
            "confidence",
            self.confidence,
            "give a share between 0 and 1: 95% is 0.95",
        ))
    }
}
