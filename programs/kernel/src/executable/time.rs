//! The time of day, as executables read it.
//!
//! Code takes no simulated time, so the programs of hosts that start together would all read the same time. Some seed
//! their random numbers from it. Three such etcds draw the same timeouts, and split their votes for ever. So each
//! host's programs see a clock that is ahead by a different number of nanoseconds. A wait therefore never ends early.

use std::time::Duration;

use libc::{timespec, timeval};

use super::caller::ExeCaller;
use crate::clock::{self, Clock};
use crate::failure::Result;
use crate::memory::Ptr;
use crate::syscalls::clock_gettime as without_offset;

pub fn clock_gettime(caller: &ExeCaller<'_>, clockid: i32, tp: Ptr<timespec>) -> Result<()> {
    if Clock::new(clockid) != Ok(Clock::Realtime) {
        return without_offset(caller, clockid, tp);
    }
    caller.memory.write(tp, clock::timespec(time_of_day(caller)))
}

pub fn gettimeofday(caller: &ExeCaller<'_>, tv: Ptr<timeval>, tz: Ptr<[i32; 2]>) -> Result<()> {
    caller.memory.write_optional(tv, clock::timeval(time_of_day(caller)))?;
    caller.memory.write_optional(tz, [0, 0])
}

fn time_of_day(caller: &ExeCaller<'_>) -> Duration {
    Clock::Realtime.read() + caller.exe.process.table.clock_offset
}
