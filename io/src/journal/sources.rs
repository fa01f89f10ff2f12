//! The sources of a replay, and what waits for them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Weak};

use super::format::Source;
use super::tap::{Feed, WRITE, has_opened};

/// The most bytes that wait for sources which a lenient replay has not made yet.
const MOST_WAITING: usize = 64 << 20;

/// What each piece counts for, on top of its bytes.
const OVERHEAD: usize = 128;

type WeakFeed = Weak<dyn Fn(u8, &[u8]) -> Option<()> + Send + Sync>;

#[derive(Default)]
struct Entry {
    /// `None` until the source has been made.
    feed: Option<WeakFeed>,
    input: Vec<(u8, Vec<u8>)>,
    memos: BTreeMap<u8, VecDeque<Vec<u8>>>,
    weight: usize,
}

#[derive(Default)]
pub(super) struct Sources {
    entries: BTreeMap<Source, Entry>,
    waiting: usize,
    /// Closed sources are cleared out once there are this many entries.
    next_sweep: usize,
}

impl Sources {
    /// Takes note of a new source, and gives the input that has waited for it.
    pub fn add(&mut self, source: Source, feed: &Feed) -> Vec<(u8, Vec<u8>)> {
        if self.entries.len() >= self.next_sweep {
            self.entries.retain(|_, it| it.feed.as_ref().is_none_or(|it| it.strong_count() > 0));
            self.next_sweep = 2 * self.entries.len() + 64;
        }
        let entry = self.entries.entry(source).or_default();
        entry.feed = Some(Arc::downgrade(feed));
        self.waiting -= std::mem::take(&mut entry.weight);
        std::mem::take(&mut entry.input)
    }

    pub fn feed(&self, source: Source) -> Option<Feed> {
        self.entries.get(&source)?.feed.as_ref()?.upgrade()
    }

    /// Keeps input for a source that has no feed, unless that has been closed. It fails at the limit.
    pub fn hold(&mut self, source: Source, part: u8, bytes: Vec<u8>) -> Result<(), String> {
        if !has_opened(source)
            && let Some(entry) = self.entry(source, bytes.len())?
        {
            entry.input.push((part, bytes));
        }
        Ok(())
    }

    /// Keeps the answer to a call, in place of the last with that name. Those of writes queue up.
    pub fn remember(&mut self, source: Source, memo: u8, answer: Vec<u8>) -> Result<(), String> {
        if let Some(entry) = self.entry(source, answer.len())? {
            let (answers, most) =
                (entry.memos.entry(memo).or_default(), if memo == WRITE { 64 } else { 1 });
            answers.drain(..usize::from(answers.len() == most));
            answers.push_back(answer);
        }
        Ok(())
    }

    pub fn recall(&mut self, source: Source, memo: u8) -> Option<Vec<u8>> {
        let answers = self.entries.get_mut(&source)?.memos.get_mut(&memo)?;
        if memo == WRITE { answers.pop_front() } else { answers.front().cloned() }
    }

    fn entry(&mut self, source: Source, length: usize) -> Result<Option<&mut Entry>, String> {
        if has_opened(source) {
            return Ok(self.entries.get_mut(&source));
        }
        self.waiting += length + OVERHEAD;
        if self.waiting > MOST_WAITING {
            let mebibytes = MOST_WAITING >> 20;
            return Err(format!(
                "has over {mebibytes} MiB for sources that this run has not made, such as {source}"
            ));
        }
        let entry = self.entries.entry(source).or_default();
        entry.weight += length + OVERHEAD;
        Ok(Some(entry))
    }
}
