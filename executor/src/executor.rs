//! The owner of a runtime: it starts runs and, in the end, shuts down.

use std::fmt;
use std::panic::{Location, resume_unwind};
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use twinclock_time::{Instant, Queue};

use crate::context::{self, RuntimeId};
use crate::driver::Driver;
use crate::error::{Error, ErrorKind};
use crate::event::Action;
use crate::mail;
use crate::observe::Observer;
use crate::run::{Budget, Goal, Stepper, Tick};
use crate::state::Core;
use crate::task::local::SpawnAt;
use crate::task::{self, JoinHandle};

/// The settings that the executor itself acts on. `sim::Builder` documents each.
#[derive(Clone, Debug)]
pub struct Config {
    /// The seed of every random stream.
    pub seed: u64,
    /// The event queue.
    pub queue: Queue,
    /// The last instant that may run.
    pub time_limit: Instant,
    /// The most events that may run.
    pub event_limit: u64,
    /// The most polls at one instant, or `None` for the default.
    pub livelock_limit: Option<u64>,
    /// The longest wait for a blocking job on the virtual clock.
    pub blocking_watchdog: Duration,
    /// Whether the seed draws the order of each instant's events.
    pub shuffle: bool,
    /// The time of day at time zero.
    pub start_time: SystemTime,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seed: 0,
            queue: Queue::default(),
            time_limit: Instant::MAX,
            event_limit: u64::MAX,
            livelock_limit: None,
            blocking_watchdog: Duration::from_secs(30),
            shuffle: false,
            // The start of 2030, in UTC.
            start_time: SystemTime::UNIX_EPOCH + Duration::from_secs(1_893_456_000),
        }
    }
}

impl Config {
    /// The most polls at one instant, in a model of this many tasks.
    pub fn livelock_limit_for(&self, tasks: usize) -> u64 {
        self.livelock_limit.unwrap_or(10_000_000 + 100 * tasks as u64)
    }
}

/// One runtime. `sim::Runtime` wraps it and documents its methods.
pub struct Executor {
    core: Rc<Core>,
}

impl Executor {
    /// A runtime at time zero. Without a driver, its clock is virtual.
    pub fn new(config: Config, driver: Option<Rc<dyn Driver>>) -> Self {
        let core = Rc::new(Core::new(config, driver));
        mail::register(core.id, core.inbox.clone());
        context::move_in(&core);
        Self { core }
    }

    /// Calls `call` inside the runtime, without running any event.
    pub fn enter<R>(&self, call: impl FnOnce() -> R) -> R {
        context::enter(&self.core, call)
    }

    /// Has `observer` told of all that happens from now on.
    pub fn observe(&self, observer: Rc<dyn Observer>) {
        self.core.observers.borrow_mut().push(observer);
    }

    /// Has `watch` called every few thousand events, with the time and the count of events.
    pub fn on_progress(&self, watch: Box<dyn Fn(Instant, u64)>) {
        self.core.meter.watch.replace(Some(watch));
    }

    /// Runs until `future` ends.
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> Result<F::Output, Error> {
        self.block_on_at(future, Location::caller())
    }

    /// Like [`block_on`](Self::block_on), with the main task said to be spawned at `site`.
    #[track_caller]
    pub fn block_on_at<F: Future>(
        &self,
        future: F,
        site: &'static Location<'static>,
    ) -> Result<F::Output, Error> {
        self.drive(|core| {
            let (ran, output) =
                task::scope(core, future, site, |at, id| core.run(Goal::Task(at, id)));
            let output = output.unwrap_or_else(|payload| resume_unwind(payload));
            core.conclude(ran)?;
            Ok(output.expect("a run that reached its goal has finished the main task"))
        })
    }

    /// Runs until no foreground work remains.
    #[track_caller]
    pub fn run(&self) -> Result<(), Error> {
        self.drive(|core| core.conclude(core.run(Goal::Quiet)))
    }

    /// Runs all that is due up to and including `end`.
    #[track_caller]
    pub fn run_until(&self, end: Instant) -> Result<(), Error> {
        self.drive(|core| core.run(Goal::Time(end)).and_then(|()| core.take_failure()))
    }

    /// Runs one event, and says whether there was one.
    #[track_caller]
    pub fn step(&self) -> Result<bool, Error> {
        let count = self.core.meter.events() + 1;
        self.drive(|core| {
            core.refuse_if_journalled(
                || "steps, which count input as events".into(),
                "use run_until",
            );
            core.run(Goal::Events(count)).map(|()| core.meter.events() == count)
        })
    }

    /// Runs what is due, within `budget`.
    #[track_caller]
    pub fn tick(&self, budget: Budget) -> Result<Tick, Error> {
        self.drive(|core| core.tick(budget))
    }

    /// Lets `steer` run events one at a time.
    #[inline]
    pub fn stepping<R>(&self, steer: impl FnOnce(Stepper<'_>) -> R) -> R {
        Self::assert_outside();
        self.enter(|| steer(Stepper(&self.core)))
    }

    /// Panics inside a runtime, where no other may be run.
    #[track_caller]
    pub fn assert_outside() {
        assert!(
            RuntimeId::current_or_none() == RuntimeId::NONE,
            "a runtime cannot be run from inside a runtime, which it would block: await the \
             future instead, or run the inner one in sim::spawn_blocking"
        );
    }

    #[track_caller]
    fn drive<R>(&self, run: impl FnOnce(&Core) -> Result<R, ErrorKind>) -> Result<R, Error> {
        Self::assert_outside();
        self.core.has_failed.set(true);
        let output = self.enter(|| run(&self.core)).map_err(|kind| self.core.error(kind))?;
        self.core.has_failed.set(false);
        Ok(output)
    }

    /// Starts a task.
    #[track_caller]
    pub fn spawn<F: Future + 'static>(&self, future: F) -> JoinHandle<F::Output> {
        let site = Location::caller();
        self.enter(|| task::Builder::new().spawn_at(future, site))
    }

    /// The current instant.
    pub fn now(&self) -> Instant {
        self.core.now()
    }

    /// The seed.
    pub fn seed(&self) -> u64 {
        self.core.config.seed
    }

    /// How many events have run.
    pub fn events(&self) -> u64 {
        self.core.meter.events()
    }

    /// The time of the next event.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.enter(|| self.core.next_deadline())
    }

    /// Shuts down as dropping does, and reports a panic that no run has reported.
    pub fn shutdown(self) -> Result<(), Error> {
        self.enter(|| self.core.drop_everything());
        self.core.conclude(self.core.take_failure()).map_err(|kind| self.core.error(kind))
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        self.enter(|| {
            self.core.drop_everything();
            // Nobody is left to return these to, and a file that is not whole must not go unnoticed.
            let failures = self.core.failures.take().into_iter();
            for kind in failures.filter(|kind| matches!(kind, ErrorKind::Io { .. })) {
                eprintln!("error: {}", self.core.error(kind));
            }
            mail::deregister(self.core.id);
            context::move_out(self.core.id);
            drop(self.core.inbox.close());
        });
    }
}

impl fmt::Debug for Executor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").field("now", &self.now()).finish_non_exhaustive()
    }
}

impl Core {
    /// Ends a whole run. A panic that no handle has taken by now fails it, and is the likelier
    /// cause of a deadlock than anything that the stuck tasks did.
    fn conclude(&self, ran: Result<(), ErrorKind>) -> Result<(), ErrorKind> {
        if matches!(ran, Ok(()) | Err(ErrorKind::Deadlock { .. })) {
            self.take_failure()?;
            self.tasks.borrow_mut().take_oldest_panic().map_or(Ok(()), Err)?;
        }
        ran
    }

    /// Drops tasks in the order they were spawned, then pending events, then extensions. Their
    /// destructors may add more of each, so it goes round until none is left.
    fn drop_everything(&self) {
        self.shutting_down.set(true);
        self.jobs.abandon();
        loop {
            let tasks = self.tasks.borrow().in_spawn_order(|_| true);
            if !tasks.is_empty() {
                tasks.into_iter().for_each(|(id, index)| self.end_now(index, id));
            } else if !self.actions.borrow().is_empty() {
                self.drop_actions();
            } else if self.extensions.borrow().is_empty() {
                return;
            } else {
                drop(self.extensions.take());
            }
        }
    }

    fn drop_actions(&self) {
        // The events go first, so that no destructor finds one whose action is gone.
        self.events.borrow_mut().clear();
        for (_, action) in self.actions.take() {
            if let Action::At(call, site, _) = action {
                self.guard_at(site, || drop(call));
            }
        }
    }
}
