//! The seam between the run loop and the world.
//!
//! The loop asks "may I go to this instant?", and a driver answers "yes" or "input came first".
//! On the virtual clock the answer is always yes, so that clock has no driver to ask.

use std::fmt;
use std::time::{Duration, Instant as WallInstant};

use twinclock_time::Instant;

use crate::context::with_current;
use crate::error::{ErrorKind, TaskInfo};
use crate::inbox::{Inbox, Unparker};
use crate::mail::Message;
use crate::state::Core;

/// What decides when an event runs. A model sees the same times on both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Clock {
    /// Jump from event to event, as fast as the machine can. Sockets are simulated.
    #[default]
    Virtual,
    /// Keep pace with the wall clock, and use the operating system's sockets. It needs the `io`
    /// feature.
    Real,
}

impl Clock {
    /// The clock of the runtime that the caller is in.
    ///
    /// # Panics
    ///
    /// Outside a runtime.
    #[track_caller]
    pub fn current() -> Self {
        with_current("Clock::current", |core| match core.driver {
            Some(_) => Self::Real,
            None => Self::Virtual,
        })
    }
}

/// The run loop's question.
#[derive(Clone, Copy, Debug)]
pub struct WaitRequest {
    /// The instant that it wants to be at.
    pub until: Instant,
    /// What is due then must not run ahead of the wall clock, whatever the pacing.
    pub pinned: bool,
    /// The wall time at which a tick has to return.
    pub give_up: Option<WallInstant>,
}

/// A driver's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// The instant has come.
    Due,
    /// Input was scheduled, or there is mail. The next event may have changed.
    Input,
    /// The time to give up came first.
    GaveUp,
}

/// A driver's view of the inbox.
#[derive(Clone, Copy)]
pub struct InboxProbe<'a>(pub(crate) &'a Inbox<Message>);

impl InboxProbe<'_> {
    /// Whether another thread has sent something. It costs one load.
    #[inline]
    pub fn is_waiting(self) -> bool {
        self.0.is_filled()
    }
}

impl fmt::Debug for InboxProbe<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("InboxProbe").field(&self.is_waiting()).finish()
    }
}

/// Paces a run and lets input in. Its methods are called inside the runtime.
pub trait Driver {
    /// What another thread rings to end a [`wait`](Self::wait).
    fn unparker(&self) -> Unparker;

    /// A run or a tick starts, with the clock at `now`. A tick also takes the input that waits.
    fn start(&self, now: Instant, is_tick: bool) -> Result<(), ErrorKind>;

    /// The run or tick is over, and the thread goes back to its host.
    fn finish(&self);

    /// The simulated time that the wall clock shows, which is the time of input seen at this
    /// moment. At infinite speed it is `None`, and such input is stamped now.
    fn reading(&self) -> Option<Instant>;

    /// The wall time until `instant` is due, or `None` if it never will be.
    fn time_to(&self, instant: Instant) -> Option<Duration>;

    /// Waits until the instant has come or there is input. It is called before every event.
    fn wait(&self, ask: WaitRequest, mail: InboxProbe<'_>) -> Result<Wake, ErrorKind>;

    /// An event at `now` is about to run, after a [`wait`](Self::wait) that allowed it.
    fn admit(&self, now: Instant, emulated: bool) -> Result<(), ErrorKind>;

    /// Blocks until the wall clock has reached `now`, for a run that may be ahead of it. It gives up
    /// with `false` on a stop or, if the caller `can_retry`, on any order of a control handle.
    fn catch_up(&self, now: Instant, can_retry: bool) -> bool;

    /// Whether the run is recorded or replayed, so that all input must come by way of the journal.
    fn is_journalled(&self) -> bool;
}

/// How many of the current runtime's events have begun, leaving out the arrivals of input.
pub fn position() -> u64 {
    with_current("a journal", |core| core.meter.events() - core.meter.inputs.get())
}

/// Whether the current runtime's last run ended in an error or a panic.
pub fn has_failed() -> bool {
    with_current("a journal", |core| core.has_failed.get())
}

/// Moves the current runtime's clock forward to `to`, or to the next event if that comes first.
pub fn skip_to(to: Instant) {
    with_current("a journal", |core| crate::run::Stepper(core).skip_to(to));
}

/// The task that the event which is due will run, if it is known to run one.
pub fn next_task() -> Option<TaskInfo> {
    with_current("a journal", |core| Some(core.subject(core.events.borrow().peek()?)?.0))
}

/// Fails the current run if that is recorded or replayed, because of a source of input that cannot be.
pub fn refuse_if_journalled(source: impl FnOnce() -> String, instead: &'static str) {
    crate::context::try_with(|core| core.map(|core| core.refuse_if_journalled(source, instead)));
}

/// Holds or releases the current runtime's events.
pub fn set_paused(paused: bool) {
    with_current("pausing", |core| {
        core.paused.set(paused);
        core.meter.interrupt();
    });
}

/// Ends the current runtime's run before its next event.
pub fn fail(kind: ErrorKind) {
    with_current("ending a run", |core| core.fail(kind));
}

/// The time of the current runtime's next event.
pub fn next_deadline() -> Option<Instant> {
    with_current("the next deadline", |core| core.events.borrow_mut().next_deadline())
}

/// Blocks, if the run is ahead of the wall clock, until output would no longer leave early. For
/// output that can wait and be tried again, use [`try_catch_up`].
#[inline]
pub fn catch_up() {
    crate::context::try_with(|core| core.map(Core::catch_up));
}

/// Like [`catch_up`], but gives up with `false` if an order of a control handle comes first.
pub fn try_catch_up() -> bool {
    let is_time = |core: &Core| core.driver.as_ref().is_none_or(|it| it.catch_up(core.now(), true));
    crate::context::try_with(|core| core.is_none_or(is_time))
}

impl Core {
    pub(crate) fn is_journalled(&self) -> bool {
        self.driver.as_ref().is_some_and(|driver| driver.is_journalled())
    }

    /// Says whether it has failed the run.
    pub(crate) fn refuse_if_journalled(
        &self,
        source: impl FnOnce() -> String,
        instead: &'static str,
    ) -> bool {
        let refusal = || self.fail(ErrorKind::Unrecordable { source: source(), instead });
        self.is_journalled().then(refusal).is_some()
    }

    pub(crate) fn catch_up(&self) {
        if let Some(driver) = &self.driver {
            driver.catch_up(self.now(), false);
        }
    }
}
