//! What other threads send to a runtime, and how they find its inbox from its id.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use super::inbox::Inbox;
use crate::base::ids::{RuntimeId, TaskKey};

/// An event of another crate. It is shared so that scheduling it again allocates nothing.
pub trait Callback {
    /// Runs in the event's place.
    fn call(self: Arc<Self>);
}

/// The task that a waker wakes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct WakeTarget {
    pub runtime: RuntimeId,
    pub task: TaskKey,
}

/// What `async-task` hands out when a waker is used. See `runtime/waker.rs`.
pub(crate) type Runnable = async_task::Runnable<WakeTarget>;

/// A blocking job's output or its panic.
pub(crate) type JobResult = std::thread::Result<Box<dyn Any + Send>>;

/// The inbox stays bounded: a task has at most one `Woken` and one abort under way, a job sends one
/// `JobDone`, and a handle sends one `Input` when it is dropped.
pub(crate) enum Message {
    /// Another thread has used a task's waker.
    Woken(Runnable),
    /// The blocking job with this number has ended.
    JobDone(u64, JobResult),
    /// Work that becomes an event, stamped like any input.
    Input(Box<dyn FnOnce() + Send>),
    /// A `KeepAlive` guard has been dropped.
    Released,
    /// Called on receipt, and not as an event. Its sender has one under way at most.
    Notice(Arc<dyn Callback + Send + Sync>),
}

static DIRECTORY: RwLock<BTreeMap<RuntimeId, Arc<Inbox<Message>>>> = RwLock::new(BTreeMap::new());

pub(crate) fn register(id: RuntimeId, inbox: Arc<Inbox<Message>>) {
    DIRECTORY.write().unwrap_or_else(PoisonError::into_inner).insert(id, inbox);
}

pub(crate) fn deregister(id: RuntimeId) {
    DIRECTORY.write().unwrap_or_else(PoisonError::into_inner).remove(&id);
}

pub(crate) fn is_registered(id: RuntimeId) -> bool {
    DIRECTORY.read().unwrap_or_else(PoisonError::into_inner).contains_key(&id)
}

/// The inbox of a runtime, unless that is gone.
pub(crate) fn inbox_of(id: RuntimeId) -> Option<Arc<Inbox<Message>>> {
    DIRECTORY.read().unwrap_or_else(PoisonError::into_inner).get(&id).cloned()
}

/// Sends a message, or drops it if the runtime is gone.
#[cold]
pub(crate) fn post(id: RuntimeId, message: Message) {
    drop(inbox_of(id).map(|inbox| inbox.post(message)));
}
