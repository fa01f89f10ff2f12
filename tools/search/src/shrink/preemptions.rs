//! Shrinking a case's preemptions.

use std::collections::BTreeSet;

use super::Shrinker;
use crate::case::{Absence, Case, Preemption};

/// Single preemptions are changed only in cases with up to this many.
const FEW: usize = 128;

/// How many single preemptions are tried in place of up to this many.
const MOST_SINGLES: usize = 100;
const MOST_REPLACED: usize = 8;

fn listed(case: &Case) -> Vec<Preemption> {
    case.preemptions.clone().unwrap_or_default()
}

impl Shrinker<'_> {
    /// Removes the preemptions that the failure does not need, and makes the others as short as they can be.
    pub(super) fn drop_preemptions(&mut self) {
        self.drop_from(listed, |case, it| case.preemptions = Some(it));
        let count = listed(&self.best).len();
        for index in (0..count).rev().filter(|_| count <= FEW) {
            let simpler = simpler_at(&listed(&self.best), index);
            self.take_first(simpler.len(), |case, number| {
                case.preemptions = Some(simpler[number].clone())
            });
        }
        let singles = singles_for(&listed(&self.best));
        self.take_first(singles.len(), |case, number| {
            case.preemptions = Some(vec![singles[number]])
        });
    }
}

/// Returns preemptions of which one may do for the whole list. Often all but one only bring a thread to the racy step
/// at the right moment, which it also reaches undisturbed, at another time and as another point.
fn singles_for(list: &[Preemption]) -> Vec<Preemption> {
    let Some(first) = list.first().filter(|_| (2..=MOST_REPLACED).contains(&list.len())) else {
        return Vec::new();
    };
    let places = list.iter().flat_map(|it| [(it.time, it.thread), (first.time, it.thread)]);
    let places = BTreeSet::from_iter(places);
    let at_point = |point| {
        places.iter().map(move |&(time, thread)| Preemption {
            time,
            thread,
            point,
            absence: Absence::Turns(1),
        })
    };
    (1..).flat_map(at_point).take(MOST_SINGLES).collect()
}

/// Returns lists in which the preemption at `index` is gone or shorter.
fn simpler_at(list: &[Preemption], index: usize) -> Vec<Vec<Preemption>> {
    let Some(&old) = list.get(index) else { return Vec::new() };
    let shortest = Preemption { absence: Absence::Turns(1), ..old };
    let others = || list.iter().copied().filter(|it| *it != old);
    let mut lists = Vec::new();
    if let Absence::Time(length) = old.absence {
        // What the preemption has delayed now comes earlier. That may be its own thread only, or all of them.
        for moves_all in [false, true] {
            let is_moved = |it: &Preemption| {
                it.time >= old.time + length && (moves_all || it.thread == old.thread)
            };
            let moved = |it: Preemption| {
                let goes_on = (it.time, it.thread) == (old.time + length, old.thread);
                let point = it.point.saturating_add(if goes_on { old.point } else { 0 });
                if is_moved(&it) { Preemption { time: it.time - length, point, ..it } } else { it }
            };
            lists.push(Vec::from_iter(others().map(moved)));
            lists.push(others().map(moved).chain([shortest]).collect());
        }
    }
    lists.push(others().chain([shortest]).collect());
    for list in &mut lists {
        list.sort_by_key(Preemption::key);
        list.dedup_by_key(|it| it.key());
    }
    lists.dedup();
    lists
}
