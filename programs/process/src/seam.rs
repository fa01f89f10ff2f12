//! What the runner needs in order to run processes in an isolated run.

pub use crate::functions::pthreads::without_threads;
use std::io;
use std::panic::resume_unwind;
use std::sync::mpsc::{RecvTimeoutError, sync_channel};
use std::thread;

use twinclock_executor::seam::threads::STACK_SIZE;

#[cfg(target_arch = "x86_64")]
pub use crate::checkpoint::{
    BRANCH, Branch, DISMISS, Obstacle, allow_checkpoints, checkpoint, has_spoilt_checkpoints,
};
use crate::executables::stations;
use crate::functions::front_end::FrontEnd;
use crate::functions::sys::hooks::choose_mechanism;
use crate::functions::sys::os_threads::{OsThread, count_runner_threads};
pub use crate::functions::sys::startup::{set_startup_entropy, skip_reserved_thread_ids};
use crate::functions::sys::{bridge, disturbance, inherited, stack};
use crate::watchdog::timer::{Stuck, Watchdog, has_had_run, wait_until_stuck_on_lock};
use crate::watchdog::{EXECUTABLE, TICK, report};

/// How an isolated run runs its processes.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Whether printed lines begin with the time and the host.
    pub is_stamped: bool,
    /// Whether the runtime's thread may run other threads' code itself.
    pub may_lend: bool,
    /// Whether system calls that bypass the libc hooks may be trapped.
    pub may_trap: bool,
    /// Whether the runtime's thread may run in the OS processes of executables.
    pub may_travel: bool,
    /// Whether each system call of an executable is printed.
    pub is_traced: bool,
    /// What the watchdog's thread also does, ten times a second.
    pub on_tick: fn(),
}

/// Calls `run` on a new thread, on which processes can be started, and returns its result.
///
/// The calling thread is the watchdog meanwhile. If the run is stuck, it calls `give_up` with a
/// description. The stuck thread may hold any lock, such as the lock of standard error.
pub fn with_processes<R: Send>(
    settings: Settings,
    give_up: impl Fn(&str),
    run: impl FnOnce() -> R + Send,
) -> io::Result<R> {
    stack::reserve()?;
    count_runner_threads();
    let name = thread::current().name().unwrap_or("main").to_owned();
    let (running, ended) = sync_channel::<()>(1);
    let run = move || {
        let _running = running;
        let front_end = FrontEnd::install(choose_mechanism(settings.may_lend, settings.may_trap));
        disturbance::forget_real_threads();
        front_end.kernel.set_stamp_output(settings.is_stamped);
        front_end.kernel.set_trace_calls(settings.is_traced);
        stations::allow_travel(settings.may_travel);
        twinclock_executor::seam::bridge::install(bridge::cross);
        run()
    };
    thread::scope(|scope| {
        let builder = thread::Builder::new().name(name).stack_size(STACK_SIZE);
        let (runtime, mut watchdog) = (builder.spawn_scoped(scope, run)?, Watchdog::default());
        while ended.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            (settings.on_tick)();
            if stations::is_lost() {
                give_up(report::LOST);
            }
            match watchdog.tick().zip(watchdog.run()) {
                // The kernel then fails the run.
                Some(((Stuck::Running(EXECUTABLE), _), _)) => stations::stop_program(),
                Some(((stuck, time), run)) => give_up(&report::of_run(run, stuck, time)),
                None => {}
            }
        }
        Ok(runtime.join().unwrap_or_else(|payload| resume_unwind(payload)))
    })
}

/// Notes that the calling thread's run starts. No process will see a descriptor that is already open.
pub fn note_start_of_run() {
    FrontEnd::find().inspect(|_| inherited::hide_open_descriptors());
}

/// Notes that the calling thread's run is over. Printing its report may then wait for a lock that a
/// stopped process holds, such as the lock of standard error, and the watchdog must time that wait.
pub fn note_end_of_run() {
    if let Some(front_end) = FrontEnd::find() {
        front_end.is_over.set(true);
        front_end.pthreads.keep_list();
        stations::end();
    }
}

/// Watches the calling thread, which goes on after [`with_processes`] has returned, until the OS process ends.
/// If it gets stuck on a lock that a stopped process may hold, another thread calls `give_up` with a description.
pub fn watch_after_run(give_up: impl FnOnce(&str) + Send + 'static) {
    if !has_had_run() {
        return;
    }
    let watched = OsThread::current();
    let watch = move || give_up(&report::after_run(&watched, wait_until_stuck_on_lock(&watched)));
    // A run that has ended is not failed for lack of a watchdog.
    let _ = thread::Builder::new().name("watchdog".into()).spawn(watch);
}
