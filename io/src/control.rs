//! Pausing, resuming, retiming and stopping a run from anywhere.

use std::fmt;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant as WallInstant;

use serde::Serialize;
use serde::de::DeserializeOwned;
use twinclock_executor::seam::driver;
use twinclock_executor::seam::errors::{self, MakeError};
use twinclock_executor::seam::events::Callback;
use twinclock_executor::seam::runtime::{self, RuntimeId};
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind};
use twinclock_support::lock;

use crate::journal::{reading, record_stop};
use crate::live::Live;
use crate::orders::Orders;
use crate::pace::{Pace, check_speed};
use crate::stats::{SavedStats, Stats};

/// The control handle of the runtime that the caller is in.
///
/// # Panics
///
/// Outside a runtime.
#[track_caller]
pub fn control() -> Control {
    let runtime = RuntimeId::current("sim::io::control");
    let control = runtime::extension("sim::io::control", || Rc::new(Control::new(f64::INFINITY)));
    control.0.home.get_or_init(|| (runtime, twinclock_executor::rand::seed()));
    Control::clone(&control)
}

/// Steers a runtime from any thread, and reads its measures.
///
/// An order takes effect before the next event, even under lag. One given between runs holds for
/// the next, and one given after the runtime is gone does nothing.
///
/// ```
/// use sim::time::{Duration, sleep};
///
/// let runtime = sim::Runtime::builder().clock(sim::Clock::Real).build()?;
/// let control = runtime.control();
/// std::thread::spawn(move || control.set_speed(1e6));
/// runtime.block_on(async { sleep(Duration::from_secs(3600)).await })?;
/// # Ok::<(), sim::Error>(())
/// ```
#[derive(Clone)]
pub struct Control(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    /// The runtime and its seed.
    home: OnceLock<(RuntimeId, u64)>,
    pub orders: Orders<Pace>,
    pub stats: Mutex<Stats>,
    /// Whether a stop is the model's own, and so will come again in a replay. Relaxed: only the
    /// runtime's thread uses it.
    is_own_stop: AtomicBool,
    /// A replay has no pace, and the orders that came from outside are in its journal.
    is_replayed: bool,
}

impl Control {
    pub(crate) fn new(speed: f64) -> Self {
        Self::with(speed, false)
    }

    fn with(speed: f64, is_replayed: bool) -> Self {
        let orders = Orders::new(Pace::new(WallInstant::now(), speed));
        let (home, stats, is_own_stop) = Default::default();
        Self(Arc::new(Shared { home, orders, stats, is_own_stop, is_replayed }))
    }

    /// Gives the current runtime, which is a replay, its handle.
    pub(crate) fn install_for_replay(speed: f64) {
        runtime::extension("a journal", || Rc::new(Self::with(speed, true)));
        control();
    }

    /// Holds all events until [`resume`](Self::resume). The wall time between does not count.
    pub fn pause(&self) {
        self.change(|pace| pace.paused = true);
    }

    /// Goes on from where [`pause`](Self::pause) left off.
    pub fn resume(&self) {
        self.change(|pace| pace.paused = false);
    }

    /// Whether the run is paused.
    pub fn is_paused(&self) -> bool {
        self.read(1, "is_paused", || self.0.orders.state().paused)
    }

    /// Sets how many simulated seconds pass in a wall second, from this moment on. Lag from before
    /// the change is not made up. On the virtual clock it has no effect.
    ///
    /// It fails unless `speed` is more than zero. Infinity is allowed.
    pub fn set_speed(&self, speed: f64) -> Result<(), Error> {
        let seed = self.0.home.get().map_or(0, |home| home.1);
        let speed = check_speed(speed).map_err(|kind| Error::at(kind, Instant::ZERO, seed))?;
        self.change(|pace| pace.speed = speed);
        Ok(())
    }

    /// The speed that was last set. On the virtual clock it starts as infinity.
    pub fn speed(&self) -> f64 {
        self.read(2, "speed", || self.0.orders.state().speed)
    }

    /// Ends the run, paused or not, with an error of the kind `Stopped`.
    pub fn stop(&self) {
        if !self.0.is_replayed || self.is_inside() {
            self.interrupt();
        }
    }

    /// Stops even a replay.
    pub(crate) fn interrupt(&self) {
        self.0.is_own_stop.fetch_or(self.is_inside(), Ordering::Relaxed);
        self.notify_if(self.0.orders.stop());
    }

    /// The measures so far.
    pub fn stats(&self) -> Stats {
        self.read(3, "stats", || SavedStats(lock(&self.0.stats).clone())).0
    }

    fn is_inside(&self) -> bool {
        self.0.home.get().is_some_and(|home| Some(home.0) == RuntimeId::try_current())
    }

    /// What the model itself reads goes by way of the journal.
    fn read<T: Serialize + DeserializeOwned>(
        &self,
        memo: u8,
        name: &str,
        read: impl Fn() -> T,
    ) -> T {
        if self.is_inside() { reading(memo, name, read) } else { read() }
    }

    /// The anchor moves at the time of the call, which may be long before a host next ticks.
    fn change(&self, change: impl Fn(&mut Pace)) {
        if self.0.is_replayed {
            return;
        }
        // For one of the run's own tasks the moment of the call is now, however late that is.
        let latest = if self.is_inside() { Instant::now() } else { Instant::MAX };
        self.notify_if(self.0.orders.change(|pace| {
            let mut moved = pace.moved_to(WallInstant::now());
            moved.simulated = moved.simulated.min(latest);
            let mut changed = moved;
            change(&mut changed);
            (changed != moved).then_some(changed)
        }));
    }

    fn notify_if(&self, needed: bool) {
        if needed && let Some((runtime, _)) = self.0.home.get() {
            runtime.notify(self.0.clone());
        }
    }
}

/// Carries out the orders, inside the runtime.
impl Callback for Shared {
    fn call(self: Arc<Self>) {
        let live = Live::current();
        let lead = live.as_ref().map(|live| live.pacer.lead).unwrap_or_default();
        let is_on_time = live.as_ref().is_none_or(|live| live.is_on_time.get());
        let next = if is_on_time { None } else { driver::next_deadline() };
        let (pace, stop) = self.orders.take(|pace| pace.fitted(Instant::now(), next, lead));
        let old = live.map(|live| live.pacer.pace.replace(pace));
        if old.and_then(|old| old.reading(pace.wall)) > Some(pace.simulated) {
            driver::restamp_input(pace.simulated);
        }
        driver::set_paused(pace.paused);
        if stop {
            if !self.is_own_stop.swap(false, Ordering::Relaxed) {
                record_stop(pace.reading(WallInstant::now()));
            }
            errors::fail(ErrorKind::Stopped);
        }
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Pace { speed, paused, .. } = self.0.orders.state();
        f.debug_struct("Control").field("speed", &speed).field("paused", &paused).finish()
    }
}
