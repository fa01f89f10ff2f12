//! Who runs where: balance the load, and cut only the longest delays.
//!
//! Entities start as clusters of one, or of all that are tied. Channels are then sealed inside
//! clusters, the shortest first, for as long as the clusters can still be shared out evenly. The
//! shortest channel that is left between timelines is the lookahead.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use crate::entities::model::Declared;

/// A timeline is closed once it has this many entities, so that it fits the second-level cache
/// while it runs a window.
const PACKED: usize = 256;

/// At most this many delays are tried as the lookahead.
const TRIALS: usize = 64;

/// A channel between two entities.
pub(crate) type Edge = (Duration, usize, usize);

/// What has to go to one worker, whole.
#[derive(Clone, Copy)]
pub(crate) struct Piece {
    pub load: f64,
    pub worker: Option<usize>,
}

/// Says what is wrong with an entity or a node, to follow its name.
pub(crate) fn check_piece(piece: Piece, is_unique: bool, workers: usize) -> Result<(), String> {
    Err(match piece {
        _ if !is_unique => "is declared twice: names must be unique".into(),
        Piece { worker: Some(worker), .. } if worker >= workers => {
            format!("is placed on worker {worker}, and the last is {}", workers - 1)
        }
        Piece { load, .. } if !(load > 0.0 && load.is_finite()) => {
            format!("has a load of {load}: it must be a finite number above zero")
        }
        _ => return Ok(()),
    })
}

/// The entities of one runtime.
#[derive(Hash)]
pub(crate) struct Placed {
    pub worker: usize,
    /// In the order of declaration.
    pub entities: Vec<usize>,
    pub is_isolated: bool,
}

/// Sets of entities. Each is known by its first member.
#[derive(Clone)]
pub(crate) struct Clusters {
    parents: Vec<usize>,
    /// These two hold for an entity that leads its set.
    pieces: Vec<Piece>,
    isolated: Vec<bool>,
}

impl Clusters {
    pub fn new(entities: &[Declared]) -> Self {
        Self {
            parents: (0..entities.len()).collect(),
            pieces: entities.iter().map(|it| it.piece).collect(),
            isolated: entities.iter().map(|it| it.is_isolated).collect(),
        }
    }

    pub fn leader(&mut self, mut entity: usize) -> usize {
        while self.parents[entity] != entity {
            self.parents[entity] = self.parents[self.parents[entity]];
            entity = self.parents[entity];
        }
        entity
    }

    /// Joins two sets, unless they are placed on different workers, and says whether they are one.
    pub fn join(&mut self, one: usize, other: usize) -> bool {
        let (one, other) = (self.leader(one), self.leader(other));
        let (first, last) = (one.min(other), one.max(other));
        let (kept, added) = (self.pieces[first], self.pieces[last]);
        if kept.worker.zip(added.worker).is_some_and(|(kept, added)| kept != added) {
            return false;
        }
        if first != last {
            let (load, worker) = (kept.load + added.load, kept.worker.or(added.worker));
            (self.parents[last], self.pieces[first]) = (first, Piece { load, worker });
            self.isolated[first] |= self.isolated[last];
        }
        true
    }

    /// Like `join`, but it leaves an isolated set alone.
    fn seal(&mut self, &(_, one, other): &Edge) -> bool {
        let (one, other) = (self.leader(one), self.leader(other));
        one == other || !self.isolated[one] && !self.isolated[other] && self.join(one, other)
    }

    fn leaders(&self) -> impl Iterator<Item = usize> {
        (0..self.parents.len()).filter(|&entity| self.parents[entity] == entity)
    }

    fn pieces(&self) -> Vec<Piece> {
        self.leaders().map(|leader| self.pieces[leader]).collect()
    }
}

/// Makes the timelines, in the order of their workers. `tied` has the ties, and nothing more.
pub(crate) fn place(tied: &Clusters, mut edges: Vec<Edge>, workers: usize) -> Vec<Placed> {
    let mut clusters = tied.clone();
    let count = clusters.parents.len();
    edges.retain(|&(_, one, other)| clusters.leader(one) != clusters.leader(other));
    edges.sort_unstable();
    // Even one worker gains by cutting a large model into pieces that fit its cache.
    let mut clusters = seal_short(clusters, &edges, workers.max(1 + usize::from(count > PACKED)));

    let mut members = vec![Vec::new(); count];
    (0..count).for_each(|entity| members[clusters.leader(entity)].push(entity));
    let (mut timelines, mut open) = (Vec::<Placed>::new(), vec![None; workers]);
    for (leader, worker) in clusters.leaders().zip(share_out(&clusters.pieces(), workers).0) {
        let (entities, is_isolated) =
            (std::mem::take(&mut members[leader]), clusters.isolated[leader]);
        let has_room = |&index: &usize| timelines[index].entities.len() < PACKED;
        match open[worker].filter(has_room).filter(|_| !is_isolated) {
            Some(index) => timelines[index].entities.extend(entities),
            None => {
                open[worker] = if is_isolated { open[worker] } else { Some(timelines.len()) };
                timelines.push(Placed { worker, entities, is_isolated });
            }
        }
    }
    timelines.iter_mut().for_each(|timeline| timeline.entities.sort_unstable());
    timelines.sort_by_key(|timeline| timeline.worker);
    timelines
}

/// Seals as many of the sorted `edges` as it can, without costing much balance.
fn seal_short(mut clusters: Clusters, edges: &[Edge], workers: usize) -> Clusters {
    let delays: Vec<_> = edges.chunk_by(|one, other| one.0 == other.0).collect();
    let (mut best, least) = (clusters.clone(), share_out(&clusters.pieces(), workers).1);
    for (index, equals) in delays.iter().enumerate() {
        if !equals.iter().all(|edge| clusters.seal(edge)) {
            break;
        }
        let next = delays.get(index + 1).map_or(Duration::MAX, |equals| equals[0].0);
        let is_leap = next / 2 >= equals[0].0;
        if index % delays.len().div_ceil(TRIALS) == 0 || is_leap {
            // The busiest worker may get a tenth more, and more for each tenfold gain in lookahead.
            let pieces = clusters.pieces();
            let gain = if pieces.len() > 1 { next.div_duration_f64(edges[0].0) } else { 1.0 };
            if share_out(&pieces, workers).1 <= least * (1.1 + 0.15 * gain.log10()).min(1.75) {
                best = clusters.clone();
            }
        }
    }
    best
}

/// Gives each piece's worker, and the busiest worker's load.
pub(crate) fn share_out(pieces: &[Piece], workers: usize) -> (Vec<usize>, f64) {
    let mut fixed = vec![0.0; workers];
    pieces.iter().for_each(|it| it.worker.into_iter().for_each(|worker| fixed[worker] += it.load));
    let with_peak = |chosen: Vec<usize>| {
        let mut loads = vec![0.0; workers];
        chosen.iter().zip(pieces).for_each(|(&worker, piece)| loads[worker] += piece.load);
        (chosen, loads.into_iter().fold(0.0, f64::max))
    };
    let (runs, greedy) =
        (with_peak(in_runs(pieces, &fixed)), with_peak(largest_first(pieces, &fixed)));
    // Runs keep neighbours together, which is worth a little balance.
    if runs.1 <= greedy.1 * 1.02 { runs } else { greedy }
}

/// Fills one worker after another, in the order of declaration.
fn in_runs(pieces: &[Piece], fixed: &[f64]) -> Vec<usize> {
    let share = pieces.iter().map(|piece| piece.load).sum::<f64>() / fixed.len() as f64;
    let (mut worker, mut filled) = (0, fixed[0]);
    let choose = |piece: &Piece| {
        piece.worker.unwrap_or_else(|| {
            while worker + 1 < fixed.len()
                && filled + piece.load / 2.0 > share * (worker + 1) as f64
            {
                worker += 1;
                filled += fixed[worker];
            }
            filled += piece.load;
            worker
        })
    };
    pieces.iter().map(choose).collect()
}

/// Gives each piece, from the largest down, to the worker with the least load.
fn largest_first(pieces: &[Piece], fixed: &[f64]) -> Vec<usize> {
    // Loads are not negative, so their bits are in the same order as they are.
    let mut loads: BinaryHeap<_> =
        fixed.iter().map(|it| it.to_bits()).zip(0..).map(Reverse).collect();
    let mut order: Vec<_> = (0..pieces.len()).collect();
    order.sort_by_key(|&index| Reverse(pieces[index].load.to_bits()));
    let mut chosen = vec![0; pieces.len()];
    for index in order {
        chosen[index] = pieces[index].worker.unwrap_or_else(|| {
            let (load, worker) = &mut loads.peek_mut().expect("there is a worker").0;
            *load = (f64::from_bits(*load) + pieces[index].load).to_bits();
            *worker
        });
    }
    chosen
}
