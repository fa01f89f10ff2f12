//! The driver of a replay. It never waits: the clock jumps, and input comes from the journal.
//!
//! It is *strict* for as long as the run does what the journal has. At the first departure it fails
//! the run or, if it is lenient, goes on *loosely*: input comes at its recorded time, and calls are
//! not checked.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::seam::driver::{self, Driver, InboxProbe, Unparker, WaitRequest, Wake};
use twinclock_executor::seam::errors::{self, MakeKind};
use twinclock_executor::seam::journal::{next_task, position};
use twinclock_executor::seam::runtime;
use twinclock_executor::seam::tasks;
use twinclock_executor::time::Instant;
use twinclock_executor::{Config, ErrorKind, Executor, TaskInfo};

use super::describe::{compare, describe};
use super::format::{Class, Head, Kind, Reader, Record, Source};
use super::run::{LAG, STOP, ending};
use super::sources::Sources;
use super::tap::{Feed, Journal, has_opened};
use super::values::{load_settings, load_whole};
use crate::control::Control;

/// Makes an executor that replays the journal at `path`, with that journal's seed and settings.
pub fn replay(
    path: &Path,
    is_lenient: bool,
    config: Config,
) -> Result<(Executor, Replay), ErrorKind> {
    let mut reader = Reader::open(path)?;
    let first = reader
        .next()?
        .ok_or_else(|| ErrorKind::journal(path, "is cut off before its first record"))?;
    let config = load_settings(&first.value, config).filter(|_| first.head.kind == Kind::Settings);
    let (config, speed) =
        config.ok_or_else(|| ErrorKind::journal(path, "is damaged: its settings make no sense"))?;
    let player = Rc::new(Player {
        next: RefCell::new(Some(first)),
        reader: RefCell::new(reader),
        openings: RefCell::default(),
        sources: RefCell::default(),
        has_said_cut_off: Cell::new(false),
        has_stopped: Cell::new(false),
        is_lenient,
        is_strict: Cell::new(true),
        ending: RefCell::new(None),
        reached: Cell::default(),
        last_task: RefCell::default(),
    });
    player.take();
    let executor = Executor::new(config, Some(player.clone()));
    executor.enter(|| {
        Journal::Replaying(player.clone()).install();
        Control::install_for_replay(speed);
    });
    Ok((executor, Replay(player)))
}

/// A lenient replay of a run that failed or was killed goes on for this long after its journal.
const AFTERMATH: Duration = Duration::from_secs(3600);

/// Tells how a replay has ended.
#[derive(Clone)]
pub struct Replay(Rc<Player>);

impl Replay {
    /// Whether it has been stopped because its journal's run went no further.
    pub fn has_reached_the_end(&self) -> bool {
        self.0.has_stopped.get()
    }
}

impl std::fmt::Debug for Replay {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Replay").field(&self.0.reached.get()).finish()
    }
}

pub(super) struct Player {
    reader: RefCell<Reader>,
    /// `None` once there is an `ending`.
    next: RefCell<Option<Record>>,
    ending: RefCell<Option<Ending>>,
    /// The time of the last record that was taken.
    reached: Cell<Instant>,
    /// For each class, a reader that looks for the calls that made its sources, and what it has found.
    openings: RefCell<BTreeMap<Class, (Reader, Option<Record>)>>,
    sources: RefCell<Sources>,
    has_said_cut_off: Cell<bool>,
    has_stopped: Cell<bool>,
    is_lenient: bool,
    is_strict: Cell<bool>,
    last_task: RefCell<Option<TaskInfo>>,
}

/// Why there are no more records.
enum Ending {
    Whole,
    /// It is whole, and its last run ended in an error or a panic.
    Failed,
    CutOff,
    /// It is reported once the run has done all that comes before it.
    Unreadable(Option<ErrorKind>),
}

impl Player {
    pub fn is_strict(&self) -> bool {
        self.is_strict.get()
    }

    fn head(&self) -> Option<Head> {
        self.next.borrow().as_ref().map(|record| record.head)
    }

    /// Takes the next record, and reads the one after it.
    fn take(&self) -> Option<Record> {
        let record = self.next.take()?;
        self.reached.set(self.reached.get().max(record.head.time));
        let ending = match (record.head.kind != Kind::End).then(|| self.reader.borrow_mut().next())
        {
            Some(Ok(Some(next))) => return (self.next.replace(Some(next)), Some(record)).1,
            Some(Ok(None)) => Ending::CutOff,
            Some(Err(error)) => Ending::Unreadable(Some(error)),
            None if record.head.part == 0 => Ending::Whole,
            None => Ending::Failed,
        };
        self.ending.replace(Some(ending));
        self.is_strict.set(false);
        Some(record)
    }

    fn problem(&self, problem: impl Into<String>) -> ErrorKind {
        self.is_strict.set(false);
        ErrorKind::journal(&self.reader.borrow().path, problem)
    }

    /// Leaves strictness behind. The error is for a replay that is not lenient.
    fn depart(&self, found: impl FnOnce(&Record) -> [String; 2]) -> Result<(), ErrorKind> {
        self.is_strict.set(false);
        let next = self.next.borrow();
        let Some([expected, found]) = next.as_ref().filter(|_| !self.is_lenient).map(found) else {
            return Ok(());
        };
        let task = tasks::running_info().map(|it| it.1).or_else(|| self.last_task.take());
        Err(ErrorKind::departure(task, expected, found))
    }

    fn miss(&self, found: &str) -> Result<(), ErrorKind> {
        self.depart(|record| [describe(record), found.into()])
    }

    pub fn listen(&self, source: Source, feed: &Feed) {
        let waiting = self.sources.borrow_mut().add(source, feed);
        if waiting.iter().any(|(part, bytes)| feed(*part, bytes).is_none()) {
            errors::fail(self.undecodable(source));
        }
    }

    fn undecodable(&self, source: Source) -> ErrorKind {
        self.problem(format!(
            "has a value for {source} that does not decode: has its type changed?"
        ))
    }

    /// Hands the next record, which is input, to its source.
    fn feed(&self) -> Result<Wake, ErrorKind> {
        let Some(Record { head: Head { source, part, time, .. }, value, .. }) = self.take() else {
            return Ok(Wake::Input);
        };
        driver::advance_idle(time);
        if source == Source::RUN {
            self.has_stopped.set(part == STOP);
            return Err(ending(part, &value).unwrap_or_else(|| self.undecodable(source)));
        }
        let feed = self.sources.borrow().feed(source);
        match feed {
            Some(feed) => feed(part, &value).ok_or_else(|| self.undecodable(source))?,
            None => self
                .sources
                .borrow_mut()
                .hold(source, part, value)
                .map_err(|it| self.problem(it))?,
        }
        Ok(Wake::Input)
    }

    /// Answers a call. `request` appends what it asks, given an answer.
    pub fn answer<T>(
        &self,
        (kind, source, memo): (Kind, Source, u8),
        request: &impl Fn(&io::Result<T>, &mut Vec<u8>),
        decode: impl Fn(&[u8]) -> Option<io::Result<T>>,
        loose: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let (time, position) = (Instant::now(), position());
        let asked = |answer: &io::Result<T>| {
            let mut bytes = Vec::new();
            (request(answer, &mut bytes), bytes).1
        };
        let was_strict = self.is_strict();
        if was_strict {
            let is_here = |Head { kind: k, source: s, time: t, position: p, .. }| {
                (k, s, t, p) == (kind, source, time, position)
            };
            let answer = |next: &Record| decode(&next.value).filter(|it| asked(it) == next.request);
            let answer =
                self.next.borrow().as_ref().filter(|next| is_here(next.head)).and_then(answer);
            if let Some(answer) = answer {
                self.take();
                return answer;
            }
        }
        if !self.outlasts_journal() && !runtime::is_shutting_down() {
            // Past the last record, any answer would be made up.
            self.premature_end().into_iter().for_each(errors::fail);
        }
        let recorded = match kind {
            // What another name or address answered then says nothing of this one.
            Kind::Open => self
                .opening(source)
                .filter(|record| {
                    let is_addressed = matches!(source.class, Class::Lookup | Class::Dialled);
                    !is_addressed || record.request == asked(&Err(io::ErrorKind::Other.into()))
                })
                .map(|record| record.value),
            _ => self.sources.borrow_mut().recall(source, memo),
        };
        let answer = recorded.and_then(|bytes| decode(&bytes)).unwrap_or_else(loose);
        if was_strict {
            let head = Head { kind, source, part: 0, time, position };
            let found = Record { head, request: asked(&answer), value: Vec::new() };
            self.depart(|expected| compare(expected, &found)).unwrap_or_else(errors::fail);
        }
        answer
    }

    /// The answer to the call that made a source.
    fn opening(&self, source: Source) -> Option<Record> {
        let mut openings = self.openings.borrow_mut();
        let (reader, found) =
            openings.entry(source.class).or_insert_with(|| (self.reader.borrow().again(), None));
        while found.as_ref().is_none_or(|record| record.head.source < source) {
            let record = reader.next().map_err(errors::fail).ok()??;
            *found = (record.head.kind == Kind::Open && record.head.source.class == source.class)
                .then_some(record);
        }
        found.take_if(|record| record.head.source == source)
    }

    fn wait_strictly(&self, head: Head, until: Instant) -> Result<Wake, ErrorKind> {
        let is_here = head.position == position() && head.time >= Instant::now();
        match head.kind {
            Kind::Mark if is_here => _ = self.take(),
            Kind::Input if is_here && head.time <= until && has_opened(head.source) => {
                return self.feed();
            }
            _ if head.time >= until => return Ok(Wake::Due),
            Kind::Return | Kind::End => self.miss("the run goes on")?,
            _ => self.miss("nothing more happens by then")?,
        }
        Ok(Wake::Input)
    }

    fn wait_loosely(&self, head: Head, until: Instant) -> Result<Wake, ErrorKind> {
        // A run that is too slow is not a fault that a replay could show to be mended.
        let is_lag = head.source == Source::RUN && head.part == LAG;
        match head.kind {
            _ if head.time > until => return Ok(Wake::Due),
            // It came when the wall clock showed this, and all until then had its turn first.
            Kind::Input if head.source == Source::RUN && head.part == STOP => {
                let time = self.next.borrow().as_ref().and_then(|record| load_whole(&record.value));
                let time = time.unwrap_or(head.time);
                if until <= time && until != Instant::MAX {
                    return Ok(Wake::Due);
                }
                driver::advance_idle(time);
                return self.feed();
            }
            Kind::Input if !is_lag => return self.feed(),
            Kind::Call if head.part != 0 => {
                let answer = self.take().map(|record| record.value).unwrap_or_default();
                let remembered = self.sources.borrow_mut().remember(head.source, head.part, answer);
                remembered.map_err(|problem| self.problem(problem))?;
            }
            _ => _ = self.take(),
        }
        Ok(Wake::Input)
    }

    /// With no record left, the run may finish the instant of the last. Only a lenient one goes on.
    fn wait_after_the_end(&self, until: Instant) -> Result<Wake, ErrorKind> {
        let reached = self.reached.get();
        let was_cut_short = matches!(*self.ending.borrow(), Some(Ending::Failed | Ending::CutOff));
        if self.is_lenient
            && was_cut_short
            && (until == Instant::MAX || until > reached + AFTERMATH)
        {
            self.has_stopped.set(true);
            return Err(ErrorKind::Stopped);
        }
        if until <= reached || self.outlasts_journal() && until != Instant::MAX {
            return Ok(Wake::Due);
        }
        driver::advance_idle(reached);
        let whole = || self.problem(format!("ends at {reached}, and the run waits for more"));
        Err(self.premature_end().unwrap_or_else(whole))
    }

    fn outlasts_journal(&self) -> bool {
        self.is_lenient && !matches!(*self.ending.borrow(), Some(Ending::Unreadable(_)))
    }

    /// Why there are no more records, if that is not that the run had ended.
    fn premature_end(&self) -> Option<ErrorKind> {
        match self.ending.borrow_mut().as_mut()? {
            Ending::Whole | Ending::Failed => None,
            Ending::CutOff => Some(self.problem(self.cut_off())),
            Ending::Unreadable(error) => Some(error.take().unwrap_or(self.problem("is damaged"))),
        }
    }

    fn cut_off(&self) -> String {
        self.has_said_cut_off.set(true);
        format!(
            "is cut off: it has been replayed up to its last whole record, at {}",
            self.reached.get()
        )
    }

    /// Takes the record of a return or of the end, which must be the next.
    fn expect(&self, kind: Kind, found: &str) {
        // A stop that came just as the run ended anyway has had no turn.
        let is_here = |head: &Head| self.is_strict() && head.position == position();
        while let Some(head) = self.head().filter(is_here) {
            match head.kind {
                Kind::Mark => _ = self.take(),
                Kind::Input if head.source == Source::RUN => {
                    self.feed().map_or_else(errors::fail, drop)
                }
                _ if head.kind == kind => return drop(self.take()),
                _ => break,
            }
        }
        if self.is_strict() {
            self.miss(found).unwrap_or_else(errors::fail);
        }
    }

    /// The runtime shuts down.
    pub fn end(&self) {
        self.expect(Kind::End, "the runtime shuts down");
    }
}

impl Driver for Player {
    fn unparker(&self) -> Unparker {
        Box::new(|| ())
    }

    fn start(&self, _: Instant, is_tick: bool) -> Result<(), ErrorKind> {
        super::refuse_tick(is_tick);
        Ok(())
    }

    fn finish(&self) {
        self.expect(Kind::Return, "the run ends");
        match &mut *self.ending.borrow_mut() {
            Some(Ending::Unreadable(error)) => error.take().into_iter().for_each(errors::fail),
            Some(Ending::CutOff) if !self.has_said_cut_off.get() => {
                eprintln!(
                    "note: the journal {} {}",
                    self.reader.borrow().path.display(),
                    self.cut_off()
                );
            }
            _ => {}
        }
    }

    fn reading(&self) -> Option<Instant> {
        Some(Instant::now())
    }

    fn time_to(&self, _: Instant) -> Option<Duration> {
        Some(Duration::ZERO)
    }

    fn wait(&self, ask: WaitRequest, _: InboxProbe<'_>) -> Result<Wake, ErrorKind> {
        match self.head() {
            Some(head) if self.is_strict() => self.wait_strictly(head, ask.until),
            Some(head) => self.wait_loosely(head, ask.until),
            None => self.wait_after_the_end(ask.until),
        }
    }

    fn admit(&self, _: Instant, _: bool) -> Result<(), ErrorKind> {
        if self.is_strict() {
            let task = next_task();
            if self.head().is_some_and(|head| head.position <= position()) {
                self.miss(
                    &task
                        .as_ref()
                        .map_or("another event".into(), |task| format!("a turn of {task}")),
                )?;
            }
            if task.is_some() {
                self.last_task.replace(task);
            }
        }
        Ok(())
    }

    fn catch_up(&self, _: Instant, _: bool) -> bool {
        true
    }

    fn is_journalled(&self) -> bool {
        true
    }
}
