//! The threads of a run, by `pthread_t`: joining, detaching and naming them.
//!
//! A thread is listed from its start until it is joined, finishes while detached, or its process ends. The
//! handle of a thread that was stopped by the end of its process is never used again.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use twinclock_executor::seam::runtime::RuntimeId;
use twinclock_executor::seam::signal::Signal;
use twinclock_executor::time::Instant;
use twinclock_kernel::{Errno, Result, Thread, require};

use super::sys::machine::is_static;
use super::sys::stack::Stack;
use crate::watchdog::{self, Label};

/// A report lists at most this many threads that wait, and as many that have just been stopped.
const LISTED: usize = 200;

const HELD: &str = "a thread was stopped when its process ended: any lock that it held in a static, or \
                    shared with another host, is never released";

/// What libc knows of a thread, beyond what the kernel does.
struct Pthread {
    thread: Rc<Thread>,
    /// See [`Label::carrier`].
    carrier: Option<i32>,
    /// Where a debugger finds its registers.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    place_of_context: Option<usize>,
    is_detached: Cell<bool>,
    /// The thread's result and its stack, from when it finishes until it is joined.
    remains: RefCell<Option<(usize, Stack)>>,
    finished: Signal,
}

impl Pthread {
    fn has_finished(&self) -> bool {
        self.remains.borrow().is_some()
    }

    fn tell_watchdog(&self) {
        let label = Label { name: full_label(&self.thread), carrier: self.carrier };
        watchdog::set_label(self.thread.id, Some(label));
    }
}

/// Describes a thread together with its host, as in `thread 1002 on server`.
fn full_label(thread: &Thread) -> String {
    format!("{} on {}", thread.label(), thread.process.host)
}

/// The threads that were stopped at the latest instant at which any was.
///
/// A failure often stops the process that it is about before it is reported: a timeout drops the process's
/// future, and so does a panic that unwinds the task which awaits it.
#[derive(Default)]
struct JustStopped {
    when: Option<(RuntimeId, Instant)>,
    /// The id and the line of each of the first threads.
    lines: Vec<(i32, String)>,
    count: usize,
}

impl JustStopped {
    fn add(&mut self, thread: &Thread) {
        // A thread that has ended its own process was not waiting.
        if matches!(thread.latest_call(), "abort" | "a panic" | "exit_group") {
            return;
        }
        let when = RuntimeId::try_current().and_then(|runtime| Some((runtime, runtime.now()?)));
        if self.when != when {
            *self = Self { when, ..Self::default() };
        }
        self.count += 1;
        if self.count <= LISTED {
            let (label, wait) = (full_label(thread), thread.describe_wait());
            self.lines.push((thread.id, format!("  {label} {wait}, and has just been stopped")));
        }
    }

    /// Returns a line for each thread, if the clock has not moved since.
    fn lines(&self) -> Vec<String> {
        if self.when.is_none_or(|(runtime, instant)| runtime.now() != Some(instant)) {
            return Vec::new();
        }
        let mut lines = self.lines.clone();
        lines.sort();
        let more = format!("  and {} more stopped threads", self.count.saturating_sub(LISTED));
        Vec::from_iter(
            lines.into_iter().map(|it| it.1).chain((self.count > LISTED).then_some(more)),
        )
    }
}

#[derive(Default)]
pub struct Pthreads {
    /// Describes the threads of executables, once the run has had any.
    of_executables: OnceCell<Box<dyn Fn() -> Vec<String>>>,
    listed: RefCell<BTreeMap<usize, Rc<Pthread>>>,
    /// The process id and the handle of each listed thread.
    by_process: RefCell<BTreeSet<(i32, usize)>>,
    /// Whether any thread has been stopped before it finished.
    has_stopped_any: Cell<bool>,
    just_stopped: RefCell<JustStopped>,
    /// The list of threads as it was when the run ended, before the shutdown stopped them all.
    final_list: RefCell<Option<Vec<String>>>,
}

impl Pthreads {
    pub fn insert(
        &self,
        thread: Rc<Thread>,
        is_detached: bool,
        carrier: Option<i32>,
        place_of_context: Option<usize>,
    ) {
        self.by_process.borrow_mut().insert((thread.process.id, thread.handle));
        let (handle, is_detached) = (thread.handle, Cell::new(is_detached));
        let pthread = Pthread {
            thread,
            carrier,
            place_of_context,
            is_detached,
            remains: RefCell::default(),
            finished: Signal::inside(),
        };
        pthread.tell_watchdog();
        self.listed.borrow_mut().insert(handle, Rc::new(pthread));
    }

    fn find(&self, handle: usize) -> Result<Rc<Pthread>> {
        self.listed.borrow().get(&handle).cloned().ok_or(Errno(libc::ESRCH))
    }

    pub fn thread(&self, handle: usize) -> Result<Rc<Thread>> {
        Ok(self.find(handle)?.thread.clone())
    }

    #[cfg(target_arch = "x86_64")]
    pub fn place_of_context(&self, handle: usize) -> Option<usize> {
        self.find(handle).ok()?.place_of_context
    }

    /// Notes that a thread has finished, and keeps its result for whoever joins it.
    pub fn finish(&self, handle: usize, result: usize, stack: Stack) {
        let pthread = self.find(handle).expect("a running thread is listed");
        watchdog::set_label(pthread.thread.id, None);
        pthread.remains.replace(Some((result, stack)));
        pthread.finished.raise();
        if pthread.is_detached.get() || pthread.thread.is_main() {
            self.reap(&pthread);
        }
    }

    /// If the thread has finished, unlists it, frees its stack for reuse, and returns its result.
    fn reap(&self, pthread: &Pthread) -> Option<usize> {
        let (result, stack) = pthread.remains.take()?;
        stack.recycle();
        let Thread { handle, process, .. } = &*pthread.thread;
        self.by_process.borrow_mut().remove(&(process.id, *handle));
        let _unlisted = self.listed.borrow_mut().remove(handle);
        Some(result)
    }

    /// Unlists every thread of a process that has ended.
    pub fn remove_process(&self, id: i32) {
        let threads = (id, 0)..=(id, usize::MAX);
        let removed = Vec::from_iter(self.by_process.borrow_mut().extract_if(threads, |_| true));
        for (_, handle) in removed {
            let Some(pthread) = self.listed.borrow_mut().remove(&handle) else { continue };
            if pthread.remains.take().is_none() {
                self.has_stopped_any.set(true);
                pthread.thread.note_stopped();
                self.just_stopped.borrow_mut().add(&pthread.thread);
                watchdog::set_label(pthread.thread.id, None);
            }
        }
    }

    /// Waits for a thread to finish, and returns its result. Joining a thread that was stopped never returns.
    pub async fn join(&self, caller: &Thread, handle: usize) -> Result<usize> {
        require(handle != caller.handle, libc::EDEADLK)?;
        let Ok(pthread) = self.find(handle) else { return std::future::pending().await };
        require(!pthread.is_detached.get(), libc::EINVAL)?;
        loop {
            match self.reap(&pthread) {
                Some(result) => return Ok(result),
                None => pthread.finished.wait().await,
            }
        }
    }

    pub fn detach(&self, handle: usize) -> Result<()> {
        let pthread = self.find(handle)?;
        pthread.is_detached.set(true);
        self.reap(&pthread);
        Ok(())
    }

    pub fn rename(&self, handle: usize, name: String) -> Result<()> {
        let pthread = self.find(handle)?;
        pthread.thread.set_name(name);
        if !pthread.has_finished() {
            pthread.tell_watchdog();
        }
        Ok(())
    }

    /// Returns the threads that have not finished, in the order in which they started.
    pub fn unfinished(&self) -> Vec<Rc<Thread>> {
        let listed = self.listed.borrow();
        let unfinished = listed.values().filter(|pthread| !pthread.has_finished());
        let mut threads = Vec::from_iter(unfinished.map(|pthread| pthread.thread.clone()));
        threads.sort_by_key(|thread| thread.id);
        threads
    }

    /// Returns the threads that wait only for their turn, in the order in which they started.
    pub fn ready(&self) -> Vec<Rc<Thread>> {
        Vec::from_iter(self.unfinished().into_iter().filter(|thread| thread.is_ready()))
    }

    /// Returns the lines about threads for the report of a failed run.
    pub fn list(&self) -> Vec<String> {
        let of_executables = || self.of_executables.get().map_or(Vec::new(), |list| list());
        let now =
            || [self.describe(None), self.just_stopped.borrow().lines(), of_executables()].concat();
        self.final_list.borrow().clone().unwrap_or_else(|| with_heading(now()))
    }

    /// Has reports also list the threads of executables, with the function that `make` returns the first time.
    #[cfg(target_arch = "x86_64")]
    pub fn also_list(&self, make: impl FnOnce() -> Box<dyn Fn() -> Vec<String>>) {
        self.of_executables.get_or_init(make);
    }

    /// Makes [`list`](Self::list) go on returning what it returns now.
    pub fn keep_list(&self) {
        self.final_list.replace(Some(self.list()));
    }

    /// Like [`list`](Self::list), for a run in which the thread with the id `running`, or else a task, is stuck.
    /// This does not use the runtime.
    pub fn list_for_watchdog(&self, running: Option<i32>) -> Vec<String> {
        let mut lines = with_heading(self.describe(running));
        if running.is_none() && self.has_stopped_any.get() && !lines.iter().any(|it| it == HELD) {
            lines.push(HELD.into());
        }
        lines
    }

    /// Returns a line for each unfinished thread but `running`, with the call that it waits in.
    fn describe(&self, running: Option<i32>) -> Vec<String> {
        let unfinished = self.unfinished();
        let threads = unfinished.iter().map(|it| &**it).filter(|it| Some(it.id) != running);
        let threads = Vec::from_iter(threads);
        let waits_on_lock = |thread: &Thread| {
            let call = thread.latest_call();
            matches!(call, "futex" | "pthread_once")
                || call.starts_with("pthread_") && call.ends_with("lock")
        };
        let describe = |thread: &&Thread| {
            let is_static = waits_on_lock(thread) && is_static(thread.latest_futex());
            let place = if is_static { ", on a static" } else { "" };
            format!("  {} {}{place}", full_label(thread), thread.describe_wait())
        };
        let mut lines = Vec::from_iter(threads.iter().take(LISTED).map(describe));
        if threads.len() > LISTED {
            lines.push(format!("  and {} more threads", threads.len() - LISTED));
        }
        if self.has_stopped_any.get() && threads.iter().any(|thread| waits_on_lock(thread)) {
            lines.push(HELD.into());
        }
        lines
    }
}

const HEADING: &str = "the threads of processes:";

/// Returns the report of a failure without its list of threads.
pub fn without_threads(report: &str) -> String {
    let Some((before, list)) = report.rsplit_once(&format!("\n{HEADING}\n")) else {
        return report.into();
    };
    let after = list.lines().skip_while(|line| line.starts_with("  "));
    Vec::from_iter([before].into_iter().chain(after)).join("\n")
}

fn with_heading(mut lines: Vec<String>) -> Vec<String> {
    if !lines.is_empty() {
        lines.insert(0, HEADING.into());
    }
    lines
}
