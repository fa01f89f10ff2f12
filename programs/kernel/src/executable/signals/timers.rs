//! The timers that send signals: those of `setitimer`, and those of `timer_create`.
//!
//! As in Linux, a periodic timer rests from when it has sent its signal until a thread takes that. The periods that
//! have passed meanwhile are its overrun. So a timer whose signal is blocked causes no events.
//!
//! A timer has a task while it is armed. That task is in the background if the process's threads are.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::Poll;
use std::time::Duration;

use twinclock_executor::seam::signal::Signal;
use twinclock_executor::task::Builder;
use twinclock_executor::time::sleep;

use super::info::Info;
use super::pending::{Queued, Source};
use crate::clock::Clock;
use crate::process::Process;
use crate::processor::Measure;

/// The longest time that Linux's timers can hold.
const LONGEST: Duration = Duration::from_nanos(i64::MAX as u64);

/// The least time between two signals of one timer. Handlers take no simulated time, so nothing else limits them.
const SHORTEST_GAP: Duration = Duration::from_micros(10);

/// Names one of a process's timers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Name {
    /// The argument `which` of `setitimer`.
    Interval(i32),
    /// The id that `timer_create` has returned.
    Posix(i32),
}

/// The time until a timer's next expiry, which is zero if it is disarmed, and its interval.
#[derive(Clone, Copy, Default)]
pub struct Setting {
    pub left: Duration,
    pub interval: Duration,
}

/// The signal that a timer sends, and the function that sends it.
pub type Notice = (Info, Box<dyn Fn(Queued)>);

pub struct Timer {
    process: Rc<Process>,
    measure: Measure,
    notice: Option<Notice>,
    /// What `due` is a reading of. A length of time is measured on the monotonic clock, which nobody sets.
    base: Cell<Measure>,
    due: Cell<Option<Duration>>,
    interval: Cell<Duration>,
    /// Whether it is periodic, and has sent its signal for `due`.
    is_resting: Cell<bool>,
    is_queued: Cell<bool>,
    /// The expiries that have sent no signal, since a thread last took one.
    missed: Cell<i32>,
    /// What `missed` was then.
    pub overrun: Cell<i32>,
    has_task: Cell<bool>,
    changed: Signal,
}

impl Timer {
    /// Creates a timer that is disarmed. Without a `notice`, it can only be read.
    pub fn new(process: Rc<Process>, measure: Measure, notice: Option<Notice>) -> Rc<Self> {
        let (due, interval, is_resting, is_queued, missed, overrun, has_task) = Default::default();
        let (base, changed) = (Cell::new(measure), Signal::inside());
        Rc::new(Self {
            process,
            measure,
            notice,
            base,
            due,
            interval,
            is_resting,
            is_queued,
            missed,
            overrun,
            has_task,
            changed,
        })
    }

    fn reading(&self) -> Duration {
        match self.base.get() {
            Measure::Clock(clock) => clock.read(),
            Measure::Processor(user) => self.process.processor_time.of(user),
        }
    }

    /// Returns the first expiry that is still to come, and how many have come since `due`, that one included.
    fn next_expiry(&self) -> (Option<Duration>, u128) {
        let (reading, interval) = (self.reading(), self.interval.get());
        match self.due.get() {
            Some(due) if due <= reading && interval.is_zero() => (None, 1),
            Some(due) if due <= reading => {
                let count = (reading - due).as_nanos() / interval.as_nanos() + 1;
                (Some(due + Duration::from_nanos_u128(count * interval.as_nanos())), count)
            }
            due => (due, 0),
        }
    }

    pub fn setting(&self) -> Setting {
        let left = match self.next_expiry().0 {
            Some(next) => next - self.reading(),
            // Its task has yet to have its turn at this instant.
            None if self.due.get().is_some() && self.notice.is_some() => Duration::from_nanos(1),
            None => Duration::ZERO,
        };
        Setting { left, interval: self.interval.get() }
    }

    /// Arms the timer, or disarms it if `new.left` is zero. If `is_absolute`, that is a reading of its clock.
    pub fn set(self: &Rc<Self>, new: Setting, is_absolute: bool) {
        self.disarm();
        if new.left.is_zero() {
            return;
        }
        let is_length = !is_absolute && matches!(self.measure, Measure::Clock(_));
        self.base.set(if is_length { Measure::Clock(Clock::Monotonic) } else { self.measure });
        let start = if is_absolute { Duration::ZERO } else { self.reading() };
        self.due.set(Some(start + new.left.min(LONGEST)));
        self.interval.set(new.interval.min(LONGEST));
        if self.notice.is_some() && !self.has_task.replace(true) {
            let builder =
                Builder::new().name("signal timer").background(self.process.is_background);
            builder.spawn(self.clone().run());
        }
    }

    pub fn disarm(&self) {
        self.due.take();
        self.interval.take();
        self.is_resting.take();
        self.missed.take();
        self.overrun.take();
        self.changed.raise();
    }

    async fn run(self: Rc<Self>) {
        while let Some(due) = self.due.get() {
            if self.is_resting.get() {
                self.changed.wait().await;
            } else if self.reading() < due {
                self.wait_until(due).await;
            } else {
                self.expire();
                if self.due.get().is_some() && self.interval.get() < SHORTEST_GAP {
                    sleep(SHORTEST_GAP).await;
                }
            }
        }
        self.has_task.set(false);
    }

    /// Waits until the timer is due, or has been changed.
    async fn wait_until(&self, due: Duration) {
        let mut changed = pin!(self.changed.wait());
        match self.base.get() {
            Measure::Clock(clock) => {
                _ = self.process.deadlines.before(clock.deadline(due), changed).await
            }
            Measure::Processor(user) => {
                let mut reached = pin!(self.process.processor_time.reach(user, due));
                poll_fn(|cx| match reached.as_mut().poll(cx) {
                    Poll::Pending => changed.as_mut().poll(cx),
                    ready => ready,
                })
                .await;
            }
        }
    }

    fn expire(self: &Rc<Self>) {
        match self.interval.get() {
            Duration::ZERO => self.due.set(None),
            _ => self.is_resting.set(true),
        }
        match &self.notice {
            Some((info, send)) if !self.is_queued.replace(true) => {
                send(Queued { info: *info, source: Some(Rc::downgrade(self) as Weak<dyn Source>) });
            }
            _ => self.miss(1),
        }
    }

    fn miss(&self, count: u128) {
        self.missed.update(|it| it.saturating_add(count.try_into().unwrap_or(i32::MAX)));
    }

    /// Goes on after the timer's signal has left its queue.
    fn end_rest(&self) {
        self.is_queued.set(false);
        if self.is_resting.take() {
            let (next, count) = self.next_expiry();
            self.due.set(next);
            self.miss(count.saturating_sub(1));
            self.changed.raise();
        }
    }
}

impl Source for Timer {
    fn taken(&self, info: &mut Info) {
        self.end_rest();
        self.overrun.set(self.missed.take());
        if info.code == libc::SI_TIMER
            && self.notice.as_ref().is_some_and(|it| it.0.code == info.code)
        {
            info.fields[0] |= (self.overrun.get() as u64) << 32;
        }
    }

    fn discarded(&self) {
        // Linux winds `ITIMER_REAL` up again only when a thread takes its signal.
        let is_alarm = self
            .notice
            .as_ref()
            .is_some_and(|it| it.0.code == libc::SI_KERNEL && it.0.signal == libc::SIGALRM);
        if is_alarm && self.is_resting.get() {
            self.due.take();
        }
        self.end_rest();
    }
}

/// The timers of one process.
#[derive(Default)]
pub struct Timers {
    pub all: RefCell<BTreeMap<Name, Rc<Timer>>>,
    /// The id that `timer_create` tries next.
    pub next_id: Cell<i32>,
}

impl Timers {
    pub fn get(&self, name: Name) -> Option<Rc<Timer>> {
        self.all.borrow().get(&name).cloned()
    }

    /// Deletes the timers with names from `first` on.
    pub fn delete_from(&self, first: Name) {
        let deleted = self.all.borrow_mut().split_off(&first);
        deleted.values().for_each(|timer| timer.disarm());
    }
}
