//! Which transaction must come before which, and the reports of cycles among them.
//!
//! The first nodes of the graph are the transactions. The others are *junctions*, which join many transactions to many
//! others without an edge for each pair. An edge into a junction means nothing by itself: the one out of it gives the
//! reason.

use std::collections::BTreeMap;

use super::graph::{Step, find_cycle};
use super::versions::{List, Transaction, Versions};
use crate::history::finding::Finding;
use crate::history::specification::Datum;

/// A report names at most this many transactions of a cycle.
const LONGEST_SHOWN: usize = 50;

/// A cycle with fewer misses is a graver anomaly, so one miss costs more than any number of other edges.
const COST_OF_A_MISS: u64 = 1 << 32;

/// Why one transaction comes before another.
#[derive(Clone, Copy, PartialEq)]
enum Reason {
    /// The later one appends after it: a write-write dependency.
    Overwritten,
    /// The later one reads its append: a write-read dependency.
    Seen,
    /// It does not see the later one's append: a read-write dependency, or anti-dependency.
    Missed,
    /// It updates the last version that anyone has read, and the later one's append has never been read. With
    /// snapshots, nothing comes between the version that a transaction reads and its own append.
    Updated,
    /// It has returned before the later one was called.
    Returned,
    /// The edge leads to a junction.
    Junction,
}

struct Edge<'a, K, V> {
    to: usize,
    reason: Reason,
    /// The key and the element that show the dependency.
    evidence: Option<(&'a K, &'a V)>,
}

/// A kind of cycle. Each is looked for only when there are none of the kinds before it.
#[derive(Clone, Copy, PartialEq)]
pub enum Cycle {
    OfWrites,
    OfWritesAndReads,
    WithoutAdjacentMisses,
    Any,
    InRealTime,
}

impl Cycle {
    fn may_have(self, reason: Reason) -> bool {
        match self {
            Self::OfWrites => reason == Reason::Overwritten,
            Self::OfWritesAndReads => matches!(reason, Reason::Overwritten | Reason::Seen),
            Self::WithoutAdjacentMisses | Self::Any | Self::InRealTime => true,
        }
    }

    fn headline(self, misses: usize) -> &'static str {
        match self {
            Self::OfWrites => "transactions append after each other in a cycle (G0)",
            Self::OfWritesAndReads => "transactions see each other's appends in a cycle (G1c)",
            Self::WithoutAdjacentMisses if misses <= 1 => {
                "a transaction misses an append that comes before it (G-single)"
            }
            Self::WithoutAdjacentMisses => {
                "transactions see appends in orders that no snapshots explain (G-nonadjacent)"
            }
            Self::Any => "transactions miss each other's appends in a cycle (G2-item)",
            Self::InRealTime => "no serial order of the transactions agrees with real time",
        }
    }
}

pub struct Dependencies<'a, K: Datum, V: Datum> {
    all: &'a [Transaction<K, V>],
    edges: Vec<Vec<Edge<'a, K, V>>>,
}

impl<'a, K: Datum, V: Datum> Dependencies<'a, K, V> {
    pub fn of(all: &'a [Transaction<K, V>], versions: &Versions<'a, K, V>) -> Self {
        let mut graph = Self { all, edges: all.iter().map(|_| Vec::new()).collect() };
        for (key, list) in &versions.lists {
            graph.add_list(key, list);
        }
        graph
    }

    fn add(&mut self, from: usize, to: usize, reason: Reason, evidence: Option<(&'a K, &'a V)>) {
        if from != to {
            self.edges[from].push(Edge { to, reason, evidence });
        }
    }

    fn new_junction(&mut self) -> usize {
        self.edges.push(Vec::new());
        self.edges.len() - 1
    }

    fn add_list(&mut self, key: &'a K, list: &List<'a, V>) {
        for &[(_, earlier), (element, later)] in list.order.array_windows() {
            self.add(earlier, later, Reason::Overwritten, Some((key, element)));
        }
        let (junction, mut updater) = (self.new_junction(), None);
        for read in &list.reads {
            if let Some(&(element, writer)) = list.order[..read.version].last() {
                self.add(writer, read.reader, Reason::Seen, Some((key, element)));
            }
            match list.order.get(read.version) {
                Some(&(element, writer)) => {
                    self.add(read.reader, writer, Reason::Missed, Some((key, element)));
                }
                // Two such transactions are a lost update, which is reported before these edges are used.
                None if list.unread.contains_key(&read.reader) => updater = Some(read.reader),
                None => self.add(read.reader, junction, Reason::Junction, None),
            }
        }
        for (&writer, &element) in &list.unread {
            let last_writer = list.order.last().map(|&(_, it)| (it, Reason::Overwritten));
            let others = [last_writer, updater.map(|it| (it, Reason::Updated))];
            for (from, reason) in others.into_iter().flatten().chain([(junction, Reason::Missed)]) {
                self.add(from, writer, reason, Some((key, element)));
            }
        }
    }

    /// Adds a chain of junctions, one for each return. Each call follows the latest return before it.
    fn add_real_time(&mut self) {
        let returns =
            self.all.iter().enumerate().filter_map(|(at, it)| Some((it.returned_at()?, at)));
        let mut returns = BTreeMap::from_iter(returns).into_iter().peekable();
        let mut latest = None;
        for (index, transaction) in self.all.iter().enumerate() {
            while let Some((_, ended)) = returns.next_if(|it| it.0 < transaction.called.number) {
                let junction = self.new_junction();
                for from in latest.replace(junction).into_iter().chain([ended]) {
                    self.add(from, junction, Reason::Junction, None);
                }
            }
            if let Some(junction) = latest {
                self.add(junction, index, Reason::Returned, None);
            }
        }
    }

    /// Checks that there is no cycle of this kind.
    pub fn check_none(&mut self, kind: Cycle) -> Result<(), Finding> {
        if kind == Cycle::InRealTime {
            self.add_real_time();
        }
        // To keep misses apart, each node is searched as two. The odd one stands for an arrival by a miss.
        let copies = if kind == Cycle::WithoutAdjacentMisses { 2 } else { 1 };
        let steps_from = |node: usize| {
            let follows_a_miss = node % copies == 1;
            self.edges[node / copies].iter().filter_map(move |edge| {
                let (cost, is_after_a_miss) = match edge.reason {
                    reason if !kind.may_have(reason) => return None,
                    Reason::Missed if follows_a_miss => return None,
                    Reason::Missed => (COST_OF_A_MISS, copies == 2),
                    Reason::Junction => (0, follows_a_miss),
                    _ => (1, false),
                };
                Some(Step { to: edge.to * copies + usize::from(is_after_a_miss), cost, edge })
            })
        };
        let Some(mut cycle) = find_cycle(self.edges.len() * copies, steps_from) else {
            return Ok(());
        };
        cycle.retain(|edge| edge.reason != Reason::Junction);
        Err(report(kind, without_repeats(cycle)))
    }
}

/// Shortens a cycle that passes a transaction twice: once by a miss, and once not. The loop that begins after the miss
/// neither begins nor ends with one, so it is a cycle of the same kind.
fn without_repeats<'a, 'b, K, V>(mut cycle: Vec<&'b Edge<'a, K, V>>) -> Vec<&'b Edge<'a, K, V>> {
    loop {
        let mut places = BTreeMap::new();
        let mut visits = cycle.iter().enumerate();
        let repeat = visits.find_map(|(at, edge)| Some((places.insert(edge.to, at)?, at)));
        let Some((first, second)) = repeat else { return cycle };
        let starts_after_a_miss = cycle[first].reason == Reason::Missed;
        let between = Vec::from_iter(cycle.drain(first + 1..=second));
        if starts_after_a_miss {
            cycle = between;
        }
    }
}

fn report<K: Datum, V: Datum>(kind: Cycle, mut cycle: Vec<&Edge<'_, K, V>>) -> Finding {
    // The report starts at the transaction that was called first, so the last edge must lead there.
    let earliest = (0..cycle.len()).min_by_key(|&at| cycle[at].to).unwrap_or(0);
    cycle.rotate_left(earliest + 1);
    let misses = cycle.iter().filter(|it| it.reason == Reason::Missed).count();
    let mut detail =
        String::from("each of these must come before the next, and the last before the first");
    if cycle.len() > LONGEST_SHOWN {
        detail += &format!(" ({LONGEST_SHOWN} of {} are shown)", cycle.len());
    }
    let mut finding = Finding::new(kind.headline(misses)).detail(detail + ":");
    let mut from = cycle[cycle.len() - 1].to;
    for (at, edge) in cycle.iter().enumerate().take(LONGEST_SHOWN) {
        let next = if at + 1 == cycle.len() { "the first" } else { "the next" };
        let append = edge.evidence.map(|(key, element)| format!("{element:?} to {key:?}"));
        let append = append.unwrap_or_default();
        let note = match edge.reason {
            Reason::Overwritten => format!("{next} appends {append} after this one's append"),
            Reason::Seen => format!("{next} sees this one append {append}"),
            Reason::Missed => format!("this does not see {next} append {append}"),
            Reason::Updated => {
                format!("this appends to a list from before {next} appends {append}")
            }
            Reason::Returned | Reason::Junction => format!("this returns before {next} is called"),
        };
        finding = finding.name(from, note);
        from = edge.to;
    }
    finding
}
