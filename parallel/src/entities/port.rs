//! The ends of channels, as an entity's code sees them.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::future::poll_fn;
use std::marker::PhantomData;
use std::ops::Range;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_core::Stream;
use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::seam::runtime::extension;
use twinclock_executor::seam::waits::Wakeup;
use twinclock_executor::sync::mpsc::error::TryRecvError;
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind};

use crate::conservative::plan::{Link, Plan};
use crate::conservative::ranks::codec::{Value, boxed, unbox};
use crate::conservative::router::{Post, Slot};
use crate::entities::model::Handle;

/// Sends to every input that it is connected to. A send never waits.
///
/// When the last clone is dropped in its entity, those inputs hear of it, after each channel's delay
/// and behind all that was sent. One that is dropped before the run is gone from the start.
///
/// # Panics
///
/// Its methods panic anywhere but in its entity, or in one that is tied to that.
pub struct Output<T> {
    pub(crate) port: Handle,
    pub(crate) closer: Arc<Closer>,
    message: PhantomData<fn(T)>,
}

/// Shared by an output's clones.
pub(crate) struct Closer {
    port: Handle,
    /// The latest arrival of a message that was given more than its channel's delay. Relaxed: only
    /// one worker uses it.
    latest: AtomicU64,
}

/// The entity and the links of an output, if the caller may use it.
#[inline]
fn source(post: &Post, port: Handle) -> Option<(u32, Range<u32>)> {
    let source = post.plan.outputs.get(port.index as usize)?;
    (port.model == post.plan.model && post.is_called_by(source.entity, source.home))
        .then(|| (source.entity, source.links.clone()))
}

#[inline]
fn send(sender: u32, link: u32, message: Option<Value>, arrival: impl FnOnce(Link) -> Instant) {
    let (receiver, _unwanted) = Post::with(|post| {
        let link = post.plan.links[link as usize];
        post.send(sender, link, arrival(link), message)
    });
    Wakeup::wake_any(receiver);
}

impl<T> Output<T> {
    pub(crate) fn new(port: Handle) -> Self {
        let closer = Arc::new(Closer { port, latest: AtomicU64::new(0) });
        Self { port, closer, message: PhantomData }
    }
}

impl<T: Send + 'static> Output<T> {
    /// For an output with one channel, whose delay allows it.
    #[inline]
    pub(crate) fn hand_over(&self, arrival: Instant, message: T) {
        let (sender, links) = self.source();
        send(sender, links.start, Some(boxed(message)), |_| arrival);
    }

    #[inline]
    #[track_caller]
    fn source(&self) -> (u32, Range<u32>) {
        match Post::try_with(|post| source(post, self.port)).flatten() {
            Some(found) => found,
            None => misused("output", self.port),
        }
    }
}

impl<T: Clone + Send + 'static> Output<T> {
    /// Sends a message, which arrives after each channel's delay.
    #[inline]
    #[track_caller]
    pub fn send(&self, message: T) {
        self.fan_out(self.source(), message, |link| Instant::now() + link.delay);
    }

    /// Sends a message that takes `extra` longer than each channel's delay. Later ones may pass it.
    #[track_caller]
    pub fn send_after(&self, extra: Duration, message: T) {
        self.fan_out(self.source(), message, |link| self.note(Instant::now() + link.delay + extra));
    }

    /// Sends a message that arrives at `arrival`. If that is sooner than a channel's delay allows,
    /// nothing is sent, and the error names the channel.
    #[track_caller]
    pub fn send_at(&self, arrival: Instant, message: T) -> Result<(), Error> {
        let (sender, links) = self.source();
        let (plan, now) = (Post::with(|post| post.plan.clone()), Instant::now());
        let mut channels = links.clone().map(|link| plan.links[link as usize]);
        if let Some(Link { input, delay, .. }) = channels.find(|link| arrival < now + link.delay) {
            let (output, input) = (plan.output_name(self.port.index), plan.input_name(input));
            return Err(Error::here(ErrorKind::wiring(format!(
                "the channel from {output} to {input} takes {delay:?}, so what is sent at {now} \
                 cannot arrive at {arrival}"
            ))));
        }
        self.fan_out((sender, links), message, |_| self.note(arrival));
        Ok(())
    }

    #[inline]
    fn fan_out(
        &self,
        (sender, links): (u32, Range<u32>),
        message: T,
        arrival: impl Fn(Link) -> Instant,
    ) {
        for link in links.start..links.end - 1 {
            send(sender, link, Some(boxed(message.clone())), &arrival);
        }
        send(sender, links.end - 1, Some(boxed(message)), &arrival);
    }

    fn note(&self, arrival: Instant) -> Instant {
        if arrival != Instant::MAX {
            self.closer.latest.fetch_max(arrival.as_nanos(), Ordering::Relaxed);
        }
        arrival
    }
}

impl Drop for Closer {
    fn drop(&mut self) {
        if let Some((sender, links)) = Post::try_with(|post| source(post, self.port)).flatten() {
            let latest = Instant::from_nanos(*self.latest.get_mut());
            links.for_each(|link| {
                send(sender, link, None, |it| latest.max(Instant::now() + it.delay))
            });
        }
    }
}

impl<T> Clone for Output<T> {
    fn clone(&self) -> Self {
        Self { port: self.port, closer: self.closer.clone(), message: PhantomData }
    }
}

/// Receives from every output that is connected to it. It is also a [`Stream`].
///
/// Messages wait in it, without limit, until they are taken. Those that arrive at one instant are
/// in the order that their senders were declared, and then in the order of sending. Once it is
/// dropped, they are dropped too.
///
/// # Panics
///
/// Its methods panic anywhere but in its entity, or in one that is tied to that.
pub struct Input<T> {
    pub(crate) port: Handle,
    message: PhantomData<fn() -> T>,
}

impl<T> Input<T> {
    pub(crate) fn new(port: Handle) -> Self {
        Self { port, message: PhantomData }
    }

    /// Works on its state, if the caller may.
    #[inline]
    fn try_with<R>(&self, work: impl FnOnce(&mut Slot) -> R) -> Option<R> {
        Post::try_with(|post| {
            let sink = post.plan.inputs.get(self.port.index as usize)?;
            let may =
                self.port.model == post.plan.model && post.is_called_by(sink.entity, sink.home);
            may.then(|| work(post.slot(self.port.index)))
        })?
    }

    #[inline]
    #[track_caller]
    fn with<R>(&self, work: impl FnOnce(&mut Slot) -> R) -> R {
        match self.try_with(work) {
            Some(result) => result,
            None => misused("input", self.port),
        }
    }

    /// How many messages have arrived and wait to be taken.
    #[track_caller]
    pub fn len(&self) -> usize {
        self.with(|slot| slot.queue.len())
    }

    /// Whether no message waits.
    #[track_caller]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl<T: 'static> Input<T> {
    /// Waits for the next message, or gives `None` once all its outputs are gone. It is cancel safe.
    #[inline]
    pub fn recv(&mut self) -> impl Future<Output = Option<T>> {
        poll_fn(|cx| self.poll_recv(cx))
    }

    /// Takes a message, if one has arrived.
    #[inline]
    #[track_caller]
    pub fn try_recv(&mut self) -> Result<T, TryRecvError> {
        let empty =
            |feeds| if feeds > 0 { TryRecvError::Empty } else { TryRecvError::Disconnected };
        self.with(|slot| slot.queue.pop_front().ok_or(empty(slot.feeds))).map(unbox)
    }

    /// The polling form of [`recv`](Self::recv).
    #[inline]
    pub fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<Option<T>> {
        match self.try_recv() {
            Err(TryRecvError::Empty) => {
                let receiver = Wakeup::new(cx);
                let _displaced =
                    Post::with(|post| post.slot(self.port.index).receiver.replace(receiver));
                Poll::Pending
            }
            result => Poll::Ready(result.ok()),
        }
    }
}

impl<T: 'static> Stream for Input<T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.poll_recv(cx)
    }
}

impl<T> Drop for Input<T> {
    fn drop(&mut self) {
        let closed = Slot { queue: Default::default(), receiver: None, feeds: 0 };
        self.try_with(|slot| std::mem::replace(slot, closed));
    }
}

#[cold]
#[track_caller]
fn misused(side: &str, port: Handle) -> ! {
    let names = Post::try_with(|post| {
        let (plan, caller) = (&post.plan, post.calling_entity()?);
        let name = if side == "input" { Plan::input_name } else { Plan::output_name };
        (port.model == plan.model)
            .then(|| (name(plan, port.index), plan.entities[caller].name.clone()))
    });
    match names.flatten() {
        Some((port, caller)) => panic!(
            "{side} {port} was used by entity {caller:?}: declare it for that entity, or tie the two"
        ),
        None => panic!("an {side} works only in the code of its own entity, while its model runs"),
    }
}

/// The one value of type `T` that the caller's entity shares with those that are
/// [tied](crate::Model::tie) to it. The first to ask makes it.
///
/// ```
/// use std::cell::Cell;
/// use sim::parallel::{Model, shared};
///
/// let mut model = Model::new();
/// let (writer, reader) = (model.entity("writer"), model.entity("reader"));
/// model.tie(writer, reader);
/// model.define(writer, || async { shared(|| Cell::new(0)).set(7) });
/// let seen = model.define(reader, || async { shared(|| Cell::new(0)).get() });
/// assert_eq!(sim::Runtime::builder().build_parallel()?.run(model)?.take(seen), Some(7));
/// # Ok::<(), sim::Error>(())
/// ```
///
/// # Panics
///
/// Outside an entity.
#[track_caller]
pub fn shared<T: Any>(make: impl FnOnce() -> T) -> Rc<T> {
    let key =
        Post::try_with(|post| Some((post.plan.leaders[post.calling_entity()?], TypeId::of::<T>())));
    let key = key.flatten().expect("sim::parallel::shared works only in the code of an entity");
    let all: Rc<RefCell<BTreeMap<_, Rc<dyn Any>>>> = extension("shared state", Rc::default);
    let found = all.borrow().get(&key).cloned();
    let found = found.unwrap_or_else(|| {
        let made = Rc::new(make());
        all.borrow_mut().entry(key).or_insert(made.clone()).clone()
    });
    found.downcast().expect("the key has the type in it")
}

impl<T> fmt::Debug for Output<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Output").field(&self.port.index).finish()
    }
}

impl<T> fmt::Debug for Input<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Input").field(&self.port.index).finish()
    }
}
