//! The owner of a runtime, which starts its runs and finally shuts it down.

use std::fmt;
use std::panic::{Location, resume_unwind};
use std::rc::Rc;

use twinclock_time::Instant;

use super::driver::Driver;
use super::run::{Budget, Goal, Stepper, Tick};
use super::{Core, context};
use crate::base::config::Config;
use crate::base::error::{Error, ErrorKind};
use crate::base::ids::RuntimeId;
use crate::remote::mail;
use crate::state::observers::Observer;

/// One runtime. `sim::Runtime` wraps it and documents its methods.
pub struct Executor {
    core: Rc<Core>,
}

impl Executor {
    /// Creates a runtime at time zero. Without a driver, its clock is virtual.
    pub fn new(config: Config, driver: Option<Rc<dyn Driver>>) -> Self {
        let core = Rc::new(Core::new(config, driver));
        mail::register(core.id, core.inputs.inbox().clone());
        context::add_resident(&core);
        Self { core }
    }

    /// Calls `call` inside the runtime, without running any event.
    pub fn enter<R>(&self, call: impl FnOnce() -> R) -> R {
        context::enter(&self.core, call)
    }

    /// Adds an observer, which is told of every later step.
    pub fn observe(&self, observer: Rc<dyn Observer>) {
        self.core.observers.add(observer);
    }

    /// Sets a function that is called every few thousand events, with the time and the number of
    /// events so far.
    pub fn on_progress(&self, progress: Box<dyn Fn(Instant, u64)>) {
        self.core.observers.set_progress(progress);
    }

    /// Runs until `future` ends.
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> Result<F::Output, Error> {
        self.block_on_at(future, Location::caller())
    }

    /// Like [`block_on`](Self::block_on), but errors give `site` as the main task's spawn site.
    #[track_caller]
    pub fn block_on_at<F: Future>(
        &self,
        future: F,
        site: &'static Location<'static>,
    ) -> Result<F::Output, Error> {
        self.drive(|core| {
            let (ran, result) =
                core.with_main_task(future, site, |main| core.run(Goal::Task(main)));
            let output = match result {
                Ok(output) => Some(output),
                Err(Some(payload)) => resume_unwind(payload),
                Err(None) => None,
            };
            if let Err(kind) = core.conclude(ran) {
                // Drop the output before building the return value, which would leak if the
                // destructor panicked.
                drop(output);
                return Err(kind);
            }
            Ok(output.expect("a run that reached its goal has finished the main task"))
        })
    }

    /// Runs until no foreground work remains.
    #[track_caller]
    pub fn run(&self) -> Result<(), Error> {
        self.drive(|core| core.conclude(core.run(Goal::Quiet)))
    }

    /// Runs all events up to and including the instant `end`.
    #[track_caller]
    pub fn run_until(&self, end: Instant) -> Result<(), Error> {
        self.drive(|core| core.run(Goal::Time(end)).and_then(|()| core.status.take_failure()))
    }

    /// Runs one event. Returns `false` if there was none to run.
    #[track_caller]
    pub fn step(&self) -> Result<bool, Error> {
        let count = self.events() + 1;
        self.drive(|core| {
            let source = || "steps, which count input as events".into();
            core.refuse_if_journalled(source, "use run_until");
            core.run(Goal::Events(count)).map(|()| core.meter.events() == count)
        })
    }

    /// Runs the events that are due, within `budget`.
    #[track_caller]
    pub fn tick(&self, budget: Budget) -> Result<Tick, Error> {
        self.drive(|core| core.tick(budget))
    }

    /// Calls `steer` inside the runtime, with a [`Stepper`] that runs events one at a time.
    #[inline]
    pub fn stepping<R>(&self, steer: impl FnOnce(Stepper<'_>) -> R) -> R {
        self.assert_may_run();
        self.enter(|| steer(Stepper(&self.core)))
    }

    /// Panics if called inside a runtime, because runtimes cannot be run inside each other.
    #[track_caller]
    pub fn assert_outside() {
        if context::current_id() != RuntimeId::NONE {
            refuse_nested_run();
        }
    }

    /// Panics if this thread is in any runtime, or has entered this one and left it only through
    /// `context::outside`.
    #[track_caller]
    fn assert_may_run(&self) {
        Self::assert_outside();
        if self.core.entries.is_entered() {
            refuse_nested_run();
        }
    }

    #[track_caller]
    fn drive<R>(&self, run: impl FnOnce(&Core) -> Result<R, ErrorKind>) -> Result<R, Error> {
        self.assert_may_run();
        // The flag stays set if the run returns an error or unwinds.
        self.core.status.set_failed(true);
        // A run that reaches its time limit is often deadlocked too, while timers keep the clock
        // moving. So its error gets the notes of a deadlock.
        let mut notes = Vec::new();
        let outcome = self.enter(|| {
            run(&self.core).inspect_err(|kind| {
                if matches!(kind, ErrorKind::TimeLimit { .. }) {
                    notes = self.core.observers.explain_deadlock();
                }
            })
        });
        let output = outcome.map_err(|kind| {
            // A deadlock has the threads among its details.
            if !matches!(kind, ErrorKind::Deadlock { .. }) {
                notes.splice(
                    ..0,
                    self.core.observers.list_threads().into_iter().flat_map(|it| it()),
                );
            }
            notes.extend(self.core.observers.notes().iter().flat_map(|notes| notes()));
            self.core.error(kind).with_notes(notes)
        })?;
        self.core.status.set_failed(false);
        Ok(output)
    }

    /// Returns the function that produces notes to explain a failure, if one has been set.
    pub fn notes(&self) -> Option<crate::state::observers::Notes> {
        let others = self.core.observers.notes();
        let Some(list_threads) = self.core.observers.list_threads() else { return others };
        Some(Rc::new(move || {
            Vec::from_iter(list_threads().into_iter().chain(others.iter().flat_map(|it| it())))
        }))
    }

    /// Returns the current instant.
    pub fn now(&self) -> Instant {
        self.core.now()
    }

    /// Returns the seed.
    pub fn seed(&self) -> u64 {
        self.core.seed.get()
    }

    /// Returns the number of events that have run.
    pub fn events(&self) -> u64 {
        self.core.meter.events()
    }

    /// Returns whether the model's own code has used `sim::rand`.
    pub fn has_model_drawn(&self) -> bool {
        self.core.streams.has_model_drawn()
    }

    /// Returns the time of the next event.
    pub fn next_deadline(&self) -> Option<Instant> {
        self.enter(|| self.core.next_deadline())
    }

    /// Shuts the runtime down, as dropping it does. Returns an error for a panic that no run has
    /// reported.
    pub fn shutdown(self) -> Result<(), Error> {
        self.enter(|| self.core.drop_everything());
        self.core.conclude(self.core.status.take_failure()).map_err(|kind| self.core.error(kind))
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        if self.core.entries.is_entered() {
            self.core.entries.shut_down_on_exit();
        } else {
            self.core.shut_down();
        }
    }
}

impl fmt::Debug for Executor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Executor").field("now", &self.now()).finish_non_exhaustive()
    }
}

#[cold]
#[track_caller]
fn refuse_nested_run() -> ! {
    panic!(
        "a runtime cannot be run from inside a runtime, which it would block: await the future \
         instead, or run the inner one in sim::spawn_blocking"
    );
}

impl Core {
    /// Decides the result of a finished run. A task's panic that no handle has received by now fails
    /// the run. It is reported instead of a deadlock, because it is the likely cause of the deadlock.
    fn conclude(&self, ran: Result<(), ErrorKind>) -> Result<(), ErrorKind> {
        if matches!(ran, Ok(()) | Err(ErrorKind::Deadlock { .. })) {
            self.status.take_failure()?;
            self.tasks.take_oldest_panic().map_or(Ok(()), Err)?;
        }
        ran
    }
}
