//! State that is `Send + Sync` with no lock, because it is confined to its own runtime's thread.
//!
//! Another thread may hold a handle to it and drop that, and nothing else. `remote/ownership.rs` has
//! the protocol.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell, RefMut};
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::base::ids::RuntimeId;
use crate::remote::mail::Callback;
use crate::remote::ownership::{Caller, Handed, Owner};
use crate::runtime::contain::contain_in;
use crate::runtime::context::{self, current_id, used_elsewhere};

/// What a handle's destructor does to the state, given a number such as a ticket.
type Cleanup<S> = fn(&RefCell<S>, usize);

/// A clean-up, with its number, that waits for the owner's thread.
type DeferredDrop<S> = (Cleanup<S>, usize);

/// A `RefCell` that may be shared between threads, and panics on all but its owner's.
pub struct Confined<S> {
    owner: Owner<DeferredDrop<S>>,
    /// Made where `S: 'static` is known, so that destructors need no such bound.
    notify_owner: fn(Arc<Self>, RuntimeId),
    state: RefCell<S>,
}

// SAFETY: `state` is reached only through `cell` and `release`, and both check that the caller is
// on the one thread that `owner` ever admits. The value may be made or dropped on another thread,
// hence `S: Send`.
unsafe impl<S: Send> Sync for Confined<S> {}

impl<S> UnwindSafe for Confined<S> {}
impl<S> RefUnwindSafe for Confined<S> {}

impl<S: 'static> Confined<S> {
    /// Binds `state` to the current runtime or, outside one, to the first that uses it.
    pub fn new(state: S) -> Arc<Self> {
        let (owner, state) = (Owner::new(caller()), RefCell::new(state));
        Arc::new(Self { owner, notify_owner: Self::notify_owner, state })
    }

    /// Has `runtime` do the deferred drops that another thread left.
    fn notify_owner(self: Arc<Self>, runtime: RuntimeId) {
        struct Sendable<S>(Arc<Confined<S>>);

        // SAFETY: one is made only on a thread that is not the owner's, while there is an
        // owner. Two threads have thus reached the `Confined`, which takes `S: Send`.
        unsafe impl<S> Send for Sendable<S> {}

        impl<S> Sendable<S> {
            fn admit(self) {
                self.0.admit();
            }
        }

        let state = Sendable(self);
        context::post(runtime, move |_| state.admit());
    }
}

impl<S> Confined<S> {
    /// The state. Panics on another thread or in another runtime.
    #[inline]
    #[track_caller]
    pub fn cell(&self) -> &RefCell<S> {
        if !self.owner.is(current_id().0) {
            self.admit();
        }
        &self.state
    }

    /// Borrows the state. Panics on another thread or in another runtime.
    #[inline]
    #[track_caller]
    pub fn get(&self) -> RefMut<'_, S> {
        self.cell().borrow_mut()
    }

    #[cold]
    #[track_caller]
    fn admit(&self) {
        let Some(deferred) = self.owner.admit(caller()) else {
            used_elsewhere("a channel, lock, socket or resource of sim");
        };
        // The caller is not the one that dropped these handles, so a panic is not for it.
        for (cleanup, argument) in deferred {
            let runtime = RuntimeId(self.owner.runtime());
            contain_in(runtime, || cleanup(&self.state, argument));
        }
    }

    /// Does a destructor's work on the state: at once on the owner's thread, and as outside input
    /// from any other.
    #[inline]
    pub fn release(self: &Arc<Self>, cleanup: Cleanup<S>, argument: usize) {
        if self.owner.is(current_id().0) {
            cleanup(&self.state, argument);
        } else {
            self.release_elsewhere((cleanup, argument));
        }
    }

    #[cold]
    fn release_elsewhere(self: &Arc<Self>, deferred: DeferredDrop<S>) {
        match self.owner.hand(caller().thread, deferred) {
            Handed::Back((cleanup, argument)) => cleanup(&self.state, argument),
            Handed::To(runtime) => (self.notify_owner)(self.clone(), RuntimeId(runtime)),
            Handed::Later => {}
        }
    }
}

/// State that an event can act on, which makes its [`Confined`] a [`Callback`].
pub trait OnEvent: Sized {
    /// Runs in the event's place.
    fn on_event(state: &RefCell<Self>);
}

impl<S: OnEvent> Callback for Confined<S> {
    fn call(self: Arc<Self>) {
        S::on_event(self.cell());
    }
}

impl<S> fmt::Debug for Confined<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

#[inline]
fn caller() -> Caller {
    // Not std's thread id: this one is cheaper, and is there while a thread's locals are dropped.
    thread_local!(static THREAD: Cell<u64> = const { Cell::new(0) });
    static NEXT: AtomicU64 = AtomicU64::new(1);
    if THREAD.get() == 0 {
        // Relaxed: only uniqueness matters.
        THREAD.set(NEXT.fetch_add(1, Ordering::Relaxed));
    }
    Caller { thread: THREAD.get(), runtime: current_id().0 }
}
