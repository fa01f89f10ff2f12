//! What becomes of a process that panics, aborts or exits with an error.
//!
//! The process's own thread reports each of these at the moment that it happens. What is known is kept here, on
//! the runtime's side, and is settled when the process ends. So no crash, kill or end of the run can lose it.
//!
//! | What happens | Under `run` | Under `try_run` | Under `run_supervised` |
//! |---|---|---|---|
//! | Any thread panics | A warning | A warning | A warning |
//! | A panic that nothing will catch leaves `main`, or a thread aborts | A failure | A failure | A warning, and an exit |
//! | It exits with an error | A warning | Nothing | Nothing |
//! | A fatal signal, such as `SIGSEGV` | A failure | A failure | A failure |

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::process::ExitStatusExt;
use std::panic::PanicHookInfo;
use std::process::ExitStatus;
use std::rc::Rc;
use std::sync::Arc;

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::{MakeKind, fail};
use twinclock_executor::seam::panics::{Panic, set_site};
use twinclock_executor::seam::warnings::{Kind, Warning};
use twinclock_kernel::{Ending, Process, Thread};

/// The exit status of a Rust program that a panic has ended.
const PANIC_STATUS: i32 = 101;

/// The status that a shell reports for a program that has aborted.
const ABORT_STATUS: i32 = 128 + libc::SIGABRT;

/// A panic hook. It is never dropped, because a suspended thread may be inside it.
pub type Hook = &'static (dyn Fn(&PanicHookInfo<'_>) + Send + Sync);

/// Which ways of ending the caller that has started a process handles itself.
#[derive(Clone, Copy, PartialEq)]
pub enum Handles {
    Return,
    Exit,
    ExitPanicAndAbort,
}

/// Why a thread cannot go on.
#[derive(Debug)]
pub enum Abort {
    /// It has called `abort`.
    Called,
    /// It has called `abort` during a panic, as std does when a destructor panics too.
    WhilePanicking,
    /// An `assert` in C has failed, with this condition and site.
    Assertion(Box<Panic>),
    StackOverflow,
    /// It has raised this signal. Memory that other hosts use may be damaged, so the run cannot go on.
    Signal(i32),
}

/// What is known about the panics of one process.
pub struct Fate {
    host: Arc<str>,
    handles: Handles,
    /// The panic hook that the process has set.
    pub hook: Cell<Option<Hook>>,
    /// The latest panic of each thread, by the thread's id.
    latest: RefCell<BTreeMap<i32, Panic>>,
    /// The labels of the threads that have panicked without telling the message (see `sys/panic_hook.rs`).
    untold: RefCell<BTreeSet<String>>,
    /// The panic that is on its way out of `main`.
    escaping: Cell<Option<Panic>>,
}

thread_local! {
    /// The fate of each process that has not ended, by the process's id. It is never dropped, like the front end.
    static FATES: &'static RefCell<BTreeMap<i32, Rc<Fate>>> = Box::leak(Box::default());
}

/// Returns the words with which the report of a thread's panic begins.
fn panicked(thread: &Thread) -> String {
    format!("{} panicked", if thread.is_main() { "it".into() } else { thread.label() })
}

impl Fate {
    /// Starts to follow a process. [`settle`](Self::settle) must be called when it ends.
    pub fn follow(process: &Process, handles: Handles) {
        let (host, (hook, latest, untold, escaping)) = (process.host.clone(), Default::default());
        let fate = Rc::new(Self { host, handles, hook, latest, untold, escaping });
        FATES.with(|fates| fates.borrow_mut().insert(process.id, fate));
    }

    /// Returns the fate of a running thread's process.
    pub fn of(thread: &Thread) -> Rc<Self> {
        FATES.with(|fates| fates.borrow()[&thread.process.id].clone())
    }

    fn warn(&self, kind: Kind, text: &str, site: Option<String>) {
        Warning { host: self.host.to_string(), site, ..Warning::new(kind, text) }.note();
    }

    fn fail(&self, problem: String, site: Option<String>) {
        set_site(&problem, site);
        fail(ErrorKind::process(&self.host, problem));
    }

    /// Notes a panic that has just begun. The program may still catch it, as tokio does for a task.
    pub fn panic_began(&self, thread: &Thread, panic: Panic) {
        thread.process.tell_debugger(true);
        self.untold.borrow_mut().remove(&thread.label());
        // When a panic cannot unwind further, std raises another with such a message, and aborts.
        let is_follow_up = ["a destructor during cleanup", "a function that cannot unwind"]
            .iter()
            .any(|place| panic.message.strip_prefix("panic in ") == Some(place));
        if !is_follow_up {
            self.warn(Kind::Panic, &panic.describe(&panicked(thread)), panic.site.clone());
            self.latest.borrow_mut().insert(thread.id, panic);
        }
    }

    /// Notes a panic whose message is not known yet. It is reported when the process ends, if it is never told.
    pub fn untold_panic_began(&self, thread: &Thread) {
        thread.process.tell_debugger(true);
        self.untold.borrow_mut().insert(thread.label());
    }

    /// Notes that nothing will catch the panic of the main thread. Its destructors have not run yet.
    pub fn panic_will_escape(&self, thread: &Thread) {
        let unknown = || Panic { message: "(its message is not known)".into(), site: None };
        let latest = self.latest.borrow().get(&thread.id).cloned();
        self.escaping.set(Some(latest.unwrap_or_else(unknown)));
    }

    /// Ends a process, since a panic has left its `main`.
    pub fn panic_escaped(&self, thread: &Thread, caught: Panic) {
        let told = self.latest.borrow().get(&thread.id).cloned();
        let panic = told.filter(|told| told.message == caught.message).unwrap_or_else(|| {
            self.panic_began(thread, caught.clone());
            caught
        });
        self.escaping.set(Some(panic));
        if self.is_supervised() {
            return thread.process.end(Ending::Exited(PANIC_STATUS));
        }
        thread.process.note_failure();
        thread.process.end(Ending::Stopped);
    }

    /// Ends a process, since one of its threads has aborted.
    pub fn aborted(&self, thread: &Thread, abort: Abort) {
        let (label, is_signal) = (thread.label(), matches!(abort, Abort::Signal(_)));
        let latest = self.latest.borrow_mut().remove(&thread.id);
        let (problem, site) = match (abort, latest) {
            (Abort::WhilePanicking, Some(panic)) => {
                (panic.describe(&format!("{label} aborted in a panic")), panic.site)
            }
            (Abort::Assertion(failed), _) => {
                let Panic { message, site } = *failed;
                let place = site.as_deref().unwrap_or_default();
                (
                    format!(
                        "{label} failed the assertion `{message}`\n  the assertion is at {place}"
                    ),
                    site,
                )
            }
            (Abort::StackOverflow, _) => (format!("{label} overflowed its stack"), None),
            (Abort::Signal(signal), _) => {
                let signal = ExitStatus::from_raw(signal);
                (format!("{label} crashed, so the run was ended by {signal}"), None)
            }
            _ if self.is_supervised() => (format!("{label} called abort"), None),
            _ => {
                let result = "the run aborted, as it does on a stack overflow; see its output";
                (format!("{label} called abort, so {result}"), None)
            }
        };
        if self.is_supervised() && !is_signal {
            self.warn(Kind::Panic, &problem, site);
            return thread.process.end(Ending::Exited(ABORT_STATUS));
        }
        self.escaping.set(None);
        thread.process.note_failure();
        self.fail(problem, site);
        thread.process.end(Ending::Stopped);
    }

    fn is_supervised(&self) -> bool {
        self.handles == Handles::ExitPanicAndAbort
    }

    /// Reports what is left to report of the process with this id, which has ended in any way.
    pub fn settle(id: i32, ending: Ending) {
        let Some(fate) = FATES.with(|fates| fates.borrow_mut().remove(&id)) else { return };
        if let Some(panic) = fate.escaping.take().filter(|_| !fate.is_supervised()) {
            return fate.fail(panic.describe("it panicked"), panic.site);
        }
        for label in fate.untold.take() {
            let text = format!("{label} panicked, and only its own panic hook saw the message");
            fate.warn(Kind::Panic, &text, None);
        }
        if let (Ending::Exited(code @ 1..), Handles::Return) = (ending, fate.handles) {
            let text = format!(
                "it exited with status {code}\n  its sim::process::run never ends: if the exit is \
                 expected, use try_run, which returns the status"
            );
            fate.warn(Kind::Exit, &text, None);
        }
    }
}
