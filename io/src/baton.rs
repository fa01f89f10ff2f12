//! Whose turn it is at the reactor: the host's while it runs the model, and otherwise the
//! background thread's.

use std::io;

use crate::threads::{Condvar, Mutex};

const UNPOISONED: &str = "nothing panics under the baton's lock";

#[derive(Default)]
struct State {
    host_is_here: bool,
    thread_is_busy: bool,
    closed: bool,
    /// The thread rests until the host has taken this.
    error: Option<io::Error>,
}

#[derive(Default)]
pub(crate) struct Baton {
    state: Mutex<State>,
    changed: Condvar,
}

impl Baton {
    /// The background thread's life: a `turn` whenever the host is away, until it is closed.
    pub fn serve(&self, mut turn: impl FnMut() -> io::Result<()>) {
        let mut state = self.state.lock().expect(UNPOISONED);
        while !state.closed {
            if state.host_is_here || state.error.is_some() {
                state = self.changed.wait(state).expect(UNPOISONED);
                continue;
            }
            state.thread_is_busy = true;
            drop(state);
            let outcome = turn();
            state = self.state.lock().expect(UNPOISONED);
            (state.thread_is_busy, state.error) = (false, outcome.err());
            if state.host_is_here {
                self.changed.notify_all();
            }
        }
    }

    /// Makes the thread stand aside, with `interrupt` to end its turn, and gives its error if it
    /// had one.
    pub fn host_arrives(&self, interrupt: impl FnOnce()) -> io::Result<()> {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.host_is_here = true;
        if state.thread_is_busy {
            interrupt();
        }
        while state.thread_is_busy {
            state = self.changed.wait(state).expect(UNPOISONED);
        }
        state.error.take().map_or(Ok(()), Err)
    }

    pub fn host_leaves(&self) {
        self.state.lock().expect(UNPOISONED).host_is_here = false;
        self.changed.notify_all();
    }

    /// Ends the thread, with `interrupt` to end its turn.
    pub fn close(&self, interrupt: impl FnOnce()) {
        self.state.lock().expect(UNPOISONED).closed = true;
        self.changed.notify_all();
        interrupt();
    }
}
