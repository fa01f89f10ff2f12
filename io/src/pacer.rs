//! The decisions of the real clock: when to sleep, when to spin, when to look for input.
//!
//! It sees the machine only through [`World`], so tests can script the wall clock.

#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::io;
use std::time::{Duration, Instant as WallInstant};

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::driver::{WaitRequest, Wake};
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::time::Instant;

use crate::live::LiveConfig;
use crate::pace::Pace;
use crate::spin::Margin;
use crate::stats::Stats;

/// This close to a deadline, a look at the sockets might run past it.
const LAST_LOOK: Duration = Duration::from_micros(10);

/// The wall clock and the sources of input.
pub(crate) trait World {
    fn now(&self) -> WallInstant;

    /// Whether there is any socket or other source to look at.
    fn has_sources(&self) -> bool;

    /// Whether another thread has sent something.
    fn has_mail(&self) -> bool;

    /// Waits until `deadline`, input or mail, and says whether it scheduled any input. It may
    /// return early for no reason.
    fn poll(&self, deadline: Option<WallInstant>) -> io::Result<bool>;
}

#[derive(Debug)]
pub(crate) struct Pacer {
    pub pace: Cell<Pace>,
    /// How far, in wall time, events that are not pinned may run ahead. Zero under full pacing.
    pub lead: Duration,
    hard_limit: Option<Duration>,
    input_interval: Duration,
    margin: Cell<Margin>,
    last_look: Cell<WallInstant>,
    /// The wall time at which the last wait ended.
    pub woke: Cell<WallInstant>,
    /// The instant of the last event.
    last_instant: Cell<Instant>,
    since_event: Cell<SinceEvent>,
}

/// What has happened since the last event.
#[derive(Clone, Copy, Debug, Default)]
struct SinceEvent {
    looked: bool,
    waited: bool,
    spun: Duration,
}

impl Pacer {
    pub fn new(config: &LiveConfig, pace: Pace) -> Self {
        // Half of the responsiveness is spent on the lead. The rest is left for seeing the input,
        // for the event that is running then, and for a late wake-up.
        let lead = config.responsiveness.map(|responsiveness| responsiveness / 2);
        Self {
            pace: Cell::new(pace),
            lead: lead.unwrap_or_default(),
            hard_limit: config.hard_limit,
            input_interval: config.input_interval.min(lead.map_or(Duration::MAX, |lead| lead / 2)),
            margin: Cell::new(Margin::new(config.spin)),
            last_look: Cell::new(pace.wall),
            woke: Cell::new(pace.wall),
            last_instant: Cell::new(pace.simulated),
            since_event: Cell::default(),
        }
    }

    fn note(&self, change: impl FnOnce(&mut SinceEvent)) {
        let mut since_event = self.since_event.get();
        change(&mut since_event);
        self.since_event.set(since_event);
    }

    /// The wall time at which `ask` may go ahead, and how long before that to start spinning.
    fn plan(&self, ask: WaitRequest) -> (Option<WallInstant>, Duration) {
        let deadline = self.pace.get().deadline(ask.until);
        // A tick must not block, as output would if the clock went past the tick's end.
        let fits_tick = ask.give_up.is_none_or(|give_up| deadline.is_some_and(|it| it <= give_up));
        if ask.pinned || self.lead.is_zero() || !fits_tick {
            return (deadline, self.margin.get().length());
        }
        let early = |it: WallInstant| it.checked_sub(self.lead).unwrap_or(self.pace.get().wall);
        (deadline.map(early), Duration::ZERO)
    }

    pub fn wait(&self, world: &impl World, ask: WaitRequest) -> io::Result<Wake> {
        let (deadline, margin) = self.plan(ask);
        let mut spinning_since = None;
        let wake = loop {
            let now = world.now();
            self.woke.set(now);
            let left = deadline.map(|deadline| deadline.saturating_duration_since(now));
            let look_is_overdue = self.look_is_overdue(now, ask);
            // Mail does not count once the instant has come, or a flood of it would hold that back.
            if left == Some(Duration::ZERO) {
                let input = look_is_overdue && self.look(world, now)?;
                break if input { Wake::Input } else { Wake::Due };
            }
            self.note(|since| since.waited = true);
            if ask.give_up.is_some_and(|give_up| now >= give_up) {
                break Wake::GaveUp;
            }
            let input = match left {
                _ if world.has_mail() => true,
                Some(left) if left <= margin => {
                    spinning_since.get_or_insert(now);
                    std::hint::spin_loop();
                    (left > LAST_LOOK || look_is_overdue) && self.look(world, now)?
                }
                _ => {
                    let until = deadline.map(|deadline| deadline - margin);
                    self.park(world, until.into_iter().chain(ask.give_up).min())?
                }
            };
            if input {
                break Wake::Input;
            }
        };
        if let Some(began) = spinning_since {
            self.note(|since| since.spun += self.woke.get() - began);
        }
        Ok(wake)
    }

    /// Between two events one look is enough, and no more can keep the second from running.
    fn look_is_overdue(&self, now: WallInstant, ask: WaitRequest) -> bool {
        let is_emulated = ask.pinned && !self.lead.is_zero();
        !self.since_event.get().looked
            && (is_emulated || now.duration_since(self.last_look.get()) >= self.input_interval)
    }

    /// Takes any input that is there, without waiting.
    fn look(&self, world: &impl World, now: WallInstant) -> io::Result<bool> {
        if !world.has_sources() {
            return Ok(false);
        }
        let input = world.poll(Some(now))?;
        self.looked(world.now());
        Ok(input)
    }

    /// For an event that runs at `now` without a [`wait`](Self::wait) of its own.
    pub fn skip_wait(&self, now: WallInstant) {
        self.woke.set(now);
    }

    /// Counts from the end of a look, so that events run between looks however long those take.
    pub fn looked(&self, now: WallInstant) {
        self.last_look.set(now);
        self.woke.set(now);
        self.note(|since| since.looked = true);
    }

    fn park(&self, world: &impl World, until: Option<WallInstant>) -> io::Result<bool> {
        let input = world.poll(until)?;
        self.looked(world.now());
        if !input
            && let Some(delay) = until.and_then(|it| self.woke.get().checked_duration_since(it))
        {
            self.margin.set(self.margin.get().after(delay));
        }
        Ok(input)
    }

    /// Records an event at `now` that the last wait allowed, unless it is past the hard limit.
    pub fn admit(&self, now: Instant, emulated: bool, stats: &mut Stats) -> Result<(), ErrorKind> {
        let (pace, since_event) = (self.pace.get(), self.since_event.take());
        let is_new_instant = self.last_instant.replace(now) != now;
        stats.spinning += since_event.spun;
        let Some(deadline) = pace.deadline(now).filter(|_| !pace.is_infinite()) else {
            stats.lag = Duration::ZERO;
            return Ok(());
        };
        let lag = self.woke.get().saturating_duration_since(deadline);
        stats.lag = lag;
        stats.overruns += u64::from(is_new_instant && !since_event.waited && !lag.is_zero());
        if emulated || self.lead.is_zero() {
            stats.timeliness.record(lag);
        }
        match self.hard_limit {
            Some(limit) if lag > limit => Err(ErrorKind::lag(lag, limit)),
            _ => Ok(()),
        }
    }

    /// How long output at `now` must still be held back, and how much of that to spin.
    pub fn hold(&self, now: Instant, wall: WallInstant) -> (Duration, Duration) {
        let deadline = self.pace.get().deadline(now).unwrap_or(wall);
        (deadline.saturating_duration_since(wall), self.margin.get().length())
    }
}
