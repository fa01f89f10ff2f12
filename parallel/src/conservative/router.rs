//! One worker's messages: those on their way out, those on their way in, and those that wait at an
//! input. Outputs and inputs find it through the thread.
//!
//! User code (a message's `clone` or destructor, a waker) never runs while it is borrowed.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::hint::black_box;
use std::sync::Arc;

use twinclock_executor::seam::runtime::{RuntimeId, is_shutting_down};
use twinclock_executor::seam::tasks::Tenant;
use twinclock_executor::seam::waits::Wakeup;
use twinclock_executor::time::Instant;

use crate::common::key::{Key, Keyed};
use crate::conservative::pending::Pending;
use crate::conservative::plan::{Home, Link, Plan};
use crate::conservative::ranks::codec::Value;

thread_local!(static POST: RefCell<Option<Post>> = const { RefCell::new(None) });

pub(crate) type Envelope = Keyed<Letter>;

pub(crate) struct Letter {
    pub input: u32,
    /// `None` says that the output is gone.
    pub message: Option<Value>,
}

/// The state of an input.
pub(crate) struct Slot {
    pub queue: VecDeque<Value>,
    pub receiver: Option<Wakeup>,
    /// How many outputs may yet send. It is zero, too, once the input has been dropped.
    pub feeds: u32,
}

/// What a delivery leaves to do once the post is no longer borrowed.
pub(crate) type Chores = (Option<Wakeup>, Option<Value>);

pub(crate) struct Post {
    pub plan: Arc<Plan>,
    worker: u32,
    first_timeline: u32,
    /// The timeline that is running, with its runtime.
    pub running: Option<(u32, RuntimeId)>,
    /// The last instant of the window.
    pub last: Instant,
    /// One count serves all senders, since only the order within each matters.
    count: u64,
    slots: Vec<Slot>,
    /// For each of the worker's timelines.
    pub pending: Vec<Pending<Letter>>,
    /// For each worker of the run.
    pub outboxes: Vec<Vec<Envelope>>,
    /// The earliest message in those.
    pub earliest_out: Instant,
}

impl Post {
    /// Makes this thread's post. It lasts until the result is dropped.
    pub fn open(plan: &Arc<Plan>, worker: usize, workers: usize) -> impl Drop + use<> {
        struct Close;

        impl Drop for Close {
            fn drop(&mut self) {
                POST.take();
            }
        }

        let timelines = plan.timelines_of(worker);
        let own = plan.inputs.iter().filter(|it| timelines.contains(&(it.home.timeline as usize)));
        let slots = own.map(|it| Slot { queue: VecDeque::new(), receiver: None, feeds: it.feeds });
        POST.set(Some(Self {
            plan: plan.clone(),
            worker: worker as u32,
            first_timeline: timelines.start as u32,
            running: None,
            last: Instant::ZERO,
            count: 0,
            slots: slots.collect(),
            pending: timelines.map(|_| Pending::new()).collect(),
            outboxes: (0..workers).map(|_| Vec::new()).collect(),
            earliest_out: Instant::MAX,
        }));
        Close
    }

    /// Works on this thread's post, if it is a worker's.
    #[inline]
    pub fn try_with<R>(work: impl FnOnce(&mut Self) -> R) -> Option<R> {
        POST.try_with(|post| post.borrow_mut().as_mut().map(work)).ok().flatten()
    }

    /// For the worker itself.
    #[inline]
    pub fn with<R>(work: impl FnOnce(&mut Self) -> R) -> R {
        Self::try_with(work).expect("a worker has opened its post")
    }

    /// Where the caller runs, if that is in an entity.
    #[inline]
    fn caller(&self) -> Option<Home> {
        let (timeline, _) = self.running.filter(|it| Some(it.1) == RuntimeId::try_current())?;
        Some(Home { timeline, tenant: Tenant::current("an entity").index() as u32 })
    }

    /// The entity that the caller is in.
    pub fn calling_entity(&self) -> Option<usize> {
        let Home { timeline, tenant } = self.caller()?;
        Some(self.plan.timelines[timeline as usize].entities[tenant as usize - 1])
    }

    /// Whether the caller is `entity`, whose home is given, or is tied to it.
    #[inline]
    pub fn is_called_by(&self, entity: u32, home: Home) -> bool {
        let leaders = &self.plan.leaders;
        self.caller() == Some(home)
            || self.calling_entity().is_some_and(|it| leaders[it] == leaders[entity as usize])
            // Not every destructor runs as its entity then, and nothing that is sent arrives.
            || is_shutting_down() && self.caller().is_some_and(|it| it.timeline == home.timeline)
    }

    #[inline]
    pub fn slot(&mut self, input: u32) -> &mut Slot {
        &mut self.slots[self.plan.inputs[input as usize].slot as usize]
    }

    /// Sends what is to arrive at `time` over `link`.
    #[inline]
    pub fn send(
        &mut self,
        sender: u32,
        link: Link,
        time: Instant,
        message: Option<Value>,
    ) -> Chores {
        let letter = Letter { input: link.input, message };
        if time == Instant::MAX {
            return (None, letter.message);
        } else if link.delay.is_zero() && time == Instant::now() {
            return self.deliver(letter);
        }
        self.count += 1;
        let envelope = Keyed { key: Key { time, sender, count: self.count }, item: letter };
        if link.worker != self.worker {
            self.earliest_out = self.earliest_out.min(time);
            self.outboxes[link.worker as usize].push(envelope);
        } else if time <= self.last {
            // Only a channel inside a timeline is this short.
            self.pending[(link.timeline - self.first_timeline) as usize].add_soon(envelope);
        } else {
            self.pending[(link.timeline - self.first_timeline) as usize].add(envelope);
        }
        (None, None)
    }

    /// Takes in a message from another worker.
    pub fn accept(&mut self, envelope: Envelope) {
        let timeline = self.plan.inputs[envelope.item.input as usize].home.timeline;
        self.pending[(timeline - self.first_timeline) as usize].add(envelope);
    }

    /// Fetches into the cache what a timeline's batch of messages will touch, and what its entities
    /// send with.
    pub fn warm(&self, local: usize) {
        for letter in self.pending[local].batch() {
            let slot = &self.slots[self.plan.inputs[letter.input as usize].slot as usize];
            let size = |value: Option<&Value>| value.map(Value::is_heap);
            black_box((size(slot.queue.front()), size(slot.queue.back())));
        }
        for &output in &self.plan.outputs_of[self.first_timeline as usize + local] {
            black_box(
                self.plan.links[self.plan.outputs[output as usize].links.start as usize].input,
            );
        }
    }

    /// Puts a message in its input's queue.
    #[inline]
    pub fn deliver(&mut self, letter: Letter) -> Chores {
        let slot = self.slot(letter.input);
        match letter.message {
            unwanted if slot.feeds == 0 => return (None, unwanted),
            Some(message) => slot.queue.push_back(message),
            None => slot.feeds -= 1,
        }
        (slot.receiver.take_if(|_| slot.feeds == 0 || !slot.queue.is_empty()), None)
    }
}
