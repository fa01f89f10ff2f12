//! Blocking jobs that are under way.
//!
//! A job is *outstanding* from when it is submitted until its result is delivered. Jobs are
//! numbered in the order they were submitted, which on the virtual clock is the order of delivery.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant as WallInstant};

use crate::base::error::TaskInfo;
use crate::base::ids::TaskKey;
use crate::remote::mail::JobResult;
use crate::remote::pool::{Pool, Work};

const MOST_THREADS: usize = 512;

/// Hands a result to the task that stands for the job. Calling or dropping it may run user code.
pub(crate) type Deliver = Box<dyn FnOnce(JobResult) + Send>;

pub(crate) struct Job {
    task: TaskKey,
    /// Kept here because a crash may end the task while the job runs on.
    info: TaskInfo,
    pub deliver: Deliver,
    /// On the virtual clock, a result waits here for those of earlier jobs.
    pub result: Option<JobResult>,
    /// When the virtual clock began to wait for it.
    awaited_since: Option<WallInstant>,
}

/// How the oldest outstanding job is getting on.
pub(crate) enum OldestJob {
    /// It is no longer outstanding, and the caller must deliver its result.
    Done(Deliver, JobResult),
    /// The watchdog allows it until then, or for good.
    Running(Option<WallInstant>),
    /// It has used up the watchdog's time, which starts again at the next look.
    Stuck(TaskInfo),
}

#[derive(Default)]
pub(crate) struct Jobs {
    pool: OnceCell<Pool>,
    outstanding: RefCell<BTreeMap<u64, Job>>,
    submitted: Cell<u64>,
}

impl Jobs {
    #[inline]
    pub fn are_outstanding(&self) -> bool {
        !self.outstanding.borrow().is_empty()
    }

    pub fn pool(&self) -> &Pool {
        self.pool.get_or_init(|| Pool::new(MOST_THREADS))
    }

    /// Notes a new job, and gives its number.
    pub fn add(&self, task: TaskKey, info: TaskInfo, deliver: Deliver) -> u64 {
        let number = self.submitted.replace(self.submitted.get() + 1);
        let job = Job { task, info, deliver, result: None, awaited_since: None };
        self.outstanding.borrow_mut().insert(number, job);
        number
    }

    /// Keeps a result until its turn, or gives it back if the job has been abandoned.
    pub fn keep_result(&self, number: u64, result: JobResult) -> Result<(), JobResult> {
        let mut outstanding = self.outstanding.borrow_mut();
        let Some(job) = outstanding.get_mut(&number) else { return Err(result) };
        job.result = Some(result);
        Ok(())
    }

    /// Takes a job out, for a result that need not wait for others.
    pub fn remove(&self, number: u64) -> Option<Deliver> {
        self.outstanding.borrow_mut().remove(&number).map(|job| job.deliver)
    }

    /// Looks at the oldest job at the wall time `now`. The first look starts its `watchdog`.
    pub fn look_at_oldest(&self, now: WallInstant, watchdog: Duration) -> Option<OldestJob> {
        let mut outstanding = self.outstanding.borrow_mut();
        let mut oldest = outstanding.first_entry()?;
        if let Some(result) = oldest.get_mut().result.take() {
            return Some(OldestJob::Done(oldest.remove().deliver, result));
        }
        let job = oldest.get_mut();
        let deadline = job.awaited_since.get_or_insert(now).checked_add(watchdog);
        if deadline.is_some_and(|deadline| now > deadline) {
            job.awaited_since = None;
            return Some(OldestJob::Stuck(job.info.clone()));
        }
        Some(OldestJob::Running(deadline))
    }

    /// How many outstanding jobs have a task that `wanted` accepts.
    pub fn count(&self, wanted: impl Fn(TaskKey) -> bool) -> usize {
        self.outstanding.borrow().values().filter(|job| wanted(job.task)).count()
    }

    /// Stops caring for all jobs. Gives the work that has not begun, and the outstanding jobs.
    pub fn abandon(&self) -> (Vec<Work>, Vec<Job>) {
        let unstarted = self.pool.get().map(Pool::close).unwrap_or_default();
        (unstarted.into(), self.outstanding.take().into_values().collect())
    }
}
