//! A source's way to its runtime's journal.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, Write};
use std::rc::Rc;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use twinclock_executor::seam::runtime;
use twinclock_support::would_block;

use super::format::{Class, Kind, Source};
use super::player::Player;
use super::recorder::Recorder;
use super::values::{SavedError, load_whole, save};

/// What takes a source's input in a replay, given its part and its bytes. It gives `None` if those
/// make no sense. The source is open for as long as this lives.
pub type Feed = Arc<dyn Fn(u8, &[u8]) -> Option<()> + Send + Sync>;

/// The name under which a lenient replay keeps short writes and errors.
pub(super) const WRITE: u8 = 255;

pub(super) enum Journal {
    Recording(Rc<Recorder>),
    Replaying(Rc<Player>),
}

/// An extension of the runtime, and so dropped inside it after the last task.
pub(super) struct Installed {
    journal: Journal,
    /// How many sources there have been of each class and parent.
    counts: RefCell<BTreeMap<(Class, u32), u64>>,
}

impl Journal {
    pub fn install(self) {
        runtime::extension("a journal", || {
            Rc::new(Installed { journal: self, counts: RefCell::default() })
        });
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        match &self.journal {
            Journal::Recording(recorder) => recorder.end(),
            Journal::Replaying(player) => player.end(),
        }
    }
}

/// Whether the current runtime has made this source.
pub(super) fn has_opened(source: Source) -> bool {
    let count = |it: Rc<Installed>| it.counts.borrow().get(&(source.class, source.parent)).copied();
    source == Source::RUN || runtime::find_extension().and_then(count) > Some(source.number)
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mode {
    Off,
    Recording,
    Replaying,
}

/// With no journal, each of its methods costs one branch.
#[derive(Clone, Copy, Debug)]
pub struct Tap {
    source: Source,
    mode: Mode,
}

impl Tap {
    /// For a new source of the current runtime.
    pub fn new(class: Class) -> Self {
        Self::under(class, 0)
    }

    /// For a new connection that this listener has accepted.
    pub fn accepted(self) -> Self {
        Self::under(Class::Accepted, self.source.number as u32)
    }

    fn under(class: Class, parent: u32) -> Self {
        let (mut source, mut mode) = (Source { class, parent, number: 0 }, Mode::Off);
        if let Some(installed) = runtime::find_extension::<Installed>() {
            mode = if let Journal::Recording(_) = installed.journal {
                Mode::Recording
            } else {
                Mode::Replaying
            };
            if class != Class::Run {
                let mut counts = installed.counts.borrow_mut();
                let count = counts.entry((class, parent)).or_default();
                source.number = std::mem::replace(count, *count + 1);
            }
        }
        Self { source, mode }
    }

    pub(super) fn source(self) -> Source {
        self.source
    }

    /// Whether there is a journal.
    #[inline]
    pub fn is_on(self) -> bool {
        self.mode != Mode::Off
    }

    /// Whether the source must leave the outside alone.
    #[inline]
    pub fn is_replayed(self) -> bool {
        self.mode == Mode::Replaying
    }

    /// Whether all that happens to the source is what its journal has.
    pub(crate) fn is_strict(self) -> bool {
        self.player().is_some_and(|player| player.is_strict())
    }

    fn recorder(self) -> Option<Rc<Recorder>> {
        match &runtime::find_extension::<Installed>()?.journal {
            Journal::Recording(recorder) => Some(recorder.clone()),
            Journal::Replaying(_) => None,
        }
    }

    fn player(self) -> Option<Rc<Player>> {
        match &runtime::find_extension::<Installed>()?.journal {
            Journal::Replaying(player) => Some(player.clone()),
            Journal::Recording(_) => None,
        }
    }

    /// Records input, in the event that brings it.
    #[inline]
    pub fn input(self, part: u8, value: impl FnOnce(&mut Vec<u8>) -> Result<(), String>) {
        if self.mode == Mode::Recording
            && let Some(recorder) = self.recorder()
        {
            recorder.write(Kind::Input, self.source, part, |_| (), value);
        }
    }

    /// In a replay, has `feed` take this source's input. Keep the result.
    pub fn listen(
        self,
        feed: impl Fn(u8, &[u8]) -> Option<()> + Send + Sync + 'static,
    ) -> Option<Feed> {
        let (player, feed): (_, Feed) = (self.player()?, Arc::new(feed));
        player.listen(self.source, &feed);
        Some(feed)
    }

    /// The call that makes the source. A lenient replay finds its answer wherever that is, and uses
    /// `unrecorded` if there is none.
    pub fn open<T: Serialize + DeserializeOwned>(
        self,
        request: fmt::Arguments<'_>,
        real: impl FnOnce() -> io::Result<T>,
        unrecorded: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        self.exchange(
            Kind::Open,
            Call { request, sent: |_: &_| &[][..], memo: (0, |_: &_| false) },
            real,
            unrecorded,
        )
    }

    /// A call that sends nothing. `loose` answers in a replay that has left its journal behind.
    #[inline]
    pub fn call<T: Serialize + DeserializeOwned>(
        self,
        request: fmt::Arguments<'_>,
        real: impl FnOnce() -> io::Result<T>,
        loose: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        self.remembered(0, request, real, loose)
    }

    /// Like [`call`](Self::call), but such a replay gives the latest answer that has the same `memo`,
    /// if one has come due.
    #[inline]
    pub fn remembered<T: Serialize + DeserializeOwned>(
        self,
        memo: u8,
        request: fmt::Arguments<'_>,
        real: impl FnOnce() -> io::Result<T>,
        loose: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let memo = (memo, |result: &io::Result<T>| !would_block(result));
        self.exchange(Kind::Call, Call { request, sent: |_: &_| &[][..], memo }, real, loose)
    }

    /// A call that sends `bytes`, or as many as it says. A lenient replay takes them all, unless a
    /// short write or an error has come due.
    #[inline]
    pub fn write(
        self,
        request: fmt::Arguments<'_>,
        bytes: &[u8],
        real: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let sent = |result: &io::Result<usize>| {
            &bytes[..result.as_ref().map_or(0, |&it| it.min(bytes.len()))]
        };
        let is_odd = |result: &io::Result<usize>| {
            !would_block(result) && result.as_ref().ok() != Some(&bytes.len())
        };
        let call = Call { request, sent, memo: (WRITE, is_odd) };
        self.exchange(Kind::Call, call, real, || Ok(bytes.len()))
            .map(|count| count.min(bytes.len()))
    }

    #[inline]
    fn exchange<'a, T: Serialize + DeserializeOwned>(
        self,
        kind: Kind,
        call: Call<'_, impl Fn(&io::Result<T>) -> &'a [u8], impl Fn(&io::Result<T>) -> bool>,
        real: impl FnOnce() -> io::Result<T>,
        loose: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        let request = |result: &io::Result<T>, bytes: &mut Vec<u8>| {
            let _ = writeln!(bytes, "{}", call.request);
            bytes.extend_from_slice((call.sent)(result));
        };
        if self.mode == Mode::Replaying {
            let decode = |bytes: &[u8]| {
                Some(load_whole::<Result<T, SavedError>>(bytes)?.map_err(io::Error::from))
            };
            let answer = |player: Rc<Player>| {
                player.answer((kind, self.source, call.memo.0), &request, decode, loose)
            };
            return match self.player() {
                Some(player) => answer(player),
                None => Err(io::Error::other("a replayed source works only inside its runtime")),
            };
        }
        let result = real();
        if self.mode == Mode::Recording
            && let Some(recorder) = self.recorder()
        {
            let memo = if call.memo.1(&result) { call.memo.0 } else { 0 };
            let value = |bytes: &mut _| save(&result.as_ref().map_err(SavedError::from), bytes);
            recorder.write(kind, self.source, memo, |bytes| request(&result, bytes), value);
        }
        result
    }
}

struct Call<'a, S, M> {
    /// One line, which says what is asked.
    request: fmt::Arguments<'a>,
    /// The bytes that went out, given the answer.
    sent: S,
    /// The name to keep an answer under, and whether one is worth keeping.
    memo: (u8, M),
}
