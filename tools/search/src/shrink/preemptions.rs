//! Shrinking a case's preemptions.

use super::Shrinker;
use crate::case::{Absence, Case, Preemption};

/// Single preemptions are changed only in cases with up to this many.
const FEW: usize = 128;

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
    }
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
