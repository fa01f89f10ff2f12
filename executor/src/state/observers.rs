//! The observers that are told what a run does. Without observers, a reported step costs one branch,
//! and an event costs nothing.
//!
//! Observers are twinclock's own, such as the trace and the progress bar, and not user code. They
//! must not use the runtime.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use twinclock_time::Instant;

use crate::base::error::TaskInfo;
use crate::base::ids::Id;

/// One thing that happened in a run.
#[derive(Clone, Debug, PartialEq, Hash)]
pub enum Step {
    /// A task was polled or, if the id is `None`, an `at` event ran.
    Ran(Option<Id>, TaskInfo),
    /// A task has ended.
    Ended(Id),
    /// A random generator produced this value.
    Drew(u64),
    /// This many bytes, with this hash, were written to a socket.
    Sent(usize, u64),
    /// At this offset of a file on a simulated disk, this many bytes, with this hash, were written.
    Wrote(u64, usize, u64),
}

/// Receives each step of a run. An observer must not use the runtime.
pub trait Observer {
    /// Called when `step` happens, at the simulated time `time`.
    fn saw(&self, time: Instant, step: &Step);
}

/// Is told before each draw of a generator, so that it can reseed them all first. It is twinclock's own
/// code. It may read the runtime and reseed it, but must not draw.
pub trait Watcher {
    /// Called before a generator or a hasher's key is drawn. The draws that shuffle events are left out.
    fn before_draw(&self);

    /// Returns the value to use in place of `bits`, which the generator with this index has just produced.
    /// `bound` is that of `below`, if the value is for that method.
    fn revise_draw(&self, generator: usize, bound: Option<u64>, bits: u64) -> u64;

    /// Called after each event, if the watcher has asked for that.
    fn after_event(&self);
}

/// Called every few thousand events, with the time and the number of events so far.
pub(crate) type Progress = Box<dyn Fn(Instant, u64)>;

/// Returns the lines that another crate adds to the report of a deadlock.
pub type Explain = fn() -> Vec<String>;

/// Returns the notes that another crate adds to the report of any failure. It also works outside the
/// runtime.
pub type Notes = Rc<dyn Fn() -> Vec<String>>;

#[derive(Default)]
pub(crate) struct Observers {
    all: RefCell<Vec<Rc<dyn Observer>>>,
    has_any: Cell<bool>,
    watcher: OnceCell<Rc<dyn Watcher>>,
    /// Whether there is an observer or a watcher.
    sees_draws: Cell<bool>,
    watches_events: Cell<bool>,
    progress: RefCell<Option<Progress>>,
    /// The last instant before the stop, if there is one, and what to call there.
    before_stop: Cell<Option<Instant>>,
    on_stop: Cell<Option<Box<dyn FnOnce()>>>,
    /// Keyed by the subject that each function reports on.
    explain_deadlock: RefCell<BTreeMap<&'static str, Explain>>,
    /// Lists the threads of processes, in the report of any failure.
    list_threads: Cell<Option<Explain>>,
    before_shutdown: Cell<Option<fn()>>,
    notes: RefCell<Option<Notes>>,
}

impl Observers {
    pub fn add(&self, observer: Rc<dyn Observer>) {
        self.all.borrow_mut().push(observer);
        self.has_any.set(true);
        self.sees_draws.set(true);
    }

    /// Sets the watcher, unless one has already been set.
    pub fn set_watcher(&self, watcher: Rc<dyn Watcher>) {
        self.watcher.get_or_init(|| watcher);
        self.sees_draws.set(true);
    }

    #[inline(always)]
    pub fn sees_draws(&self) -> bool {
        self.sees_draws.get()
    }

    pub fn watch_events(&self) {
        self.watches_events.set(true);
    }

    /// Returns the watcher, if it is to be told of each event.
    #[inline(always)]
    pub fn watcher_of_events(&self) -> Option<&dyn Watcher> {
        if self.watches_events.get() { self.watcher.get().map(|it| &**it) } else { None }
    }

    pub fn before_draw(&self) {
        self.watcher.get().inspect(|watcher| watcher.before_draw());
    }

    pub fn revise_draw(&self, generator: usize, bound: Option<u64>, bits: u64) -> u64 {
        self.watcher.get().map_or(bits, |watcher| watcher.revise_draw(generator, bound, bits))
    }

    #[inline(always)]
    pub fn has_any(&self) -> bool {
        self.has_any.get()
    }

    #[cold]
    pub fn tell(&self, time: Instant, step: Step) {
        self.all.borrow().iter().for_each(|observer| observer.saw(time, &step));
    }

    pub fn set_stop(&self, stop: Option<(Instant, Box<dyn FnOnce()>)>) {
        let (time, on_stop) = stop.unzip();
        self.before_stop.set(time.map(|time| time - std::time::Duration::from_nanos(1)));
        self.on_stop.set(on_stop);
    }

    /// Returns `horizon`, or the last instant before the stop if that is earlier.
    #[inline(always)]
    pub fn before_stop(&self, horizon: Instant) -> Instant {
        self.before_stop.get().map_or(horizon, |last| last.min(horizon))
    }

    #[cold]
    pub fn reach_stop(&self) {
        self.before_stop.set(None);
        self.on_stop.take().into_iter().for_each(|on_stop| on_stop());
    }

    pub fn set_progress(&self, progress: Progress) {
        self.progress.replace(Some(progress));
    }

    pub fn set_explain(&self, what: &'static str, explain: Explain) {
        self.explain_deadlock.borrow_mut().insert(what, explain);
    }

    pub fn explain_deadlock(&self) -> Vec<String> {
        let all = self.explain_deadlock.borrow().clone();
        all.into_values().flat_map(|explain| explain()).collect()
    }

    pub fn set_list_threads(&self, list: Explain) {
        self.list_threads.set(Some(list));
    }

    pub fn list_threads(&self) -> Option<Explain> {
        self.list_threads.get()
    }

    pub fn set_before_shutdown(&self, call: fn()) {
        self.before_shutdown.set(Some(call));
    }

    pub fn take_before_shutdown(&self) -> Option<fn()> {
        self.before_shutdown.take()
    }

    pub fn add_notes(&self, notes: Notes) {
        let all: Notes = match self.notes.take() {
            Some(earlier) => Rc::new(move || [earlier(), notes()].concat()),
            None => notes,
        };
        self.notes.replace(Some(all));
    }

    pub fn notes(&self) -> Option<Notes> {
        self.notes.borrow().clone()
    }

    pub fn tell_progress(&self, time: Instant, events: u64) {
        self.progress.borrow().iter().for_each(|progress| progress(time, events));
    }
}
