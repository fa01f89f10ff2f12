//! Choosing the process to save, and the moment at which to save it.

use std::cell::Cell;
use std::rc::Rc;

use twinclock_executor::time::{Instant, now};
use twinclock_kernel::executable::Inspected;
use twinclock_kernel::{Process, Thread};

use super::{PROBLEM, Target, executable, function};
use crate::executables::stations;
use crate::functions::front_end::FrontEnd;

/// The name of every process that runs a function.
const FUNCTION: &str = "function";

/// A message lists at most this many processes.
const LISTED: usize = 30;

thread_local! {
    /// The target, until a process has been saved.
    static TARGET: Cell<Option<&'static Target>> = const { Cell::new(None) };
}

/// A process that has a thread.
struct Candidate {
    process: Rc<Process>,
    name: String,
    threads: Vec<Rc<Thread>>,
    executable: Option<Inspected>,
}

impl Candidate {
    /// Returns the processes of all hosts, oldest first.
    fn all(front_end: &FrontEnd) -> Vec<Self> {
        let mut all = Vec::from_iter(Inspected::all().into_iter().map(|it| Self {
            process: it.process(),
            name: it.name(),
            threads: it.threads().into_iter().map(|(thread, _)| thread).collect(),
            executable: Some(it),
        }));
        for thread in front_end.pthreads.unfinished() {
            match all.iter_mut().find(|it| it.process.id == thread.process.id) {
                Some(known) => known.threads.push(thread),
                None => all.push(Self {
                    process: thread.process.clone(),
                    name: FUNCTION.into(),
                    threads: vec![thread],
                    executable: None,
                }),
            }
        }
        all.retain(|it| !it.threads.is_empty());
        all.sort_by_key(|it| it.process.id);
        all
    }

    fn is_on_host_of(&self, target: &Target) -> bool {
        target.host.as_deref().is_none_or(|host| host == &*self.process.host)
    }

    fn matches(&self, target: &Target) -> bool {
        let is_it = |wanted: &str| wanted == self.name || wanted == self.process.id.to_string();
        self.is_on_host_of(target) && target.process.as_deref().is_none_or(is_it)
    }

    /// Returns whether it does nothing but wait for a child, as a shell does.
    fn is_a_wrapper(&self) -> bool {
        self.threads.iter().all(|it| matches!(it.latest_call(), "wait4" | "waitid"))
    }

    fn describe(&self) -> String {
        format!("{} ({}) on {}", self.name, self.process.id, self.process.host)
    }
}

/// Returns the oldest process that matches, and that is not a wrapper if there is such a one.
fn choose<'a>(all: &'a [Candidate], target: &Target) -> Option<&'a Candidate> {
    all.iter().filter(|it| it.matches(target)).min_by_key(|it| it.is_a_wrapper())
}

fn list<'a>(candidates: impl Iterator<Item = &'a Candidate>) -> String {
    let all = Vec::from_iter(candidates.map(Candidate::describe));
    match all.len() {
        ..=LISTED => all.join(", "),
        count => format!("{}, and {} more", all[..LISTED].join(", "), count - LISTED),
    }
}

/// Has the calling thread's run save a process. This allocates nothing, so it moves no address of the run.
pub fn begin(target: &'static Target) {
    if let Some(front_end) = FrontEnd::find() {
        TARGET.set(Some(target));
        front_end.kernel.set_debugger(before_end);
    }
}

/// Returns the last time at which the calling thread's run, which has been shut down, had a process to save.
pub fn last_time() -> Option<Instant> {
    FrontEnd::find()?.kernel.latest_end()
}

/// Saves a process that is failing or about to end, if it is the target's time and process.
fn before_end(id: i32, has_failed: bool) {
    let (Some(target), Some(front_end)) = (TARGET.get(), FrontEnd::find()) else { return };
    if now() != target.time {
        return;
    }
    let all = Candidate::all(front_end);
    let this = all.iter().find(|it| it.process.id == id && it.matches(target));
    let is_chosen = choose(&all, target).is_some_and(|it| it.process.id == id);
    if let Some(this) = this.filter(|_| has_failed || is_chosen) {
        TARGET.set(None);
        let state = if has_failed { ", as it fails" } else { "" };
        conclude(target, save(front_end, target, this, &all, state));
    }
}

/// Saves the target's process unless that has been done, or else notes why it cannot be. The run must have ended,
/// and the caller must be inside its runtime.
pub fn finish() {
    let (Some(target), Some(front_end)) = (TARGET.take(), FrontEnd::find()) else { return };
    let all = Candidate::all(front_end);
    let outcome = match choose(&all, target).filter(|_| now() == target.time) {
        Some(chosen) => save(front_end, target, chosen, &all, ""),
        None => Err(why_none(target, &all)),
    };
    conclude(target, outcome);
}

fn why_none(target: &Target, all: &[Candidate]) -> String {
    let (time, mut hosts) = (target.time, twinclock_host::names());
    if now() < time {
        return format!("the run ends at {}, before {time}", now());
    }
    if hosts.is_empty() || all.iter().any(|it| &*it.process.host == "localhost") {
        hosts.push("localhost".into());
    }
    let problem = match (&target.host, &target.process) {
        (Some(host), _) if !hosts.iter().any(|it| **it == **host) => {
            let known = hosts.join(", ");
            return format!("the run has no host {host} at {time}; its hosts are {known}");
        }
        (None, None) => return format!("no host has a process at {time}"),
        (Some(host), None) => format!("{host} has no process at {time}"),
        (Some(host), Some(process)) => format!("{host} has no process {process} at {time}"),
        (None, Some(process)) => format!("no host has a process {process} at {time}"),
    };
    match all.is_empty() {
        true => format!("{problem}, and no other process runs then"),
        false => format!("{problem}; the processes then are {}", list(all.iter())),
    }
}

fn save(
    front_end: &FrontEnd,
    target: &Target,
    chosen: &Candidate,
    all: &[Candidate],
    state: &str,
) -> Result<(), String> {
    stations::go_home();
    let mut heading = vec![format!("This is {} at {}{state}.", chosen.describe(), target.time)];
    if all.len() > 1 {
        let others = all.iter().filter(|it| it.process.id != chosen.process.id);
        heading.push(format!("The other processes then are {}.", list(others)));
    }
    let picture = match &chosen.executable {
        Some(inspected) => executable::collect(inspected, &target.folder),
        None => function::collect(front_end, &chosen.threads, &target.folder),
    };
    let saved = picture.and_then(|it| it.save(chosen.process.id, &heading, &target.folder));
    saved.map_err(|error| {
        format!("{} could not be saved in {}: {error}", chosen.describe(), target.folder.display())
    })
}

fn conclude(target: &Target, outcome: Result<(), String>) {
    if let Err(problem) = outcome {
        // The runner has a message of its own for a folder that has neither file.
        let _ = std::fs::write(target.folder.join(PROBLEM), problem);
    }
}
