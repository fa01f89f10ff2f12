//! Handling one event, which every method does alike.

use std::fmt;
use std::time::Duration;

use twinclock_executor::rand::Sequence;
use twinclock_executor::time::Instant;

use super::effects::{Effect, Final};
use super::{Node, panics};
use crate::common::key::{Key, Keyed};

/// An event, with the node that it is for.
pub(crate) type Addressed<E> = Keyed<(u32, E)>;

/// What holds for the whole run.
pub(crate) struct Rules {
    pub names: Vec<Box<str>>,
    /// Each node's worker, and its number there.
    pub homes: Vec<(u32, u32)>,
    pub lookahead: Duration,
    /// The last instant. Later events are dropped as they are scheduled.
    pub end: Instant,
    pub seed: u64,
}

/// All of a node that is saved and rewound.
#[derive(Clone)]
pub(crate) struct Cell<N> {
    pub state: N,
    pub random: Sequence,
    /// How many events it has scheduled.
    pub count: u64,
}

/// What a node can see and do while it handles an event.
pub struct Context<'a, E> {
    rules: &'a Rules,
    now: Instant,
    node: u32,
    random: &'a mut Sequence,
    count: &'a mut u64,
    scheduled: &'a mut Vec<Addressed<E>>,
    effects: Vec<Effect>,
    problem: Option<String>,
}

impl<E> Context<'_, E> {
    /// The time of the event.
    pub fn now(&self) -> Instant {
        self.now
    }

    /// This node's number.
    pub fn node(&self) -> usize {
        self.node as usize
    }

    /// How many nodes there are.
    pub fn nodes(&self) -> usize {
        self.rules.homes.len()
    }

    /// This node's random numbers, which are saved and rewound with its state.
    pub fn rng(&mut self) -> &mut Sequence {
        self.random
    }

    /// Schedules an event for a node, `delay` from now. See [`schedule_at`](Self::schedule_at).
    #[inline]
    pub fn schedule(&mut self, node: usize, delay: Duration, event: E) {
        self.schedule_at(node, self.now + delay, event);
    }

    /// Schedules an event for a node. The time must be after now and, for another node, at least the
    /// lookahead away. If it is not, or there is no such node, this node fails.
    #[inline]
    pub fn schedule_at(&mut self, node: usize, time: Instant, event: E) {
        let is_too_soon = node != self.node() && time < self.now + self.rules.lookahead;
        if time <= self.now || is_too_soon || node >= self.nodes() {
            return self.refuse(node, time);
        }
        *self.count += 1;
        if time <= self.rules.end {
            let key = Key { time, sender: self.node, count: *self.count };
            self.scheduled.push(Keyed { key, item: (node as u32, event) });
        }
    }

    #[cold]
    fn refuse(&mut self, node: usize, time: Instant) {
        let Rules { names, lookahead, .. } = self.rules;
        self.problem.get_or_insert(match names.get(node) {
            None => format!("it scheduled an event for node {node}, and the last is {}", names.len() - 1),
            Some(name) if time <= self.now => {
                format!("it scheduled an event for {name:?} at {time}, which is not in the future")
            }
            Some(name) => format!(
                "it scheduled an event for {name:?} at {time}, within the lookahead of {lookahead:?}"
            ),
        });
    }

    /// Does something to the outside, such as printing, once this event is final. Effects run in the
    /// order of their events, on the thread that started the run.
    pub fn effect(&mut self, effect: impl FnOnce() + Send + 'static) {
        self.effects.push(Box::new(effect));
    }
}

impl<E> fmt::Debug for Context<'_, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("now", &self.now)
            .field("node", &self.node)
            .finish_non_exhaustive()
    }
}

impl<N: Node> Cell<N> {
    /// Handles an event, and puts what that schedules in the empty `scheduled`. Gives what is to
    /// happen once the event is final, if anything. A node that fails schedules nothing.
    #[inline]
    pub fn handle(
        &mut self,
        rules: &Rules,
        (node, now, event): (u32, Instant, &N::Event),
        scheduled: &mut Vec<Addressed<N::Event>>,
    ) -> Option<Box<Final>> {
        let Self { state, random, count } = self;
        let (effects, problem) = (Vec::new(), None);
        let mut context = Context { rules, now, node, random, count, scheduled, effects, problem };
        let panic = panics::catch(|| state.handle(event, &mut context)).err();
        let (effects, problem) = (context.effects, context.problem.or(panic));
        if problem.is_some() {
            scheduled.clear();
        }
        (problem.is_some() || !effects.is_empty())
            .then(|| Box::new(Final { node, effects, problem }))
    }
}
