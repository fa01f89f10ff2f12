//! Carries commands from any thread to a runtime: changes to a shared state, and a stop.
//!
//! Commands coalesce. Only the first since the runtime last took them asks its caller to notify the
//! runtime, so a flood of commands costs one message, and none is missed.

use crate::threads::Mutex;

const UNPOISONED: &str = "nothing panics under the commands' lock";

/// The commands that the runtime has not taken yet.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pending {
    pub change: bool,
    pub stop: bool,
}

impl Pending {
    fn is_empty(self) -> bool {
        !self.change && !self.stop
    }
}

/// What the runtime has to act on.
pub(crate) struct Taken<S> {
    pub state: S,
    pub stop: bool,
}

struct Inner<S> {
    state: S,
    pending: Pending,
}

pub(crate) struct Commands<S>(Mutex<Inner<S>>);

impl<S: Copy> Commands<S> {
    pub fn new(state: S) -> Self {
        Self(Mutex::new(Inner { state, pending: Pending::default() }))
    }

    /// The state with every change so far, taken or not.
    pub fn state(&self) -> S {
        self.0.lock().expect(UNPOISONED).state
    }

    pub fn pending(&self) -> Pending {
        self.0.lock().expect(UNPOISONED).pending
    }

    /// Applies `change` if it gives a new state, and says whether to notify the runtime.
    pub fn change(&self, change: impl FnOnce(S) -> Option<S>) -> bool {
        let mut inner = self.0.lock().expect(UNPOISONED);
        let Some(state) = change(inner.state) else { return false };
        let must_notify = inner.pending.is_empty();
        inner.state = state;
        inner.pending.change = true;
        must_notify
    }

    /// Asks for a stop, and says whether to notify the runtime.
    pub fn stop(&self) -> bool {
        let mut inner = self.0.lock().expect(UNPOISONED);
        let must_notify = inner.pending.is_empty();
        inner.pending.stop = true;
        must_notify
    }

    /// Takes the pending commands, for the runtime. A changed state passes through `fit` first.
    pub fn take(&self, fit: impl FnOnce(S) -> S) -> Taken<S> {
        let mut inner = self.0.lock().expect(UNPOISONED);
        let pending = std::mem::take(&mut inner.pending);
        if pending.change {
            inner.state = fit(inner.state);
        }
        Taken { state: inner.state, stop: pending.stop }
    }

    /// Applies a change of the runtime's own, which therefore needs no notification.
    pub fn amend(&self, change: impl FnOnce(S) -> S) -> S {
        let mut inner = self.0.lock().expect(UNPOISONED);
        inner.state = change(inner.state);
        inner.state
    }
}
