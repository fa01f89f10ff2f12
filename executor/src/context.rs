//! Which runtime this thread is in, and how a handle finds its way back to its own.
#![allow(unsafe_code)]

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ptr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use twinclock_time::{Instant, publish_now};

use crate::event::Callback;
use crate::mail::{self, Message};
use crate::state::Core;

thread_local! {
    /// Null, or a core that an [`enter`] further up this thread's stack borrows.
    static CURRENT: Cell<*const Core> = const { Cell::new(ptr::null()) };
    /// The id of `CURRENT`, kept beside it so that checking a handle takes one load.
    static CURRENT_ID: Cell<RuntimeId> = const { Cell::new(RuntimeId::NONE) };
    /// The runtimes that live on this thread.
    static RESIDENTS: RefCell<Vec<(RuntimeId, Weak<Core>)>> = const { RefCell::new(Vec::new()) };
}

/// Names a runtime. No id is used twice in a process, and a runtime never changes thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RuntimeId(pub(crate) u64);

impl RuntimeId {
    pub(crate) const NONE: Self = Self(0);

    pub(crate) fn unique() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        // Relaxed: only uniqueness matters.
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    #[inline]
    pub(crate) fn current_or_none() -> Self {
        CURRENT_ID.get()
    }

    /// The runtime that the caller is in. Panics outside one, naming `what` needs it.
    #[inline]
    #[track_caller]
    pub fn current(what: &str) -> Self {
        with_current(what, |core| core.id)
    }

    /// The runtime that the caller is in, if any.
    #[inline]
    pub fn try_current() -> Option<Self> {
        Some(Self::current_or_none()).filter(|&id| id != Self::NONE)
    }

    /// This runtime's time, if it lives on the caller's thread.
    #[inline]
    pub fn now(self) -> Option<Instant> {
        if self == Self::current_or_none() {
            Some(Instant::now())
        } else {
            visit_resident(self, Core::now).ok()
        }
    }

    /// Whether this runtime lives on the caller's thread.
    pub fn is_on_this_thread(self) -> bool {
        visit(self, |_| ()).is_ok()
    }

    /// Panics unless the caller is in this runtime, which `what` belongs to.
    #[inline]
    #[track_caller]
    pub fn assert_current(self, what: &str) {
        if self != Self::current_or_none() {
            used_elsewhere(what);
        }
    }

    /// Runs `work` inside this runtime: at once on its own thread, and as outside input from any
    /// other. Once the runtime is gone, `work` is dropped.
    #[inline]
    pub fn send(self, work: impl FnOnce() + Send + 'static) {
        at_home(self, |_| work());
    }

    /// Calls `call` inside this runtime, from its own tasks or from its thread between runs.
    /// Anywhere else it panics, naming `what` was used.
    #[inline]
    #[track_caller]
    pub fn enter<R>(self, what: &str, call: impl FnOnce() -> R) -> R {
        if self == Self::current_or_none() {
            return call();
        }
        match Self::try_current().is_none().then(|| visit_resident(self, |_| call())) {
            Some(Ok(result)) => result,
            _ => used_elsewhere(what),
        }
    }

    /// Has this runtime call `callback` before its next event, and wakes it for that. To keep the
    /// inbox bounded, do not call this again until the callback has begun.
    pub fn notify(self, callback: Arc<dyn Callback + Send + Sync>) {
        mail::post(self, Message::Notice(callback));
    }
}

/// Puts the runtime that was current back when it is dropped.
struct Restore(*const Core, RuntimeId);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(self.0);
        CURRENT_ID.set(self.1);
        publish_now(try_with(|outer| outer.map_or(Instant::MAX, Core::now)));
    }
}

/// Makes `core` current for the length of `call`.
pub(crate) fn enter<R>(core: &Core, call: impl FnOnce() -> R) -> R {
    let _restore = Restore(CURRENT.replace(core), CURRENT_ID.replace(core.id));
    publish_now(core.now());
    call()
}

/// Calls `call` as if the thread were in no runtime.
#[inline]
pub fn outside<R>(call: impl FnOnce() -> R) -> R {
    let _restore = Restore(CURRENT.replace(ptr::null()), CURRENT_ID.replace(RuntimeId::NONE));
    publish_now(Instant::MAX);
    call()
}

/// Calls `call` with the current runtime, if there is one.
#[inline(always)]
pub(crate) fn try_with<R>(call: impl FnOnce(Option<&Core>) -> R) -> R {
    // SAFETY: a non-null `CURRENT` is borrowed by a call of `enter` on this thread's stack, which
    // outlasts this call, and the reference cannot escape from `call`.
    call(unsafe { CURRENT.get().as_ref() })
}

/// Calls `call` with the current runtime. Panics outside one, naming `what` needs it.
#[inline(always)]
#[track_caller]
pub(crate) fn with_current<R>(what: &str, call: impl FnOnce(&Core) -> R) -> R {
    // SAFETY: as in `try_with`. Going through that would copy a large closure twice more.
    match unsafe { CURRENT.get().as_ref() } {
        Some(core) => call(core),
        None => no_runtime(what),
    }
}

/// Calls `call` inside runtime `id` if that lives on this thread, or else gives `call` back.
#[inline]
pub(crate) fn visit<R, F: FnOnce(&Core) -> R>(id: RuntimeId, call: F) -> Result<R, F> {
    try_with(|core| match core {
        Some(core) if core.id == id => Ok(call(core)),
        _ => visit_resident(id, call),
    })
}

#[cold]
fn visit_resident<R, F: FnOnce(&Core) -> R>(id: RuntimeId, call: F) -> Result<R, F> {
    let found = RESIDENTS.try_with(|residents| {
        residents.borrow().iter().find(|resident| resident.0 == id)?.1.upgrade()
    });
    match found {
        Ok(Some(core)) => Ok(enter(&core, || call(&core))),
        _ => Err(call),
    }
}

/// Gets an answer from runtime `id`, or `None` if it is gone. Panics if it is on another thread.
#[track_caller]
pub(crate) fn ask<R>(id: RuntimeId, what: &str, call: impl FnOnce(&Core) -> R) -> Option<R> {
    let answer = visit(id, call).ok();
    if answer.is_none() && mail::is_registered(id) {
        used_elsewhere(what);
    }
    answer
}

/// See [`RuntimeId::send`].
#[inline]
pub(crate) fn at_home(id: RuntimeId, work: impl FnOnce(&Core) + Send + 'static) {
    if let Err(work) = visit(id, work) {
        mail::post(id, Message::Input(Box::new(work)));
    }
}

/// Lets [`visit`] find `core`. A thread that is ending keeps no list, and uses the inbox instead.
pub(crate) fn move_in(core: &Rc<Core>) {
    let _ = RESIDENTS.try_with(|all| all.borrow_mut().push((core.id, Rc::downgrade(core))));
}

pub(crate) fn move_out(id: RuntimeId) {
    let _ = RESIDENTS.try_with(|all| all.borrow_mut().retain(|resident| resident.0 != id));
}

/// The current runtime's one value of type `T`, made on first use and dropped after its tasks.
/// Panics outside a runtime, naming `what` needs it.
#[track_caller]
pub fn extension<T: Any>(what: &str, make: impl FnOnce() -> Rc<T>) -> Rc<T> {
    find_extension().unwrap_or_else(|| {
        let made = make();
        with_current(what, |core| core.extensions.borrow_mut().push(made.clone()));
        made
    })
}

/// The current runtime's [`extension`] of type `T`, if there is one.
pub fn find_extension<T: Any>() -> Option<Rc<T>> {
    try_with(|core| {
        core?.extensions.borrow().iter().find(|it| it.is::<T>())?.clone().downcast().ok()
    })
}

#[cold]
#[track_caller]
fn no_runtime(what: &str) -> ! {
    panic!(
        "{what} works only inside a runtime: do this under #[sim::main] or #[sim::test], or \
         inside the async block given to Runtime::block_on"
    );
}

#[cold]
#[track_caller]
pub(crate) fn used_elsewhere(what: &str) -> ! {
    panic!(
        "{what} was used outside the runtime that it belongs to; to reach a model from another \
         thread or runtime, use an inlet (sim::io::inlet)"
    );
}

/// Whether the caller is in a runtime that is dropping its tasks for good.
pub fn is_shutting_down() -> bool {
    try_with(|core| core.is_some_and(|core| core.shutting_down.get()))
}
