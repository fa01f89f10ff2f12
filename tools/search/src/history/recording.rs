//! Recording clients' calls and returns as they happen.

use std::fmt::{self, Debug};
use std::sync::{Arc, Mutex};

use twinclock_executor::seam::bridge::in_runtime;
use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::seam::tasks::Group;
use twinclock_executor::seam::threads::lock;
use twinclock_executor::time::{Instant, now};
use twinclock_executor::{Error, ErrorKind};

use super::check;
use super::finding::Finding;
use super::operation::{Moment, Operation, Outcome};
use super::specification::Specification;
use crate::trial::Trial;

struct Operations<S: Specification> {
    all: Vec<Operation<S>>,
    moments: i64,
}

impl<S: Specification> Operations<S> {
    fn moment(&mut self, time: Instant) -> Moment {
        self.moments += 1;
        Moment { number: self.moments, time }
    }
}

/// The operations that clients have asked of a system, to check against a [`Specification`].
///
/// Clones share one history. They work in tasks and in processes alike.
///
/// ```
/// use sim::search::{History, RegisterCall, Registers};
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let history = History::<Registers<&str, u32>>::new();
/// history.call(RegisterCall::Write("x", 1)).returned(None);
/// // This one has timed out, so it may take effect at any later time, or never.
/// drop(history.call(RegisterCall::Write("x", 2)));
/// history.call(RegisterCall::Read("x")).returned(Some(2));
/// assert!(history.check().is_ok());
///
/// history.call(RegisterCall::Read("x")).returned(Some(1));
/// assert!(history.check().is_err());
/// # }
/// ```
#[derive(Clone)]
pub struct History<S: Specification>(Arc<Mutex<Operations<S>>>);

/// An operation that is under way. If it is dropped, as by a timeout or a crash, its outcome is unknown.
#[must_use = "say what it has returned, or its outcome stays unknown"]
pub struct Call<S: Specification> {
    history: History<S>,
    index: usize,
}

impl<S: Specification> History<S> {
    /// Creates an empty history.
    pub fn new() -> Self {
        let history = Self(Arc::new(Mutex::new(Operations { all: Vec::new(), moments: 0 })));
        in_runtime(|| {
            let Some(trial) = Trial::find() else { return };
            trial.start_log();
            #[cfg(feature = "report")]
            trial.histories.borrow_mut().push(history.0.clone());
        });
        history
    }

    /// Records that the caller's host asks for an operation. Call this before the request is sent.
    pub fn call(&self, input: S::Input) -> Call<S> {
        let (time, host) = caller();
        let mut operations = lock(&self.0);
        let called = operations.moment(time);
        operations.all.push(Operation {
            host,
            input,
            called,
            outcome: Outcome::Unknown,
            is_at_fault: false,
        });
        Call { history: self.clone(), index: operations.all.len() - 1 }
    }

    /// Checks that the history is linearizable: that each operation could have taken effect at one
    /// moment between its call and its return. The outcomes of operations that are still under way count
    /// as unknown.
    ///
    /// # Errors
    ///
    /// If the history is not linearizable. The error names the first operation whose answer cannot be
    /// right, and the operations around it. Also if one [partition](Specification::partition) cannot be
    /// decided in 256 MiB of memory, or in ten million steps and a hundred more for each of its operations.
    pub fn check(&self) -> Result<(), Error> {
        self.check_within(|operations| 10_000_000 + 100 * operations as u64)
    }

    /// Like [`check`](Self::check), with this many steps for each partition. A step is one call of
    /// [`Specification::apply`] in the search for an order.
    ///
    /// # Errors
    ///
    /// As for `check`.
    pub fn check_with_step_limit(&self, steps: u64) -> Result<(), Error> {
        self.check_within(|_| steps)
    }

    fn check_within(&self, steps: impl Fn(usize) -> u64) -> Result<(), Error> {
        let verdict = check::check(&mut lock(&self.0).all, steps);
        verdict.map_err(failure)
    }

    /// Runs a check, and marks the operations that it finds at fault.
    pub(super) fn check_with(
        &self,
        check: impl FnOnce(&[Operation<S>]) -> Result<(), Finding>,
    ) -> Result<(), Error> {
        let mut operations = lock(&self.0);
        let verdict = check(&operations.all).map_err(|it| it.report(&mut operations.all));
        drop(operations);
        verdict.map_err(failure)
    }
}

/// Returns the time, and the name of the caller's host.
pub fn caller() -> (Instant, Option<Arc<str>>) {
    in_runtime(|| (now(), Group::of_host("a history").name())).unwrap_or_default()
}

/// Returns the error of a history that has this problem.
pub fn failure(problem: String) -> Error {
    let note = || {
        Trial::find().inspect(|trial| trial.note_failed_check(&problem));
        (now(), twinclock_executor::rand::seed())
    };
    let (time, seed) = in_runtime(note).unwrap_or_default();
    Error::at(ErrorKind::property(problem), time, seed)
}

impl<S: Specification> Call<S> {
    /// Records the operation's answer.
    pub fn returned(self, output: S::Output) {
        self.end(|moment| Outcome::Returned(moment, output));
    }

    /// Records that the operation has had no effect, and never will. After a timeout that is not known,
    /// so drop the call instead.
    pub fn failed(self) {
        self.end(Outcome::Failed);
    }

    fn end(self, outcome: impl FnOnce(Moment) -> Outcome<S>) {
        let time = in_runtime(now).unwrap_or_default();
        let mut operations = lock(&self.history.0);
        operations.all[self.index].outcome = outcome(operations.moment(time));
    }
}

impl<S: Specification> Default for History<S> {
    fn default() -> Self {
        Self::new()
    }
}

impl<S: Specification> Debug for History<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("History").field("operations", &lock(&self.0).all.len()).finish()
    }
}

impl<S: Specification> Debug for Call<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Call").field(&self.index).finish()
    }
}

#[cfg(feature = "report")]
impl<S: Specification> crate::page::Operations for Mutex<Operations<S>> {
    fn list(&self) -> Vec<crate::page::Operation> {
        let shown = |it: &Operation<S>| crate::page::Operation {
            host: it.host.clone(),
            called: it.called.time,
            ended: it.end().map(|end| end.time),
            text: it.describe(),
            is_at_fault: it.is_at_fault,
        };
        lock(self).all.iter().map(shown).collect()
    }
}
