//! What a run reports about executables: warnings about how they end, and their threads in a failure.
//!
//! | How a process ends | Verdict |
//! |---|---|
//! | With its host, or by a signal that the test has sent | Nothing |
//! | By a signal that stands for a fault or an abort | A warning, whoever its parent is |
//! | With any other status but zero | A warning if the test has started it, and never takes the status |

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};
use twinclock_executor::seam::runtime::{RuntimeId, is_shutting_down};
use twinclock_executor::seam::warnings::{Kind, Warning};
use twinclock_executor::time::now;
use twinclock_host::event_log::EventLog;

use super::family::Change;
use super::process::{ExeProcess, Tables};
use super::thread::ExeThread;

const FAULTS: [i32; 7] = [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP];

/// A report lists at most this many threads that wait, and as many that have just been stopped.
const LISTED: usize = 200;

/// Says how a process has ended, as in `redis-server exited with status 1`. It leaves out the id, so that a sweep
/// counts the same warning from different seeds as one.
fn describe_end(process: &ExeProcess, end: Change) -> String {
    match end {
        Change::Exited(status) => format!("{} exited with status {status}", process.name()),
        _ => format!("{} was ended by {}", process.name(), ExitStatus::from_raw(end.wait_status())),
    }
}

fn warn(process: &ExeProcess, kind: Kind, text: &str) {
    Warning { host: process.base.host.to_string(), ..Warning::new(kind, text) }.note();
}

/// Judges a process that has just exited, or been ended by a signal.
pub fn judge_end(process: &ExeProcess) {
    let family = &process.family;
    let Some(end) = family.end.get() else { return };
    if let Some(log) = EventLog::current().filter(|_| family.is_of_test) {
        log.line(&describe_end(process, end));
    }
    match end {
        Change::Killed(signal) if family.signals_of_test.get() & 1 << (signal - 1) != 0 => {
            family.is_excused.set(true);
        }
        Change::Exited(101) if family.has_panicked.get() => family.is_excused.set(true),
        Change::Killed(signal) if FAULTS.contains(&signal) => {
            let details = process.last_words.take();
            let lines = details.lines().map(|line| format!("\n  {}", line.trim_start()));
            warn(process, Kind::Panic, &(describe_end(process, end) + &String::from_iter(lines)));
            family.is_excused.set(true);
        }
        // Shells and Java report an orderly end after a signal as 128 plus its number.
        _ if family.is_terminated.get() => {
            let has_failed =
                matches!(end, Change::Exited(it) if it != 0 && it != 128 + libc::SIGTERM);
            if !family.is_excused.replace(true) && has_failed && family.is_of_test {
                warn(
                    process,
                    Kind::Exit,
                    &format!("{}, after SIGTERM", describe_end(process, end)),
                );
            }
        }
        _ => judge_status(process),
    }
}

/// Warns about a process that has failed, if its status can no longer be taken.
pub fn judge_status(process: &ExeProcess) {
    let family = &process.family;
    if let Some(end) = family.end.get().filter(|&end| end != Change::Exited(0))
        && family.is_abandoned.get()
        && !family.is_excused.replace(true)
        && RuntimeId::try_current().is_some()
    {
        let hint = "nothing has received its status: if that is expected, wait for its Child";
        warn(process, Kind::Exit, &format!("{}\n  {hint}", describe_end(process, end)));
    }
}

fn describe_thread(thread: &ExeThread) -> String {
    let state = match thread.process.signals.is_stopped() {
        true => "is stopped by a signal".into(),
        false => thread.base.describe_wait(),
    };
    format!("  {} on {} {state}", thread.label(), thread.base.process.host)
}

/// Remembers a thread that is being stopped from outside. A failure often does that before it is reported.
pub fn note_stopped(thread: &ExeThread) {
    if RuntimeId::try_current().is_none() || is_shutting_down() {
        return;
    }
    let tables = Tables::current();
    let (instant, lines) = &mut *tables.just_stopped.borrow_mut();
    if instant.replace(now()) != Some(now()) {
        lines.clear();
    }
    if lines.len() < LISTED {
        lines.push(format!("{}, and has just been stopped", describe_thread(thread)));
    }
}

/// Returns a function that describes each thread of the current run's executables. It works outside the runtime.
pub fn thread_lister() -> impl Fn() -> Vec<String> + use<> {
    let (tables, runtime) = (Tables::current(), RuntimeId::current("a process"));
    move || {
        let processes = tables.all().into_iter().flat_map(|table| table.all());
        let threads = Vec::from_iter(processes.flat_map(|process| process.threads()));
        let mut lines = Vec::from_iter(threads.iter().take(LISTED).map(|it| describe_thread(it)));
        if threads.len() > LISTED {
            lines.push(format!("  and {} more threads", threads.len() - LISTED));
        }
        let (instant, stopped) = &*tables.just_stopped.borrow();
        if *instant == runtime.now() {
            lines.extend_from_slice(stopped);
        }
        lines
    }
}
