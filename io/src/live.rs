//! The real clock's driver: the pacer, joined to the machine's clock and reactor.

use std::cell::{Cell, OnceCell};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant as WallInstant};
use std::{fmt, io, thread};

use twinclock_executor::seam::driver::{Driver, InboxProbe, Unparker, WaitRequest, Wake};
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::seam::runtime;
use twinclock_executor::seam::tasks;
use twinclock_executor::time::Instant;
use twinclock_executor::{Config, ErrorKind, Executor};
use twinclock_support::lock;

use crate::baton::Baton;
use crate::control::{Control, control};
use crate::journal::{self, Class, Recorder, Tap};
use crate::pace::{Pace, check_speed};
use crate::pacer::{Pacer, World};
use crate::reactor::Reactor;
use crate::spin::Spin;

/// The usual hard limit, and the one that `SIM_HARD_LIMIT=on` sets: 100 ms.
pub const DEFAULT_HARD_LIMIT: Duration = Duration::from_millis(100);

/// While output is held back, orders of a control handle get a look this often.
const ORDER_INTERVAL: Duration = Duration::from_millis(1);

/// An event that puts a run this much further behind has probably blocked.
const BLOCKING: Duration = Duration::from_millis(250);

/// A tick starts with at most this many turns of the reactor, so that a flood cannot hold it.
const OPENING_TURNS: usize = 8;

/// Who reads the sockets while the host is away from the runtime, between ticks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProcessModel {
    /// Nobody: there is no extra thread, and what does not fit the kernel's buffers is lost.
    #[default]
    Polling,
    /// A thread, which drains them into bounded queues. It never runs the model's code.
    BackgroundIo,
}

/// The settings of the real clock. `sim::Builder` documents each.
#[derive(Clone, Debug)]
pub struct LiveConfig {
    /// How to cover the last stretch before a deadline.
    pub spin: Spin,
    /// Simulated seconds in a wall second.
    pub speed: f64,
    /// The lag that ends a run.
    pub hard_limit: Option<Duration>,
    /// Turns on run-ahead pacing.
    pub responsiveness: Option<Duration>,
    /// How often to look at sockets while events are due back to back.
    pub input_interval: Duration,
    /// Who reads the sockets between ticks.
    pub process_model: ProcessModel,
    /// The bytes that each socket may queue, or `None` for the process model's default.
    pub socket_buffer: Option<usize>,
    /// Whether to say so, once, when one event puts the run far behind.
    pub notes_blocking: bool,
}

impl Default for LiveConfig {
    fn default() -> Self {
        Self {
            spin: Spin::default(),
            speed: 1.0,
            hard_limit: None,
            responsiveness: None,
            input_interval: Duration::from_micros(100),
            process_model: ProcessModel::default(),
            socket_buffer: None,
            notes_blocking: false,
        }
    }
}

impl LiveConfig {
    /// Refuses what cannot work, by name.
    pub fn check(&self) -> Result<(), ErrorKind> {
        check_speed(self.speed)?;
        let zeros = [
            ("hard_limit", self.hard_limit == Some(Duration::ZERO)),
            ("run_ahead", self.responsiveness == Some(Duration::ZERO)),
            ("socket_buffer", self.socket_buffer == Some(0)),
        ];
        match zeros.into_iter().find(|&(_, is_zero)| is_zero) {
            Some((name, _)) => Err(ErrorKind::setting(name, 0, "it must be more than zero")),
            None => Ok(()),
        }
    }
}

/// The bytes that a socket of the current runtime may hold between the kernel and the model.
pub fn socket_buffer() -> usize {
    Live::current().map_or(0, |live| live.socket_buffer)
}

/// The moment on the wall clock at which `instant` is due, at the present speed.
///
/// It is `None` on the virtual clock, at infinite speed, while paused, and for [`Instant::MAX`].
///
/// ```
/// # #[sim::main(clock = "real")] async fn main() {
/// sim::time::sleep(sim::time::Duration::from_millis(1)).await;
/// let due = sim::io::wall_time(sim::time::now()).unwrap();
/// println!("this task is {:?} late", due.elapsed());
/// # }
/// ```
pub fn wall_time(instant: Instant) -> Option<WallInstant> {
    let now = WallInstant::now();
    // As a distance from this moment, which is all of it that a replay can give again.
    let distances = journal::reading(4, "wall_time", || {
        if Tap::new(Class::Run).is_replayed() {
            return Some(Default::default());
        }
        let pace = Live::current()?.pacer.pace.get();
        let due = pace.deadline(instant).filter(|_| !pace.paused && !pace.is_infinite())?;
        Some((due - now, now - due))
    });
    distances.and_then(|(ahead, behind): (Duration, _)| now.checked_add(ahead)?.checked_sub(behind))
}

/// The driver of the real clock.
pub struct Live {
    pub(crate) reactor: Arc<Reactor>,
    pub(crate) pacer: Pacer,
    pub(crate) control: Control,
    socket_buffer: usize,
    /// Ticks are slices of one run, so all but the first keep its anchor.
    is_ticking: Cell<bool>,
    pub(crate) is_running: Cell<bool>,
    /// Whether a tick has run out of due work, and no event has run since. What falls due while
    /// its host is away is no lag to forgive.
    pub(crate) is_on_time: Cell<bool>,
    notes_blocking: Cell<bool>,
    recorder: OnceCell<Rc<Recorder>>,
    background: Option<(Arc<Baton>, thread::JoinHandle<()>)>,
}

impl Live {
    /// Makes an executor on the real clock, and returns it with its driver.
    pub fn executor(config: Config, live: &LiveConfig) -> Result<(Executor, Rc<Self>), ErrorKind> {
        let live =
            Rc::new(Self::new(live).map_err(|it| ErrorKind::io("set up the real clock", it))?);
        let executor = Executor::new(config, Some(live.clone()));
        executor.enter(|| {
            runtime::extension("the real clock", || live.clone());
            runtime::extension("the real clock", || Rc::new(live.control.clone()));
            control();
        });
        Ok((executor, live))
    }

    fn new(config: &LiveConfig) -> io::Result<Self> {
        let (reactor, control) = (Reactor::new()?, Control::new(config.speed));
        let (mut background, mut socket_buffer) = (None, 256 << 10);
        if config.process_model == ProcessModel::BackgroundIo {
            let baton = Arc::new(Baton::default());
            let (shared, reactor) = (baton.clone(), reactor.clone());
            let serve = move || shared.serve(|| reactor.turn(None));
            let thread = thread::Builder::new().name("sim-io".into()).spawn(serve)?;
            (background, socket_buffer) = (Some((baton, thread)), 32 << 20);
        }
        Ok(Self {
            reactor,
            pacer: Pacer::new(config, control.0.orders.state()),
            control,
            socket_buffer: config.socket_buffer.unwrap_or(socket_buffer),
            is_ticking: Cell::new(false),
            is_running: Cell::new(false),
            is_on_time: Cell::new(false),
            notes_blocking: Cell::new(config.notes_blocking),
            recorder: OnceCell::new(),
            background,
        })
    }

    /// Starts a journal. Call it inside the runtime, before anything else is done there.
    pub fn record(&self, path: &Path, overwrite: bool, config: &Config) -> Result<(), ErrorKind> {
        Recorder::start(path, overwrite, config, self.pacer.pace.get().speed)
            .map(|recorder| _ = self.recorder.set(recorder))
    }

    /// The poller's descriptor, if the platform has one and no background thread waits on it.
    #[cfg(unix)]
    pub fn descriptor(&self) -> Option<std::os::fd::BorrowedFd<'_>> {
        self.reactor.descriptor().filter(|_| self.background.is_none())
    }

    /// The current runtime's driver, if it is on the real clock.
    pub(crate) fn current() -> Option<Rc<Self>> {
        runtime::find_extension()
    }

    /// The simulated time of input that was first seen at `wall`. The past counts as now.
    pub(crate) fn stamp_of(&self, wall: WallInstant) -> Instant {
        self.reading_at(wall).unwrap_or_default()
    }

    /// Between runs the anchor means nothing, and input is stamped now.
    fn reading_at(&self, wall: WallInstant) -> Option<Instant> {
        // Not the pacer's copy, which lags behind an order that has not been carried out yet.
        self.control
            .0
            .orders
            .state()
            .reading(wall)
            .filter(|_| self.is_running.get() || self.is_ticking.get())
    }

    /// Records that a task has taken input which arrived at `wall`.
    pub(crate) fn handled(wall: WallInstant) {
        if let Some(live) = Self::current() {
            lock(&live.control.0.stats).responsiveness.record(wall.elapsed());
        }
    }

    pub(crate) fn set_anchor(&self, wall: WallInstant, simulated: Instant) {
        self.pacer.pace.set(self.control.0.orders.amend(|pace| Pace { wall, simulated, ..pace }));
    }

    pub(crate) fn poll(&self, deadline: Option<WallInstant>) -> io::Result<bool> {
        self.reactor.turn(deadline)?;
        Ok(self.reactor.announce(|seen| self.stamp_of(seen)))
    }

    /// Takes what the background thread has drained and, for a tick, what the kernel holds.
    fn take_over(&self, is_tick: bool) -> io::Result<()> {
        if let Some((baton, _)) = &self.background {
            baton.host_arrives(|| self.reactor.interrupt())?;
            self.reactor.announce(|seen| self.stamp_of(seen));
        }
        if is_tick {
            // Even with no source: a turn is what makes the poller's descriptor quiet again.
            for _ in 0..OPENING_TURNS {
                if !self.poll(Some(WallInstant::now()))? {
                    break;
                }
            }
            self.pacer.looked(WallInstant::now());
        }
        Ok(())
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        if let Some((baton, thread)) = self.background.take() {
            baton.close(|| self.reactor.interrupt());
            let _ = thread.join();
        }
    }
}

impl fmt::Debug for Live {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Live").field("pacer", &self.pacer).finish_non_exhaustive()
    }
}

struct Machine<'a> {
    live: &'a Live,
    mail: InboxProbe<'a>,
}

impl World for Machine<'_> {
    fn now(&self) -> WallInstant {
        WallInstant::now()
    }

    fn has_sources(&self) -> bool {
        self.live.reactor.has_sources()
    }

    fn has_mail(&self) -> bool {
        self.mail.is_waiting()
    }

    fn poll(&self, deadline: Option<WallInstant>) -> io::Result<bool> {
        self.live.poll(deadline)
    }
}

#[cold]
fn note_blocking(lost: Duration) {
    let task = tasks::last_polled().map(|task| format!(", in or just after a turn of {task}"));
    eprintln!(
        "note: the run fell {lost:.1?} behind the wall clock at once{}\n      a call that blocks holds \
         up every task: use sim::time::sleep, or move the call to sim::spawn_blocking",
        task.unwrap_or_default()
    );
}

pub(crate) fn input_failed(error: io::Error) -> ErrorKind {
    ErrorKind::io("wait for input", error)
}

impl Driver for Live {
    fn unparker(&self) -> Unparker {
        let reactor = self.reactor.clone();
        Box::new(move || reactor.interrupt())
    }

    fn start(&self, now: Instant, is_tick: bool) -> Result<(), ErrorKind> {
        if !(self.is_ticking.replace(is_tick) && is_tick) {
            self.set_anchor(WallInstant::now(), now);
        }
        journal::refuse_tick(is_tick);
        self.is_running.set(true);
        self.take_over(is_tick).map_err(input_failed)
    }

    fn finish(&self) {
        self.is_running.set(false);
        self.recorder.get().inspect(|recorder| recorder.saw_return());
        if let Some((baton, _)) = &self.background {
            baton.host_leaves();
        }
    }

    fn reading(&self) -> Option<Instant> {
        self.reading_at(WallInstant::now())
    }

    fn time_to(&self, instant: Instant) -> Option<Duration> {
        Some(self.pacer.pace.get().deadline(instant)?.saturating_duration_since(WallInstant::now()))
    }

    fn wait(&self, ask: WaitRequest, mail: InboxProbe<'_>) -> Result<Wake, ErrorKind> {
        let wake = self.pacer.wait(&Machine { live: self, mail }, ask).map_err(input_failed)?;
        self.is_on_time.set(self.is_ticking.get() && wake != Wake::Input);
        Ok(wake)
    }

    fn admit(&self, now: Instant, emulated: bool) -> Result<(), ErrorKind> {
        self.is_on_time.set(false);
        let mut stats = lock(&self.control.0.stats);
        let (before, overruns) = (stats.lag, stats.overruns);
        let admitted = self.pacer.admit(now, emulated, &mut stats);
        // An overrun shows that the time went on an event, and not in a wait.
        let lost = stats.lag.saturating_sub(before);
        if lost > BLOCKING && stats.overruns > overruns && self.notes_blocking.take() {
            note_blocking(lost);
        }
        drop(stats);
        admitted.inspect_err(|error| {
            journal::record_lag(error);
            // A host that goes on ticking after the error starts afresh.
            self.is_ticking.set(false);
        })?;
        self.recorder.get().inspect(|recorder| recorder.saw_event(self.pacer.woke.get()));
        Ok(())
    }

    fn catch_up(&self, now: Instant, can_retry: bool) -> bool {
        while !self.pacer.lead.is_zero() {
            let (left, margin) = self.pacer.hold(now, WallInstant::now());
            if left.is_zero() {
                break;
            }
            let (changed, stop) = self.control.0.orders.pending();
            if stop || changed && can_retry {
                return false;
            }
            thread::sleep(left.saturating_sub(margin).min(ORDER_INTERVAL));
        }
        true
    }

    fn is_journalled(&self) -> bool {
        self.recorder.get().is_some()
    }
}
