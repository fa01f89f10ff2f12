//! State that is `Send + Sync` with no lock, because only its own runtime's thread touches it.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell, RefMut};
use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::context::{RuntimeId, used_elsewhere};
use crate::event::Callback;
use crate::mail::{self, Message};
use crate::owner::{Caller, Handed, Owner};

type Chore<S> = (fn(&RefCell<S>, usize), usize);

/// A `RefCell` that may be shared between threads, and panics on all but its owner's.
pub struct Confined<S> {
    owner: Owner<Chore<S>>,
    /// Made where `S: 'static` is known, so that destructors need no such bound.
    remind: fn(Arc<Self>, RuntimeId),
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
        Arc::new(Self { owner, remind: Self::remind, state })
    }

    /// Has `runtime` do the chores that another thread left.
    fn remind(self: Arc<Self>, runtime: RuntimeId) {
        struct Parcel<S>(Arc<Confined<S>>);

        // SAFETY: a parcel is made only on a thread that is not the owner's, while there is an
        // owner. Two threads have thus reached the `Confined`, which takes `S: Send`.
        unsafe impl<S> Send for Parcel<S> {}

        impl<S> Parcel<S> {
            fn open(self) {
                self.0.admit();
            }
        }

        let parcel = Parcel(self);
        mail::post(runtime, Message::Input(Box::new(move |_| parcel.open())));
    }
}

impl<S> Confined<S> {
    /// The state. Panics on another thread or in another runtime.
    #[inline]
    #[track_caller]
    pub fn cell(&self) -> &RefCell<S> {
        if !self.owner.is(RuntimeId::current_or_none().0) {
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
        let Some(chores) = self.owner.admit(caller()) else {
            used_elsewhere("a channel, lock, socket or resource of sim");
        };
        for (chore, argument) in chores {
            chore(&self.state, argument);
        }
    }

    /// Does a destructor's work on the state: at once on the owner's thread, and as outside input
    /// from any other.
    #[inline]
    pub fn release(self: &Arc<Self>, chore: fn(&RefCell<S>, usize), argument: usize) {
        if self.owner.is(RuntimeId::current_or_none().0) {
            chore(&self.state, argument);
        } else {
            self.release_elsewhere((chore, argument));
        }
    }

    #[cold]
    fn release_elsewhere(self: &Arc<Self>, chore: Chore<S>) {
        match self.owner.hand(caller().thread, chore) {
            Handed::Back((chore, argument)) => chore(&self.state, argument),
            Handed::To(runtime) => (self.remind)(self.clone(), RuntimeId(runtime)),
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
    Caller { thread: THREAD.get(), runtime: RuntimeId::current_or_none().0 }
}
