//! Counting the kinds of log line and of system call in a run. A guided sweep steers by these where it has no
//! coverage of the code.
//!
//! A kind is a hash, cut to the index of a counter. Two kinds that share a counter count as one, which costs
//! only some guidance. So a run's memory is bounded, whatever its programs print.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use twinclock_executor::seam::runtime::find_extension;

/// The number of counters.
const COUNTERS: usize = 1 << 13;

/// The counts of a kind that are features. There are as many as an edge of coverage has.
const NOTABLE: [u8; 8] = [1, 2, 3, 4, 6, 8, 16, 64];

/// Every feature is below this number.
pub const FEATURES: u32 = (COUNTERS * NOTABLE.len()) as u32;

/// A line's kind is given by this many of its words.
const MOST_WORDS: usize = 16;

/// A word of at least this many hexadecimal digits is taken for an id, even if all of them are letters.
const SHORTEST_ID: usize = 6;

/// The start of an FNV-1a hash.
const EMPTY: u32 = 0x811c_9dc5;

fn hash(start: u32, bytes: impl IntoIterator<Item = u8>) -> u32 {
    bytes.into_iter().fold(start, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// Returns the words of a line that stay the same each time that its statement prints it. A word with a digit in
/// it is a number, an id or an address. The parts of a path or of an address count as one word.
fn steady_words(line: &str) -> impl Iterator<Item = &str> {
    let is_in_word = |it: char| it.is_alphanumeric() || "-_./:".contains(it);
    let is_id = |word: &str| {
        word.len() >= SHORTEST_ID && word.bytes().all(|it| it.is_ascii_hexdigit() || it == b'-')
    };
    let words = line.split(move |it| !is_in_word(it));
    words.filter(move |it| !it.is_empty() && !it.contains(char::is_numeric) && !is_id(it))
}

/// The counts of one run. It is an extension of the runtimes of a guided sweep.
#[derive(Debug, Default)]
pub struct Kinds {
    /// It is empty until something has been counted.
    counts: RefCell<Vec<u8>>,
    features: RefCell<Vec<u32>>,
}

impl Kinds {
    /// Returns the current runtime's counts, if it keeps any.
    pub fn current() -> Option<Rc<Self>> {
        find_extension()
    }

    fn count(&self, kind: u32) {
        let (mut counts, index) =
            (self.counts.borrow_mut(), (kind ^ kind >> 16) as usize % COUNTERS);
        counts.resize(COUNTERS, 0);
        let Some(count) = counts[index].checked_add(1) else { return };
        counts[index] = count;
        if let Ok(bucket) = NOTABLE.binary_search(&count) {
            self.features.borrow_mut().push((index * NOTABLE.len() + bucket) as u32);
        }
    }

    /// Counts a log line.
    pub fn line(&self, text: &str) {
        let words = steady_words(text).take(MOST_WORDS);
        self.count(words.fold(EMPTY, |kind, word| hash(kind, word.bytes().chain([b' ']))));
    }

    /// Counts a visit to the site with this label.
    pub fn site(&self, label: &str, is_true: bool) {
        self.count(hash(EMPTY, label.bytes().chain([is_true.into()])));
    }

    /// Returns the number of features so far. A feature is the first time that a kind has a notable count.
    #[inline]
    pub fn found(&self) -> usize {
        self.features.borrow().len()
    }

    /// Takes the features, in the order in which they came.
    pub fn take(&self) -> Vec<u32> {
        self.features.take()
    }
}

/// Counts the system calls of one thread.
#[derive(Debug)]
pub struct Calls {
    kinds: Rc<Kinds>,
    previous: Cell<u32>,
}

impl Calls {
    /// Returns a counter for a thread that is starting, if the current runtime keeps counts.
    pub fn new() -> Option<Self> {
        Some(Self { kinds: Kinds::current()?, previous: Cell::new(EMPTY) })
    }

    /// Counts a call that has returned `reply`, which is a negated `errno` if it has failed.
    ///
    /// A call's kind is its name and its outcome: zero, more than zero, or its error. The pair that it makes with
    /// the thread's previous call is a kind too, since that shows which way the code between them has gone.
    #[cold]
    pub fn count(&self, name: &str, reply: isize) {
        let outcome = if (-4095..=0).contains(&reply) { reply as i16 } else { 1 };
        let kind = hash(EMPTY, name.bytes().chain(outcome.to_le_bytes()));
        self.kinds.count(kind);
        self.kinds.count(hash(kind, self.previous.replace(kind).to_le_bytes()));
    }
}
