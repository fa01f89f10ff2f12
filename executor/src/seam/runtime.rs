//! Finding a runtime, entering it, and keeping state in it.

use std::any::Any;
use std::rc::Rc;
use std::sync::Arc;

use twinclock_time::Instant;

pub use crate::base::config::HAS_OS;
pub use crate::base::ids::RuntimeId;
use crate::remote::mail::{self, Callback, Message};
pub use crate::runtime::context::outside;
use crate::runtime::{Core, context};

impl RuntimeId {
    /// Returns the current runtime. Outside a runtime, panics with a message that names `what`.
    #[inline]
    #[track_caller]
    pub fn current(what: &str) -> Self {
        context::with_current(what, |core| core.id)
    }

    /// Returns the current runtime, or `None` outside a runtime.
    #[inline]
    pub fn try_current() -> Option<Self> {
        Some(context::current_id()).filter(|&id| id != Self::NONE)
    }

    /// Returns this runtime's time, or `None` unless it lives on the caller's thread.
    #[inline]
    pub fn now(self) -> Option<Instant> {
        context::visit(self, Core::now).ok()
    }

    /// Returns `true` if this runtime lives on the caller's thread.
    pub fn is_on_this_thread(self) -> bool {
        context::visit(self, |_| ()).is_ok()
    }

    /// Unless this is the current runtime, panics with a message that names `what`.
    #[inline]
    #[track_caller]
    pub fn assert_current(self, what: &str) {
        context::with_own(self, what, |_| ());
    }

    /// Runs `work` inside this runtime: at once if called on the runtime's thread, and otherwise as
    /// outside input. If the runtime has shut down, `work` is dropped.
    #[inline]
    pub fn send(self, work: impl FnOnce() + Send + 'static) {
        context::send(self, |_| work());
    }

    /// Calls `call` inside this runtime. The caller must be in this runtime, or on its thread between
    /// runs. Anywhere else, this panics with a message that names `what`.
    #[inline]
    #[track_caller]
    pub fn enter<R>(self, what: &str, call: impl FnOnce() -> R) -> R {
        if Self::try_current().is_some_and(|current| current != self) {
            context::used_elsewhere(what);
        }
        match context::visit(self, |_| call()) {
            Ok(result) => result,
            Err(_) => context::used_elsewhere(what),
        }
    }

    /// Wakes this runtime, and makes it call `callback` before its next event. To keep the inbox
    /// bounded, do not call this again until the callback has started.
    pub fn notify(self, callback: Arc<dyn Callback + Send + Sync>) {
        mail::post(self, Message::Notice(callback));
    }
}

/// Returns the runtime's one value of type `T`. `make` creates it on first use, and shutdown drops it
/// after the tasks. Outside a runtime, panics with a message that names `what`.
#[track_caller]
pub fn extension<T: Any>(what: &str, make: impl FnOnce() -> Rc<T>) -> Rc<T> {
    find_extension().unwrap_or_else(|| {
        let made = make();
        context::with_current(what, |core| core.extensions.add(made.clone()));
        made
    })
}

/// Returns the current runtime's [`extension`] of type `T`, or `None` if there is no runtime or no
/// such value.
pub fn find_extension<T: Any>() -> Option<Rc<T>> {
    context::try_with(|core| core?.extensions.find())
}

/// Returns `rng().fraction()`, but looks up the current runtime only once.
#[inline]
#[track_caller]
pub fn main_fraction() -> f64 {
    crate::rand::fraction_of(context::with_current("sim::rand::rng", |core| {
        core.draw(core.streams.main(core.current_tenant()), None)
    }))
}

/// Returns `true` if the caller is in a runtime that is shutting down.
pub fn is_shutting_down() -> bool {
    context::try_with(|core| core.is_some_and(|core| core.status.is_shutting_down()))
}
