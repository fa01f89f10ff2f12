//! Stopping a thread of instrumented code between its calls: to preempt it, or because it spins.
//!
//! Before the thread runs, it is given *fuel*: the number of points that it may pass. It counts that down itself,
//! and stops at zero. So a point at which nothing happens costs the kernel nothing.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::seam::preemption::{self, Absence, Place, Planned, Preempter, Switch};
use twinclock_executor::seam::runtime::{extension, find_extension};
use twinclock_executor::task::yield_now;
use twinclock_executor::time::{Instant, now, sleep};

use crate::thread::Thread;

/// A thread lets others run each time that it has passed this many points with no call.
const POINTS_A_TURN: u64 = 10_000;

/// It is charged time at each multiple of this many.
const POINTS_A_CHARGE: u64 = 10 * POINTS_A_TURN;

/// What a thread can be about to do at a point, in the order of the hooks' `enum step`.
const STEPS: [&str; 7] = [
    "a branch",
    "a load",
    "a store",
    "an atomic load",
    "an atomic store",
    "an atomic read-modify-write",
    "a compare-exchange",
];

/// The longest that a preemption of the current run lasts.
struct Limit(Cell<Duration>);

/// Limits how much simulated time a preemption takes, for the rest of the run.
///
/// In an instrumented build, half of the seeds keep a preempted thread away for up to about 8 ms. With a limit of
/// zero, threads are still preempted, but all times stay as they are in a plain build.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn set_preemption_limit(limit: Duration) {
    extension("sim::process::set_preemption_limit", || Rc::new(Limit(limit.into()))).0.set(limit);
}

/// Where a thread has run out of fuel.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    /// The number of what it is about to do.
    pub step: usize,
    /// The frame pointer of the hook that it is in.
    pub frame: usize,
}

/// Counts one thread's points.
pub(crate) struct Points {
    preempter: Rc<dyn Preempter>,
    is_rust: bool,
    instant: Option<Instant>,
    /// How many points the thread has passed at `instant`.
    passed: u64,
    /// How many it has passed since its last call.
    unbroken: u64,
    next: Option<Planned>,
    given: i64,
}

impl Points {
    /// Returns `None` if such code has no points in this run.
    pub fn new(is_rust: bool) -> Option<Box<Self>> {
        let preempter = preemption::find().filter(|it| !is_rust || it.admits_rust())?;
        Some(Box::new(Self {
            preempter,
            is_rust,
            instant: None,
            passed: 0,
            unbroken: 0,
            next: None,
            given: 0,
        }))
    }

    /// Returns the fuel for a thread that is about to run.
    pub fn fill(&mut self, thread: &Thread) -> i64 {
        let is_new_instant = self.instant.replace(now()) != Some(now());
        if is_new_instant {
            self.passed = 0;
        }
        if is_new_instant || self.next.is_some_and(|next| next.point <= self.passed) {
            self.next = self.preempter.next_preemption(thread.id, self.passed);
        }
        let to_preemption = self.next.map_or(u64::MAX, |next| next.point - self.passed);
        self.given = to_preemption.min(POINTS_A_TURN - self.unbroken % POINTS_A_TURN) as i64;
        self.given
    }

    /// Counts the points of a thread that has stopped with this much fuel. A program may have written anything there.
    pub fn spend(&mut self, left: i64) {
        let spent = self.given.saturating_sub(left).clamp(0, self.given) as u64;
        self.passed += spent;
        self.unbroken += spent;
    }

    /// Notes that the thread has made a call, and so does not merely spin.
    pub fn note_call(&mut self) {
        self.unbroken = 0;
    }

    /// Lets others run, for a thread that is out of fuel. `label` names it, and `place` notes where it is.
    pub async fn give_way(
        &self,
        thread: &Thread,
        point: Point,
        label: &dyn Fn() -> String,
        place: &dyn Fn() -> Place,
    ) {
        let step = STEPS.get(point.step).copied().unwrap_or("a step");
        let label = &|| format!("{} on {}", label(), thread.process.host);
        let note = |preemption| {
            let (thread, is_rust) = (thread.id, self.is_rust);
            self.preempter.note_switch(Switch { thread, preemption, is_rust, step, label, place });
        };
        if let Some(next) = self.next.filter(|next| next.point == self.passed) {
            let absence = within_limit(next.absence, thread);
            note(Some(Planned { absence, ..next }));
            thread.latest_call.set("a preemption");
            thread.unless_run_on(stay_away(absence)).await;
        }
        if self.unbroken > 0 && self.unbroken.is_multiple_of(POINTS_A_TURN) {
            if self.unbroken == POINTS_A_TURN {
                note(None);
            }
            thread.latest_call.set("a loop that makes no call");
            match self.unbroken.is_multiple_of(POINTS_A_CHARGE) {
                true => thread.charge().await,
                false => yield_now().await,
            }
        }
    }
}

/// A process's only thread has little to race with, so its times are left exact.
fn within_limit(absence: Absence, thread: &Thread) -> Absence {
    let Absence::Time(time) = absence else { return absence };
    let time = find_extension::<Limit>().map_or(time, |limit| time.min(limit.0.get()));
    let is_alone = thread.process.tasks.borrow().len() < 2;
    if is_alone || time.is_zero() { Absence::Turns(1) } else { Absence::Time(time) }
}

async fn stay_away(absence: Absence) {
    match absence {
        Absence::Time(time) => sleep(time).await,
        Absence::Turns(turns) => {
            for _ in 0..turns {
                yield_now().await;
            }
        }
    }
}

/// Returns the return addresses in a chain of frame pointers, innermost first. `word_at` reads the stack.
pub fn callers(frame: usize, word_at: impl Fn(usize) -> Option<usize>) -> Vec<usize> {
    const MOST_FRAMES: usize = 32;
    let frames =
        std::iter::successors(Some(frame), |&frame| word_at(frame).filter(|&next| next > frame));
    frames
        .map_while(|frame| word_at(frame.checked_add(size_of::<usize>())?))
        .take(MOST_FRAMES)
        .collect()
}
