//! Models made of state and event handlers, which can be rewound.

mod as_entities;
pub(crate) mod context;
pub(crate) mod effects;
mod panics;

use std::collections::HashSet;
use std::fmt;
use std::time::Duration;

use twinclock_executor::rand::Sequence;
use twinclock_executor::seam::errors::MakeKind;
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind, Executor};

use crate::Engine;
use crate::common::key::{Key, Keyed};
use crate::conservative::placement::{Piece, check_piece, share_out};
pub use context::Context;
use context::{Addressed, Cell, Rules};

/// A part of a model that can be saved and rewound: state, and a handler of events.
///
/// The handler may run for an event more than once, on a state that turns out never to have been.
/// So it must act only on `self` and on the [`Context`], and a clone must share nothing that
/// changes. It is not inside a runtime.
pub trait Node: Clone + Send + 'static {
    /// What nodes schedule for each other.
    type Event: Send + 'static;

    /// Handles one event.
    fn handle(&mut self, event: &Self::Event, context: &mut Context<'_, Self::Event>);

    /// The bytes that a clone owns on the heap, for the [memory cap](Nodes::set_memory_cap).
    fn heap_size(&self) -> usize {
        0
    }

    /// Likewise, the bytes that an event owns on the heap.
    fn event_heap_size(_event: &Self::Event) -> usize {
        0
    }
}

/// How [`Engine::run_nodes`] runs them. The results are the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Method {
    /// One event after another, on the caller's thread.
    Sequential,
    /// In windows of the [lookahead](Nodes::set_lookahead), which has to be set.
    Conservative,
    /// Ahead without waiting, and back again where that was wrong: Time Warp.
    Optimistic,
}

/// Nodes, their first events, and how to run them.
///
/// A node handles its events by time, then by the number of the node that scheduled them, then in
/// the order of scheduling. Those given here come last at their instant.
///
/// ```
/// use sim::parallel::{Context, Method, Node, Nodes};
/// use sim::time::{Duration, Instant};
///
/// #[derive(Clone)]
/// struct Player(u32);
///
/// impl Node for Player {
///     type Event = ();
///
///     fn handle(&mut self, _ball: &(), context: &mut Context<'_, ()>) {
///         self.0 += 1;
///         context.schedule(1 - context.node(), Duration::from_secs(1), ());
///     }
/// }
///
/// let mut nodes = Nodes::new();
/// let server = nodes.add("ping", Player(0));
/// nodes.add("pong", Player(0));
/// nodes.schedule_at(server, Instant::ZERO, ());
///
/// let engine = sim::Runtime::builder().build_parallel()?;
/// let outcome = engine.run_nodes(nodes, Method::Optimistic, Instant::ZERO + Duration::from_secs(4))?;
/// assert_eq!((outcome.states()[0].0, outcome.states()[1].0), (3, 2));
/// # Ok::<(), sim::Error>(())
/// ```
pub struct Nodes<N: Node> {
    names: Vec<Box<str>>,
    states: Vec<N>,
    pieces: Vec<Piece>,
    first: Vec<(usize, Instant, N::Event)>,
    lookahead: Duration,
    optimism: Optimism,
    /// The first number that was given for a node before there was one.
    stranger: Option<usize>,
}

#[derive(Clone, Copy)]
pub(crate) struct Optimism {
    pub window: Option<Duration>,
    pub save_every: usize,
    pub memory_cap: usize,
}

impl<N: Node> Nodes<N> {
    /// No nodes.
    pub fn new() -> Self {
        let (names, states, pieces, first, lookahead, stranger) = Default::default();
        let optimism = Optimism { window: None, save_every: 1, memory_cap: 256 << 20 };
        Self { names, states, pieces, first, lookahead, optimism, stranger }
    }

    /// Adds a node, and gives its number. Those count up from 0. Its name must be unique, and its
    /// random numbers follow from that name and the seed.
    pub fn add(&mut self, name: impl AsRef<str>, state: N) -> usize {
        self.names.push(name.as_ref().into());
        self.states.push(state);
        self.pieces.push(Piece { load: 1.0, worker: None });
        self.states.len() - 1
    }

    /// Schedules one of the events that the run starts with.
    pub fn schedule_at(&mut self, node: usize, time: Instant, event: N::Event) {
        self.first.push((node, time, event));
    }

    /// Promises that no node schedules an event for another with less delay than this. Every method
    /// fails a node that breaks the promise.
    pub fn set_lookahead(&mut self, lookahead: Duration) {
        self.lookahead = lookahead;
    }

    /// Puts a node on a worker. Otherwise each worker gets a run of neighbouring numbers.
    pub fn place(&mut self, node: usize, worker: usize) {
        self.change(node, |piece| piece.worker = Some(worker));
    }

    /// Tells placement how much work a node is, beside the 1 of any other.
    pub fn weigh(&mut self, node: usize, load: f64) {
        self.change(node, |piece| piece.load = load);
    }

    /// Fixes how far beyond the oldest pending event an optimistic worker may run. By default that
    /// grows while rewinds are rare, and shrinks when they are not.
    pub fn set_window(&mut self, window: Duration) {
        self.optimism.window = Some(window);
    }

    /// Saves a node's state before only one in this many events. A rewind then handles some again
    /// to get to its place. The default is 1; more pays when a clone costs more than an event.
    pub fn set_save_interval(&mut self, events: usize) {
        self.optimism.save_every = events;
    }

    /// Caps the bytes that optimistic workers together keep for rewinding. A worker at its share
    /// waits, and only the oldest event of all goes ahead regardless. The default is 256 MiB.
    pub fn set_memory_cap(&mut self, bytes: usize) {
        self.optimism.memory_cap = bytes;
    }

    fn change(&mut self, node: usize, change: impl FnOnce(&mut Piece)) {
        match self.pieces.get_mut(node) {
            Some(piece) => change(piece),
            None => _ = self.stranger.get_or_insert(node),
        }
    }

    fn check(&self, method: Method, workers: usize) -> Result<(), ErrorKind> {
        if self.optimism.save_every == 0 {
            return Err(ErrorKind::setting("the save interval", 0, "it must be at least 1"));
        }
        if method == Method::Conservative && self.lookahead.is_zero() {
            let problem = "the conservative method needs one above zero: call Nodes::set_lookahead";
            return Err(ErrorKind::setting("lookahead", "0s", problem));
        }
        let count = self.states.len();
        if let Some(node) =
            self.stranger.or(self.first.iter().map(|it| it.0).find(|&it| it >= count))
        {
            return Err(ErrorKind::wiring(format!("there is no node {node}")));
        }
        let mut names = HashSet::new();
        self.names.iter().zip(&self.pieces).try_for_each(|(name, &piece)| {
            let checked = check_piece(piece, names.insert(name), workers);
            checked.map_err(|problem| ErrorKind::wiring(format!("node {name:?} {problem}")))
        })
    }

    /// Deals the nodes and their first events out.
    fn deal(mut self, workers: usize, seed: u64, end: Instant) -> (Rules, Vec<Share<N>>) {
        if workers == 1 {
            self.pieces.iter_mut().for_each(|piece| piece.worker = None);
        }
        let mut shares: Vec<Share<N>> = (0..workers).map(|_| Share::default()).collect();
        let placed =
            self.states.into_iter().zip(&self.names).zip(share_out(&self.pieces, workers).0);
        let settle = |((state, name), worker): ((N, _), usize)| {
            let cells = &mut shares[worker].cells;
            cells.push(Cell { state, random: Sequence::new(seed, name), count: 0 });
            (worker as u32, cells.len() as u32 - 1)
        };
        let homes: Vec<_> = placed.map(settle).collect();
        let end = end.min(Instant::MAX - Duration::from_nanos(1));
        for (count, (node, time, event)) in (0..).zip(self.first).filter(|it| it.1.1 <= end) {
            let (key, item) = (Key { time, sender: u32::MAX, count }, (node as u32, event));
            shares[homes[node].0 as usize].first.push(Keyed { key, item });
        }
        (Rules { names: self.names, homes, lookahead: self.lookahead, end, seed }, shares)
    }
}

/// One worker's nodes and events.
pub(crate) struct Share<N: Node> {
    pub cells: Vec<Cell<N>>,
    pub first: Vec<Addressed<N::Event>>,
}

impl<N: Node> Default for Share<N> {
    fn default() -> Self {
        Self { cells: Vec::new(), first: Vec::new() }
    }
}

/// What one worker has left.
pub(crate) struct Done<N> {
    pub cells: Vec<Cell<N>>,
    pub events: u64,
    pub rewound: u64,
    pub peak_memory: usize,
}

/// The results of [`Engine::run_nodes`].
#[derive(Clone, Debug)]
pub struct NodesOutcome<N> {
    states: Vec<N>,
    events: u64,
    rewound: u64,
    peak_memory: usize,
}

impl<N> NodesOutcome<N> {
    /// Each node's state at the end, by its number.
    pub fn states(&self) -> &[N] {
        &self.states
    }

    /// Takes the states.
    pub fn into_states(self) -> Vec<N> {
        self.states
    }

    /// How many events were handled for good.
    pub fn events(&self) -> u64 {
        self.events
    }

    /// How many more were handled and then rewound.
    pub fn rewound(&self) -> u64 {
        self.rewound
    }

    /// The most bytes that each worker had in pending events and kept for rewinding, added up. It
    /// counts the sizes of the types and what [`Node`] says of the heap, and no allocator's overhead.
    pub fn peak_memory(&self) -> usize {
        self.peak_memory
    }
}

impl Engine {
    /// Handles every event up to and including `end`, in virtual time and on this process's threads.
    /// Of the builder's settings it uses the seed, the workers and the queue.
    #[track_caller]
    pub fn run_nodes<N: Node>(
        &self,
        nodes: Nodes<N>,
        method: Method,
        end: Instant,
    ) -> Result<NodesOutcome<N>, Error> {
        Executor::assert_outside();
        nodes.check(method, self.workers).map_err(|kind| self.refusal(kind))?;
        let (workers, optimism) =
            (if method == Method::Sequential { 1 } else { self.workers }, nodes.optimism);
        let (rules, shares) = nodes.deal(workers, self.settings.config.seed, end);
        let homes = rules.homes.clone();
        panics::install();
        let done = match method {
            Method::Sequential => as_entities::sequential(self, rules, shares),
            Method::Conservative => as_entities::conservative(self, rules, shares),
            Method::Optimistic => crate::optimistic::worker::run(&rules, shares, optimism),
        }?;
        let (events, rewound) =
            done.iter().fold((0, 0), |sum, it| (sum.0 + it.events, sum.1 + it.rewound));
        let peak_memory = done.iter().map(|it| it.peak_memory).sum();
        let mut cells: Vec<_> = done.into_iter().map(|it| it.cells.into_iter()).collect();
        let states = homes.iter().filter_map(|home| Some(cells[home.0 as usize].next()?.state));
        Ok(NodesOutcome { states: states.collect(), events, rewound, peak_memory })
    }
}

impl<N: Node> Default for Nodes<N> {
    fn default() -> Self {
        Self::new()
    }
}

impl<N: Node> fmt::Debug for Nodes<N> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("Nodes");
        shown
            .field("count", &self.states.len())
            .field("lookahead", &self.lookahead)
            .finish_non_exhaustive()
    }
}
