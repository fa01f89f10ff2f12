//! Choosing where the threads of instrumented code are preempted, and recording that.
//!
//! Each seed has a longest gap between two preemptions of a thread, from 2 to 1,024 points. The gap doubles again and
//! again as the run makes preemptions, so a long run has few more than a short one, and they can always be listed.
//!
//! On an even seed a preemption takes no time, which finds the races of threads that are ready at one instant. On an odd
//! seed it takes time, which lets in a thread that wakes a little later. Those are far fewer, since each one moves
//! all that follows it, and so is hard to shrink away.

use std::collections::BTreeSet;
use std::time::Duration;

use twinclock_executor::seam::preemption::{Absence, Place, Planned, Switch};
use twinclock_executor::seam::search::derive_seed;
use twinclock_executor::time::{Instant, now};

use super::course::Course;
use crate::case::{Build, Case, Preemption};

/// The largest power of two that a seed's first gap can be.
const WIDEST_GAP: u64 = 10;

/// After how many preemptions the gap doubles, if they take no time and if they do.
const INSTANT_A_DOUBLING: usize = 512;
const TIMED_A_DOUBLING: usize = 8;

/// The turns that a thread can stay away for. More than one lets a chain of other threads wake each other.
const TURNS: [u32; 4] = [1, 1, 4, 32];

/// A preemption that takes time takes 1 µs, doubled up to this many times.
const MOST_DOUBLINGS: u64 = 13;

/// A story with more switches than this has no places in the source, since looking those up is slow.
const MOST_PLACES: usize = 32;

#[derive(Default)]
pub struct Preemptions {
    /// Whether a thread of Rust code has given way, as it would not have in a plain build.
    needs_build: bool,
    pub count: usize,
    /// The preemptions that were made, if the run lists them or its case does.
    made: Vec<Preemption>,
    /// The first lines of the timeline that tell of a switch, each with the place that belongs at its end.
    places: Vec<(Instant, String, Place)>,
}

/// SplitMix64's mixing function, applied to each part in turn.
fn mix(parts: [u64; 3], seed: u64) -> u64 {
    parts.into_iter().fold(seed, |state, part| {
        let state = (state ^ part).wrapping_add(0x9e37_79b9_7f4a_7c15);
        let state = (state ^ state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let state = (state ^ state >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        state ^ state >> 31
    })
}

/// Returns a thread's next preemption after its point `passed`, in a run that has made `count`.
fn draw(seed: u64, count: usize, thread: i32, passed: u64) -> Planned {
    let (key, is_timed) = (derive_seed(seed, "preemptions"), seed % 2 == 1);
    let doublings = count / if is_timed { TIMED_A_DOUBLING } else { INSTANT_A_DOUBLING };
    let gap_bits = (1 + key % WIDEST_GAP + doublings as u64).min(48);
    let random = mix([thread as u64, now().as_nanos(), passed], key);
    let choice = random >> 48;
    let absence = match is_timed {
        true => Absence::Time(Duration::from_micros(1 << (choice % (MOST_DOUBLINGS + 1)))),
        false => Absence::Turns(TURNS[choice as usize % TURNS.len()]),
    };
    Planned { point: passed + 1 + random % (1 << gap_bits), absence }
}

impl Preemptions {
    /// Returns a thread's next preemption after its point `passed`.
    pub fn next(&self, course: &Course, thread: i32, passed: u64) -> Option<Planned> {
        let case = &course.request.case;
        let Some(listed) = case.preemptions.as_ref().filter(|_| !case.is_drawn_at(now())) else {
            return Some(draw(course.present_seed(), self.count, thread, passed));
        };
        let next = listed.get(listed.partition_point(|it| it.key() <= (now(), thread, passed)))?;
        ((next.time, next.thread) == (now(), thread))
            .then_some(Planned { point: next.point, absence: next.absence })
    }

    /// Records that a thread has given way.
    pub fn note_switch(&mut self, course: &Course, switch: Switch<'_>) {
        let time = now();
        self.needs_build |= switch.is_rust;
        if let Some(Planned { point, absence }) = switch.preemption {
            self.count += 1;
            if course.is_listing() || course.request.case.preemptions.is_some() {
                self.made.push(Preemption { time, thread: switch.thread, point, absence });
            }
        }
        if !course.is_listing() {
            return;
        }
        let event = match switch.preemption.map(|it| it.absence) {
            Some(Absence::Turns(_)) => "is preempted".into(),
            Some(Absence::Time(time)) => format!("is preempted for {time:?}"),
            None => "has long made no call, and lets others run".into(),
        };
        let text = format!("{} {event} before {}", (switch.label)(), switch.step);
        if self.places.len() <= MOST_PLACES {
            self.places.push((time, text.clone(), (switch.place)()));
        }
        course.add_to_timeline(text);
    }

    /// Returns the build that repeats this run.
    pub fn build(&self) -> Build {
        if self.needs_build { Build::CURRENT } else { Build::Any }
    }

    /// Returns the preemptions that repeat this run of `case`.
    pub fn listed(&self, case: &Case) -> Option<Vec<Preemption>> {
        let mut made = self.made.clone();
        made.sort_by_key(Preemption::key);
        (self.needs_build || !made.is_empty() || case.preemptions.is_some()).then_some(made)
    }

    /// Describes the first preemption of `case` that was not made. The later ones may depend on it.
    pub fn unused(&self, case: &Case) -> Option<String> {
        let listed = case.preemptions.as_ref().filter(|listed| listed.len() > self.made.len())?;
        let made = BTreeSet::from_iter(self.made.iter().map(Preemption::key));
        let missed = listed.iter().find(|it| !made.contains(&it.key()))?;
        Some(format!("`{missed}`: the thread did not come to that point"))
    }

    /// Adds the places in the source to the lines of a timeline.
    pub fn add_places(self, timeline: &mut [(Instant, String)]) {
        if self.places.len() > MOST_PLACES {
            return;
        }
        let mut lines = timeline.iter_mut();
        for (time, text, place) in self.places {
            if let Some(line) = lines.find(|line| line.0 == time && line.1 == text) {
                line.1 += &place();
            }
        }
    }
}
