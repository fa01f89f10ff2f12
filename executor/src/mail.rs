//! What other threads send to a runtime, how they address it, and what it does on receipt.
//!
//! Handles carry a runtime's id and no reference to it, which keeps reference counts off the hot
//! path. The few that end up on another thread look the inbox up here.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use twinclock_time::Instant;

use crate::blocking::Outcome;
use crate::context::RuntimeId;
use crate::event::{Action, Callback};
use crate::inbox::Inbox;
use crate::state::Core;
use crate::task::Runnable;

/// The inbox stays bounded: a task has at most one `Woken` under way, a job sends one `JobDone`,
/// and a handle sends one `Input` when it is dropped.
pub(crate) enum Message {
    Woken(Runnable),
    JobDone(u64, Outcome),
    /// Work that becomes an event, stamped like any input.
    Input(Box<dyn FnOnce(&Core) + Send>),
    /// A `KeepAlive` guard has been dropped.
    Released,
    /// Called on receipt, and not as an event. Its sender has one under way at most.
    Notice(Arc<dyn Callback + Send + Sync>),
}

const INLET: &str = "have the thread send to a sim::io::recorded_inlet";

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

/// Sends a message, or drops it if the runtime is gone.
///
/// That never drops a `Runnable`: a runtime closes its inbox only after every task has ended, and
/// a task cannot end while its `Runnable` is under way.
#[cold]
pub(crate) fn post(id: RuntimeId, message: Message) {
    let inbox = DIRECTORY.read().unwrap_or_else(PoisonError::into_inner).get(&id).cloned();
    if let Some(inbox) = inbox {
        drop(inbox.post(message));
    }
}

impl Core {
    /// Turns the inbox's messages into events, stamped with the time of input.
    #[cold]
    pub(crate) fn collect_mail(&self) {
        let mut messages = self.spare_mail.take();
        self.inbox.take(&mut messages);
        for message in messages.drain(..) {
            // For each, since a notice may change the pace.
            let stamp = || self.input_time(self.reading().unwrap_or(Instant::ZERO));
            match message {
                Message::Notice(callback) => callback.call(),
                Message::Woken(runnable) => {
                    let task =
                        || self.tasks.borrow().at(runnable.metadata().index).info(&self.groups);
                    self.refuse_if_journalled(
                        || format!("a wake from another thread, of {}", task()),
                        INLET,
                    );
                    self.wake_from_outside(runnable, stamp());
                }
                Message::JobDone(number, outcome) => self.job_done(number, outcome, stamp),
                Message::Input(work) => {
                    let source = || {
                        "a channel, lock or other handle of sim that another thread dropped".into()
                    };
                    self.refuse_if_journalled(source, INLET);
                    self.schedule(stamp(), Action::Input(work));
                }
                // It waits its turn only so as not to pass a wake, and a journal allows none.
                Message::Released if self.is_journalled() => self.release_guard(),
                Message::Released => {
                    _ = self.schedule(stamp(), Action::Input(Box::new(Self::release_guard)))
                }
            }
        }
        self.spare_mail.set(messages);
    }
}
