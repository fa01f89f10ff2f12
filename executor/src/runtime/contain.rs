//! Panics that belong to no task.
//!
//! The runtime runs user code outside any poll too: it wakes a waker, cancels an `at` event, drops
//! an interrupt's cause or a job's result. No `JoinHandle` could take such a panic, and to unwind
//! would leave the step that ran the code half done. So the panic is *contained*: it fails the run,
//! and the step goes on.

use std::fmt;
use std::ops::Deref;

use super::{Core, context};
use crate::base::error::{ErrorKind, Site, TaskInfo};
use crate::base::ids::RuntimeId;
use crate::base::unwind::{self, Payload, catch, panic_message};

/// How an error names the code that panicked, where no task was running.
pub(crate) const DESTRUCTOR: &str = "a destructor that the runtime ran";
pub(crate) const WAKER: &str = "a waker";

impl Core {
    /// Runs or drops the function of an `at` event. If that panics, the run fails and names it.
    #[inline]
    pub(super) fn contain_at_event(&self, site: Site, call: impl FnOnce()) {
        if let Err(payload) = catch(call) {
            self.fail_with(TaskInfo::at_event(site), payload);
        }
    }

    /// Calls `call`. If that panics, the run fails and names the running task, or else `what`.
    #[inline]
    pub fn contain(&self, what: &str, call: impl FnOnce()) {
        if let Err(payload) = catch(call) {
            self.fail_for_panic(what, payload);
        }
    }

    /// Drops a user's value. If that panics, the run fails.
    #[inline]
    pub fn drop_contained<T>(&self, value: T) {
        self.contain(DESTRUCTOR, || drop(value));
    }

    /// Fails the run for a panic of the running task or, if there is none, of `what`.
    #[cold]
    pub(super) fn fail_for_panic(&self, what: &str, payload: Payload) {
        let running = self.running.task().and_then(|task| self.tasks.get(task));
        let running = running.map(|task| task.info(&self.groups));
        self.fail_with(running.unwrap_or_else(|| TaskInfo::outside_tasks(what)), payload);
    }

    #[cold]
    fn fail_with(&self, task: TaskInfo, payload: Payload) {
        self.status.fail(ErrorKind::Panic { task, message: panic_message(&*payload) });
        unwind::discard(payload);
    }
}

/// Like [`Core::contain`], in the current runtime. Outside one, the panic goes on to the caller.
#[inline]
pub(crate) fn contain(what: &str, call: impl FnOnce()) {
    #[cold]
    fn report(what: &str, payload: Payload) {
        context::try_with(|core| match core {
            Some(core) => core.fail_for_panic(what, payload),
            None => unwind::resume_unless_unwinding(payload),
        });
    }

    if let Err(payload) = catch(call) {
        report(what, payload);
    }
}

/// Runs destructors on behalf of `runtime`, and never unwinds. A panic fails that runtime's run. If
/// the runtime is gone, the panic hook's report is all there is.
pub(crate) fn contain_in(runtime: RuntimeId, call: impl FnOnce()) {
    let mut panic = catch(call).err();
    if panic.is_some() {
        let fail = |core: &Core| panic.take().map(|it| core.fail_for_panic(DESTRUCTOR, it));
        let _ = context::visit(runtime, fail);
    }
    panic.into_iter().for_each(unwind::discard);
}

/// A user's value that the runtime keeps. If its destructor panics, the run fails, and whatever is
/// kept beside it is still dropped.
pub struct Contained<T>(Option<T>);

const PRESENT: &str = "the value leaves only as its holder ends";

impl<T> Contained<T> {
    /// Keeps `value`.
    #[inline]
    pub fn new(value: T) -> Self {
        Self(Some(value))
    }

    /// Gives the value back.
    #[inline]
    pub fn into_inner(mut self) -> T {
        let value = self.0.take().expect(PRESENT);
        std::mem::forget(self);
        value
    }
}

impl<T> Deref for Contained<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        self.0.as_ref().expect(PRESENT)
    }
}

impl<T> Drop for Contained<T> {
    #[inline(never)]
    fn drop(&mut self) {
        contain(DESTRUCTOR, || drop(self.0.take()));
    }
}

impl<T> fmt::Debug for Contained<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}
