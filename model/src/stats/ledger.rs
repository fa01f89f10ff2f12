//! A run's list of everything that keeps statistics, for resetting them and summing them up.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use twinclock_executor::seam::runtime::{RuntimeId, extension};
use twinclock_executor::seam::tasks::Tenant;
use twinclock_executor::seam::waits::Confined;
use twinclock_executor::time::Instant;

use super::{LevelSummary, TallySummary, Usage};
use crate::table::{Kind, Table};

/// What one named thing has recorded.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Figures {
    Tally(TallySummary),
    Level(LevelSummary),
    Usage(Box<Usage>),
}

/// The run that something records in, once it has been used in one.
#[derive(Clone, Copy, Default)]
pub(crate) struct Home(Option<RuntimeId>);

impl Home {
    /// The run's time. Once the run is gone, that is zero, which advances nothing.
    #[inline]
    pub fn now(self) -> Instant {
        self.0.and_then(RuntimeId::now).unwrap_or_default()
    }
}

/// State with statistics in it.
pub(crate) trait Keeper: 'static {
    fn home(&mut self) -> &mut Home;
    fn reset(&mut self, now: Instant);
    fn keep_history(&mut self);
    /// Brings its figures up to `now`, and gives them.
    fn figures(&mut self, now: Instant) -> Figures;
}

trait Entry: Any {
    fn reset(&self, now: Instant);
    fn figures(&self, now: Instant) -> Figures;
}

impl<S: Keeper> Entry for Confined<S> {
    fn reset(&self, now: Instant) {
        self.get().reset(now);
    }

    fn figures(&self, now: Instant) -> Figures {
        self.get().figures(now)
    }
}

#[derive(Default)]
struct Ledger {
    all: Vec<Weak<dyn Entry>>,
    /// In the order of naming. They are kept even if the model drops them.
    named: Vec<(String, Arc<dyn Entry>)>,
    /// Each is an `Arc<Confined<_>>`. The parts of a usage are here too, so that no name is used twice.
    by_name: BTreeMap<String, Box<dyn Any>>,
    /// How often each name has been asked for.
    uses: BTreeMap<String, usize>,
    reset_at: Instant,
}

/// This runs inside the runtime, at its shutdown, so that handles which outlive it know its end.
impl Drop for Ledger {
    fn drop(&mut self) {
        self.all
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|entry| _ = entry.figures(Instant::now()));
    }
}

/// The run's ledger or, in a parallel run, the entity's.
#[track_caller]
fn ledger() -> Rc<RefCell<Ledger>> {
    const WHAT: &str = "a name or a summary of statistics";
    let all: Rc<RefCell<BTreeMap<usize, Rc<RefCell<Ledger>>>>> = extension(WHAT, Rc::default);
    all.borrow_mut().entry(Tenant::current(WHAT).index()).or_default().clone()
}

/// Adds `state` to the current run's ledger, if there is a run and it is in none.
#[inline]
#[track_caller]
pub(super) fn join<S: Keeper>(state: &Arc<Confined<S>>) {
    #[cold]
    fn add<S: Keeper>(state: &Arc<Confined<S>>, runtime: RuntimeId) {
        let ledger = ledger();
        let mut ledger = ledger.borrow_mut();
        if ledger.all.len() == ledger.all.capacity() {
            ledger.all.retain(|entry| entry.strong_count() > 0);
            let room = ledger.all.len();
            ledger.all.reserve(room);
        }
        ledger.all.push(Arc::downgrade(state) as _);
        *state.get().home() = Home(Some(runtime));
        if ledger.reset_at > Instant::ZERO {
            state.reset(ledger.reset_at);
        }
    }

    let is_homeless = state.get().home().0.is_none();
    if is_homeless && let Some(runtime) = RuntimeId::try_current() {
        add(state, runtime);
    }
}

/// Starts the statistics of something that is made now. Made outside a run, it starts at zero.
pub(crate) fn begin<S: Keeper>(state: Arc<Confined<S>>) -> Arc<Confined<S>> {
    if RuntimeId::try_current().is_some() {
        join(&state);
        state.reset(Instant::now());
    }
    state
}

/// Lists `state` in summaries. A name that is taken gets a number.
#[track_caller]
pub(super) fn name<S: Keeper>(state: &Arc<Confined<S>>, name: &str) {
    let ledger = ledger();
    join(state);
    state.get().keep_history();
    let mut ledger = ledger.borrow_mut();
    let figures = state.figures(Instant::now());
    let names = loop {
        let uses = ledger.uses.entry(name.into()).or_default();
        *uses += 1;
        let mut names = vec![if *uses == 1 { name.into() } else { format!("{name} ({uses})") }];
        if let Figures::Usage(usage) = &figures {
            names.extend(usage.parts(&names[0]).into_iter().map(|part| part.0));
        }
        if names.iter().all(|name| !ledger.by_name.contains_key(name)) {
            break names;
        }
    };
    let name = names[0].clone();
    ledger.by_name.extend(names.into_iter().map(|name| (name, Box::new(state.clone()) as _)));
    ledger.named.push((name, state.clone()));
}

/// The state with this name, which is made if there is none.
#[track_caller]
pub(super) fn shared<S: Keeper>(
    title: &str,
    make: impl FnOnce() -> Arc<Confined<S>>,
) -> Arc<Confined<S>> {
    let found = ledger().borrow().by_name.get(title).map(|it| it.downcast_ref().cloned());
    match found {
        Some(Some(state)) => state,
        Some(None) => panic!("the name {title:?} is taken by another kind of statistic"),
        None => {
            let state = make();
            name(&state, title);
            state
        }
    }
}

/// Ends a warm-up: every tally, level, resource, store and container of the run forgets what it has
/// recorded so far.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn reset_statistics() {
    let (ledger, now) = (ledger(), Instant::now());
    ledger.borrow_mut().reset_at = now;
    ledger.borrow().all.iter().filter_map(Weak::upgrade).for_each(|entry| entry.reset(now));
}

/// The statistics so far of everything in the run that has a name.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn summary() -> Summary {
    let (ledger, now) = (ledger(), Instant::now());
    let entries =
        ledger.borrow().named.iter().map(|(name, it)| (name.clone(), it.figures(now))).collect();
    Summary { entries, start: ledger.borrow().reset_at, end: now }
}

/// The statistics of one run, from [`summary`]. It prints as its [`table`](Self::table).
///
/// A resource, store or container named `x` gives `x utilisation`, `x queue length` and
/// `x waiting time`. A store or container also gives `x level` and, if it has a limit,
/// `x put queue length` and `x put waiting time`.
#[derive(Clone, Debug, PartialEq)]
pub struct Summary {
    entries: Vec<(String, Figures)>,
    pub(crate) start: Instant,
    pub(crate) end: Instant,
}

impl Summary {
    /// Every tally and level by its full name, with usages taken apart.
    pub(crate) fn measures(&self) -> Vec<(String, Figures)> {
        let parts = |(name, figures): &(String, Figures)| match figures {
            Figures::Usage(usage) => usage.parts(name),
            single => vec![(name.clone(), single.clone())],
        };
        self.entries.iter().flat_map(parts).collect()
    }

    /// The mean of the measure with this name, if there is one.
    pub fn mean(&self, name: &str) -> Option<f64> {
        Some(self.measures().into_iter().find(|measure| measure.0 == name)?.1.mean().0)
    }

    /// A row for each measure, to print or export.
    pub fn table(&self) -> Table {
        let mut table = Table::new(&["count", "mean", "min", "median", "p95", "max"]);
        for (name, figures) in self.measures() {
            let ((mean, kind), none) = (figures.mean(), f64::NAN);
            let row = match figures {
                Figures::Tally(it) => [
                    it.count() as f64,
                    mean,
                    it.min(),
                    it.quantile(0.5),
                    it.quantile(0.95),
                    it.max(),
                ],
                Figures::Level(it) => [none, mean, it.min(), none, none, it.max()],
                Figures::Usage(_) => continue,
            };
            table.push(name, kind, &row);
        }
        table
    }
}

impl Figures {
    pub fn mean(&self) -> (f64, Kind) {
        match self {
            Self::Tally(it) => (it.mean(), if it.is_time { Kind::Seconds } else { Kind::Number }),
            Self::Level(it) => (it.mean(), if it.is_share { Kind::Share } else { Kind::Level }),
            Self::Usage(usage) => (usage.utilisation(), Kind::Share),
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.table().fmt(f)
    }
}
