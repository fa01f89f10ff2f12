//! What happens when a thread or a process ends.
//!
//! A process that is stopped from outside, with its host or at the end of the run, leaves no zombie. Its relatives
//! are about to be stopped too, so none of them is told.

use std::collections::BTreeSet;
use std::rc::Rc;

use libc::{SIGCHLD, SIGCONT, SIGHUP};
use twinclock_executor::seam::runtime::is_shutting_down;
use twinclock_executor::seam::tasks::TaskHandle;
use twinclock_host::Host;

use crate::executable::family::{Change, INIT};
use crate::executable::process::ExeProcess;
use crate::executable::signals::Info;
use crate::executable::system::terminal::Terminals;
use crate::executable::thread::ExeThread;
use crate::executable::{ipc, memory, verdicts};
use crate::file::IN;
use crate::process::Ending;

/// Takes a thread out of its process. It never runs again.
fn remove_thread(thread: &ExeThread) {
    thread.has_ended.set(true);
    thread.process.threads.borrow_mut().remove(&thread.base.id);
    thread.process.table.thread_count.update(|count| count - 1);
}

/// Ends one thread of a process that goes on. It may be the calling thread.
pub fn end_thread(thread: &ExeThread) {
    let process = &thread.process;
    remove_thread(thread);
    thread.signals.leave();
    let heir = process.threads.borrow().keys().next().copied().unwrap_or(process.id());
    for child in process.children() {
        if child.family.parent_thread.get() == thread.base.id {
            child.family.parent_thread.set(heir);
            send_death_signal(process, &child);
        }
    }
    let task = process.base.tasks.borrow_mut().remove(&thread.base.handle);
    task.inspect(|task| task.end_now());
}

/// Sends a child the signal that it has asked for with `PR_SET_PDEATHSIG`, if any.
fn send_death_signal(parent: &ExeProcess, child: &ExeProcess) {
    if let signal @ 1.. = child.option(libc::PR_SET_PDEATHSIG) {
        child.signals.send(Info::user(signal as i32, parent.id(), parent.credentials().user.real));
    }
}

/// Turns a process into a zombie. [`Process::end`](crate::Process::end) calls this, and then drops the threads'
/// tasks and closes the descriptors.
pub fn end_process(process: &Rc<ExeProcess>, ending: Ending) {
    let (family, threads) = (&process.family, process.threads());
    let end = match ending {
        Ending::Exited(status) => Some(Change::Exited(status)),
        _ => family.fatal_signal.get().map(Change::Killed),
    };
    family.end.set(Some(end.unwrap_or(Change::Killed(libc::SIGKILL))));
    process.signals.end();
    // Locks in shared memory outlive a kill of the host, but not its crash.
    let is_kernel_up = !is_shutting_down() && Host::current("a process").is_none_or(Host::is_up);
    for thread in &threads {
        if end.is_none() {
            verdicts::note_stopped(thread);
        }
        if is_kernel_up {
            memory::thread_ended(thread);
        }
        remove_thread(thread);
    }
    if is_kernel_up {
        ipc::semaphores::process_ended(process);
    }
    process.release_memory();
    family.left_memory.raise();
    family.pidfds.borrow().iter().filter_map(|it| it.upgrade()).for_each(|it| it.notify(IN));
    if end.is_none() {
        process.children().iter().filter(|it| it.has_ended()).for_each(|it| reap(it));
        family.is_excused.set(true);
        return reap(process);
    }
    verdicts::judge_end(process);
    if let Some(group) = Terminals::of_current_host().foreground_left_by(process) {
        process.table.group(group).iter().for_each(|it| it.signals.send(Info::kernel(SIGHUP)));
    }
    let linked_groups = groups_linked_by(process);
    give_children_away(process);
    for group in linked_groups.into_iter().filter(|&it| process.table.is_orphaned(it)) {
        hang_up_if_stopped(&process.table.group(group));
    }
    tell_parent(process);
}

/// Returns the groups that a process keeps from being orphaned, by its link to its parent or to a child.
fn groups_linked_by(process: &Rc<ExeProcess>) -> BTreeSet<i32> {
    let relatives = process.children().into_iter().chain([process.clone()]);
    relatives.filter(|it| it.links_its_group()).map(|it| it.family.group.get()).collect()
}

/// Nobody is left to continue the stopped members of a group that has just been orphaned, so all members are told.
fn hang_up_if_stopped(members: &[Rc<ExeProcess>]) {
    if members.iter().any(|it| it.signals.is_stopped()) {
        for signal in [SIGHUP, SIGCONT] {
            members.iter().for_each(|it| it.signals.send(Info::kernel(signal)));
        }
    }
}

/// Makes the nearest ancestor that is a subreaper the parent of a process's children, or else `init`.
fn give_children_away(process: &ExeProcess) {
    let mut ancestors = std::iter::successors(process.parent(), |it| it.parent());
    let heir = ancestors.find(|it| it.option(libc::PR_SET_CHILD_SUBREAPER) != 0);
    let heir_id = heir.as_ref().map_or(INIT, |it| it.id());
    for child in process.children() {
        child.family.parent.set(heir_id);
        child.family.parent_thread.set(heir_id);
        child.family.exit_signal.set(SIGCHLD);
        heir.iter().for_each(|heir| heir.family.children.borrow_mut().push(child.id()));
        if child.has_ended() {
            tell_parent(&child);
        } else {
            send_death_signal(process, &child);
        }
    }
    process.family.children.take();
}

/// Tells the parent of a zombie about it, and reaps it if the parent will not.
fn tell_parent(zombie: &ExeProcess) {
    let (Some(parent), Some(end)) = (zombie.parent(), zombie.family.end.get()) else {
        return reap(zombie);
    };
    let (signal, (code, status)) = (zombie.family.exit_signal.get(), end.code_and_status());
    if signal != 0 && !(signal == SIGCHLD && parent.signals.ignores(SIGCHLD)) {
        let user = zombie.credentials().user.real;
        parent.signals.send(Info::child(signal, code, zombie.id(), user, status));
    }
    if signal == SIGCHLD && parent.signals.reaps_children() {
        reap(zombie);
    }
    parent.family.child_changed.raise();
}

/// Removes a zombie from its host's table and from its parent's children.
pub fn reap(zombie: &ExeProcess) {
    if let Some(parent) = zombie.parent() {
        parent.family.children.borrow_mut().retain(|&id| id != zombie.id());
    }
    let _zombie = zombie.table.processes.borrow_mut().remove(&zombie.id());
}
