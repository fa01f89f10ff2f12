//! How the kernel asks a search where to preempt the threads of instrumented code.
//!
//! A *point* is a place at which such a thread can be stopped. Each thread's points are numbered from 1 at each instant.

use std::rc::Rc;
use std::sync::OnceLock;
use std::time::Duration;

/// How long a preempted thread stays away.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Absence {
    /// It goes behind all that is due, this many times. No time passes.
    Turns(u32),
    /// It waits for this time.
    Time(Duration),
}

/// A preemption of one thread at the current instant.
#[derive(Clone, Copy, Debug)]
pub struct Planned {
    /// The number of the point.
    pub point: u64,
    /// How long the thread stays away.
    pub absence: Absence,
}

/// Looks up a place in the source, which is slow. The answer can follow a sentence, as ` at src/lib.rs:3` can.
pub type Place = Box<dyn FnOnce() -> String>;

/// A thread that gives way at a point.
#[expect(missing_debug_implementations, reason = "it holds closures")]
pub struct Switch<'a> {
    /// The thread's id.
    pub thread: i32,
    /// The preemption, or `None` if the thread seems to spin.
    pub preemption: Option<Planned>,
    /// Whether `twinclock test` has built the thread's code.
    pub is_rust: bool,
    /// What the thread is about to do, as in `an atomic store`.
    pub step: &'static str,
    /// Returns the thread's name and host.
    pub label: &'a dyn Fn() -> String,
    /// Notes where the thread is, which is quick.
    pub place: &'a dyn Fn() -> Place,
}

/// Decides where the threads of one run are preempted.
pub trait Preempter {
    /// Returns whether code that `twinclock test` has built has points in this run.
    fn admits_rust(&self) -> bool;

    /// Returns the thread's first preemption at this instant after its point `passed`.
    fn next_preemption(&self, thread: i32, passed: u64) -> Option<Planned>;

    /// Records that a thread gives way.
    fn note_switch(&self, switch: Switch<'_>);
}

/// A function that returns the current run's preempter.
pub type Finder = fn() -> Option<Rc<dyn Preempter>>;

static FINDER: OnceLock<Finder> = OnceLock::new();

/// Sets the function that [`find`] calls.
pub fn install_finder(finder: Finder) {
    FINDER.get_or_init(|| finder);
}

/// Returns the current run's preempter, if it has one.
pub fn find() -> Option<Rc<dyn Preempter>> {
    FINDER.get()?()
}
