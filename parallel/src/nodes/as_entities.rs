//! Nodes that never need rewinding: on one ordinary runtime, or as entities of a conservative run.

use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use twinclock_executor::seam::errors::fail;
use twinclock_executor::seam::runtime::outside;
use twinclock_executor::time::{Instant, now, sleep_until, timeout_at};
use twinclock_executor::{Clock, Config, Error, ErrorKind, Executor};

use super::context::{Addressed, Cell, Rules};
use super::effects::Final;
use super::{Done, Node, Share};
use crate::common::key::Keyed;
use crate::{Engine, Input, Model, Output, Settings};

const UNPOISONED: &str = "a run that has failed is not looked at";

/// One worker's nodes, and their pending events.
struct Shard<N: Node> {
    worker: usize,
    cells: Vec<Cell<N>>,
    pending: BinaryHeap<Addressed<N::Event>>,
    scheduled: Vec<Addressed<N::Event>>,
    /// What the last instant has left for other workers, and for the outside.
    outgoing: Vec<Addressed<N::Event>>,
    finals: Vec<Keyed<Box<Final>>>,
    /// The time of the earliest failure on any worker. Relaxed: it only saves needless work.
    failed_at: Arc<AtomicU64>,
    has_failed: bool,
    events: u64,
    most_pending: usize,
}

impl<N: Node> Shard<N> {
    fn new((worker, Share { cells, first }): (usize, Share<N>), failed_at: Arc<AtomicU64>) -> Self {
        let (scheduled, outgoing, finals, has_failed, events) = Default::default();
        let (most_pending, pending) = (first.len(), first.into());
        Self {
            worker,
            cells,
            pending,
            scheduled,
            outgoing,
            finals,
            failed_at,
            has_failed,
            events,
            most_pending,
        }
    }

    fn next(&self) -> Option<Instant> {
        let next = self.pending.peek().filter(|_| !self.has_failed)?.key.time;
        (next.as_nanos() <= self.failed_at.load(Ordering::Relaxed)).then_some(next)
    }

    /// Handles the events of this instant. No handler sees the runtime, as none would in an
    /// optimistic run.
    fn run_instant(&mut self, rules: &Rules) {
        let now = now();
        outside(|| {
            while self.next() == Some(now)
                && let Some(Keyed { key, item: (node, event) }) = self.pending.pop()
            {
                let cell = &mut self.cells[rules.homes[node as usize].1 as usize];
                if let Some(item) = cell.handle(rules, (node, now, &event), &mut self.scheduled) {
                    self.has_failed = item.problem.is_some();
                    if self.has_failed {
                        self.failed_at.fetch_min(now.as_nanos(), Ordering::Relaxed);
                    }
                    self.finals.push(Keyed { key, item });
                }
                for event in self.scheduled.drain(..) {
                    let is_own = rules.homes[event.item.0 as usize].0 as usize == self.worker;
                    if is_own { self.pending.push(event) } else { self.outgoing.push(event) }
                }
                self.events += 1;
                self.most_pending = self.most_pending.max(self.pending.len());
            }
        });
    }

    fn finish(&mut self) -> Done<N> {
        let peak_memory = self.most_pending * size_of::<Addressed<N::Event>>();
        Done {
            cells: std::mem::take(&mut self.cells),
            events: self.events,
            rewound: 0,
            peak_memory,
        }
    }
}

/// Releases what is final, in order.
fn release(finals: &mut Vec<Keyed<Box<Final>>>, rules: &Rules) -> Result<(), Error> {
    if finals.is_empty() {
        return Ok(());
    }
    finals.sort_by_key(|it| it.key);
    outside(|| finals.drain(..).try_for_each(|it| it.item.release(it.key.time, rules)))
}

/// Without the limits, which an optimistic run has no use for either.
fn config(engine: &Engine) -> Config {
    let Config { seed, queue, .. } = engine.settings.config;
    Config { seed, queue, ..Config::default() }
}

pub(crate) fn sequential<N: Node>(
    engine: &Engine,
    rules: Rules,
    shares: Vec<Share<N>>,
) -> Result<Vec<Done<N>>, Error> {
    let mut shard =
        Shard::new((0, shares.into_iter().next().unwrap_or_default()), Arc::new(u64::MAX.into()));
    Executor::new(config(engine), None).block_on(async {
        while let Some(next) = shard.next() {
            sleep_until(next).await;
            shard.run_instant(&rules);
            release(&mut shard.finals, &rules)?;
        }
        Ok(vec![shard.finish()])
    })?
}

/// Each worker's share is one entity, with a channel to each other. One more, on the caller's thread,
/// gets what is final a fixed delay after its time, and so in order.
pub(crate) fn conservative<N: Node>(
    engine: &Engine,
    rules: Rules,
    shares: Vec<Share<N>>,
) -> Result<Vec<Done<N>>, Error> {
    // With no bound, effects would be held back for as long as the lookahead is.
    let (delay, rules) = (rules.lookahead.min(Duration::from_secs(1)), Arc::new(rules));
    let mut model = Model::new();
    let mut entity = |name: String, worker| {
        let entity = model.entity(name);
        model.place(entity, worker);
        entity
    };
    let entities: Vec<_> = (0..shares.len()).map(|it| entity(format!("worker {it}"), it)).collect();
    let releaser = entity("effects".into(), 0);
    let inputs: Vec<Input<_>> = entities.iter().map(|&it| model.input(it, "events")).collect();
    let mut finals = model.input(releaser, "finals");
    let mut outputs = Vec::new();
    for &entity in &entities {
        let events: Vec<_> = inputs.iter().map(|_| model.output(entity, "events")).collect();
        events.iter().zip(&inputs).for_each(|(output, input)| model.connect(output, input, delay));
        let output = model.output(entity, "finals");
        model.connect(&output, &finals, delay);
        outputs.push((events, output));
    }

    let failed_at = Arc::new(AtomicU64::new(u64::MAX));
    let shards: Vec<_> = shares
        .into_iter()
        .enumerate()
        .map(|it| Arc::new(Mutex::new(Shard::new(it, failed_at.clone()))))
        .collect();
    for (((entity, shard), input), outputs) in
        entities.into_iter().zip(&shards).zip(inputs).zip(outputs)
    {
        let (shard, rules) = (shard.clone(), rules.clone());
        model.define(
            entity,
            move || async move { serve(&shard, &rules, delay, input, outputs).await },
        );
    }
    let failure = Arc::new(Mutex::new(None));
    let (cause, last_rules) = (failure.clone(), rules.clone());
    model.define(releaser, move || async move {
        let mut batch = Vec::new();
        while let Some(first) = finals.recv().await {
            batch.extend(
                std::iter::once(first).chain(std::iter::from_fn(|| finals.try_recv().ok())),
            );
            if let Err(error) = release(&mut batch, &rules) {
                *cause.lock().expect(UNPOISONED) = Some(error);
                return fail(ErrorKind::Stopped);
            }
        }
    });

    let settings =
        Settings { config: config(engine), clock: Clock::Virtual, ..engine.settings.clone() };
    let ran = Engine::on_threads(settings, engine.workers).run_until(model, Instant::MAX);
    failure.lock().expect(UNPOISONED).take().map_or(ran, Err)?;
    let left =
        |shard: &Arc<Mutex<Shard<N>>>| std::mem::take(&mut shard.lock().expect(UNPOISONED).finals);
    release(&mut shards.iter().flat_map(left).collect(), &last_rules)?;
    Ok(shards.iter().map(|shard| shard.lock().expect(UNPOISONED).finish()).collect())
}

type Outputs<E> = (Vec<Output<Addressed<E>>>, Output<Keyed<Box<Final>>>);

/// A message arrives at its event's own time, and before this task runs at that instant.
async fn serve<N: Node>(
    shard: &Mutex<Shard<N>>,
    rules: &Rules,
    delay: Duration,
    mut input: Input<Addressed<N::Event>>,
    (events, finals): Outputs<N::Event>,
) {
    loop {
        let next = shard.lock().expect(UNPOISONED).next().unwrap_or(Instant::MAX);
        let arrived = timeout_at(next, input.recv()).await.ok().flatten();
        let mut shard = shard.lock().expect(UNPOISONED);
        shard
            .pending
            .extend(arrived.into_iter().chain(std::iter::from_fn(|| input.try_recv().ok())));
        shard.run_instant(rules);
        for event in shard.outgoing.drain(..) {
            events[rules.homes[event.item.0 as usize].0 as usize].hand_over(event.key.time, event);
        }
        // So close to the end of time, they stay until the run is over.
        if now() + delay != Instant::MAX {
            shard.finals.drain(..).for_each(|it| finals.hand_over(now() + delay, it));
        }
    }
}
