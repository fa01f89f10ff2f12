//! The seam between the run loop and the world.
//!
//! The loop asks "may I go to this instant?", and a driver answers "yes" or "input came first".
//! On the virtual clock the answer is always yes, so that clock has no driver to ask.

use std::fmt;

use twinclock_time::Instant;

use crate::context::with_current;
use crate::error::ErrorKind;
use crate::inbox::{Bell, Inbox};
use crate::mail::Message;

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

/// A driver's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wake {
    /// The instant has come.
    Due,
    /// Input was scheduled, or there is mail. The next event may have changed.
    Input,
}

/// A driver's view of the inbox.
#[derive(Clone, Copy)]
pub struct Mail<'a>(pub(crate) &'a Inbox<Message>);

impl Mail<'_> {
    /// Whether another thread has sent something. It costs one load.
    #[inline]
    pub fn is_waiting(self) -> bool {
        self.0.is_filled()
    }
}

impl fmt::Debug for Mail<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mail").field(&self.is_waiting()).finish()
    }
}

/// Paces a run and lets input in. Its methods are called inside the runtime.
pub trait Driver {
    /// What another thread rings to end a [`wait`](Self::wait).
    fn bell(&self) -> Bell;

    /// A run starts, with the clock at `now`.
    fn start(&self, now: Instant);

    /// The simulated time of input that is first seen at this moment. The past counts as now.
    fn stamp(&self) -> Instant;

    /// Waits until `until` has come or there is input. It is called before every event.
    fn wait(&self, until: Instant, mail: Mail<'_>) -> Result<Wake, ErrorKind>;
}
