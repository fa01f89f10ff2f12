//! The latest messages and log lines of a run, for the page that explains its failure.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;

use twinclock_executor::seam::runtime::find_extension;
use twinclock_executor::seam::tasks::Group;
use twinclock_executor::time::{Instant, now};

use crate::kinds::Kinds;

/// How many of the latest messages are kept. As many lines are kept too.
pub const KEPT: usize = 10_000;

/// The most characters that are kept of a line.
const LONGEST_LINE: usize = 400;

/// A packet that has data in it, or that opens or ends a connection.
#[derive(Debug)]
pub struct Message {
    /// When the packet was sent.
    pub sent: Instant,
    /// When the packet first arrived, if it has.
    pub arrived: Option<Instant>,
    /// The name of the host that sent the packet.
    pub from: Arc<str>,
    /// The name of the destination host, or the destination address if no one host has it.
    pub to: Arc<str>,
    /// A description: the protocol, the ports, the length and the first bytes of data.
    pub text: String,
    /// A hash of the packet, by which its arrival is matched to this message.
    pub digest: u64,
}

/// A line that was printed or logged.
#[derive(Debug)]
pub struct Line {
    /// When the line was written.
    pub time: Instant,
    /// The name of the host that wrote it, or `None` for the root host.
    pub host: Option<Arc<str>>,
    /// The line's text.
    pub text: String,
}

/// The latest [`KEPT`] entries of one kind. Each has a number, which orders it among entries of all
/// kinds.
#[derive(Debug)]
pub struct Latest<T> {
    /// The entries, the oldest first.
    pub entries: VecDeque<(u64, T)>,
    /// How many older entries have been discarded.
    pub dropped: u64,
}

impl<T> Default for Latest<T> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), dropped: 0 }
    }
}

/// The log of one runtime. It is an extension of runtimes that may write a failure page or that are guided, and
/// records nothing until it is started.
#[derive(Debug, Default)]
pub struct EventLog {
    is_on: Cell<bool>,
    kinds: OnceCell<Rc<Kinds>>,
    count: Cell<u64>,
    messages: RefCell<Latest<Message>>,
    lines: RefCell<Latest<Line>>,
}

impl EventLog {
    /// Returns the current runtime's log, if there is one and it has a use for lines.
    pub fn current() -> Option<Rc<Self>> {
        find_extension::<Self>().filter(|log| log.is_on() || log.kinds.get().is_some())
    }

    /// Passes each line to `kinds`, whether or not the log is recording.
    pub fn count_lines_in(&self, kinds: Rc<Kinds>) {
        self.kinds.get_or_init(|| kinds);
    }

    /// Starts recording.
    pub fn start(&self) {
        self.is_on.set(true);
    }

    /// Whether recording has been started.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.get()
    }

    /// Takes the number for the next entry. The numbers order the entries of one instant.
    pub fn next_number(&self) -> u64 {
        self.count.replace(self.count.get() + 1)
    }

    fn push<T>(&self, latest: &RefCell<Latest<T>>, entry: T) {
        let mut latest = latest.borrow_mut();
        if latest.entries.len() == KEPT {
            latest.entries.pop_front();
            latest.dropped += 1;
        }
        latest.entries.push_back((self.next_number(), entry));
    }

    /// Records a line from the caller's host.
    pub fn line(&self, text: &str) {
        self.kinds.get().inspect(|kinds| kinds.line(text));
        if !self.is_on() {
            return;
        }
        let text = text.trim_end().chars().take(LONGEST_LINE).collect();
        self.push(&self.lines, Line { time: now(), host: Group::of_host("a line").name(), text });
    }

    /// Records a message that has just been sent.
    pub fn sent(&self, message: Message) {
        self.push(&self.messages, message);
    }

    /// Records the arrival of the latest message that has this digest and has not arrived yet.
    pub fn arrived(&self, digest: u64) {
        let mut messages = self.messages.borrow_mut();
        let is_awaited = |it: &&mut Message| it.digest == digest && it.arrived.is_none();
        if let Some(message) =
            messages.entries.iter_mut().rev().map(|it| &mut it.1).find(is_awaited)
        {
            message.arrived = Some(now());
        }
    }

    /// Takes all the messages and lines, and leaves the log empty.
    pub fn take(&self) -> (Latest<Message>, Latest<Line>) {
        (self.messages.take(), self.lines.take())
    }
}
