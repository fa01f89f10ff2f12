//! How a signal ends the wait of a call that may already have done a part of its work.
//!
//! Such a call cannot simply be dropped, since it must return how many bytes it has moved. So it is polled once more
//! inside [`cut_short`], where each wait for a file gives up as it would at its deadline. Other waits go on, such as
//! those for a disk. Only executables have signals.

use std::cell::Cell;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project::pin_project;

#[derive(Clone, Copy, PartialEq)]
#[cfg_attr(not(target_arch = "x86_64"), expect(dead_code, reason = "there are no executables"))]
enum State {
    Undisturbed,
    MustGiveUp,
    HasGivenUp,
}

thread_local! {
    static STATE: Cell<State> = const { Cell::new(State::Undisturbed) };
}

/// Calls `poll`, in which no wait of [`unless_cut_short`] goes on. Also returns whether any has given up.
#[cfg(target_arch = "x86_64")]
pub fn cut_short<T>(poll: impl FnOnce() -> T) -> (T, bool) {
    /// Puts the state back even if `poll` panics.
    struct Restore(State);

    impl Drop for Restore {
        fn drop(&mut self) {
            STATE.set(self.0);
        }
    }

    let _restore = Restore(STATE.replace(State::MustGiveUp));
    (poll(), STATE.get() == State::HasGivenUp)
}

/// Waits for `wait`, or returns `None` if a signal has come for the calling thread. The call must then return what
/// it has done so far, or else any error. The error is replaced with `EINTR`, unless the call is made again.
#[inline]
pub fn unless_cut_short<F: Future>(wait: F) -> impl Future<Output = Option<F::Output>> {
    UnlessCutShort(wait)
}

#[pin_project]
struct UnlessCutShort<F>(#[pin] F);

impl<F: Future> Future for UnlessCutShort<F> {
    type Output = Option<F::Output>;

    #[inline]
    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        match self.project().0.poll(cx) {
            Poll::Pending if STATE.get() != State::Undisturbed => {
                STATE.set(State::HasGivenUp);
                Poll::Ready(None)
            }
            other => other.map(Some),
        }
    }
}
