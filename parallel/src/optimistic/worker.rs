//! Time Warp: workers handle events without waiting, and go back when an earlier one turns up.
//!
//! A rewind cancels what the undone events had scheduled, which may rewind other nodes in turn.
//! Messages between two workers stay in order, so a cancellation always finds its event, and comes
//! before any new event with the same key.

use std::collections::{BTreeMap, BinaryHeap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::time::Instant;

use super::history::History;
use super::window::Window;
use crate::common::backoff::give_way;
use crate::common::key::{Key, Keyed};
use crate::common::mailbox::Mailbox;
use crate::common::team;
use crate::nodes::context::{Addressed, Rules};
use crate::nodes::effects::Final;
use crate::nodes::{Done, Node, Optimism, Share};
use crate::optimistic::gvt::{Known, Oldest, Voter};

/// A busy worker takes part in a poll of the oldest time after this many events.
const BETWEEN_POLLS: u32 = 16;

/// A worker with nothing to do gives way this many times, and then takes naps.
const PATIENCE: u32 = 2000;
const NAP: Duration = Duration::from_micros(50);

/// An event for a node or, with `None`, its cancellation.
type Message<E> = Addressed<Option<E>>;

struct Shared<'a, E> {
    rules: &'a Rules,
    optimism: Optimism,
    mailboxes: Vec<Mailbox<Message<E>>>,
    finals: Mailbox<Keyed<Box<Final>>>,
    oldest: Oldest<Key>,
    /// Relaxed: it carries nothing with it.
    is_dismissed: AtomicBool,
}

pub(crate) fn run<N: Node>(
    rules: &Rules,
    shares: Vec<Share<N>>,
    optimism: Optimism,
) -> Result<Vec<Done<N>>, Error> {
    let workers = shares.len();
    let shared = Shared {
        rules,
        optimism: Optimism { memory_cap: optimism.memory_cap / workers, ..optimism },
        mailboxes: (0..workers).map(|_| Mailbox::new()).collect(),
        finals: Mailbox::new(),
        oldest: Oldest::new(workers),
        is_dismissed: AtomicBool::new(false),
    };
    let shares: Vec<_> = shares.into_iter().map(Mutex::new).collect();
    let worker = |index: usize| {
        Worker::new(
            &shared,
            index,
            std::mem::take(&mut shares[index].lock().expect("it is locked once")),
        )
    };
    let dismiss = || shared.is_dismissed.store(true, Ordering::Relaxed);
    let (mut waiting, mut failure) = (BinaryHeap::new(), None);
    // Releases all that is older than `before`, which every worker has to have handed in.
    let mut release = |before: Key| {
        let mut finals = Vec::new();
        shared.finals.take(&mut finals);
        waiting.extend(finals);
        while failure.is_none()
            && waiting.peek().is_some_and(|it: &Keyed<Box<Final>>| it.key < before)
            && let Some(Keyed { key, item }) = waiting.pop()
        {
            failure = item.release(key.time, rules).inspect_err(|_| dismiss()).err();
        }
    };
    let done =
        team::run(workers, || worker(0).run(&mut release), |it| worker(it).run(|_| ()), dismiss);
    release(Key::NEVER);
    failure.map_or(done.map_err(|kind| Error::at(kind, Instant::ZERO, rules.seed)), Err)
}

struct Worker<'a, N: Node> {
    shared: &'a Shared<'a, N::Event>,
    index: usize,
    voter: Voter<'a, Key>,
    oldest: Key,
    window: Window,
    /// Whether the window has held it back since the oldest time last moved.
    was_held: bool,
    nodes: Vec<History<N>>,
    pending: BTreeMap<Key, (u32, N::Event)>,
    /// Events that are handled and not final: their nodes, and what they do once they are.
    unsettled: BTreeMap<Key, (u32, Option<Box<Final>>)>,
    /// Those of them that failed, the earliest last. Nothing later than that is worth handling.
    failed: Vec<Key>,
    /// Messages for its own nodes.
    inbox: VecDeque<Message<N::Event>>,
    outboxes: Vec<Vec<Message<N::Event>>>,
    /// The workers whose outboxes are not empty.
    addressees: Vec<usize>,
    scheduled: Vec<Addressed<N::Event>>,
    spare: Vec<Message<N::Event>>,
    /// The bytes that it keeps for rewinding.
    memory: usize,
    done: Done<N>,
}

impl<'a, N: Node> Worker<'a, N> {
    fn new(shared: &'a Shared<'a, N::Event>, index: usize, share: Share<N>) -> Self {
        Self {
            shared,
            index,
            voter: shared.oldest.voter(),
            oldest: Key::default(),
            window: Window::new(shared.optimism.window),
            was_held: false,
            nodes: share.cells.into_iter().map(History::new).collect(),
            pending: share.first.into_iter().map(|event| (event.key, event.item)).collect(),
            unsettled: BTreeMap::new(),
            failed: Vec::new(),
            inbox: VecDeque::new(),
            outboxes: shared.mailboxes.iter().map(|_| Vec::new()).collect(),
            addressees: Vec::new(),
            scheduled: Vec::new(),
            spare: Vec::new(),
            memory: 0,
            done: Done { cells: Vec::new(), events: 0, rewound: 0, peak_memory: 0 },
        }
    }

    /// `release` hears how far all workers have handed in what is final.
    fn run(mut self, mut release: impl FnMut(Key)) -> Done<N> {
        let (mut since_poll, mut idle_turns) = (0, 0);
        while self.oldest != Key::NEVER && !self.shared.is_dismissed.load(Ordering::Relaxed) {
            let may_vote = since_poll >= BETWEEN_POLLS || idle_turns > 0;
            let poll = may_vote.then(|| self.voter.open_poll()).flatten();
            self.shared.mailboxes[self.index].take(&mut self.spare);
            self.inbox.extend(self.spare.drain(..));
            self.settle();
            if let Some(Known { oldest, acted_on }) = poll {
                (since_poll, idle_turns) = (0, if oldest > self.oldest { 0 } else { idle_turns });
                self.commit(oldest);
                self.voter.report(self.pending.first_key_value().map_or(Key::NEVER, |it| *it.0));
                release(acted_on);
            }
            if self.advance() {
                (since_poll, idle_turns) = (BETWEEN_POLLS.min(since_poll + 1), 0);
            } else {
                idle_turns = PATIENCE.min(idle_turns + 1);
                if idle_turns == PATIENCE || !give_way() {
                    std::thread::sleep(NAP);
                }
            }
        }
        Done { cells: self.nodes.into_iter().map(|node| node.cell).collect(), ..self.done }
    }

    /// Handles the next event, if it may, and says whether it did anything.
    fn advance(&mut self) -> bool {
        let Optimism { save_every, memory_cap, .. } = self.shared.optimism;
        let Some(next) = self.pending.first_entry() else { return false };
        let key = *next.key();
        if self.failed.last().is_some_and(|&failed| failed < key) {
            return false;
        } else if key.time > self.oldest.time + self.window.length {
            self.was_held = true;
            return false;
        } else if self.memory >= memory_cap && key > self.oldest {
            return self.make_room(key);
        }
        let (node, event) = next.remove();
        let rules = self.shared.rules;
        let history = &mut self.nodes[rules.homes[node as usize].1 as usize];
        let (last, size) =
            history.handle(rules, (node, key, event), save_every, &mut self.scheduled);
        self.memory += size + Self::unsettled_size(&last);
        if last.as_ref().is_some_and(|last| last.problem.is_some()) {
            self.failed.push(key);
        }
        self.unsettled.insert(key, (node, last));
        self.window.saw_handled(key.time, self.oldest.time, self.unsettled.len());
        let pending = self.pending.len() * size_of::<Addressed<N::Event>>();
        self.done.peak_memory = self.done.peak_memory.max(self.memory + pending);
        self.inbox.extend(
            self.scheduled
                .drain(..)
                .map(|Keyed { key, item: (node, event) }| Keyed { key, item: (node, Some(event)) }),
        );
        self.settle();
        true
    }

    fn unsettled_size(last: &Option<Box<Final>>) -> usize {
        size_of::<(Key, u32, Option<Box<Final>>)>() + last.as_ref().map_or(0, |last| last.size())
    }

    /// Undoes the latest event, if that is later than `wanted`, and says whether it did.
    fn make_room(&mut self, wanted: Key) -> bool {
        let latest = self.unsettled.last_key_value().map(|(&key, &(node, _))| (node, key));
        latest.filter(|it| it.1 > wanted).map(|(node, key)| self.rewind(node, key)).is_some()
    }

    /// Takes in or passes on every message, with all that the rewinds for those bring.
    fn settle(&mut self) {
        while let Some(message) = self.inbox.pop_front() {
            let (worker, local) = self.shared.rules.homes[message.item.0 as usize];
            if worker as usize != self.index {
                self.voter.posts(message.key);
                let outbox = &mut self.outboxes[worker as usize];
                self.addressees.extend(outbox.is_empty().then_some(worker as usize));
                outbox.push(message);
                continue;
            }
            let Keyed { key, item: (node, event) } = message;
            if self.nodes[local as usize].has_reached(key) {
                self.rewind(node, key);
            }
            match event {
                Some(event) => self.pending.insert(key, (node, event)),
                None => self.pending.remove(&key),
            };
        }
        for worker in self.addressees.drain(..) {
            self.shared.mailboxes[worker].post(&mut self.outboxes[worker]);
        }
    }

    /// Takes a node back to just before `key`. The cancellations are left in the inbox.
    #[cold]
    fn rewind(&mut self, node: u32, key: Key) {
        let (rules, mut freed) = (self.shared.rules, 0);
        let undo = |key, event| {
            self.pending.insert(key, (node, event));
            freed += self.unsettled.remove(&key).map_or(0, |it| Self::unsettled_size(&it.1));
            self.failed.retain(|&failed| failed != key);
            self.window.saw_rewound();
            self.done.rewound += 1;
        };
        let cancel = |key, node| self.inbox.push_back(Keyed { key, item: (node, None) });
        let history = &mut self.nodes[rules.homes[node as usize].1 as usize];
        self.memory -= history.rewind(rules, (node, key), undo, cancel) + freed;
    }

    /// Frees what is older than `oldest`, and hands in its effects.
    fn commit(&mut self, oldest: Key) {
        let Optimism { save_every, memory_cap, .. } = self.shared.optimism;
        if oldest > std::mem::replace(&mut self.oldest, oldest)
            && std::mem::take(&mut self.was_held)
        {
            self.window.was_too_short(self.unsettled.len());
        }
        let mut finals = Vec::new();
        while let Some(first) = self.unsettled.first_entry().filter(|first| *first.key() < oldest) {
            let (key, (node, last)) = first.remove_entry();
            let history = &mut self.nodes[self.shared.rules.homes[node as usize].1 as usize];
            self.memory -= history.commit(save_every, self.memory > memory_cap / 2)
                + Self::unsettled_size(&last);
            self.done.events += 1;
            finals.extend(last.map(|item| Keyed { key, item }));
        }
        self.shared.finals.post(&mut finals);
    }
}
