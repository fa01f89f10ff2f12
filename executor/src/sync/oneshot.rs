//! A channel for one value.
//!
//! ```
//! # #[sim::main(clock = "virtual")] async fn main() {
//! let (sender, receiver) = sim::sync::oneshot::channel();
//! sim::spawn(async { sender.send("done") });
//! assert_eq!(receiver.await, Ok("done"));
//! # }
//! ```

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::base::unwind::drop_each;
use crate::opaque_debug;
use crate::wait::{Confined, Wakeup};
use error::{RecvError, TryRecvError};

/// The errors of this channel.
pub mod error {
    use crate::sync::error_text;

    /// The sender was dropped, or the channel closed, with no value sent.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub struct RecvError(pub(super) ());

    error_text!(RecvError, _ => "the channel closed with no value");

    /// Why there was no value to take.
    #[derive(Clone, Debug, PartialEq, Eq)]
    pub enum TryRecvError {
        /// It has not been sent yet.
        Empty,
        /// It will never come, or has been taken.
        Closed,
    }

    error_text!(TryRecvError, error => match error {
        Self::Empty => "no value has been sent yet",
        Self::Closed => "the channel closed with no value",
    });
}

struct State<T> {
    value: Option<T>,
    /// One side has finished, so no value can be sent any more.
    closed: bool,
    receiver: Option<Wakeup>,
    sender: Option<Wakeup>,
}

/// So that a value which panics does not abort a thread that is unwinding.
impl<T> Drop for State<T> {
    fn drop(&mut self) {
        if let Some(value) = self.value.take() {
            drop_each(std::iter::once(value));
        }
    }
}

fn close<T>(state: &RefCell<State<T>>, wake: fn(&mut State<T>) -> Option<Wakeup>) {
    let mut state = state.borrow_mut();
    state.closed = true;
    let other_side = wake(&mut state);
    drop(state);
    Wakeup::wake_any(other_side);
}

/// Makes a channel.
pub fn channel<T: 'static>() -> (Sender<T>, Receiver<T>) {
    let state = Confined::new(State { value: None, closed: false, receiver: None, sender: None });
    (Sender { state: state.clone() }, Receiver { state, terminated: false })
}

/// Sends the value.
pub struct Sender<T> {
    state: Arc<Confined<State<T>>>,
}

impl<T> Sender<T> {
    /// Sends `value`, or gives it back if the receiver has closed.
    #[track_caller]
    pub fn send(self, value: T) -> Result<(), T> {
        if self.is_closed() {
            return Err(value);
        }
        // Dropping `self` wakes the receiver.
        self.state.get().value = Some(value);
        Ok(())
    }

    /// Whether the receiver has closed or been dropped.
    #[track_caller]
    pub fn is_closed(&self) -> bool {
        self.state.get().closed
    }

    /// Waits until the receiver has closed or been dropped.
    pub async fn closed(&mut self) {
        poll_fn(|cx| self.poll_closed(cx)).await;
    }

    /// The polling form of [`closed`](Self::closed).
    pub fn poll_closed(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_closed() {
            return Poll::Ready(());
        }
        let _displaced = self.state.get().sender.replace(Wakeup::new(cx));
        Poll::Pending
    }
}

impl<T> Drop for Sender<T> {
    fn drop(&mut self) {
        self.state.release(|state, _| close(state, |state| state.receiver.take()), 0);
    }
}

/// Awaits the value.
#[must_use = "futures do nothing unless they are awaited"]
pub struct Receiver<T> {
    state: Arc<Confined<State<T>>>,
    terminated: bool,
}

impl<T> Receiver<T> {
    /// Refuses a value from now on. One that has been sent can still be taken.
    #[track_caller]
    pub fn close(&mut self) {
        close(self.state.cell(), |state| state.sender.take());
    }

    /// Takes the value, if it is there.
    #[track_caller]
    pub fn try_recv(&mut self) -> Result<T, TryRecvError> {
        let mut state = self.state.get();
        self.terminated = state.closed;
        state.value.take().ok_or(if state.closed {
            TryRecvError::Closed
        } else {
            TryRecvError::Empty
        })
    }

    /// Whether no value waits to be taken.
    #[track_caller]
    pub fn is_empty(&self) -> bool {
        self.state.get().value.is_none()
    }

    /// Whether it has given its result.
    pub fn is_terminated(&self) -> bool {
        self.terminated
    }
}

impl<T> Future for Receiver<T> {
    type Output = Result<T, RecvError>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.try_recv() {
            Err(TryRecvError::Empty) => {
                let _displaced = self.state.get().receiver.replace(Wakeup::new(cx));
                Poll::Pending
            }
            result => Poll::Ready(result.map_err(|_| RecvError(()))),
        }
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        self.state.release(|state, _| close(state, |state| state.sender.take()), 0);
    }
}

opaque_debug!(Sender<T>, Receiver<T>);
