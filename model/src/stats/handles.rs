//! The tallies and levels that a model keeps for itself.

use std::sync::Arc;

use twinclock_executor::seam::waits::Confined;
use twinclock_executor::time::Instant;

use super::ledger::{self, Figures, Home, Keeper};
use super::{LevelSummary, TallySummary};
use crate::dist::Quantity;

struct Kept<T>(Home, T);

impl Keeper for Kept<TallySummary> {
    fn home(&mut self) -> &mut Home {
        &mut self.0
    }

    fn reset(&mut self, _: Instant) {
        self.1.reset();
    }

    fn keep_history(&mut self) {}

    fn figures(&mut self, _: Instant) -> Figures {
        Figures::Tally(self.1.clone())
    }
}

impl Keeper for Kept<LevelSummary> {
    fn home(&mut self) -> &mut Home {
        &mut self.0
    }

    fn reset(&mut self, now: Instant) {
        self.1.reset(now);
    }

    fn keep_history(&mut self) {
        self.1.keep_history();
    }

    fn figures(&mut self, now: Instant) -> Figures {
        self.1.advance(now);
        Figures::Level(self.1.clone())
    }
}

/// Observations, such as each customer's time in the shop. Clones are the same tally.
///
/// It takes 1 KiB for each power of two that its values fall in, however many there are.
///
/// ```
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let sizes = sim::model::Tally::named("order size");
/// [1.0, 2.0, 6.0].into_iter().for_each(|size| sizes.record(size));
/// assert_eq!((sizes.summary().mean(), sizes.summary().quantile(0.5)), (3.0, 2.0));
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Tally(Arc<Confined<Kept<TallySummary>>>);

impl Tally {
    /// A tally with no name, which is in no [`summary`](crate::summary).
    pub fn new() -> Self {
        Self(Confined::new(Kept(Home::default(), TallySummary::default())))
    }

    /// The run's tally with this name, which is made if there is none.
    ///
    /// # Panics
    ///
    /// Outside a runtime, or if something else has the name.
    #[track_caller]
    pub fn named(name: impl AsRef<str>) -> Self {
        Self(ledger::shared(name.as_ref(), || Self::new().0))
    }

    /// Adds an observation: a number, or a duration as its seconds.
    ///
    /// # Panics
    ///
    /// If it is not finite.
    #[track_caller]
    pub fn record<Q: Quantity>(&self, value: Q) {
        let value = value.number();
        assert!(value.is_finite(), "a Tally takes finite numbers, not {value}");
        ledger::join(&self.0);
        let tally = &mut self.0.get().1;
        tally.is_time |= Q::IS_TIME;
        tally.record(value);
    }

    /// Its statistics so far.
    #[track_caller]
    pub fn summary(&self) -> TallySummary {
        self.0.get().1.clone()
    }
}

impl Default for Tally {
    fn default() -> Self {
        Self::new()
    }
}

/// A value that holds until it is changed, such as the stock of a shop. Clones are the same level.
///
/// ```
/// use sim::time::{Duration, sleep};
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let stock = sim::model::Level::named("stock");
/// sleep(Duration::from_secs(3)).await;
/// stock.add(8.0);
/// sleep(Duration::from_secs(1)).await;
/// assert_eq!(stock.summary().mean(), 2.0);
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Level(Arc<Confined<Kept<LevelSummary>>>);

impl Level {
    /// A level of zero with no name, which is in no [`summary`](crate::summary).
    pub fn new() -> Self {
        Self(ledger::begin(Confined::new(Kept(Home::default(), LevelSummary::new(0.0)))))
    }

    /// The run's level with this name. If there is none it is made, and has been zero so far.
    ///
    /// # Panics
    ///
    /// Outside a runtime, or if something else has the name.
    #[track_caller]
    pub fn named(name: impl AsRef<str>) -> Self {
        let make = || Confined::new(Kept(Home::default(), LevelSummary::new(0.0)));
        Self(ledger::shared(name.as_ref(), make))
    }

    /// Sets the value from now on.
    ///
    /// # Panics
    ///
    /// If it is not finite.
    #[track_caller]
    pub fn set(&self, value: f64) {
        assert!(value.is_finite(), "a Level takes finite numbers, not {value}");
        ledger::join(&self.0);
        let Kept(home, level) = &mut *self.0.get();
        level.set(home.now(), value);
    }

    /// Changes the value by `change`.
    #[track_caller]
    pub fn add(&self, change: f64) {
        self.set(self.get() + change);
    }

    /// The value now.
    #[track_caller]
    pub fn get(&self) -> f64 {
        self.0.get().1.last()
    }

    /// Its statistics so far.
    #[track_caller]
    pub fn summary(&self) -> LevelSummary {
        ledger::join(&self.0);
        let Kept(home, level) = &mut *self.0.get();
        level.advance(home.now());
        level.clone()
    }
}

impl Default for Level {
    fn default() -> Self {
        Self::new()
    }
}
