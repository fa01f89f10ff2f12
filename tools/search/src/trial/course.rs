//! What every part of a trial uses: the request, the branches that the run has taken, and the timeline.

use std::cell::{Cell, OnceCell, RefCell};
use std::ops::Deref;

use twinclock_executor::time::{Instant, now};

use super::branches::Branches;
use super::recorder::Recorder;
use crate::record::{Detail, Request};

/// The most entries in a timeline. Later faults, firings and reorderings are left out of it.
const LONGEST_TIMELINE: usize = 100_000;

/// The course of one run.
#[derive(Default)]
pub struct Course {
    pub request: Requests,
    pub phase: Cell<Phase>,
    pub branches: Branches,
    pub trail: Option<Recorder>,
    pub timeline: RefCell<Vec<(Instant, String)>>,
}

impl Course {
    /// Starts the course of the current runtime's run.
    pub fn new(request: Request) -> Self {
        Self {
            trail: (request.detail == Detail::Trail).then(Recorder::start),
            branches: Branches::new(twinclock_executor::rand::seed()),
            request: Requests::new(request),
            ..Self::default()
        }
    }

    /// Whether the record is to list what happened.
    pub fn is_listing(&self) -> bool {
        self.request.detail == Detail::Lists
    }

    /// Adds an entry to the timeline, at the current time.
    pub fn add_to_timeline(&self, text: String) {
        self.add_to_timeline_at(now(), text);
    }

    /// Adds an entry to the timeline for something that happened earlier.
    pub fn add_to_timeline_at(&self, time: Instant, text: String) {
        let mut timeline = self.timeline.borrow_mut();
        if timeline.len() < LONGEST_TIMELINE {
            let place = timeline.partition_point(|entry| entry.0 <= time);
            timeline.insert(place, (time, text));
        }
    }
}

/// A trial's first request, and those that have replaced it. It dereferences to the latest.
#[derive(Debug, Default)]
pub struct Requests {
    first: Request,
    rest: OnceCell<Box<Requests>>,
}

impl Requests {
    pub fn new(first: Request) -> Self {
        Self { first, rest: OnceCell::new() }
    }

    /// Makes `request` the latest. References to the earlier ones stay valid.
    pub fn replace(&self, request: Request) {
        self.last().rest.get_or_init(|| Box::new(Self::new(request)));
    }

    fn last(&self) -> &Self {
        self.rest.get().map_or(self, |rest| rest.last())
    }
}

impl Deref for Requests {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.last().first
    }
}

/// How far a run is with its set-up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Phase {
    /// The run has no set-up.
    #[default]
    Unannounced,
    /// The run has a set-up, but is live or a replay, and so uses its own seed throughout.
    Ignored,
    /// The set-up is running.
    During,
    /// The set-up has ended.
    #[cfg(feature = "search")]
    After,
}
