//! Giving the workload the values that the case lists for its draws, and recording what it has drawn.
//!
//! The workload's draws are those from the main generator, and from the streams that the model has named. Links,
//! disks and a process's entropy have streams of their own, which are always left to the seed. So
//! are the draws of a set-up, which every seed shares. A generator steps
//! once for each draw, whether or not its value is replaced.

use std::collections::BTreeMap;

use twinclock_executor::seam::search::{bits_for, is_of_the_simulator, number_below, stream_name};
use twinclock_executor::seam::tasks::running_info;
use twinclock_executor::time::now;

use super::course::{Course, Phase};
use crate::case::{Draws, Source};

/// When this many instants have been kept, every second one is dropped.
const MOST_TURNS: usize = 1_024;

#[derive(Default)]
pub struct Drawn {
    /// The name of each generator that has been drawn from, by its index.
    names: BTreeMap<usize, Option<String>>,
    /// How many draws each source has had.
    counts: BTreeMap<Source, usize>,
    total: usize,
    /// The values so far, while there are few enough to list.
    pub all: Option<Draws>,
    /// One in every `2^halvings` of the instants that have had a draw or a choice.
    pub turns: Vec<u64>,
    halvings: u32,
    /// How many such instants there have been, and the latest of them.
    turn_count: u64,
    latest_turn: Option<u64>,
}

impl Drawn {
    /// Whether each draw must be seen, in order to replace or to record it.
    pub fn is_needed(course: &Course) -> bool {
        course.is_listing() || !course.request.case.draws.is_empty()
    }

    /// Notes that a draw or a choice has been made at this instant.
    pub fn note_turn(&mut self, course: &Course) {
        if course.is_listing() {
            self.add_turn(now().as_nanos());
        }
    }

    /// Returns the bits to use in place of those that a generator has produced.
    pub fn follow(
        &mut self,
        course: &Course,
        generator: usize,
        bound: Option<u64>,
        bits: u64,
    ) -> u64 {
        if !Self::is_needed(course) || course.phase.get() == Phase::During {
            return bits;
        }
        self.note_turn(course);
        let case = &course.request.case;
        let stream = self.names.entry(generator).or_insert_with(|| stream_name(generator));
        let is_left_alone = stream.as_deref().is_some_and(is_of_the_simulator)
            || (self.total > Draws::MOST && case.draws.is_empty());
        // Bits that `below` rejects do not count as a draw.
        let value = bound.map_or(Some(bits), |bound| number_below(bits, bound));
        let Some(value) = value.filter(|_| !is_left_alone) else { return bits };

        let host = running_info().and_then(|(_, task)| task.host().map(String::from));
        let source = Source { stream: stream.clone(), host };
        let count = self.counts.entry(source.clone()).or_default();
        let listed = case.draws.0.get(&source).and_then(|values| values.get(*count));
        *count += 1;
        let listed = listed.filter(|_| !case.is_drawn_at(now()));
        let listed = listed.map(|&value| bound.map_or(value, |bound| value.min(bound - 1)));
        self.add(source, listed.unwrap_or(value));
        listed.map_or(bits, |value| bound.map_or(value, |bound| bits_for(value, bound)))
    }

    fn add(&mut self, source: Source, value: u64) {
        self.total += 1;
        if self.total > Draws::MOST {
            self.all = None;
        } else {
            self.all.get_or_insert_default().0.entry(source).or_default().push(value);
        }
    }

    fn add_turn(&mut self, nanos: u64) {
        if self.latest_turn.replace(nanos) == Some(nanos) {
            return;
        }
        if self.turn_count.is_multiple_of(1 << self.halvings) {
            self.turns.push(nanos);
        }
        self.turn_count += 1;
        if self.turns.len() == MOST_TURNS {
            self.turns = self.turns.iter().step_by(2).copied().collect();
            self.halvings += 1;
        }
    }

    /// Returns the part of `listed` that the run has used.
    pub fn used_of(&self, listed: &Draws) -> Draws {
        let used = listed.0.iter().filter_map(|(source, values)| {
            let count = values.len().min(*self.counts.get(source)?);
            Some((source.clone(), values[..count].to_vec()))
        });
        Draws(used.collect())
    }

    /// Describes the sources of `listed` that have had no draw.
    pub fn unused(&self, listed: &Draws) -> impl Iterator<Item = String> {
        let unused = listed.0.keys().filter(|source| !self.counts.contains_key(source));
        unused.map(|source| format!("`{}`: the run has made no such draw", source.statement()))
    }
}
