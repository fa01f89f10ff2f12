//! What workers agree on between windows.
//!
//! Each round, workers post their messages and meet with a [`Report`]. All of them get the same
//! joined report, and so reach the same [`Verdict`]. The window starts at the earliest event or
//! message anywhere, and is one lookahead long, so nothing that is sent in it arrives in it.
//!
//! A worker may leave a window unfinished: the next just starts no later than what was left. That is
//! how bad news gets round quickly, however long the window is.

use std::time::Duration;

use twinclock_executor::time::Instant;

/// After a failure, the others get this many rounds to reach its time. One of them may find an
/// earlier failure, and it is the earliest that is the same for any placement.
const GRACE: u32 = 5;

/// What ends a run well.
#[derive(Clone, Copy, Debug, PartialEq, Hash)]
pub(crate) enum Goal {
    /// No foreground work remains.
    Quiet,
    /// All that is due up to and including this instant has run.
    Time(Instant),
}

/// The state of a worker or, once joined, of the whole run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Report {
    /// The earliest event, message or check for input.
    pub next: Instant,
    /// The time of the earliest failure.
    pub failed: Instant,
    /// The time of the latest event that has run.
    pub latest: Instant,
    /// Foreground work is known to last into this instant.
    pub foreground_until: Instant,
    /// Events of this round.
    pub events: u64,
    pub flags: u8,
}

impl Report {
    /// A worker has failed, and not one of its timelines.
    pub const FATAL: u8 = 1;
    pub const HAS_FOREGROUND: u8 = 2;
    /// An event or a message is pending.
    pub const IS_BUSY: u8 = 4;
    pub const EXPECTS_INPUT: u8 = 8;
    /// Foreground work has run in this round or, if that was asked, may yet be woken.
    pub const HAS_HOPE: u8 = 16;

    /// A worker ran out of wall time.
    pub const WAS_CUT: u8 = 32;

    /// It changes nothing when it is joined.
    pub const NOTHING: Self = Self {
        next: Instant::MAX,
        failed: Instant::MAX,
        latest: Instant::ZERO,
        foreground_until: Instant::ZERO,
        events: 0,
        flags: 0,
    };

    pub fn join(self, other: Self) -> Self {
        Self {
            next: self.next.min(other.next),
            failed: self.failed.min(other.failed),
            latest: self.latest.max(other.latest),
            foreground_until: self.foreground_until.max(other.foreground_until),
            events: self.events + other.events,
            flags: self.flags | other.flags,
        }
    }

    pub fn flag_if(&mut self, flag: u8, holds: bool) {
        self.flags |= if holds { flag } else { 0 };
    }

    fn has(self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

/// What may run in a round.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Window {
    /// No input may be stamped earlier.
    pub first: Instant,
    pub last: Instant,
    /// A timeline with no foreground work must not pass this, or it might run on after the end.
    pub foreground_until: Instant,
    /// Nothing is pending, and the run waits for input.
    pub is_idle: bool,
    /// The report is to say whether anything could still wake the foreground.
    pub asks_for_hope: bool,
}

/// How a run ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum End {
    Finished,
    /// Some worker holds the cause.
    Failed,
    Deadlock {
        background_events: u64,
    },
    TimeLimit,
}

pub(crate) enum Verdict {
    Run(Window),
    End(End, Instant),
}

/// Turns reports into verdicts. Each worker has one, and they all stay alike.
#[derive(Clone)]
pub(crate) struct Referee {
    goal: Goal,
    lookahead: Duration,
    time_limit: Instant,
    /// How many background events in a row count as a deadlock.
    patience: u64,
    background_events: u64,
    rounds_since_failure: u32,
    window: Window,
}

impl Referee {
    pub fn new(goal: Goal, lookahead: Duration, time_limit: Instant, patience: u64) -> Self {
        let (background_events, rounds_since_failure, window) = Default::default();
        Self {
            goal,
            lookahead,
            time_limit,
            patience,
            background_events,
            rounds_since_failure,
            window,
        }
    }

    pub fn judge(&mut self, report: Report) -> Verdict {
        if let Some((end, time)) = self.end(report) {
            return Verdict::End(end, time);
        }
        let is_idle = report.next == Instant::MAX;
        let first = if is_idle { self.window.first.max(report.latest) } else { report.next };
        let (end, foreground_until) = match self.goal {
            Goal::Time(end) => (end, Instant::MAX),
            Goal::Quiet if report.has(Report::HAS_FOREGROUND) => {
                (Instant::MAX, report.foreground_until.max(first))
            }
            Goal::Quiet => (Instant::MAX, report.foreground_until),
        };
        // An unfinished window keeps its end, or every timeline would be visited for a sliver.
        let is_unfinished = !is_idle && report.has(Report::WAS_CUT) && first <= self.window.last;
        let whole = first + self.lookahead - Duration::from_nanos(1);
        let last = if is_unfinished { self.window.last } else { whole };
        let last = last.min(end).min(self.time_limit).min(report.failed);
        let asks_for_hope = self.background_events >= self.patience;
        self.window = Window { first, last, foreground_until, is_idle, asks_for_hope };
        Verdict::Run(self.window)
    }

    fn end(&mut self, report: Report) -> Option<(End, Instant)> {
        let Report { next, failed, latest, foreground_until, .. } = report;
        let has_failed = failed != Instant::MAX;
        self.rounds_since_failure += u32::from(has_failed);
        let has_hope = report.has(Report::HAS_HOPE) || self.goal != Goal::Quiet;
        self.background_events = if has_hope { 0 } else { self.background_events + report.events };
        let is_stuck = !report.has(Report::IS_BUSY | Report::EXPECTS_INPUT);
        let is_quiet = !report.has(Report::HAS_FOREGROUND);
        Some(match self.goal {
            _ if report.has(Report::FATAL) => (End::Failed, latest),
            _ if next > failed || self.rounds_since_failure > GRACE => (End::Failed, failed),
            Goal::Quiet if is_quiet && next > foreground_until => (End::Finished, foreground_until),
            Goal::Quiet if is_stuck && !is_quiet => {
                (End::Deadlock { background_events: 0 }, latest)
            }
            Goal::Quiet if self.window.asks_for_hope && !has_hope && !is_quiet => {
                (End::Deadlock { background_events: self.background_events }, latest)
            }
            Goal::Time(Instant::MAX) if is_stuck => (End::Finished, latest),
            Goal::Time(end) if next > end && end <= self.time_limit => (End::Finished, end),
            Goal::Time(end) if next > end => (End::TimeLimit, self.time_limit),
            _ if next > self.time_limit && next != Instant::MAX => {
                (End::TimeLimit, self.time_limit)
            }
            _ => return None,
        })
    }
}
