//! Shrinking what the workload has drawn, so that it does fewer operations with smaller values.
//!
//! As in Hypothesis (MacIver and Donaldson, 2020), only the list of draws is edited, and the test's own code turns
//! each list into a workload. So every workload that is tried is one that the test could have drawn. Values that
//! are removed are made up for with zeros at the list's end. After the list the seed decides again, so a loop that
//! draws until it gets a large value still ends.

use super::{Allowance, Run, Shrinker, Shrunk};
use crate::case::{Case, Draws, Source};
use crate::cause::Cause;
use crate::record::Record;

/// The length of each long piece that is removed is a multiple of this. Such a piece has a whole number of
/// operations, if each takes 1, 2, 3, 4 or 6 draws.
const UNIT: usize = 12;

/// The lengths of the short pieces that are removed, which are tried at every place.
const SHORT: [usize; 6] = [4, 3, 2, 1, 6, 5];

/// Below a value up to this one, every smaller value is tried.
const SMALL: u64 = 16;

/// A case with more draws than this is only worth its length if shrinking has halved those that are not zero.
const FEW: usize = 100;

/// Shrinks the draws of `case`, which has failed for `cause` with this `record`. Returns `None` if they are too many
/// to list, or have shrunk too little to be worth listing.
pub fn shrink_draws(
    case: &Case,
    record: &Record,
    cause: &Cause,
    allowance: Allowance,
    run: Run<'_>,
) -> Option<Shrunk> {
    let before = record.draws.as_ref()?;
    let best = Case { draws: before.clone(), ..case.clone() };
    let shrinker = Shrinker { best, cause, run, runs: 0, budget: allowance.budget };
    let above_zero_at_first = before.count_above_zero();
    let mut editor = Editor { shrinker, most_runs: allowance.runs, above_zero_at_first };
    let mut previous = Draws::default();
    while previous != *editor.draws() {
        previous = editor.draws().clone();
        for pass in [Editor::remove, Editor::clear, Editor::lower] {
            previous.0.keys().for_each(|source| pass(&mut editor, source));
        }
    }
    let is_halved = previous.count_above_zero() <= above_zero_at_first / 2;
    if previous == *before || (previous.count() > FEW && !is_halved) {
        return None;
    }
    let (has_finished, mut shrinker) = (editor.runs_left() > 0, editor.shrinker);
    // The smaller workload may need fewer faults, and may end before some of them.
    shrinker.drop_parts();
    Some(Shrunk { case: shrinker.best, runs: shrinker.runs, has_finished })
}

/// Returns the length of a list without the zeros at its end.
fn length_in_use(values: &[u64]) -> usize {
    values.iter().rposition(|&value| value > 0).map_or(0, |last| last + 1)
}

/// Returns a measure of draws by which every accepted change makes them smaller, so that shrinking ends.
fn weight(draws: &Draws) -> (usize, usize, usize, u128) {
    let in_use = draws.0.values().map(|values| length_in_use(values)).sum();
    let sum = draws.0.values().flatten().map(|&value| u128::from(value)).sum();
    (draws.count(), draws.count_above_zero(), in_use, sum)
}

/// Returns the values to try in place of `value`, smallest first.
fn lower_than(value: u64) -> Vec<u64> {
    if value <= SMALL {
        return (0..value).collect();
    }
    // Larger values are nearly always the bits of a fraction, whose low bits do not matter.
    let steps = if value > u32::MAX.into() { 3 } else { value.ilog2() };
    [0, 1].into_iter().chain((1..=steps).map(|step| value - (value >> step))).collect()
}

fn remove_piece(values: &mut [u64], start: usize, end: usize) {
    values[start..end].fill(0);
    values[start..].rotate_left(end - start);
}

/// Removes a piece, and lowers the list's first value in proportion. A workload often begins by drawing the number
/// of its operations. If that stayed the same, the operations of zeros at its end might hide the failure.
fn remove_counted_piece(values: &mut [u64], start: usize, end: usize) {
    if start > 0 && values[0] > 0 {
        let (removed, all) = ((end - start) as u128, values.len() as u128 - 1);
        values[0] -= ((u128::from(values[0]) * removed + all / 2) / all).max(1) as u64;
        remove_piece(values, start, end);
    }
}

struct Editor<'a> {
    shrinker: Shrinker<'a>,
    most_runs: u64,
    above_zero_at_first: usize,
}

impl Editor<'_> {
    fn draws(&self) -> &Draws {
        &self.shrinker.best.draws
    }

    fn values(&self, source: &Source) -> &[u64] {
        self.draws().0.get(source).map_or(&[], Vec::as_slice)
    }

    fn runs_left(&self) -> usize {
        let Shrinker { budget, runs, .. } = self.shrinker;
        // A long workload that is not on its way to being halved gets only a quarter of the runs.
        let is_stubborn = self.draws().count() > FEW
            && self.draws().count_above_zero() > self.above_zero_at_first / 8 * 7;
        let most_runs = if is_stubborn { self.most_runs / 4 } else { self.most_runs };
        if budget.is_spent() { 0 } else { most_runs.saturating_sub(runs) as usize }
    }

    /// Applies the first of `count` changes to a list after which the run still fails, and has drawn less. Returns
    /// that change's number.
    fn take_first(
        &mut self,
        source: &Source,
        count: usize,
        change: impl Fn(&mut [u64], usize) + Sync,
    ) -> Option<usize> {
        let (count, before) = (count.min(self.runs_left()), weight(self.draws()));
        let change = |case: &mut Case, number| {
            case.draws.0.get_mut(source).into_iter().for_each(|values| change(values, number));
        };
        let is_smaller = |it: &Record| it.draws.as_ref().is_some_and(|it| weight(it) < before);
        let (number, case, record) = self.shrinker.find_first(count, change, is_smaller)?;
        self.shrinker.best = Case { draws: record.draws?, ..case };
        Some(number)
    }

    /// Tries `edit` on the pieces of a list that have up to `size` values and whose ends are `step` apart. It goes
    /// from the list's end, since a run stays the same up to the piece.
    fn edit_pieces(
        &mut self,
        source: &Source,
        (size, step): (usize, usize),
        edit: impl Fn(&mut [u64], usize, usize) + Sync,
    ) {
        let mut left = usize::MAX;
        loop {
            left = left.min(length_in_use(self.values(source)));
            let end = |number: usize| left - number * step;
            let change = |values: &mut [u64], number| {
                edit(values, end(number).saturating_sub(size), end(number));
            };
            match self.take_first(source, left.div_ceil(step), change) {
                Some(number) => left = end(number).saturating_sub(size),
                None => return,
            }
        }
    }

    fn remove(&mut self, source: &Source) {
        let units = length_in_use(self.values(source)) / UNIT;
        let long = (0..units.checked_ilog2().map_or(0, |it| it + 1)).rev().map(|it| UNIT << it);
        for shape in long.map(|size| (size, size)).chain(SHORT.map(|size| (size, 1))) {
            self.edit_pieces(source, shape, remove_counted_piece);
            self.edit_pieces(source, shape, remove_piece);
        }
    }

    /// Sets pieces to zero. Unlike removing them, that leaves each later value to the draw that it was for.
    fn clear(&mut self, source: &Source) {
        let mut size = length_in_use(self.values(source));
        while size > 1 {
            self.edit_pieces(source, (size, size), |values, start, end| values[start..end].fill(0));
            size /= 2;
        }
    }

    fn lower(&mut self, source: &Source) {
        let mut index = 0;
        while let Some(&value) = self.values(source).get(index).filter(|_| self.runs_left() > 0) {
            let lower = lower_than(value);
            let change = |values: &mut [u64], number: usize| values[index] = lower[number];
            if self.take_first(source, lower.len(), change).is_none() || value <= SMALL {
                index += 1;
            }
        }
    }
}
