//! A host's processor: how long code takes on it.
//!
//! By default code takes no simulated time. A model may charge for *work*, which is time on a healthy processor,
//! and a fault may make the host [`Lag`]. Both apply at *steps*. A step is a call of a process's thread, or a turn
//! of any other task. The kernel has its threads wait, and the executor its tasks.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use twinclock_executor::rand::{Generator, stream};
use twinclock_executor::seam::signal::Signal;
use twinclock_executor::seam::tasks::Group;
use twinclock_executor::time::{Instant, now, timeout};

/// The least work that a step counts as on a slow host. Without it, code that is free would stay free.
const LEAST_STEP: Duration = Duration::from_micros(1);

/// While calls are delayed, one step in this many is.
const STEPS_A_DELAY: u64 = 4;

/// The faults of a processor.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lag {
    /// Some steps are delayed, each by up to this time. The instant is the start of the fault, and names its stream
    /// of random numbers.
    pub delay: Option<(Duration, Instant)>,
    /// Work takes this many times as long.
    pub slowdown: Option<u32>,
    /// Whoever takes the step with this number, counted from 1, stalls. The instant is the start of the fault,
    /// which makes a second fault with the same number count as a change.
    pub stall: Option<(u64, Instant)>,
}

/// What keeps a thread or a task from running, apart from its work.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Holdup {
    /// A delay of this length.
    Delay(Duration),
    /// A stall, which lasts until this fault ends. See [`Lag::stall`].
    Stall((u64, Instant)),
}

/// A stretch of work at one speed. See [`Processor::begin_work`].
#[derive(Clone, Copy, Debug)]
pub struct Stint {
    began: Duration,
    slowdown: u32,
}

/// The processor of one host, through all of its lives. It has a core for every thread and task.
#[derive(Debug)]
pub struct Processor {
    host: Arc<str>,
    /// Whether calls cost nothing, and there is no lag.
    is_free: Cell<bool>,
    call_cost: Cell<Duration>,
    lag: Cell<Lag>,
    /// Zero if no stall is to come.
    steps_to_stall: Cell<u64>,
    lag_has_changed: Signal,
    /// How long the host has been paused, apart from any pause that has not ended.
    paused_for: Cell<Duration>,
    paused_since: Cell<Option<Instant>>,
    /// The stream of the delays.
    random: RefCell<Option<Generator>>,
}

impl Processor {
    pub(crate) fn new(host: Arc<str>) -> Rc<Self> {
        Rc::new(Self {
            host,
            is_free: Cell::new(true),
            call_cost: Cell::default(),
            lag: Cell::default(),
            steps_to_stall: Cell::new(0),
            lag_has_changed: Signal::inside(),
            paused_for: Cell::default(),
            paused_since: Cell::new(None),
            random: RefCell::new(None),
        })
    }

    /// Returns whether a step takes no time, so that there is no need to ask about each.
    #[inline]
    pub fn is_free(&self) -> bool {
        self.is_free.get()
    }

    /// Sets the work that each call of a process is charged.
    pub fn set_call_cost(&self, cost: Duration) {
        self.call_cost.set(cost);
        self.note_whether_free();
    }

    fn note_whether_free(&self) {
        self.is_free.set(self.call_cost.get().is_zero() && self.lag.get() == Lag::default());
    }

    /// Sets the faults. `life` has the host's tasks.
    pub(crate) fn set_lag(self: &Rc<Self>, lag: Lag, life: Group) {
        let old = self.lag.replace(lag);
        self.note_whether_free();
        if old.stall != lag.stall {
            self.steps_to_stall.set(lag.stall.map_or(0, |(step, _)| step));
            life.cut_turn_delays_short(|start| start == Instant::MAX);
        }
        if old.delay != lag.delay {
            // The null keeps the name apart from those of a model's own streams.
            let name = |(_, began)| format!("\0fault delay {} {began}", self.host);
            self.random.replace(lag.delay.map(name).map(stream));
        }
        if (old.delay, old.slowdown) != (lag.delay, lag.slowdown) {
            life.cut_turn_delays_short(|start| start != Instant::MAX);
        }
        self.govern(life);
        self.lag_has_changed.raise();
    }

    /// Has the tasks of one of the host's lives run late if the processor lags, and on time if it does not.
    pub(crate) fn govern(self: &Rc<Self>, life: Group) {
        if self.lag.get() == Lag::default() {
            return life.end_turn_delays();
        }
        let this = self.clone();
        life.delay_turns(Rc::new(move || {
            let slow = LEAST_STEP * this.lag.get().slowdown.unwrap_or(0);
            match this.draw_holdup() {
                None => slow,
                Some(Holdup::Delay(delay)) => slow.saturating_add(delay),
                Some(Holdup::Stall(_)) => Duration::MAX,
            }
        }));
    }

    pub(crate) fn set_paused(&self, is_paused: bool) {
        if let Some(since) = self.paused_since.replace(is_paused.then(now)) {
            self.paused_for.update(|time| time + (now() - since));
        }
    }

    /// Reads a clock that stands still while the host is paused.
    fn running_time(&self) -> Duration {
        self.paused_since.get().unwrap_or_else(now) - Instant::ZERO - self.paused_for.get()
    }

    /// Returns the work that a call of a process is charged now.
    pub fn work_of_call(&self) -> Duration {
        let least = if self.lag.get().slowdown.is_some() { LEAST_STEP } else { Duration::ZERO };
        self.call_cost.get().max(least)
    }

    /// Counts a step, and returns what holds up the thread or the task that takes it.
    pub fn draw_holdup(&self) -> Option<Holdup> {
        if self.steps_to_stall.replace(self.steps_to_stall.get().saturating_sub(1)) == 1 {
            return self.lag.get().stall.map(Holdup::Stall);
        }
        let longest = self.lag.get().delay?.0.as_nanos().try_into().unwrap_or(u64::MAX);
        let mut random = self.random.borrow().clone()?;
        (longest > 0 && random.below(STEPS_A_DELAY) == 0)
            .then(|| Holdup::Delay(Duration::from_nanos(1 + random.below(longest))))
    }

    /// Waits until a holdup is over. A delay also ends with the fault that has caused it.
    pub async fn wait_out(&self, holdup: Holdup) {
        let before = self.lag.get();
        let until = async |has_ended: &dyn Fn(Lag) -> bool| {
            while !has_ended(self.lag.get()) {
                self.lag_has_changed.wait().await;
            }
        };
        match holdup {
            Holdup::Delay(time) => _ = timeout(time, until(&|it| it.delay != before.delay)).await,
            Holdup::Stall(fault) => until(&|it| it.stall != Some(fault)).await,
        }
    }

    /// Begins a stint. The caller then awaits [`work`](Self::work), or a part of it, and calls
    /// [`end_work`](Self::end_work).
    pub fn begin_work(&self) -> Stint {
        Stint { began: self.running_time(), slowdown: self.lag.get().slowdown.unwrap_or(1).max(1) }
    }

    /// Waits for as long as `work` takes at the stint's speed, or until that speed may have changed.
    pub async fn work(&self, stint: Stint, work: Duration) {
        let _ = timeout(work.saturating_mul(stint.slowdown), self.lag_has_changed.wait()).await;
    }

    /// Takes what a stint has done off `work`, and returns the processor time that it has used.
    pub fn end_work(&self, stint: Stint, work: &mut Duration) -> Duration {
        let used = (self.running_time() - stint.began).min(work.saturating_mul(stint.slowdown));
        *work = work.saturating_sub(used / stint.slowdown);
        used
    }
}
