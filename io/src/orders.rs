//! State that any thread may change and the runtime acts on. However many changes come, the runtime
//! is told once until it has looked.

use crate::threads::Mutex;

const UNPOISONED: &str = "nothing panics under the orders' lock";

struct Inner<S> {
    state: S,
    changed: bool,
    stop: bool,
}

pub(crate) struct Orders<S>(Mutex<Inner<S>>);

impl<S: Copy> Orders<S> {
    pub fn new(state: S) -> Self {
        Self(Mutex::new(Inner { state, changed: false, stop: false }))
    }

    pub fn state(&self) -> S {
        self.0.lock().expect(UNPOISONED).state
    }

    /// Whether a change, and whether a stop, waits for the runtime.
    pub fn pending(&self) -> (bool, bool) {
        let inner = self.0.lock().expect(UNPOISONED);
        (inner.changed, inner.stop)
    }

    /// Applies `change` if it gives a new state, and says whether the runtime must now be told.
    pub fn change(&self, change: impl FnOnce(S) -> Option<S>) -> bool {
        let mut inner = self.0.lock().expect(UNPOISONED);
        let Some(state) = change(inner.state) else { return false };
        inner.state = state;
        !std::mem::replace(&mut inner.changed, true) && !inner.stop
    }

    /// Asks for a stop, and says whether the runtime must now be told.
    pub fn stop(&self) -> bool {
        let mut inner = self.0.lock().expect(UNPOISONED);
        !std::mem::replace(&mut inner.stop, true) && !inner.changed
    }

    /// For the runtime: the state, through `fit` if it has changed, and whether to stop.
    pub fn take(&self, fit: impl FnOnce(S) -> S) -> (S, bool) {
        let mut inner = self.0.lock().expect(UNPOISONED);
        if std::mem::take(&mut inner.changed) {
            inner.state = fit(inner.state);
        }
        (inner.state, std::mem::take(&mut inner.stop))
    }

    /// For the runtime: a change of its own, which it need not be told of.
    pub fn amend(&self, change: impl FnOnce(S) -> S) -> S {
        let mut inner = self.0.lock().expect(UNPOISONED);
        inner.state = change(inner.state);
        inner.state
    }
}
