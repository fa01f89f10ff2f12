//! The processor time of a process and of its threads.
//!
//! A thread that waits uses no processor, so the only time that counts is what a thread is charged: for its work
//! (`pace.rs`), and for spinning. That is enough to end a loop which waits for its own processor time to grow.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use twinclock_executor::seam::signal::Signal;

use crate::clock::Clock;

/// Whose processor time is meant.
#[derive(Clone, Copy, PartialEq)]
pub enum User {
    Process,
    /// The thread with this id.
    Thread(i32),
}

/// What a `clockid_t` measures.
#[derive(Clone, Copy, PartialEq)]
pub enum Measure {
    Clock(Clock),
    Processor(User),
}

pub struct ProcessorTime {
    /// This includes the time of threads that have ended.
    total: Cell<Duration>,
    by_thread: RefCell<BTreeMap<i32, Duration>>,
    has_grown: Signal,
}

impl ProcessorTime {
    pub fn new() -> Self {
        Self { total: Cell::default(), by_thread: RefCell::default(), has_grown: Signal::inside() }
    }

    pub fn add(&self, thread: i32, time: Duration) {
        self.total.update(|total| total + time);
        *self.by_thread.borrow_mut().entry(thread).or_default() += time;
        self.has_grown.raise();
    }

    pub fn forget_thread(&self, thread: i32) {
        self.by_thread.borrow_mut().remove(&thread);
    }

    pub fn of(&self, user: User) -> Duration {
        match user {
            User::Process => self.total.get(),
            User::Thread(id) => self.by_thread.borrow().get(&id).copied().unwrap_or_default(),
        }
    }

    /// Waits until `user` has used `time` in all.
    pub async fn reach(&self, user: User, time: Duration) {
        while self.of(user) < time {
            self.has_grown.wait().await;
        }
    }
}
