//! Making a run's choices as its case says, and recording them.
//!
//! A choice is identified by its instant and its number within that instant. So removing a reordering
//! does not shift the reorderings of other instants, as long as the run keeps the same times.

use twinclock_executor::TaskInfo;
use twinclock_executor::seam::search::{Actor, Due, Tie};
use twinclock_executor::seam::tasks::running_info;
use twinclock_executor::time::{Instant, now};
use twinclock_host::thread_names::describe_thread;

use super::course::Course;
use super::priorities::Priorities;
use crate::case::{Case, Order, Reordering};
use crate::record::Detail;

/// A run with more reorderings than this leaves its order to the seed.
const MOST_LISTED: usize = 50_000;

#[derive(Default)]
pub struct Choices {
    instant: Instant,
    /// The number of the latest choice within `instant`.
    number: u64,
    pub priorities: Priorities,
    /// How many of the case's reorderings are in the past.
    passed: usize,
    /// The index of the first of those reorderings that could not be made.
    missed: Option<usize>,
    made: Vec<Reordering>,
    pub alternatives: Vec<Reordering>,
}

/// What there is to choose from.
#[derive(Clone, Copy)]
pub enum Options<'a> {
    Events(&'a dyn Due),
    Tie(Tie<'a>),
}

fn task_name(id: u64, task: &TaskInfo) -> String {
    let name = task.name().map_or(id.to_string(), String::from);
    let host = task.host().map(|host| format!(" on {host}")).unwrap_or_default();
    format!("task {name}{host}")
}

impl Options<'_> {
    fn count(self) -> usize {
        match self {
            Self::Events(due) => due.count(),
            Self::Tie(tie) => tie.count(),
        }
    }

    /// Returns the name of an option, for a case file. It contains no line number, since those change.
    /// For the same reason, it does not tell the threads of a host apart.
    fn name(self, pick: usize) -> String {
        let due = match self {
            Self::Events(due) => due,
            Self::Tie(Tie::Branches(_)) => return format!("branch {} of a select!", pick + 1),
            Self::Tie(Tie::Waiters(_)) => return format!("waiter {} of a futex", pick + 1),
        };
        match (due.actor(pick), due.describe(pick)) {
            (Some(Actor::Task(id)), Some(task)) => task_name(id, &task),
            (Some(Actor::Network(..)), _) => "the network".into(),
            (Some(_), _) => "an at event".into(),
            (None, _) => "nothing".into(),
        }
    }

    fn sentence(self, pick: usize) -> String {
        let due = match self {
            Self::Events(due) => due,
            Self::Tie(Tie::Branches(_)) => {
                let task = running_info().map(|(id, task)| task_name(id.into(), &task));
                let place = task.map(|task| format!(", in {task}")).unwrap_or_default();
                return format!("{} comes first{place}", self.name(pick));
            }
            Self::Tie(Tie::Waiters(waiters)) => {
                let waker = running_info().and_then(|(id, _)| describe_thread(id.into()));
                let waker = waker.map_or("a thread".into(), |it| it.with_call("in") + ",");
                let (woken, first) = (waiters.describe(pick), waiters.describe(0));
                return format!("{waker} wakes {woken} before {first}");
            }
        };
        // Returns the event's subject, and what separates that from a verb.
        let full_name = |offset| match (due.actor(offset), due.describe(offset)) {
            (Some(Actor::Task(id)), _) if let Some(thread) = describe_thread(id) => {
                (thread.with_call("returning from"), ",")
            }
            (_, Some(task)) => {
                let site = task.location();
                (format!("{} ({}:{})", self.name(offset), site.file(), site.line()), "")
            }
            (_, None) => (self.name(offset), ""),
        };
        let ((picked, pause), (first, first_pause)) = (full_name(pick), full_name(0));
        match due.actor(pick) {
            Some(_) => format!("{picked}{pause} runs before {first}"),
            None => format!("{first}{first_pause} runs later than its turn"),
        }
    }

    /// Returns the picks whose effects differ from the first pick's, and from each other's.
    fn alternatives(self) -> Vec<usize> {
        match self {
            Self::Tie(Tie::Waiters(waiters)) => (1..waiters.count()).collect(),
            Self::Tie(Tie::Branches(enabled)) => {
                (0..enabled.len()).filter(|&it| enabled[it]).skip(1).collect()
            }
            // An event that does nothing goes first, and the choice comes again.
            Self::Events(due) if due.actor(0).is_none() => Vec::new(),
            Self::Events(due) => {
                let mut seen = std::collections::BTreeSet::new();
                let is_distinct = |offset: &usize| match due.actor(*offset) {
                    Some(link @ Actor::Network(..)) => seen.insert(link),
                    actor => actor.is_some(),
                };
                (0..due.count()).filter(is_distinct).skip(1).collect()
            }
        }
    }

    /// Returns the current position of the option that a reordering names.
    fn find(self, wanted: &Reordering) -> Option<usize> {
        let is_it = |&pick: &usize| self.name(pick).eq_ignore_ascii_case(&wanted.what);
        let listed = Some(wanted.pick).filter(|&pick| pick < self.count());
        if wanted.what.is_empty() {
            listed
        } else {
            listed.into_iter().chain(0..self.count()).find(is_it)
        }
    }
}

impl Choices {
    /// Returns which option goes first. `shuffle` draws one.
    pub fn choose(
        &mut self,
        course: &Course,
        options: Options<'_>,
        shuffle: &dyn Fn() -> usize,
    ) -> usize {
        let (case, time) = (&course.request.case, now());
        let choice = if self.instant == time { self.number + 1 } else { 1 };
        (self.instant, self.number) = (time, choice);
        course.count_choice();
        if let Detail::Alternatives(most) = course.request.detail
            && self.passed == case.reorderings().len()
            && self.alternatives.len() < most
        {
            let picks = options.alternatives().into_iter().take(most - self.alternatives.len());
            self.alternatives.extend(picks.map(|pick| Reordering {
                time,
                choice,
                pick,
                what: String::new(),
            }));
        }
        let pick = match (&case.order, options) {
            (Order::Listed(reorderings), _) if !case.is_drawn_at(time) => {
                self.follow(reorderings, options)
            }
            (&Order::Priorities(pct), Options::Events(due)) => {
                self.priorities.pick(pct, course.mixed_seed(), choice, due)
            }
            _ => shuffle(),
        };
        if pick != 0 && course.is_listing() && self.made.len() <= MOST_LISTED {
            self.made.push(Reordering { time, choice, pick, what: options.name(pick) });
            course.add_to_timeline(options.sentence(pick));
        }
        pick
    }

    /// Returns the pick that the list has for the current choice, or 0 if it has none.
    fn follow(&mut self, reorderings: &[Reordering], options: Options<'_>) -> usize {
        let present = (self.instant, self.number);
        while let Some(next) =
            reorderings.get(self.passed).filter(|it| (it.time, it.choice) <= present)
        {
            self.passed += 1;
            match options.find(next).filter(|_| (next.time, next.choice) == present) {
                Some(pick) => return pick,
                None => _ = self.missed.get_or_insert(self.passed - 1),
            }
        }
        0
    }

    /// Returns an order that repeats this run's order.
    pub fn listed(&self, given: &Order) -> Order {
        let stays = *given == Order::Fixed || self.made.len() > MOST_LISTED;
        if stays { given.clone() } else { Order::Listed(self.made.clone()) }
    }

    /// Describes the first reordering of `case` that could not be made. The later ones depend on it.
    pub fn unused(&self, case: &Case) -> Option<String> {
        let Reordering { time, choice, what, .. } =
            case.reorderings().get(self.missed.unwrap_or(self.passed))?;
        let subject = if what.is_empty() { String::new() } else { format!(" with {what} in it") };
        Some(format!("at {time} there was no choice {choice}{subject}"))
    }
}
