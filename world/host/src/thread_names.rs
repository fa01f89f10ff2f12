//! Which thread of a process each task stands for, so that a story can name the thread and its call.
//!
//! Nothing is formatted until a story asks for it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

use twinclock_executor::seam::runtime::{extension, find_extension};

/// A thread at one moment.
#[derive(Debug)]
pub struct ThreadName {
    /// The thread with its process and its host, as in `thread "writer" (1002) of redis-server (1000) on a`.
    pub thread: String,
    /// Its latest call, as in `read(5)`, unless it has made none.
    pub call: Option<String>,
}

impl ThreadName {
    /// Returns the thread, and then its call after a comma and these words.
    pub fn with_call(&self, words: &str) -> String {
        match &self.call {
            Some(call) => format!("{}, {words} {call}", self.thread),
            None => format!("{}, at its start", self.thread),
        }
    }
}

type Describe = Rc<dyn Fn() -> Option<ThreadName>>;

#[derive(Default)]
struct Names(RefCell<BTreeMap<u64, Describe>>);

/// Keeps a thread's entry until it is dropped.
pub struct Entry {
    names: Rc<Names>,
    task: u64,
}

impl Entry {
    /// Notes that the current runtime's task with this id is the thread that `describe` describes.
    pub fn new(task: u64, describe: impl Fn() -> Option<ThreadName> + 'static) -> Self {
        let names = extension("a thread", Rc::<Names>::default);
        names.0.borrow_mut().insert(task, Rc::new(describe));
        Self { names, task }
    }
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").field("task", &self.task).finish_non_exhaustive()
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.names.0.borrow_mut().remove(&self.task);
    }
}

/// Describes the thread that the task with this id stands for, if it stands for one.
pub fn describe_thread(task: u64) -> Option<ThreadName> {
    let describe = find_extension::<Names>()?.0.borrow().get(&task)?.clone();
    describe()
}
