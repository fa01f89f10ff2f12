//! The sources of a replay, and what waits for them.
//!
//! A replay that has departed from its journal may make a source later than the recorded run did,
//! or never. That source's input and answers are kept here until then, up to a limit.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use super::record::{Source, WRITE_MEMO};
use super::tap::{Feed, has_opened};

/// The most bytes that wait for sources which a lenient replay has not made yet.
const MAX_WAITING: usize = 64 << 20;

/// What each piece counts for, on top of its bytes.
const OVERHEAD: usize = 128;

/// How many short or failed writes are kept for one source.
const MAX_WRITE_ANSWERS: usize = 64;

/// The table grows by at least this many entries between two sweeps.
const MIN_SWEEP_GAP: usize = 64;

/// Input for a source that has not been made yet.
pub(super) struct EarlyInput {
    pub part: u8,
    pub bytes: Vec<u8>,
}

type WeakFeed = Weak<dyn Fn(u8, &[u8]) -> Option<()> + Send + Sync>;

#[derive(Default)]
struct Entry {
    /// `None` until the source has been made.
    feed: Option<WeakFeed>,
    input: Vec<EarlyInput>,
    /// The answers that have come due, by memo.
    memos: BTreeMap<u8, VecDeque<Vec<u8>>>,
    /// Its share of [`Sources::waiting`].
    weight: usize,
}

impl Entry {
    fn is_closed(&self) -> bool {
        self.feed.as_ref().is_some_and(|feed| feed.strong_count() == 0)
    }
}

#[derive(Default)]
pub(super) struct Sources {
    entries: BTreeMap<Source, Entry>,
    /// The bytes that are kept for sources which have not been made.
    waiting: usize,
    /// Closed sources are cleared out once there are this many entries.
    next_sweep: usize,
}

impl Sources {
    /// Takes note of a new source, and gives the input that has waited for it.
    pub fn add(&mut self, source: Source, feed: &Feed) -> Vec<EarlyInput> {
        if self.entries.len() >= self.next_sweep {
            self.entries.retain(|_, entry| !entry.is_closed());
            self.next_sweep = 2 * self.entries.len() + MIN_SWEEP_GAP;
        }
        let entry = self.entries.entry(source).or_default();
        entry.feed = Some(Arc::downgrade(feed));
        self.waiting -= std::mem::take(&mut entry.weight);
        std::mem::take(&mut entry.input)
    }

    pub fn feed(&self, source: Source) -> Option<Feed> {
        self.entries.get(&source)?.feed.as_ref()?.upgrade()
    }

    /// Keeps input for a source that has not been made yet, and drops input for a closed one. It
    /// fails at the limit.
    pub fn hold(&mut self, source: Source, part: u8, bytes: Vec<u8>) -> Result<(), String> {
        if !has_opened(source)
            && let Some(entry) = self.entry(source, bytes.len())?
        {
            entry.input.push(EarlyInput { part, bytes });
        }
        Ok(())
    }

    /// Keeps the answer to a call, in place of the last with that memo. Those of writes queue up.
    pub fn remember(&mut self, source: Source, memo: u8, answer: Vec<u8>) -> Result<(), String> {
        if let Some(entry) = self.entry(source, answer.len())? {
            let capacity = if memo == WRITE_MEMO { MAX_WRITE_ANSWERS } else { 1 };
            let answers = entry.memos.entry(memo).or_default();
            if answers.len() == capacity {
                answers.pop_front();
            }
            answers.push_back(answer);
        }
        Ok(())
    }

    /// The answer that is kept under `memo`. That of a write is given only once.
    pub fn recall(&mut self, source: Source, memo: u8) -> Option<Vec<u8>> {
        let answers = self.entries.get_mut(&source)?.memos.get_mut(&memo)?;
        if memo == WRITE_MEMO { answers.pop_front() } else { answers.front().cloned() }
    }

    /// The entry in which to keep `length` more bytes. They count against the limit if the source
    /// has not been made yet.
    fn entry(&mut self, source: Source, length: usize) -> Result<Option<&mut Entry>, String> {
        if has_opened(source) {
            return Ok(self.entries.get_mut(&source));
        }
        self.waiting += length + OVERHEAD;
        if self.waiting > MAX_WAITING {
            let mebibytes = MAX_WAITING >> 20;
            return Err(format!(
                "has over {mebibytes} MiB for sources that this run has not made, such as {source}"
            ));
        }
        let entry = self.entries.entry(source).or_default();
        entry.weight += length + OVERHEAD;
        Ok(Some(entry))
    }
}
