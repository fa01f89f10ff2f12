//! Queues, and the checks of what they deliver.

use std::collections::{BTreeMap, VecDeque};

use twinclock_executor::Error;

use super::ending::{Ending, Gaps, check_each};
use super::finding::{Finding, MOST_NAMED, Part, abridged, by_key};
use super::operation::Operation;
use super::recording::History;
use super::specification::{Datum, Specification, partition_of};
use crate::plural::counted;

/// First-in, first-out queues, as a [`Specification`]. Each key is a queue of its own, and starts empty.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Queues<K, V>(BTreeMap<K, VecDeque<V>>);

/// An operation on [`Queues`]. Its output is an `Option<V>`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum QueueCall<K, V> {
    /// Puts an item in the key's queue, and returns `None`.
    Enqueue(K, V),
    /// Takes an item from the key's queue, and returns it. It returns `None` if the queue is empty.
    Dequeue(K),
}

/// What a queue promises for each item that it has acknowledged. Each promise includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Delivery {
    /// The item is delivered, perhaps several times.
    AtLeastOnce,
    /// The item is delivered once.
    ExactlyOnce,
    /// The item is not delivered after one that was enqueued later.
    InOrder,
}

impl<K, V> QueueCall<K, V> {
    fn key(&self) -> &K {
        let (Self::Enqueue(key, _) | Self::Dequeue(key)) = self;
        key
    }

    fn is_enqueue(&self) -> bool {
        matches!(self, Self::Enqueue(..))
    }
}

impl<K, V> Default for Queues<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Datum, V: Datum> Specification for Queues<K, V> {
    type Input = QueueCall<K, V>;
    type Output = Option<V>;

    fn apply(&mut self, input: &Self::Input) -> Option<V> {
        match input {
            QueueCall::Dequeue(key) => self.0.get_mut(key)?.pop_front(),
            QueueCall::Enqueue(key, item) => {
                self.0.entry(key.clone()).or_default().push_back(item.clone());
                None
            }
        }
    }

    fn partition(input: &Self::Input) -> u64 {
        partition_of(input.key())
    }

    fn describe(input: &Self::Input, output: Option<&Option<V>>) -> String {
        match (input, output) {
            (QueueCall::Enqueue(key, item), _) => format!("enqueue {item:?} in {key:?}"),
            (QueueCall::Dequeue(key), None) => format!("dequeue from {key:?}"),
            (QueueCall::Dequeue(key), Some(None)) => format!("find {key:?} empty"),
            (QueueCall::Dequeue(key), Some(Some(item))) => format!("dequeue {item:?} from {key:?}"),
        }
    }
}

const GAPS: Gaps = Gaps {
    unchanged: "no enqueue has been acknowledged",
    unread: "a queue is not emptied at the end",
    advice: "after this has returned, dequeue until the queue is found empty",
};

impl<K: Datum, V: Datum> History<Queues<K, V>> {
    /// Checks that each queue delivers its acknowledged items as promised, and delivers nothing that was not
    /// enqueued. Each dequeue whose outcome is unknown excuses one missing item.
    ///
    /// # Errors
    ///
    /// If an item is lost, invented, or delivered in a way that `delivery` forbids. Also if an item is enqueued twice,
    /// no enqueue has been acknowledged, or a queue is not found empty after its last acknowledged enqueue.
    pub fn check_delivery(&self, delivery: Delivery) -> Result<(), Error> {
        self.check_with(|all| {
            check_each(&by_key(all, QueueCall::key), &GAPS, |_, part| {
                let items = follow_items(all, part, delivery)?;
                let is_empty =
                    |it: &QueueCall<K, V>, item: &Option<V>| !it.is_enqueue() && item.is_none();
                let ending = Ending::of(part, QueueCall::is_enqueue, is_empty);
                if let Ending::Read(empty) = ending {
                    check_nothing_lost(all, part, &items, empty)?;
                }
                if delivery == Delivery::InOrder {
                    check_order(all, &items)?;
                }
                Ok(ending)
            })
        })
    }
}

/// The indices of an item's enqueue, and of its first dequeue.
struct Journey {
    enqueue: usize,
    dequeue: Option<usize>,
}

/// Pairs the enqueues that may have taken effect with the dequeues.
fn follow_items<'a, K: Datum, V: Datum>(
    all: &[Operation<Queues<K, V>>],
    part: &Part<'a, Queues<K, V>>,
    delivery: Delivery,
) -> Result<BTreeMap<&'a V, Journey>, Finding> {
    let (mut items, mut failed) = (BTreeMap::new(), BTreeMap::new());
    for &(index, operation) in part {
        let QueueCall::Enqueue(_, item) = &operation.input else { continue };
        if operation.has_failed() {
            failed.insert(item, index);
        } else if let Some(first) = items.insert(item, Journey { enqueue: index, dequeue: None }) {
            return Err(Finding::unusable("an item is enqueued twice")
                .name(first.enqueue, "")
                .name(index, "give each item a value of its own"));
        }
    }
    for &(index, dequeue) in part.iter().filter(|(_, it)| !it.input.is_enqueue()) {
        let Some(Some(item)) = dequeue.output() else { continue };
        let Some(journey) = items.get_mut(item).filter(|it| !dequeue.precedes(&all[it.enqueue]))
        else {
            let finding = match failed.get(item) {
                Some(&enqueue) => Finding::new("a queue delivers an item whose enqueue has failed")
                    .name(enqueue, ""),
                None => Finding::new("a queue delivers an item that nobody has enqueued"),
            };
            return Err(finding.name(index, ""));
        };
        let first = *journey.dequeue.get_or_insert(index);
        if first != index && delivery != Delivery::AtLeastOnce {
            let finding = Finding::new("a queue delivers an item twice");
            return Err(finding.name(journey.enqueue, "").name(first, "").name(index, ""));
        }
    }
    Ok(items)
}

fn check_nothing_lost<K: Datum, V: Datum>(
    all: &[Operation<Queues<K, V>>],
    part: &Part<'_, Queues<K, V>>,
    items: &BTreeMap<&V, Journey>,
    empty: usize,
) -> Result<(), Finding> {
    let is_missing = |it: &Journey| it.dequeue.is_none() && all[it.enqueue].output().is_some();
    let missing = Vec::from_iter(items.iter().filter(|(_, journey)| is_missing(journey)));
    let unknown = part.iter().filter(|(_, it)| !it.input.is_enqueue() && it.end().is_none());
    let excused = unknown.count();
    if missing.len() <= excused {
        return Ok(());
    }
    let finding = Finding::new("a queue has lost an item that was acknowledged");
    let named = missing.iter().take(MOST_NAMED);
    let finding = named.fold(finding, |it, (_, journey)| it.name(journey.enqueue, ""));
    let (count, list) = (counted(missing.len(), "item"), abridged(missing.iter().map(|it| it.0)));
    let mut note = format!("no dequeue has returned {count}: {list}");
    if excused > 0 {
        note += &format!(". Dequeues with unknown outcomes can have taken only {excused}");
    }
    Err(finding.name(empty, note))
}

/// Looks for an item that was enqueued before another, and dequeued after it.
fn check_order<K: Datum, V: Datum>(
    all: &[Operation<Queues<K, V>>],
    items: &BTreeMap<&V, Journey>,
) -> Result<(), Finding> {
    let mut by_call =
        Vec::from_iter(items.values().filter_map(|it| Some((it.enqueue, it.dequeue?))));
    by_call.sort_unstable();
    let mut by_return = Vec::from_iter(by_call.iter().filter(|it| all[it.0].output().is_some()));
    by_return.sort_unstable_by_key(|it| all[it.0].returned_at());
    let mut earlier = by_return.into_iter().peekable();
    // Of the items that were enqueued before the current one, this is the one whose dequeue was called last.
    let mut slowest: Option<(usize, usize)> = None;
    for &(enqueue, dequeue) in &by_call {
        while let Some(&item) = earlier.next_if(|it| all[it.0].precedes(&all[enqueue])) {
            slowest = slowest.filter(|it| it.1 > item.1).or(Some(item));
        }
        if let Some(passed) = slowest.filter(|it| all[dequeue].precedes(&all[it.1])) {
            return Err(Finding::new("a queue delivers items out of order")
                .name(passed.0, "")
                .name(enqueue, "")
                .name(dequeue, "this passes the item that was enqueued first")
                .name(passed.1, ""));
        }
    }
    Ok(())
}
