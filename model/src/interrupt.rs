//! Interrupting a task with a cause that it can handle.

use std::any::Any;
use std::collections::VecDeque;
use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project::pin_project;
use twinclock_executor::seam::tasks::{TaskHandle, running_task};
use twinclock_executor::seam::waits::Wakeup;
use twinclock_executor::task::AbortHandle;

/// Kept with the task, and dropped with it.
#[derive(Default)]
pub(crate) struct Mailbox {
    pub causes: VecDeque<Box<dyn Any + Send + Sync>>,
    /// The pending [`Interruptible`]s, outermost first, each with its number.
    listeners: Vec<(u64, Option<Wakeup>)>,
    numbered: u64,
}

/// Interrupts a task, given by a reference to its handle. Returns `false` if the task has ended.
///
/// The task's present [`interruptible`] wait ends at this instant or, if it is in none, its next
/// one does. Each interrupt ends one wait, in the order they were sent.
///
/// ```
/// use sim::model::{interrupt, interruptible};
/// use sim::time::{Duration, sleep};
///
/// # #[sim::main(clock = "virtual")] async fn main() {
/// let car = sim::spawn(interruptible(sleep(Duration::from_secs(3600))));
/// interrupt(&car, "time to go");
/// let interrupt = car.await.unwrap().unwrap_err();
/// assert_eq!(interrupt.cause(), Some(&"time to go"));
/// # }
/// ```
#[track_caller]
pub fn interrupt(task: impl Into<AbortHandle>, cause: impl Any + Send + Sync) -> bool {
    let mut cause: Option<Box<dyn Any + Send + Sync>> = Some(Box::new(cause));
    let listeners = task.into().with_local(|mailbox: &mut Mailbox| {
        mailbox.causes.extend(cause.take());
        Vec::from_iter(mailbox.listeners.iter_mut().filter_map(|listener| listener.1.take()))
    });
    listeners.map(|listeners| listeners.into_iter().for_each(Wakeup::wake)).is_some()
}

/// Waits for `future`, unless the task is [`interrupt`]ed or preempted first.
///
/// An interrupt wins over an output that is ready at the same poll. Pass `&mut future` to go on
/// with the same wait afterwards. Of nested ones, the innermost gets the interrupt.
pub fn interruptible<F: IntoFuture>(future: F) -> Interruptible<F::IntoFuture> {
    Interruptible { future: future.into_future(), listener: Listener(None) }
}

/// The future of [`interruptible`].
#[pin_project]
#[derive(Debug)]
#[must_use = "futures do nothing unless they are awaited"]
pub struct Interruptible<F> {
    #[pin]
    future: F,
    listener: Listener,
}

/// A place in the mailbox of the task that last polled it.
#[derive(Debug)]
struct Listener(Option<(AbortHandle, u64)>);

impl Listener {
    /// Takes an interrupt if this is the innermost listener, and otherwise waits for one.
    fn listen(&mut self, cx: &Context<'_>) -> Option<Interrupt> {
        let task = running_task().expect("interruptible works only inside a task");
        if self.0.as_ref().is_some_and(|(old, _)| old.id() != task.id()) {
            *self = Self(None);
        }
        let mut wakeup = Some(Wakeup::new(cx));
        let cause = task.clone().with_local(|mailbox: &mut Mailbox| {
            let number = self.0.get_or_insert_with(|| {
                mailbox.numbered += 1;
                mailbox.listeners.push((mailbox.numbered, None));
                (task, mailbox.numbered)
            });
            let position = mailbox.listeners.iter().rposition(|it| it.0 == number.1)?;
            std::mem::swap(&mut mailbox.listeners[position].1, &mut wakeup);
            mailbox.causes.pop_front_if(|_| position + 1 == mailbox.listeners.len())
        });
        cause.flatten().map(Interrupt)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let Some((task, number)) = self.0.take() else { return };
        task.clone().send(move || {
            let left = task.with_local(|mailbox: &mut Mailbox| {
                let position = mailbox.listeners.iter().rposition(|it| it.0 == number)?;
                let own = mailbox.listeners.remove(position);
                // The next one out may have seen an interrupt, and left it for this one.
                let next = mailbox.listeners.last_mut().filter(|_| !mailbox.causes.is_empty());
                Some((own, next.and_then(|next| next.1.take())))
            });
            Wakeup::wake_any(left.flatten().and_then(|(_, next)| next));
        });
    }
}

impl<F: Future> Future for Interruptible<F> {
    type Output = Result<F::Output, Interrupt>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        let polled = match this.listener.listen(cx) {
            Some(interrupt) => Poll::Ready(Err(interrupt)),
            None => this.future.poll(cx).map(Ok),
        };
        if polled.is_ready() {
            *this.listener = Listener(None);
        }
        polled
    }
}

/// Why an [`interruptible`] wait ended early.
pub struct Interrupt(Box<dyn Any + Send + Sync>);

impl Interrupt {
    /// The cause, if it is a `T`. That of a preemption is a [`Preempted`](crate::Preempted).
    pub fn cause<T: Any>(&self) -> Option<&T> {
        self.0.downcast_ref()
    }

    /// Takes the cause out, or gives the interrupt back if it is not a `T`.
    pub fn into_cause<T: Any>(self) -> Result<T, Self> {
        self.0.downcast().map(|cause| *cause).map_err(Self)
    }
}

impl fmt::Display for Interrupt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.cause::<String>().map(String::as_str).or(self.cause::<&str>().copied());
        match text {
            Some(text) => write!(f, "interrupted: {text}"),
            None if self.cause::<crate::Preempted>().is_some() => f.write_str("preempted"),
            None => f.write_str("interrupted"),
        }
    }
}

impl fmt::Debug for Interrupt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Interrupt({self})")
    }
}

impl std::error::Error for Interrupt {}
