//! The calls that read clocks, sleep, and set timers.
//!
//! When a signal interrupts the sleep of an executable, `executable/signals/waiting.rs` reports the remaining time.

use std::future::pending;
use std::time::Duration;

use libc::{EINVAL, EOPNOTSUPP, O_CLOEXEC, O_NONBLOCK, itimerspec, timespec, timeval};
use twinclock_executor::task::yield_now;
use twinclock_executor::time::{now, sleep, sleep_until};

use super::descriptors::allow_only;
use crate::caller::Caller;
use crate::clock::{self, Clock, Deadline, duration};
use crate::failure::{Errno, INVALID, Result, require};
use crate::file::File;
use crate::file::timer::{Start, Timer};
use crate::memory::{Ptr, encode};
use crate::processor::{Measure, User};

pub fn measure_of(caller: &Caller<'_>, clockid: i32) -> Result<Measure> {
    // A negative id has the complement of a process's or a thread's id, above a bit that is set for a thread, and
    // two bits for the kind of time. The fourth kind marks the clock of a device.
    let (id, is_thread, kind) = (!(clockid >> 3), clockid & 4 != 0, clockid & 3);
    Ok(Measure::Processor(match clockid {
        libc::CLOCK_PROCESS_CPUTIME_ID => User::Process,
        libc::CLOCK_THREAD_CPUTIME_ID => User::Thread(caller.thread.id),
        0.. => return Clock::new(clockid).map(Measure::Clock),
        _ if kind == 3 || !caller.process.attributes.is_own(id) => return Err(INVALID),
        _ if is_thread => User::Thread(if id == 0 { caller.thread.id } else { id }),
        _ => User::Process,
    }))
}

pub fn clock_gettime(caller: &Caller<'_>, clockid: i32, tp: Ptr<timespec>) -> Result<()> {
    let time = match measure_of(caller, clockid)? {
        Measure::Clock(clock) => clock.read(),
        Measure::Processor(user) => caller.process.processor_time.of(user),
    };
    caller.memory.write(tp, clock::timespec(time))
}

pub fn clock_getres(caller: &Caller<'_>, clockid: i32, res: Ptr<timespec>) -> Result<()> {
    measure_of(caller, clockid)?;
    caller.memory.write_optional(res, timespec { tv_sec: 0, tv_nsec: 1 })
}

/// `tz` points to a `struct timezone`, whose two fields are always zero.
pub fn gettimeofday(caller: &Caller<'_>, tv: Ptr<timeval>, tz: Ptr<[i32; 2]>) -> Result<()> {
    caller.memory.write_optional(tv, clock::timeval(Clock::Realtime.read()))?;
    caller.memory.write_optional(tz, [0, 0])
}

pub fn time(caller: &Caller<'_>, tloc: Ptr<i64>) -> Result<i64> {
    let seconds = Clock::Realtime.read().as_secs() as i64;
    caller.memory.write_optional(tloc, seconds).map(|()| seconds)
}

/// `buf` points to a `struct tms`. All processor time is user time, and a process has no children.
pub fn times(caller: &Caller<'_>, buf: Ptr<[i64; 4]>) -> Result<i64> {
    let ticks = |time: Duration| (time.as_millis() / 10) as i64;
    let used = ticks(caller.process.processor_time.of(User::Process));
    caller.memory.write_optional(buf, [used, 0, 0, 0]).map(|()| ticks(Clock::Monotonic.read()))
}

/// Every figure but the user time is zero.
pub fn getrusage(caller: &Caller<'_>, who: i32, usage: Ptr<libc::rusage>) -> Result<()> {
    let used = match who {
        libc::RUSAGE_SELF => caller.process.processor_time.of(User::Process),
        libc::RUSAGE_THREAD => caller.process.processor_time.of(User::Thread(caller.thread.id)),
        libc::RUSAGE_CHILDREN => Duration::ZERO,
        _ => return Err(INVALID),
    };
    caller.memory.write_bytes(usage, &encode!(libc::rusage { ru_utime: clock::timeval(used) }))
}

pub async fn nanosleep(caller: &Caller<'_>, req: Ptr<timespec>) -> Result<()> {
    sleep(duration(caller.memory.read(req)?)?).await;
    Ok(())
}

pub async fn clock_nanosleep(
    caller: &Caller<'_>,
    clockid: i32,
    flags: i32,
    request: Ptr<timespec>,
) -> Result<()> {
    use libc::{CLOCK_MONOTONIC_COARSE, CLOCK_MONOTONIC_RAW, CLOCK_REALTIME_COARSE};
    let is_only_read = [CLOCK_MONOTONIC_RAW, CLOCK_REALTIME_COARSE, CLOCK_MONOTONIC_COARSE];
    require(!is_only_read.contains(&clockid), EOPNOTSUPP)?;
    let measure = measure_of(caller, clockid)?;
    // A thread's own processor time cannot grow while it sleeps.
    require(
        !matches!(measure, Measure::Processor(User::Thread(id)) if id == caller.thread.id),
        EINVAL,
    )?;
    let time = duration(caller.memory.read(request)?)?;
    match (measure, flags & libc::TIMER_ABSTIME != 0) {
        (Measure::Clock(_), false) => sleep_until(now() + time).await,
        (Measure::Clock(Clock::Realtime), true) if time > Clock::Realtime.read() => {
            caller.process.deadlines.before(Deadline::TimeOfDay(time), pending()).await;
        }
        (Measure::Clock(clock), true) => sleep_until(clock.instant_of(time)).await,
        (Measure::Processor(user), is_absolute) => {
            let used = &caller.process.processor_time;
            let start = if is_absolute { Duration::ZERO } else { used.of(user) };
            used.reach(user, start.saturating_add(time)).await;
        }
    }
    Ok(())
}

pub async fn sched_yield(_: &Caller<'_>) -> Result<()> {
    yield_now().await;
    Ok(())
}

pub fn timerfd_create(caller: &Caller<'_>, clockid: i32, flags: i32) -> Result<i32> {
    allow_only(flags, O_CLOEXEC | O_NONBLOCK)?;
    let clock = match clockid {
        libc::CLOCK_REALTIME => Clock::Realtime,
        libc::CLOCK_MONOTONIC | libc::CLOCK_BOOTTIME => Clock::Monotonic,
        libc::CLOCK_REALTIME_ALARM | libc::CLOCK_BOOTTIME_ALARM => return Err(Errno(libc::EPERM)),
        _ => return Err(INVALID),
    };
    caller.add_file(File::new(flags, |watchers| Timer::new(clock, watchers)), flags)
}

fn setting_of(timer: &Timer) -> itimerspec {
    let (left, interval) = timer.setting();
    itimerspec { it_value: clock::timespec(left), it_interval: clock::timespec(interval) }
}

pub fn timerfd_gettime(caller: &Caller<'_>, fd: i32, curr_value: Ptr<itimerspec>) -> Result<()> {
    caller.memory.write(curr_value, setting_of(caller.file(fd)?.downcast()?))
}

pub fn timerfd_settime(
    caller: &Caller<'_>,
    fd: i32,
    flags: i32,
    new_value: Ptr<itimerspec>,
    old_value: Ptr<itimerspec>,
) -> Result<()> {
    let new = caller.memory.read(new_value)?;
    allow_only(flags, libc::TFD_TIMER_ABSTIME | libc::TFD_TIMER_CANCEL_ON_SET)?;
    let (first, interval) = (duration(new.it_value)?, duration(new.it_interval)?);
    let file = caller.file(fd)?;
    let timer = file.downcast::<Timer>()?;
    let start = match flags & libc::TFD_TIMER_ABSTIME != 0 {
        true => Start::Absolute { cancels_on_set: flags & libc::TFD_TIMER_CANCEL_ON_SET != 0 },
        false => Start::Relative,
    };
    let old = setting_of(timer);
    timer.set(start, first, interval)?;
    caller.memory.write_optional(old_value, old)
}
