//! What a front end implements for each thread, and the task that drives that thread.
//!
//! The task resumes the thread until its next call, and awaits the answer. A call that need not wait takes
//! no simulated time and lets no other task run. There are two exceptions, and both apply only *after* the
//! call has taken effect:
//!
//! - In a shuffled run, the thread yields after each call that can affect another thread or wait for one.
//!   Those calls are the *switch points*.
//! - A thread that makes very many calls at one instant is charged time for them. So a loop that polls or
//!   yields still lets the clock move.
//!
//! A model's charges and a host's lag also make a thread wait at its switch points (`pace.rs`).
//!
//! In each case the thread may hold a lock that a task wants. A front end can then cut the pause short, with
//! [`Thread::run_on`].

use std::cell::Cell;
use std::rc::Rc;

use twinclock_executor::seam::hooks::IS_INSTRUMENTED;
use twinclock_executor::seam::preemption::Place;
use twinclock_executor::seam::tasks::{SpawnAt, is_shuffled, thread_builder};
use twinclock_executor::task::yield_now;
use twinclock_executor::time::{Instant, now};
use twinclock_host::kinds::Calls;

use crate::caller::Caller;
use crate::failure::{self, Refused, Result};
use crate::machine::Native;
use crate::memory::Memory;
use crate::points::{Point, Points};
use crate::process::{Ending, StopOnDrop};
use crate::syscalls::{self, Syscall};
use crate::thread::Thread;

/// After this many calls at one instant, a thread is charged at its next switch point.
const CALLS_PER_INSTANT: i32 = 1_000;

/// After this many, it is charged at any call. The limit is higher because calls that are not switch points
/// are often made while a static is being initialised, and a thread that sleeps there blocks all hosts.
const QUIET_CALLS_PER_INSTANT: i32 = 100_000;

/// A thread of an executable is not charged for this many calls after it has woken another.
#[cfg(target_arch = "x86_64")]
const CALLS_AFTER_WAKING: i32 = 32;

/// The code that one thread runs, as a front end presents it. Dropping it stops the thread permanently.
pub trait Program: 'static {
    /// A call that the front end answers itself, such as `pthread_create`.
    type Request;

    /// See [`watch`](Self::watch).
    type Watch;

    /// Returns `reply` from the thread's last call, and runs the thread until it stops again. A failure is
    /// passed as its negated `errno`. The first time, `reply` is zero and the thread starts.
    fn resume(&mut self, reply: isize) -> Stop<Self::Request>;

    /// Returns the thread's memory.
    fn memory(&self) -> &dyn Memory;

    /// Returns the way to make real system calls for the thread.
    fn native(&self) -> &dyn Native;

    /// Answers one of the front end's own requests. The future may wait in simulated time.
    fn answer(&self, request: Self::Request) -> impl Future<Output = Result<usize>>;

    /// Returns a guard that the kernel holds while the thread runs, or only prints. A front end uses it to
    /// notice a thread that never makes another call.
    fn watch(&self) -> Self::Watch;

    /// Tells the front end that the call just answered was a switch point.
    fn passed_switch_point(&self);

    /// Returns the number of points that the thread may still pass, if its code is instrumented.
    fn fuel(&self) -> Option<&Cell<i64>> {
        None
    }

    /// Notes where in the source the thread is, after it has stopped with [`Stop::Point`].
    fn place(&self, _: Point) -> Place {
        Box::new(String::new)
    }

    /// Releases the thread after it has stopped with [`Stop::Finished`].
    fn finish(self);
}

/// Why a thread has stopped running. Each `name` is the function that it called, for reports.
#[derive(Debug)]
#[expect(missing_docs, reason = "the variants' comments describe their fields")]
pub enum Stop<Request> {
    /// The thread made a system call.
    Syscall { name: &'static str, call: Syscall },
    /// The thread made a call that [`Program::answer`] handles, and that may be a switch point.
    Request { name: &'static str, request: Request, is_switch_point: bool },
    /// The thread has run out of [fuel](Program::fuel). It has made no call.
    Point(Point),
    /// The thread has ended. If it is the main thread, its process ends too.
    Finished,
}

/// Spawns the task that drives `thread`. The thread first runs after every event that is already due.
pub fn start_thread(thread: Rc<Thread>, program: impl Program) {
    let (process, handle) = (thread.process.clone(), thread.handle);
    let builder = thread_builder().name("thread").background(process.is_background);
    let life = drive(thread.clone(), program, StopOnDrop(Some(process.clone())));
    let task = builder.spawn_at(life, process.site).abort_handle();
    thread.introduce(&task, |thread| {
        let (id, site) = (thread.process.id, thread.process.site);
        Some(format!("{} of process {id} ({}:{})", thread.label(), site.file(), site.line()))
    });
    process.tasks.borrow_mut().insert(handle, task);
}

/// Counts the calls that a thread makes at one instant.
pub(crate) struct Meter {
    instant: Instant,
    calls: i32,
    /// How many calls at this instant [`excuse`](Self::excuse) has left out of `calls`.
    excused: i32,
    /// The count of calls below which the thread is not charged, because it has just woken another.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    spared_until: i32,
}

impl Meter {
    pub fn new() -> Self {
        Self { instant: now(), calls: 0, excused: 0, spared_until: 0 }
    }

    /// Keeps the call that is being answered from being counted. Only so many are excused at one instant, so that
    /// a loop of them still lets time pass.
    fn excuse(&mut self) {
        if self.instant != now() {
            // The first call at an instant is counted as number zero.
            *self = Self { instant: now(), calls: -1, excused: 0, spared_until: 0 };
        }
        if self.excused < QUIET_CALLS_PER_INSTANT {
            self.excused += 1;
            self.calls -= 1;
        } else {
            self.calls = QUIET_CALLS_PER_INSTANT;
        }
    }

    /// Counts a call, and returns whether the thread must be charged.
    #[inline]
    pub fn count(&mut self, is_switch_point: bool) -> bool {
        let instant = now();
        if self.instant == instant {
            self.calls += 1;
        } else {
            *self = Self { instant, calls: 0, excused: 0, spared_until: 0 };
        }
        self.calls >= if is_switch_point { CALLS_PER_INSTANT } else { QUIET_CALLS_PER_INSTANT }
    }

    /// Awaits a thread's [`keep_pace`](Thread::keep_pace). The calls that were counted before it still count after
    /// it, less one for each microsecond that it took. So short delays do not hide a loop that spins, and calls that
    /// cost at least as much as spinning does are not charged twice.
    pub async fn pace(&mut self, wait: impl Future<Output = ()>) {
        let start = now();
        wait.await;
        if self.instant == start && now() > start {
            let paid = i32::try_from((now() - start).as_micros()).unwrap_or(i32::MAX);
            let calls = self.calls.saturating_sub(paid).max(0);
            *self = Self { instant: now(), calls, excused: 0, spared_until: 0 };
        }
    }

    /// Returns whether a thread of an executable has woken another so recently that it must not wait yet.
    #[cfg(target_arch = "x86_64")]
    pub fn is_spared(&self) -> bool {
        self.instant == now() && self.calls < self.spared_until
    }

    /// Like [`count`](Self::count), for an executable. It has no statics that other hosts wait for, so it may be
    /// charged at any call, except soon after it has woken a thread.
    ///
    /// A charge lets the woken thread run. That may spin, with no call, until its waker has taken a few more steps,
    /// and so would never let it take them. Go's sweeper does this at the end of each garbage collection.
    #[cfg(target_arch = "x86_64")]
    #[inline]
    pub fn count_for_executable(&mut self, has_woken: bool) -> bool {
        let is_due = self.count(true);
        if has_woken {
            // The upper bound lets time pass even in a loop that keeps waking threads.
            self.spared_until = (self.calls + CALLS_AFTER_WAKING).min(2 * CALLS_PER_INSTANT);
        }
        is_due && self.calls >= self.spared_until
    }
}

#[inline]
fn caller<'a>(thread: &'a Thread, program: &'a impl Program) -> Caller<'a> {
    Caller { thread, process: &thread.process, memory: program.memory(), native: program.native() }
}

/// The thread's task. If the task is dropped before the thread finishes, `guard` stops the whole process.
async fn drive(thread: Rc<Thread>, mut program: impl Program, mut guard: StopOnDrop) {
    let (is_shuffled, mut meter, mut reply) = (is_shuffled(), Meter::new(), 0);
    let mut points = IS_INSTRUMENTED.then(|| Points::new(true)).flatten();
    let calls = Calls::new();
    while !thread.process.has_ended() {
        let stop = match IS_INSTRUMENTED {
            true => resume_with_fuel(&thread, &mut program, reply, points.as_deref_mut()),
            false => resume(&thread, &mut program, reply),
        };
        let (result, is_switch_point) = match stop {
            Stop::Point(point) => {
                if let Some(points) = &points {
                    let (label, place) = (|| thread.label(), || program.place(point));
                    Box::pin(points.give_way(&thread, point, &label, &place)).await;
                }
                continue;
            }
            Stop::Syscall { name, call } => {
                thread.latest_call.set(name);
                if is_shuffled {
                    thread.note_descriptor(&call);
                }
                let caller = caller(&thread, &program);
                let is_switch_point = syscalls::is_switch_point(&caller, &call);
                if !is_switch_point && syscalls::may_be_for_backtrace(&caller, &call) {
                    meter.excuse();
                }
                match syscalls::answer_at_once(&caller, &call) {
                    Some(result) => (result, is_switch_point),
                    None => (syscalls::answer(&caller, &call).await, is_switch_point),
                }
            }
            Stop::Request { name, request, is_switch_point } => {
                thread.latest_call.set(name);
                (program.answer(request).await, is_switch_point)
            }
            Stop::Finished => {
                guard.0 = None;
                return finish(&thread, program);
            }
        };
        if let Err(Refused(hint)) = result {
            let (label, name) = (thread.label(), thread.latest_call());
            return thread
                .process
                .fail(format!("{label} called {name}, which is not modelled\n{hint}"));
        }
        reply = failure::reply(result);
        if let Some(calls) = &calls {
            calls.count(thread.latest_call(), reply);
        }
        if is_switch_point {
            program.passed_switch_point();
        }
        if meter.count(is_switch_point) {
            thread.charge().await;
        } else if is_shuffled && is_switch_point {
            yield_now().await;
        }
        if thread.is_paced() && is_switch_point {
            Box::pin(meter.pace(thread.keep_pace(false))).await;
        }
    }
}

/// Runs the thread until it stops for anything but a quiet call, such as printing. Those are answered here, so
/// that they are never charged for and never let another thread run (see `syscalls/quiet.rs`).
#[inline]
fn resume<P: Program>(thread: &Thread, program: &mut P, mut reply: isize) -> Stop<P::Request> {
    let _watch = program.watch();
    loop {
        let stop = program.resume(reply);
        let Stop::Syscall { call, .. } = &stop else { return stop };
        match syscalls::answer_if_quiet(&caller(thread, program), call) {
            Some(result) => reply = failure::reply(result),
            None => return stop,
        }
    }
}

/// Like [`resume`], but the thread also stops at the next point at which something is to happen.
fn resume_with_fuel<P: Program>(
    thread: &Thread,
    program: &mut P,
    reply: isize,
    points: Option<&mut Points>,
) -> Stop<P::Request> {
    let Some((fuel, points)) = program.fuel().zip(points) else {
        return resume(thread, program, reply);
    };
    fuel.set(points.fill(thread));
    let stop = resume(thread, program, reply);
    program.fuel().inspect(|fuel| points.spend(fuel.get()));
    if !matches!(stop, Stop::Point(_)) {
        points.note_call();
    }
    stop
}

fn finish(thread: &Thread, program: impl Program) {
    if thread.is_main() {
        thread.process.tell_debugger(false);
    }
    let _task = thread.process.tasks.borrow_mut().remove(&thread.handle);
    program.finish();
    if thread.is_main() {
        thread.process.end(Ending::Returned);
    }
}
