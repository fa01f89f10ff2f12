//! The oldest time anywhere in an optimistic run, which Time Warp calls the global virtual time.
//!
//! Nobody waits for it. It is found in *polls*, one after another. In each, every worker reports
//! once, when that suits it: the least of its pending events, and of the messages that it has posted
//! since its last report. The least report is the result.
//!
//! A worker must see that a poll is open, then empty its mailbox, and then report. No message is
//! then missed. One that was posted before its sender's last report was in the mailbox when the poll
//! opened. One that was posted between that report and this is counted by its sender. One that is
//! posted later is no older than what caused it.

use std::sync::atomic::Ordering;

use crate::threads::{AtomicU64, Mutex};

const UNPOISONED: &str = "nothing panics under the lock of the oldest time";

/// The results of the last two polls.
#[derive(Clone, Copy, Default)]
pub(crate) struct Known<K> {
    /// Nothing that is pending or on its way is older, or ever will be.
    pub oldest: K,
    /// The result before that one. Every worker has seen it, and has reported since.
    pub acted_on: K,
}

struct Poll<K> {
    reports: usize,
    least: Option<K>,
    known: Known<K>,
}

pub(crate) struct Oldest<K> {
    workers: usize,
    poll: Mutex<Poll<K>>,
    /// The number of the open poll. Relaxed: it changes under the lock, and whoever sees the change
    /// takes the lock next.
    number: AtomicU64,
}

impl<K: Copy + Default + Ord> Oldest<K> {
    pub fn new(workers: usize) -> Self {
        let poll = Mutex::new(Poll { reports: 0, least: None, known: Known::default() });
        Self { workers, poll, number: AtomicU64::new(0) }
    }

    /// Each worker makes one.
    pub fn voter(&self) -> Voter<'_, K> {
        Voter { shared: self, number: 0, posted: None }
    }
}

pub(crate) struct Voter<'a, K> {
    shared: &'a Oldest<K>,
    /// The poll that it is to report in next.
    number: u64,
    posted: Option<K>,
}

impl<K: Copy + Ord> Voter<'_, K> {
    /// Notes a message for another worker. It must be in the mailbox before the next report.
    #[inline]
    pub fn posts(&mut self, key: K) {
        self.posted = Some(self.posted.map_or(key, |posted| posted.min(key)));
    }

    /// What is known, if a poll awaits this worker's report.
    #[inline]
    pub fn open_poll(&self) -> Option<Known<K>> {
        let is_open = self.shared.number.load(Ordering::Relaxed) == self.number;
        is_open.then(|| self.shared.poll.lock().expect(UNPOISONED).known)
    }

    /// Reports, given the least pending event.
    pub fn report(&mut self, pending: K) {
        let mut poll = self.shared.poll.lock().expect(UNPOISONED);
        let least =
            [self.posted.take(), poll.least.take()].into_iter().flatten().fold(pending, K::min);
        self.number += 1;
        poll.reports += 1;
        if poll.reports < self.shared.workers {
            poll.least = Some(least);
        } else {
            let acted_on = poll.known.oldest;
            (poll.reports, poll.known) = (0, Known { oldest: least.max(acted_on), acted_on });
            self.shared.number.store(self.number, Ordering::Relaxed);
        }
    }
}
