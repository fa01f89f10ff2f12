//! Where workers meet, and put together what each has to report.

use std::sync::atomic::Ordering;

use crate::threads::{AtomicU64, Condvar, Mutex, give_way};

const UNPOISONED: &str = "nothing panics under the barrier's lock";

struct State<T> {
    arrived: usize,
    so_far: Option<T>,
    /// Of the last meeting. The next cannot end before everyone has read it.
    result: Option<T>,
    sleepers: usize,
    is_broken: bool,
}

pub(crate) struct Barrier<T> {
    workers: usize,
    /// How often a waiter gives way before it sleeps. Giving way, unlike spinning, lets a worker
    /// that shares the core get on.
    patience: u32,
    state: Mutex<State<T>>,
    /// Counts meetings, and a break. Relaxed: it changes under the lock, and whoever sees the change
    /// takes the lock before reading anything else.
    changes: AtomicU64,
    changed: Condvar,
}

impl<T: Copy> Barrier<T> {
    pub fn new(workers: usize, patience: u32) -> Self {
        let state = State { arrived: 0, so_far: None, result: None, sleepers: 0, is_broken: false };
        let (state, changes) = (Mutex::new(state), AtomicU64::new(0));
        Self { workers, patience, state, changes, changed: Condvar::new() }
    }

    /// Waits for all workers, and gives their reports joined. It gives `None` once it is broken.
    pub fn meet(&self, report: T, join: fn(T, T) -> T) -> Option<T> {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.so_far = Some(state.so_far.map_or(report, |so_far| join(so_far, report)));
        state.arrived += 1;
        let before = self.changes.load(Ordering::Relaxed);
        let is_unchanged = || self.changes.load(Ordering::Relaxed) == before;
        if state.arrived == self.workers {
            (state.arrived, state.result) = (0, state.so_far.take());
            self.announce(&state);
        } else if !state.is_broken {
            drop(state);
            (0..self.patience).all(|_| is_unchanged() && give_way());
            state = self.state.lock().expect(UNPOISONED);
            state.sleepers += 1;
            while is_unchanged() {
                state = self.changed.wait(state).expect(UNPOISONED);
            }
            state.sleepers -= 1;
        }
        state.result.filter(|_| !state.is_broken)
    }

    /// Releases everyone for good, because a worker will never come.
    pub fn break_up(&self) {
        let mut state = self.state.lock().expect(UNPOISONED);
        state.is_broken = true;
        self.announce(&state);
    }

    fn announce(&self, state: &State<T>) {
        self.changes.fetch_add(1, Ordering::Relaxed);
        if state.sleepers > 0 {
            self.changed.notify_all();
        }
    }
}
