//! The calls about timers that send signals.

use std::rc::Rc;
use std::time::Duration;

use libc::{EINVAL, ITIMER_PROF, ITIMER_REAL, ITIMER_VIRTUAL, itimerspec, itimerval};

use super::action::SIGNALS;
use super::info::Info;
use super::sending::most_queued;
use super::timers::{Name, Notice, Setting, Timer};
use crate::clock::{Clock, duration, duration_of_timeval, timespec, timeval};
use crate::executable::caller::ExeCaller;
use crate::failure::{Errno, INVALID, Result, require};
use crate::memory::{Ptr, plain_struct};
use crate::processor::{Measure, User};
use crate::syscalls::measure_of;

/// The start of a `struct sigevent`.
#[repr(C)]
pub struct Event {
    value: u64,
    signal: i32,
    notify: i32,
    thread: i32,
}

plain_struct!(Event { value, signal, notify, thread });
plain_struct!(itimerval { it_interval, it_value });

/// Returns a timer of `setitimer`, which is created at its first use. All processor time is user time, so the
/// virtual timer and that for profiling count the same.
fn interval_timer(caller: &ExeCaller<'_>, which: i32) -> Result<Rc<Timer>> {
    let (measure, signal) = match which {
        ITIMER_REAL => (Measure::Clock(Clock::Monotonic), libc::SIGALRM),
        ITIMER_VIRTUAL => (Measure::Processor(User::Process), libc::SIGVTALRM),
        ITIMER_PROF => (Measure::Processor(User::Process), libc::SIGPROF),
        _ => return Err(INVALID),
    };
    let signals = &caller.exe.signals.process;
    let create = || {
        let notice = (Info::kernel(signal), signals.sender(None));
        Timer::new(caller.thread.process.clone(), measure, Some(notice))
    };
    Ok(signals.timers.all.borrow_mut().entry(Name::Interval(which)).or_insert_with(create).clone())
}

fn as_itimerval(Setting { left, interval }: Setting) -> itimerval {
    // A timer that is armed never reads as zero.
    let left = if left.is_zero() { left } else { left.max(Duration::from_micros(1)) };
    itimerval { it_value: timeval(left), it_interval: timeval(interval) }
}

pub fn alarm(caller: &ExeCaller<'_>, seconds: u32) -> Result<u64> {
    let timer = interval_timer(caller, ITIMER_REAL)?;
    let left = timer.setting().left;
    timer.set(Setting { left: Duration::from_secs(seconds.into()), ..Setting::default() }, false);
    Ok((left + Duration::from_millis(500)).as_secs().max((!left.is_zero()).into()))
}

pub fn getitimer(caller: &ExeCaller<'_>, which: i32, curr_value: Ptr<itimerval>) -> Result<()> {
    caller.memory.write(curr_value, as_itimerval(interval_timer(caller, which)?.setting()))
}

pub fn setitimer(
    caller: &ExeCaller<'_>,
    which: i32,
    new_value: Ptr<itimerval>,
    old_value: Ptr<itimerval>,
) -> Result<()> {
    let new = match caller.memory.read_optional(new_value)? {
        Some(it) => Setting {
            left: duration_of_timeval(it.it_value)?,
            interval: duration_of_timeval(it.it_interval)?,
        },
        None => Setting::default(),
    };
    let timer = interval_timer(caller, which)?;
    let old = timer.setting();
    timer.set(new, false);
    caller.memory.write_optional(old_value, as_itimerval(old))
}

fn measure(caller: &ExeCaller<'_>, clockid: i32) -> Result<Measure> {
    use libc::{CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME_COARSE};
    match clockid {
        CLOCK_MONOTONIC_RAW | CLOCK_REALTIME_COARSE | CLOCK_MONOTONIC_COARSE => {
            Err(Errno(libc::EOPNOTSUPP))
        }
        libc::CLOCK_REALTIME_ALARM | libc::CLOCK_BOOTTIME_ALARM => Err(Errno(libc::EPERM)),
        _ => measure_of(caller, clockid),
    }
}

fn notice(caller: &ExeCaller<'_>, id: i32, event: &Event) -> Result<Option<Notice>> {
    let thread = match event.notify {
        libc::SIGEV_NONE => return Ok(None),
        libc::SIGEV_SIGNAL | libc::SIGEV_THREAD => None,
        libc::SIGEV_THREAD_ID if caller.exe.process.thread(event.thread).is_some() => {
            Some(event.thread)
        }
        _ => return Err(INVALID),
    };
    require(SIGNALS.contains(&event.signal), EINVAL)?;
    Ok(Some((
        Info::timer(event.signal, id, event.value),
        caller.exe.signals.process.sender(thread),
    )))
}

pub fn timer_create(
    caller: &ExeCaller<'_>,
    clockid: i32,
    sevp: Ptr<Event>,
    timerid: Ptr<i32>,
) -> Result<()> {
    let (event, measure) = (caller.memory.read_optional(sevp)?, measure(caller, clockid)?);
    let timers = &caller.exe.signals.process.timers;
    require(timers.all.borrow().len() < most_queued(&caller.exe.process), libc::EAGAIN)?;
    let id = loop {
        let id = timers.next_id.replace(timers.next_id.get().checked_add(1).unwrap_or(0));
        if timers.get(Name::Posix(id)).is_none() {
            break id;
        }
    };
    let usual =
        Event { value: id as u64, signal: libc::SIGALRM, notify: libc::SIGEV_SIGNAL, thread: 0 };
    let notice = notice(caller, id, &event.unwrap_or(usual))?;
    caller.memory.write(timerid, id)?;
    let timer = Timer::new(caller.thread.process.clone(), measure, notice);
    timers.all.borrow_mut().insert(Name::Posix(id), timer);
    Ok(())
}

fn posix_timer(caller: &ExeCaller<'_>, timerid: i32) -> Result<Rc<Timer>> {
    caller.exe.signals.process.timers.get(Name::Posix(timerid)).ok_or(INVALID)
}

fn as_itimerspec(Setting { left, interval }: Setting) -> itimerspec {
    itimerspec { it_value: timespec(left), it_interval: timespec(interval) }
}

pub fn timer_settime(
    caller: &ExeCaller<'_>,
    timerid: i32,
    flags: i32,
    new_value: Ptr<itimerspec>,
    old_value: Ptr<itimerspec>,
) -> Result<()> {
    let new = caller.memory.read_optional(new_value)?.ok_or(INVALID)?;
    let new = Setting { left: duration(new.it_value)?, interval: duration(new.it_interval)? };
    let timer = posix_timer(caller, timerid)?;
    let old = timer.setting();
    timer.set(new, flags & libc::TIMER_ABSTIME != 0);
    caller.memory.write_optional(old_value, as_itimerspec(old))
}

pub fn timer_gettime(
    caller: &ExeCaller<'_>,
    timerid: i32,
    curr_value: Ptr<itimerspec>,
) -> Result<()> {
    caller.memory.write(curr_value, as_itimerspec(posix_timer(caller, timerid)?.setting()))
}

pub fn timer_getoverrun(caller: &ExeCaller<'_>, timerid: i32) -> Result<i32> {
    Ok(posix_timer(caller, timerid)?.overrun.get())
}

/// As in Linux 6.1, a signal that the timer has already sent stays pending.
pub fn timer_delete(caller: &ExeCaller<'_>, timerid: i32) -> Result<()> {
    let timer = caller.exe.signals.process.timers.all.borrow_mut().remove(&Name::Posix(timerid));
    timer.ok_or(INVALID).map(|timer| timer.disarm())
}
