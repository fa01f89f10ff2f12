//! Deciding that a run is stuck.
//!
//! The runtime's thread says when it runs a thread of a process, and when a task of its own waits in a hooked
//! `futex` call. All else is seen from outside: whether the thread uses the processor, whether the run loop
//! moves, and which system call the real kernel has it in.
//!
//! | The runtime's thread | It is stuck after |
//! |---|---|
//! | Runs one thread of a process | The limit |
//! | Waits for a lock, with no timeout | The limit, or a second if no OS thread could release it |
//! | Waits for an OS thread in another way, with no timeout | Ten limits, or one if there is no such thread |
//! | Computes or spins in one event | Ten limits, since it may only be slow |
//! | Is idle, sleeps, or waits for a descriptor | Never |
//!
//! A check takes no lock that a process may want, and allocates nothing, so it cannot change a run.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use twinclock_executor::seam::probe::Probe;
use twinclock_executor::seam::threads::lock;

use super::{LIMIT, TASK, TICK, WATCHED};
use crate::executables::stations;
use crate::functions::front_end::FrontEnd;
use crate::functions::sys::freeze::Owned;
use crate::functions::sys::os_threads::{self, FutexWait, OsThread};

/// The ticks after which a wait for a lock is stuck, if no OS thread could release the lock.
const HOPELESS: u64 = 10;

/// How many times the limit applies to code that may only be slow.
const SLOW: u64 = 10;

/// A run that has started its first process, until the watchdog takes it.
static NEW_RUN: Mutex<Option<Run>> = Mutex::new(None);

/// A run that has had a process.
pub struct Run {
    pub thread: OsThread,
    pub front_end: Owned<FrontEnd>,
    probe: Probe,
}

/// Has the watchdog watch the calling thread, whose run is about to start its first process.
pub fn watch_run(front_end: &'static FrontEnd) {
    let (thread, front_end) = (OsThread::current(), Owned::new(front_end));
    *lock(&NEW_RUN) = Probe::current().map(|probe| Run { thread, front_end, probe });
}

/// Tells the watchdog of a branch which OS thread it now has to watch.
#[cfg(target_arch = "x86_64")]
pub fn watch_again(front_end: &'static FrontEnd) {
    if front_end.kernel.has_had_processes() {
        watch_run(front_end);
    }
}

/// Returns whether any thread of a process has run in this OS process.
pub fn has_had_run() -> bool {
    WATCHED.load(Relaxed) != 0
}

/// What a stuck thread is doing.
#[derive(Clone, Copy, PartialEq)]
pub enum Stuck {
    /// It runs the thread of a process that has this id.
    Running(i32),
    Waiting,
    Computing,
}

/// Counts the ticks for which an OS thread has not used the processor.
#[derive(Default)]
struct Sleep {
    processor_time: Duration,
    ticks: u64,
    /// What the thread waits in, once that has been looked up.
    wait: Option<Option<FutexWait>>,
}

impl Sleep {
    fn tick(&mut self, thread: &OsThread) {
        match thread.processor_time() {
            time if time == self.processor_time => self.ticks += 1,
            processor_time => *self = Self { processor_time, ..Self::default() },
        }
    }

    /// Returns the wait that the thread is in, if that has no timeout and has lasted long enough to matter.
    fn wait(&mut self, thread: &OsThread) -> Option<FutexWait> {
        let is_long = self.ticks >= lock_limit(false);
        is_long.then(|| *self.wait.get_or_insert_with(|| thread.endless_wait()))?
    }
}

/// Returns the ticks for which a thread may wait for a lock.
fn lock_limit(has_outside_threads: bool) -> u64 {
    let limit = LIMIT.load(Relaxed);
    if has_outside_threads || limit == u64::MAX { limit } else { limit.min(HOPELESS) }
}

fn is_too_long_for_a_lock(ticks: u64) -> bool {
    ticks >= lock_limit(false) && ticks >= lock_limit(os_threads::has_outside_threads())
}

fn time_of(ticks: u64) -> Duration {
    TICK * ticks as u32
}

/// The state of the watchdog's own thread.
#[derive(Default)]
pub struct Watchdog {
    run: Option<Run>,
    last_seen: u64,
    /// The ticks for which `last_seen` has not changed.
    ticks: u64,
    sleep: Sleep,
    /// The ticks in which the thread has used the processor, since the run loop last moved.
    busy_ticks: u64,
}

impl Watchdog {
    /// Returns the run, if it has had a process.
    pub fn run(&mut self) -> Option<&Run> {
        // The static is not written in vain: valgrind would object if `exit` were scanning the statics just then.
        if let new @ Some(_) = &mut *lock(&NEW_RUN) {
            self.run = new.take();
        }
        self.run.as_ref()
    }

    /// Checks once. If the run is stuck, returns how and for how long.
    pub fn tick(&mut self) -> Option<(Stuck, Duration)> {
        self.run()?;
        let seen = WATCHED.load(Relaxed);
        if std::mem::replace(&mut self.last_seen, seen) != seen {
            (self.ticks, self.sleep, self.busy_ticks) = Default::default();
            return None;
        }
        self.ticks += 1;
        let time = time_of(self.ticks);
        match seen as i32 {
            0 => self.check_from_outside(),
            TASK => is_too_long_for_a_lock(self.ticks).then_some((Stuck::Waiting, time)),
            id => (self.ticks >= LIMIT.load(Relaxed)).then_some((Stuck::Running(id), time)),
        }
    }

    fn check_from_outside(&mut self) -> Option<(Stuck, Duration)> {
        let (Run { thread, probe, .. }, limit) = (self.run.as_ref()?, LIMIT.load(Relaxed));
        if probe.has_moved() || probe.is_idle() {
            (self.sleep, self.busy_ticks) = Default::default();
            return None;
        }
        // While the thread is in a station, it only seems to sleep.
        stations::recall();
        self.sleep.tick(thread);
        self.busy_ticks += u64::from(self.sleep.ticks == 0);
        if self.busy_ticks >= limit.saturating_mul(SLOW) {
            return Some((Stuck::Computing, time_of(self.busy_ticks)));
        }
        let (wait, ticks) = (self.sleep.wait(thread)?, self.sleep.ticks);
        let is_stuck = match wait.is_for_lock() {
            true => is_too_long_for_a_lock(ticks),
            false if os_threads::has_outside_threads() => ticks >= limit.saturating_mul(SLOW),
            false => ticks >= limit,
        };
        is_stuck.then_some((Stuck::Waiting, time_of(ticks)))
    }
}

/// Returns how long `thread` has waited, once it is stuck on a lock that a stopped process may hold. That
/// thread goes on after a run, in a program that may have threads and waits of its own.
pub fn wait_until_stuck_on_lock(thread: &OsThread) -> Duration {
    let mut sleep = Sleep::default();
    loop {
        std::thread::sleep(TICK);
        sleep.tick(thread);
        let may_be_held = |wait: FutexWait| {
            wait.is_for_lock() && (wait.is_on_static() || !os_threads::has_outside_threads())
        };
        if sleep.wait(thread).is_some_and(may_be_held) && is_too_long_for_a_lock(sleep.ticks) {
            return time_of(sleep.ticks);
        }
    }
}
