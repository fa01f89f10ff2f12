//! A run's sites: their counts, when `buggify!` fires, and the milestones at which the run may be
//! reseeded.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};

use twinclock_executor::seam::search::derive_seed;
use twinclock_executor::time::now;
use twinclock_host::event_log::EventLog;

use super::course::Course;
use crate::case::{Case, Firings, Milestone};
use crate::plural::counted;
use crate::record::{Declared, Detail, SiteCount};
use crate::site_kind::SiteKind;

/// One `buggify!` site in this many is on. A site that is on fires at one hit in this many.
const ODDS: u64 = 4;

/// A site that fires more often than this is left to the seed.
const MOST_LISTED: u64 = 1_000;

/// Each count up to this one is a milestone. After it, only powers of two are.
const EVERY_COUNT: u64 = 16;

#[derive(Default)]
pub struct Sites {
    /// Whether `buggify!` may fire.
    pub is_buggified: bool,
    pub milestones: Vec<Milestone>,
    pub declared: BTreeMap<(SiteKind, String), Declared>,
    states: BTreeMap<(SiteKind, Cow<'static, str>), State>,
}

#[derive(Default)]
struct State {
    hits: u64,
    trues: u64,
    fired_at: BTreeSet<u64>,
}

/// Whether a site is on and fires at this hit. A site that has fired stays on, even after a reseeding.
fn draw(seed: u64, label: &str, state: &State) -> bool {
    let key = derive_seed(derive_seed(seed, "buggify"), label);
    let is_on = state.trues > 0 || key.is_multiple_of(ODDS);
    is_on && derive_seed(key.wrapping_add(state.hits), "").is_multiple_of(ODDS)
}

impl Sites {
    /// Counts a hit. Returns whether the site fires if it is a `buggify!`, and otherwise `is_true`.
    pub fn hit(
        &mut self,
        course: &Course,
        kind: SiteKind,
        label: Cow<'static, str>,
        mut is_true: bool,
    ) -> bool {
        let case = &course.request.case;
        let state = self.states.entry((kind, label.clone())).or_default();
        let label = &*label;
        state.hits += 1;
        if kind == SiteKind::Buggify {
            course.count_draw();
            let listed = case.firings.as_ref().filter(|_| !case.is_drawn_at(now()));
            is_true = self.is_buggified
                && match listed.map(|all| all.get(label)) {
                    Some(None) => false,
                    Some(Some(Firings::At(hits))) => hits.contains(&state.hits),
                    None | Some(Some(Firings::Drawn)) => draw(course.mixed_seed(), label, state),
                };
            if is_true && course.is_listing() && state.trues < MOST_LISTED {
                state.fired_at.insert(state.hits);
                course.add_to_timeline(format!(
                    "buggify! {label:?} fires, at its hit {}",
                    state.hits
                ));
            }
        }
        state.trues += u64::from(is_true);
        course.trail.iter().for_each(|trail| trail.kinds.site(label, is_true));
        let State { hits, trues, .. } = *state;
        if kind.is_a_goal() && is_true {
            if trues == 1 {
                EventLog::current()
                    .inspect(|log| log.line(&format!("{kind} {label:?}, for the first time")));
            }
            self.pass(course, label, trues);
        } else if !kind.is_a_goal() && hits == 1 {
            self.pass(course, label, 1);
        }
        if kind == SiteKind::Buggify && is_true {
            self.pass(course, label, 1 + trues);
        }
        is_true
    }

    /// Notes a site of another program. It fails if there are too many.
    #[cfg(feature = "history")]
    pub fn declare(&mut self, site: &Declared) -> Result<(), String> {
        const MOST_DECLARED: usize = 10_000;
        let (declared, key) = (&mut self.declared, (site.kind, site.label.clone()));
        if declared.len() == MOST_DECLARED && !declared.contains_key(&key) {
            return Err(format!("a run may have at most {MOST_DECLARED} different assertions"));
        }
        declared.entry(key).or_insert_with(|| site.clone());
        Ok(())
    }

    /// Takes the case's next branch if this is its milestone. After the last branch, records the
    /// milestone instead.
    fn pass(&mut self, course: &Course, label: &str, count: u64) {
        let is_last = course.pass_milestone(label, count);
        if is_last
            && course.request.detail == Detail::Milestones
            && (count <= EVERY_COUNT || count.is_power_of_two())
        {
            self.milestones.push(Milestone { label: label.into(), count, time: now() });
        }
    }

    pub fn counts(&self) -> Vec<SiteCount> {
        let count = |((kind, label), state): (&(_, Cow<'_, str>), &State)| SiteCount {
            kind: *kind,
            label: label.to_string(),
            hits: state.hits,
            trues: state.trues,
        };
        self.states.iter().map(count).collect()
    }

    /// Returns when each site has fired.
    pub fn firings(&self) -> BTreeMap<String, Firings> {
        let fired = self.states.iter().filter(|(_, state)| !state.fired_at.is_empty());
        let firings = |state: &State| match state.trues > MOST_LISTED {
            true => Firings::Drawn,
            false => Firings::At(state.fired_at.clone()),
        };
        fired.map(|((_, label), state)| (label.to_string(), firings(state))).collect()
    }

    /// Describes the firings of `case` that never happened.
    pub fn unused<'a>(&'a self, case: &'a Case) -> impl Iterator<Item = String> {
        case.firings.iter().flatten().filter_map(|(label, firings)| {
            let mut states = self.states.iter();
            let found = states.find(|(key, _)| key.0 == SiteKind::Buggify && key.1 == **label);
            let problem = match (found.map(|(_, state)| state), firings) {
                (None, _) => "was never reached".into(),
                (Some(state), Firings::At(hits)) if hits.last() > Some(&state.hits) => {
                    format!("had only {}", counted(state.hits, "hit"))
                }
                (Some(State { trues: 0, .. }), _) => "never fired: is `buggify` off?".into(),
                _ => return None,
            };
            Some(format!("buggify! {label:?} {problem}"))
        })
    }
}
