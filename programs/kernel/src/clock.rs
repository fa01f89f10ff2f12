//! The clocks that a process reads, and the deadlines of its calls.

use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, UNIX_EPOCH};

use twinclock_executor::seam::signal::Signal;
use twinclock_executor::seam::tasks::Group;
use twinclock_executor::time::{Instant, now, system_time, timeout_at};

use crate::failure::{INVALID, Result, require};

/// The monotonic clock's reading at time zero. It is well above zero, because programs subtract from it.
const UPTIME: Duration = Duration::from_secs(1_000_000);

/// The clocks behind Linux's clock ids, apart from those of processor time (`processor.rs`).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Clock {
    /// The simulated time, plus a fixed uptime and whatever the host has gained by drift.
    Monotonic,
    /// The time of day, with the host's offset.
    Realtime,
}

impl Clock {
    /// Returns the clock that a `clockid_t` names.
    #[inline]
    pub fn new(id: i32) -> Result<Self> {
        match id {
            libc::CLOCK_MONOTONIC
            | libc::CLOCK_MONOTONIC_COARSE
            | libc::CLOCK_MONOTONIC_RAW
            | libc::CLOCK_BOOTTIME => Ok(Self::Monotonic),
            libc::CLOCK_REALTIME | libc::CLOCK_REALTIME_COARSE | libc::CLOCK_TAI => {
                Ok(Self::Realtime)
            }
            _ => Err(INVALID),
        }
    }

    /// Returns the clock's reading on the current host.
    #[inline]
    pub fn read(self) -> Duration {
        match self {
            Self::Monotonic => UPTIME + Group::monotonic_time(),
            Self::Realtime => system_time().duration_since(UNIX_EPOCH).unwrap_or_default(),
        }
    }

    /// Returns when the clock will show `time`, assuming that nobody sets it. A past time gives now.
    pub(crate) fn instant_of(self, time: Duration) -> Instant {
        now() + time.saturating_sub(self.read())
    }

    /// Returns the deadline of a wait that lasts until the clock shows `time`.
    pub fn deadline(self, time: Duration) -> Deadline {
        match self {
            Self::Monotonic => Deadline::At(self.instant_of(time)),
            Self::Realtime => Deadline::TimeOfDay(time),
        }
    }
}

/// When a wait gives up.
#[derive(Clone, Copy, Debug)]
pub enum Deadline {
    /// At this simulated time, whatever happens to the time of day.
    At(Instant),
    /// When the host's time of day, counted from 1970, has reached this. Setting the clock moves that moment.
    TimeOfDay(Duration),
}

/// Calls a function whenever the time of day of a host has been set, until this is dropped.
pub(crate) struct ClockWatch {
    _watcher: Rc<dyn Fn()>,
}

impl ClockWatch {
    /// Begins to watch the current host.
    pub fn new(on_set: impl Fn() + 'static) -> Self {
        let watcher: Rc<dyn Fn()> = Rc::new(on_set);
        Group::of_host("a process").watch_clock(&watcher);
        Self { _watcher: watcher }
    }
}

/// What the threads of one process use to wait for a [`Deadline`].
pub(crate) struct Deadlines {
    clock_was_set: Signal,
    _watch: ClockWatch,
}

impl Deadlines {
    pub fn new() -> Self {
        let clock_was_set = Signal::inside();
        let signal = clock_was_set.clone();
        Self { clock_was_set, _watch: ClockWatch::new(move || signal.raise()) }
    }

    /// Like the function [`before`], for either kind of deadline.
    pub async fn before(&self, deadline: Deadline, event: impl Future<Output = ()>) -> bool {
        match deadline {
            Deadline::At(instant) => before(instant, event).await,
            Deadline::TimeOfDay(time) => self.before_time_of_day(time, event).await,
        }
    }

    async fn before_time_of_day(&self, time: Duration, event: impl Future<Output = ()>) -> bool {
        let (mut event, mut has_come) = (pin!(event), false);
        while !has_come {
            let mut was_set = pin!(self.clock_was_set.wait());
            let either = poll_fn(|cx| {
                has_come = event.as_mut().poll(cx).is_ready();
                if has_come { Poll::Ready(()) } else { was_set.as_mut().poll(cx) }
            });
            if !before(Clock::Realtime.instant_of(time), either).await {
                return false;
            }
        }
        true
    }
}

/// Converts a duration to a `timespec`.
#[inline]
pub fn timespec(time: Duration) -> libc::timespec {
    libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }
}

pub(crate) fn timeval(time: Duration) -> libc::timeval {
    libc::timeval { tv_sec: time.as_secs() as _, tv_usec: time.subsec_micros().into() }
}

/// Converts a `timespec` to a duration. One that is negative or not normalised fails with `EINVAL`.
pub fn duration(time: libc::timespec) -> Result<Duration> {
    require(time.tv_sec >= 0 && (0..1_000_000_000).contains(&time.tv_nsec), libc::EINVAL)?;
    Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

pub(crate) fn duration_of_timeval(time: libc::timeval) -> Result<Duration> {
    duration(libc::timespec { tv_sec: time.tv_sec, tv_nsec: time.tv_usec.saturating_mul(1_000) })
}

/// Returns when a timeout ends. With no timeout, that is never.
pub(crate) fn deadline_after(timeout: Option<libc::timespec>) -> Result<Instant> {
    timeout.map_or(Ok(Instant::MAX), |timeout| Ok(now() + duration(timeout)?))
}

/// Returns when a timeout in milliseconds ends. A negative timeout never ends.
#[inline]
pub(crate) fn deadline_after_millis(millis: i32) -> Instant {
    u64::try_from(millis).map_or(Instant::MAX, |millis| now() + Duration::from_millis(millis))
}

/// Waits for `event`, and returns whether it came before the deadline. If the deadline has already been
/// reached, this returns false without waiting.
pub(crate) async fn before(deadline: Instant, event: impl Future<Output = ()>) -> bool {
    if deadline == Instant::MAX {
        event.await;
        return true;
    }
    deadline > now() && timeout_at(deadline, event).await.is_ok()
}
