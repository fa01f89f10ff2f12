//! The report of a stuck run: what is stuck, its backtrace, and the call of each other thread.
//!
//! The stuck code may hold any lock, so any step here may hang too. Each step therefore runs on a thread that
//! the watchdog only waits for, and the report leaves out what did not come. If the watchdog itself hangs, as
//! on the lock of an allocator, a timer ends the OS process.

use std::backtrace::Backtrace;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use twinclock_executor::seam::threads::{STACK_SIZE, lock};

use super::timer::{Run, Stuck};
use super::{LABELS, TICK};
use crate::functions::sys::freeze::{self, Moment};
use crate::functions::sys::os_threads::{OsThread, processor_time_of_process};

/// A backtrace shows at most this many frames.
const FRAMES: usize = 40;

/// A backtrace ends at the start of a thread, or at the run loop.
const OUTERMOST: [&str; 2] = ["__rust_begin_short_backtrace", "twinclock_executor::runtime::run::"];

/// A step is given up after this many ticks in all, or this many in a row in which it has done no work.
const LONGEST_STEP: u32 = 600;
const LONGEST_STALL: u32 = 20;

const ONLY_TO_PRINT: &str = "lock standard output and error only to print";

/// Why a run has ended if the turn never comes back from a station.
pub const LOST: &str = "the OS process of an executable was killed from outside the run\nif Linux did that for lack of \
                        memory, `dmesg` says so";

/// Describes a run that has been stuck for `time`. Its threads never run again.
pub fn of_run(run: &Run, stuck: Stuck, time: Duration) -> String {
    freeze::begin();
    let (label, running) = match stuck {
        Stuck::Running(id) => (lock(&LABELS).get(&id).cloned(), Some(id)),
        _ => (None, None),
    };
    let headline = match stuck {
        Stuck::Running(_) => format!(
            "{} has run for {time:?} of wall time without a call that the model answers\nbetween its \
             calls no other thread runs and no time passes, and printing does not count as a call: make the \
             loop sleep or call std::thread::yield_now, or if it is only slow, raise sim::process::set_watchdog",
            label.as_ref().map_or("a thread that is being stopped", |label| &label.name)
        ),
        Stuck::Waiting => format!(
            "a task has waited {time:?} of wall time for a lock, or another thread\nwhile a task or an `at` \
             event waits, no time passes: if a process holds the lock while it waits or is stopped, share a \
             channel instead, and {ONLY_TO_PRINT}"
        ),
        Stuck::Computing => format!(
            "a task has run for {time:?} of wall time without an await that lets others run\nwhile a task or \
             an `at` event runs, no process can: make the loop await sim::time::sleep, or if it is only slow, \
             raise sim::process::set_watchdog"
        ),
    };
    let (runtime, carrier) = (run.thread.id, label.and_then(|label| label.carrier));
    let frozen = match (stuck, carrier) {
        (Stuck::Waiting, _) => freeze::with_backtrace(runtime, Moment::Any),
        (Stuck::Computing, _) => freeze::with_backtrace(runtime, Moment::OutsideLibc),
        (Stuck::Running(_), None) => freeze::with_backtrace(runtime, Moment::InProgram),
        (Stuck::Running(_), Some(carrier)) => {
            freeze::with_backtrace(carrier, Moment::InProgram);
            freeze::without_backtrace(runtime)
        }
    };
    let front_end = run.front_end;
    let threads = frozen.and_then(|frozen| {
        unless_it_hangs(move || Some(front_end.get(&frozen)?.pthreads.list_for_watchdog(running)))
    });
    let lines = [headline, backtrace()].into_iter().chain(threads.into_iter().flatten());
    Vec::from_iter(lines).join("\n")
}

/// Describes a thread that has waited `time` for a lock after its run. The thread never runs again.
pub fn after_run(thread: &OsThread, time: Duration) -> String {
    freeze::begin();
    freeze::with_backtrace(thread.id, Moment::Any);
    format!(
        "after its run, the program has waited {time:?} of wall time for a lock\na thread of a process that \
         was stopped never releases its locks: {ONLY_TO_PRINT}\n{}",
        backtrace()
    )
}

fn backtrace() -> String {
    let describe = |captured: &'static Backtrace| unless_it_hangs(|| Some(captured.to_string()));
    match freeze::backtrace().and_then(describe) {
        Some(text) => format!("it is stuck in:\n{}", trim(&text)),
        None => "there is no backtrace: taking one needs a lock that the stuck code holds".into(),
    }
}

/// Returns the frames of a printed backtrace that are below the signal's handler, numbered from zero.
fn trim(text: &str) -> String {
    let mut frames: Vec<String> = Vec::new();
    for line in text.lines() {
        match line.trim_start().split_once(": ") {
            Some((number, name)) if number.parse::<u32>().is_ok() => frames.push(name.into()),
            _ => frames.last_mut().into_iter().for_each(|frame| *frame += &format!("\n{line}")),
        }
    }
    // The frame after the handler's is the code that a handler returns to.
    let handler = frames.iter().rposition(|frame| frame.contains("freeze::on_signal"));
    let frames = frames.into_iter().skip(handler.map_or(0, |index| index + 2));
    let is_outermost = |frame: &str| OUTERMOST.iter().any(|name| frame.contains(name));
    let frames = frames.take_while(|frame| !is_outermost(frame));
    let numbered = frames.take(FRAMES).enumerate().map(|(index, it)| format!("{index:4}: {it}"));
    Vec::from_iter(numbered).join("\n")
}

/// Runs `step` on a new thread. Returns `None` if it hangs, panics or faults.
fn unless_it_hangs<T: Send + 'static>(
    step: impl FnOnce() -> Option<T> + Send + 'static,
) -> Option<T> {
    let (sender, receiver) = channel();
    let builder = std::thread::Builder::new().stack_size(STACK_SIZE);
    builder.spawn(move || drop(sender.send(step()))).ok()?;
    let mut stalled = 0;
    for _ in 0..LONGEST_STEP {
        freeze::postpone_last_resort();
        let before = processor_time_of_process();
        match receiver.recv_timeout(TICK) {
            Err(RecvTimeoutError::Timeout) if stalled < LONGEST_STALL => {}
            result => return result.ok()?,
        }
        let has_worked = processor_time_of_process() - before > TICK / 100;
        stalled = if has_worked { 0 } else { stalled + 1 };
    }
    None
}
