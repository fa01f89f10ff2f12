//! Finding a short cycle in a directed graph.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

/// Once a cycle is known, the search for a cheaper one stops after it has followed this many edges.
const PATIENCE: usize = 1_000_000;

/// An edge, as a search sees it.
#[derive(Clone, Copy)]
pub struct Step<E> {
    pub to: usize,
    pub cost: u64,
    pub edge: E,
}

/// Returns the edges of a cycle, if there is any among the nodes below `count`. In a small graph it is the cheapest.
pub fn find_cycle<E: Copy, I: Iterator<Item = Step<E>>>(
    count: usize,
    steps_from: impl Fn(usize) -> I,
) -> Option<Vec<E>> {
    let (mut best, mut followed) = (None::<(u64, Vec<E>)>, 0);
    for start in nodes_on_cycles(count, &steps_from) {
        let bound = best.as_ref().map_or(u64::MAX, |(cost, _)| *cost);
        best = cheapest_through(start, bound, &steps_from, &mut followed).or(best);
        if followed > PATIENCE {
            break;
        }
    }
    best.map(|(_, edges)| edges)
}

/// Returns the targets of the back edges of a depth-first search. Each is on a cycle, and every cycle has one.
fn nodes_on_cycles<E, I: Iterator<Item = Step<E>>>(
    count: usize,
    steps_from: impl Fn(usize) -> I,
) -> Vec<usize> {
    let (mut is_visited, mut is_on_path) = (vec![false; count], vec![false; count]);
    let (mut found, mut path) = (Vec::new(), Vec::new());
    for root in 0..count {
        let mut next = Some(root);
        loop {
            match next {
                Some(node) if is_on_path[node] => found.push(node),
                Some(node) if !is_visited[node] => {
                    (is_visited[node], is_on_path[node]) = (true, true);
                    path.push((node, steps_from(node)));
                }
                Some(_) => {}
                None => path.pop().into_iter().for_each(|(node, _)| is_on_path[node] = false),
            }
            let Some((_, steps)) = path.last_mut() else { break };
            next = steps.next().map(|step| step.to);
        }
    }
    found.sort_unstable();
    found.dedup();
    found
}

/// Returns the cheapest cycle through `start` that costs less than `bound`, by Dijkstra's algorithm.
fn cheapest_through<E: Copy, I: Iterator<Item = Step<E>>>(
    start: usize,
    bound: u64,
    steps_from: impl Fn(usize) -> I,
    followed: &mut usize,
) -> Option<(u64, Vec<E>)> {
    // For each node that has been reached: the cost, the node before it, and the edge from there.
    let mut ways = BTreeMap::<usize, (u64, usize, E)>::new();
    let mut frontier = BinaryHeap::new();
    let (mut cost, mut node) = (0, start);
    loop {
        for step in steps_from(node) {
            *followed += 1;
            let total = cost + step.cost;
            if total < ways.get(&step.to).map_or(bound, |way| way.0) {
                ways.insert(step.to, (total, node, step.edge));
                frontier.push(Reverse((total, step.to)));
            }
        }
        let mut cheapest = std::iter::from_fn(|| frontier.pop());
        Reverse((cost, node)) = cheapest.find(|Reverse((cost, node))| ways[node].0 == *cost)?;
        if node == start {
            let back = |way: &&(u64, usize, E)| (way.1 != start).then(|| &ways[&way.1]);
            let mut edges =
                Vec::from_iter(std::iter::successors(ways.get(&start), back).map(|way| way.2));
            edges.reverse();
            return Some((cost, edges));
        }
    }
}
