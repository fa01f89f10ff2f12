//! Adding processes and threads to a host, up to its limits.

use std::rc::Rc;

use twinclock_executor::seam::tasks::{SpawnAt, thread_builder};
use twinclock_executor::time::now;

use super::ending;
use crate::executable::process::{ExeProcess, ProcessTable, Tables};
use crate::executable::thread::ExeThread;
use crate::failure::{Result, require};
use crate::process::Ending;

/// The most processes of one host, zombies included.
const MOST_PROCESSES: usize = 512;

/// The most processes of a whole run. Each is an OS process.
const MOST_PROCESSES_OF_RUN: usize = 4096;

/// The most threads of one host.
const MOST_THREADS: usize = 16_384;

/// A host creates this many processes and threads at one instant, and then makes their creators wait.
const STARTS_PER_INSTANT: usize = 256;

/// Fails with `EAGAIN` unless the host has room for another thread, and for another process if one is wanted.
pub fn require_room(table: &ProcessTable, is_process: bool) -> Result<()> {
    let count = |table: &ProcessTable| table.processes.borrow().len();
    let of_run = || Tables::current().all().iter().map(|it| count(it)).sum::<usize>();
    let has_room = || count(table) < MOST_PROCESSES && of_run() < MOST_PROCESSES_OF_RUN;
    require(table.thread_count.get() < MOST_THREADS && (!is_process || has_room()), libc::EAGAIN)
}

/// Counts an attempt to create a process or a thread, and returns whether its creator must be charged first.
///
/// No thread lives long enough to be charged for its own calls in a chain of processes that each start the next.
pub fn count_attempt(table: &ProcessTable) -> bool {
    let (instant, count) = table.starts.get();
    let count = if instant == Some(now()) { count + 1 } else { 1 };
    table.starts.set((Some(now()), count));
    count > STARTS_PER_INSTANT
}

/// Enters a new process in its host's table and among its parent's children.
pub fn add_process(process: &Rc<ExeProcess>) {
    process.table.processes.borrow_mut().insert(process.id(), process.clone());
    process.parent().inspect(|parent| parent.family.children.borrow_mut().push(process.id()));
    let weak = Rc::downgrade(process);
    process
        .base
        .on_end(move |how| weak.upgrade().iter().for_each(|it| ending::end_process(it, how)));
}

/// Enters a new thread in its process. If the guard is dropped while the thread lives, the process ends.
pub fn add_thread(thread: &Rc<ExeThread>) -> Guard {
    let process = &thread.process;
    process.threads.borrow_mut().insert(thread.base.id, Rc::downgrade(thread));
    process.table.thread_count.update(|count| count + 1);
    Guard(thread.clone())
}

/// Spawns the task of a thread. The thread first runs after every event that is already due.
pub fn spawn(thread: &Rc<ExeThread>, life: impl Future<Output = ()> + 'static) {
    let process = &thread.base.process;
    let builder = thread_builder().name("thread").background(process.is_background);
    let task = builder.spawn_at(life, process.site).abort_handle();
    let weak = Rc::downgrade(thread);
    thread.base.introduce(&task, move |_| Some(weak.upgrade()?.label()));
    process.tasks.borrow_mut().insert(thread.base.handle, task);
}

/// What a thread's task holds, so that the process ends if the task is dropped, as in a host's crash.
pub struct Guard(Rc<ExeThread>);

impl Guard {
    pub fn thread(&self) -> &Rc<ExeThread> {
        &self.0
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        if !self.0.has_ended.get() {
            self.0.base.process.end(Ending::Stopped);
        }
    }
}
