//! Blocking work on other threads, and how its result comes back into the order of events.
//!
//! Each job has a task that stands for it and waits for its outcome, so handles and panics work as
//! they do for any task.

mod pool;

use std::any::Any;
use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};
use std::time::Instant as WallInstant;

use twinclock_time::Instant;

use crate::context::with_current;
use crate::error::{ErrorKind, MakeKind, TaskInfo};
use crate::event::Action;
use crate::mail::Message;
use crate::state::Core;
use crate::sync::oneshot;
use crate::task::local::SpawnAt;
use crate::task::{Builder, JoinHandle, TaskKey};
use pool::Pool;

const MOST_THREADS: usize = 512;

/// A job's output or its panic.
pub(crate) type Outcome = std::thread::Result<Box<dyn Any + Send>>;

/// Runs `job` on another thread, where it may block.
///
/// On the virtual clock a job takes no simulated time: the clock waits for it, and results arrive
/// in the order of spawning, once nothing else is due. So a job must not wait on the model. One
/// that does is named by the watchdog (`Builder::blocking_watchdog`). On the real clock the model
/// goes on, and the result arrives as outside input.
///
/// Up to 512 jobs of a runtime run at once, and more wait for their turn. A job cannot be aborted.
/// Shutdown does not wait for running jobs, and drops those that have not begun.
///
/// ```
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let sum = sim::spawn_blocking(|| (1..=1000u64).sum::<u64>());
/// assert_eq!(sum.await.unwrap(), 500_500);
/// assert_eq!(sim::time::now(), sim::time::Instant::ZERO);
/// # }
/// ```
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn spawn_blocking<F, T>(job: F) -> JoinHandle<T>
where
    F: FnOnce() -> T + Send + 'static,
    T: Send + 'static,
{
    Builder::new().spawn_blocking(job)
}

#[track_caller]
pub(crate) fn start<T: Send + 'static>(
    options: Builder,
    job: impl FnOnce() -> T + Send + 'static,
) -> JoinHandle<T> {
    let (sender, receiver) = oneshot::channel::<Outcome>();
    let stand_in = async {
        // The sender is gone only at shutdown, which is about to end this task.
        let Ok(outcome) = receiver.await else { return std::future::pending().await };
        let output = outcome.unwrap_or_else(|payload| resume_unwind(payload));
        *output.downcast().expect("a job's output has the job's type")
    };
    let handle = options.spawn_at(stand_in, Location::caller());
    let job = Box::new(move || Box::new(job()) as Box<dyn Any + Send>);
    with_current("spawn_blocking", |core| core.submit(handle.key(), sender, job));
    handle
}

/// Runs `job`, which must not panic, on one of the current runtime's threads for blocking work. It has
/// to bring its result back by itself.
pub fn run_on_pool(job: Box<dyn FnOnce() + Send>) {
    with_current("a blocking job", |core| core.run_on_pool(job));
}

struct Job {
    task: TaskKey,
    /// Kept here because a crash may end the task while the job runs on.
    info: TaskInfo,
    sender: oneshot::Sender<Outcome>,
    /// On the virtual clock, an outcome waits here for those of earlier jobs.
    outcome: Option<Outcome>,
    /// When the virtual clock began to wait for it.
    awaited_since: Option<WallInstant>,
}

#[derive(Default)]
pub(crate) struct Jobs {
    pool: OnceCell<Pool>,
    /// Jobs whose outcome has not been delivered, by their number.
    outstanding: RefCell<BTreeMap<u64, Job>>,
    submitted: Cell<u64>,
}

impl Jobs {
    #[inline]
    pub fn are_outstanding(&self) -> bool {
        !self.outstanding.borrow().is_empty()
    }

    fn pool(&self) -> &Pool {
        self.pool.get_or_init(|| Pool::new(MOST_THREADS))
    }

    /// Drops the jobs that have not begun, and stops caring for the others.
    pub fn abandon(&self) {
        if let Some(pool) = self.pool.get() {
            pool.close();
        }
        drop(self.outstanding.take());
    }
}

impl Core {
    fn submit(
        &self,
        task: TaskKey,
        sender: oneshot::Sender<Outcome>,
        job: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>,
    ) {
        self.tasks.borrow_mut().at_mut(task.index()).set_job();
        let info = self.tasks.borrow().at(task.index()).info(&self.groups);
        let instead = "use sim::io::spawn_blocking_recorded";
        if self.refuse_if_journalled(|| format!("the result of {info}"), instead) {
            return;
        }
        let number = self.jobs.submitted.replace(self.jobs.submitted.get() + 1);
        self.jobs
            .outstanding
            .borrow_mut()
            .insert(number, Job { task, info, sender, outcome: None, awaited_since: None });
        let inbox = self.inbox.clone();
        self.run_on_pool(Box::new(move || {
            drop(inbox.post(Message::JobDone(number, catch_unwind(AssertUnwindSafe(job)))));
        }));
    }

    fn run_on_pool(&self, job: Box<dyn FnOnce() + Send>) {
        // A job may well write to the world.
        self.catch_up();
        if let Err(error) = self.jobs.pool().submit(job) {
            self.fail(ErrorKind::io("start a thread for spawn_blocking", error));
        }
    }

    pub(crate) fn job_done(&self, number: u64, outcome: Outcome, stamp: impl Fn() -> Instant) {
        let mut outstanding = self.jobs.outstanding.borrow_mut();
        if self.driver.is_none() {
            if let Some(job) = outstanding.get_mut(&number) {
                job.outcome = Some(outcome);
            }
        } else if let Some(job) = outstanding.remove(&number) {
            self.schedule(stamp(), Action::Input(Box::new(|_| drop(job.sender.send(outcome)))));
        }
    }

    /// On the virtual clock, waits for the oldest job and hands over its outcome. Says whether it
    /// did so before the time to `give_up`.
    #[cold]
    pub(crate) fn deliver_oldest_job(
        &self,
        give_up: Option<WallInstant>,
    ) -> Result<bool, ErrorKind> {
        let waited = self.config.blocking_watchdog;
        loop {
            let mut outstanding = self.jobs.outstanding.borrow_mut();
            let Some(mut oldest) = outstanding.first_entry() else { return Ok(true) };
            if let Some(outcome) = oldest.get_mut().outcome.take() {
                let sender = oldest.remove().sender;
                drop(outstanding);
                drop(sender.send(outcome));
                return Ok(true);
            }
            let (job, now) = (oldest.get_mut(), WallInstant::now());
            let bark = job.awaited_since.get_or_insert(now).checked_add(waited);
            if bark.is_some_and(|bark| now > bark) {
                job.awaited_since = None;
                return Err(ErrorKind::BlockingJob { task: job.info.clone(), waited });
            }
            drop(outstanding);
            self.take_failure()?;
            if give_up.is_some_and(|give_up| now >= give_up) {
                return Ok(false);
            }
            self.inbox.wait(bark.into_iter().chain(give_up).min());
            self.collect_mail();
        }
    }

    /// Whether an idle run should wait for a job: one is awaited or, if `to_the_end`, jobs are all
    /// the foreground work that is left.
    pub(crate) fn waits_for_job(&self, to_the_end: bool) -> bool {
        let (tasks, outstanding) = (self.tasks.borrow(), self.jobs.outstanding.borrow());
        let mut jobs = outstanding.values().filter_map(|job| tasks.get(job.task));
        let foreground = jobs.clone().filter(|job| job.is_foreground());
        jobs.any(|job| job.is_awaited())
            || to_the_end && foreground.count() == self.foreground.get()
    }
}
