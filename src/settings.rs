//! The `SIM_` settings in the environment.

mod misspelt;

use std::env::{self, VarError};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::Duration;

use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
use twinclock_executor::{Clock, Error, ErrorKind, Queue};
use twinclock_support::lock;

use crate::Builder;

const SWITCH: &str = "give 1 or 0, or on or off";

/// Which settings a runtime reads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Scope {
    /// Those that apply to every runtime.
    Any,
    /// Those too that apply to `#[sim::main]` alone.
    Main,
}

pub(crate) fn apply(mut builder: Builder, scope: Scope) -> Result<Builder, ErrorKind> {
    misspelt::note_once();
    let whole_number = "give a whole number from 0 to 18446744073709551615";
    if let Some(seed) = read("SIM_SEED", whole_number, integer)? {
        builder = builder.seed(seed);
    }
    if let Some(queue) = read("SIM_QUEUE", "give wheel, heap, calendar or list", queue)? {
        builder = builder.queue(queue);
    }
    builder.pcap = file("SIM_PCAP").or(builder.pcap);
    builder.trace = file("SIM_TRACE").or(builder.trace);
    // The progress bar reads this itself, so here it is only checked.
    read("SIM_PROGRESS", SWITCH, switch)?;
    apply_journal(if scope == Scope::Main { apply_live(builder)? } else { builder }, scope)
}

#[cfg(feature = "io")]
fn apply_journal(mut builder: Builder, scope: Scope) -> Result<Builder, ErrorKind> {
    let journal = &mut builder.journal;
    journal.overwrite = read("SIM_OVERWRITE", SWITCH, switch)?.unwrap_or(journal.overwrite);
    journal.is_lenient = read("SIM_LENIENT", SWITCH, switch)?.unwrap_or(journal.is_lenient);
    // Among many tests, these are meant for those that are live.
    if scope == Scope::Main || builder.clock == Clock::Real && journal.replay.is_none() {
        if let Some(replay) = file("SIM_REPLAY") {
            // A program that records itself can be replayed as it is.
            (journal.record, journal.replay) = (None, Some(replay.path().into()));
        }
        journal.record = file("SIM_RECORD").or(journal.record.take());
    }
    Ok(builder)
}

#[cfg(not(feature = "io"))]
fn apply_journal(builder: Builder, _: Scope) -> Result<Builder, ErrorKind> {
    let problem = "it needs the `io` or `realtime` feature of twinclock";
    let refuse = |name| Some(ErrorKind::setting(name, file(name)?.path().display(), problem));
    refuse("SIM_RECORD").or_else(|| refuse("SIM_REPLAY")).map_or(Ok(builder), Err)
}

/// How often a macro runs its body.
pub(crate) struct Repeats {
    pub seeds: u64,
    /// Each seed runs twice, and the runs are compared.
    pub check: bool,
}

/// Applies the environment to a macro's builder, and to its `seeds` argument.
pub(crate) fn for_macro(builder: Builder, seeds: Option<u64>) -> Result<(Builder, Repeats), Error> {
    let builder = builder.resolve()?;
    // A journal has one seed.
    let repeats = repeats(builder.clock, seeds)
        .map(|it| Repeats { seeds: if builder.is_replay() { 1 } else { it.seeds }, ..it });
    let repeats = repeats.map_err(|kind| Error::at(kind, Instant::ZERO, builder.config.seed))?;
    if repeats.seeds > 1 && (builder.pcap.is_some() || builder.trace.is_some()) {
        eprintln!("note: a sweep writes no files; choose one run with SIM_SEED");
    }
    Ok((builder, repeats))
}

fn repeats(clock: Clock, argument: Option<u64>) -> Result<Repeats, ErrorKind> {
    let forms = "give how many seeds to run, from 1 up";
    if argument == Some(0) {
        return Err(ErrorKind::setting("seeds", 0, forms));
    }
    let mut seeds = read("SIM_SEEDS", forms, |text| integer(text).filter(|&count| count > 0))?;
    let mut check = read("SIM_CHECK", SWITCH, switch)?.unwrap_or(false);
    if clock == Clock::Real && (check || seeds.is_some()) {
        eprintln!("note: SIM_SEEDS and SIM_CHECK have no effect on the real clock");
        (seeds, check) = (None, false);
    }
    // One seed that is asked for by name replaces a sweep in the code.
    let argument = argument.filter(|_| matches!(read("SIM_SEED", "", integer), Ok(None)));
    Ok(Repeats { seeds: seeds.or(argument).unwrap_or(1), check })
}

/// A file that a run writes.
#[derive(Clone, Debug)]
pub(crate) enum OutputFile {
    Exactly(PathBuf),
    /// Named in the environment, and so perhaps for several runs of this process.
    Shared(PathBuf),
}

impl OutputFile {
    /// As it was given.
    pub fn path(&self) -> &Path {
        let (Self::Exactly(path) | Self::Shared(path)) = self;
        path
    }

    /// The path to write. The second run with a shared `run.pcap` gets `run.2.pcap`, and so on.
    pub fn into_path(self) -> PathBuf {
        static USES: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());
        let path = match self {
            Self::Exactly(path) => return path,
            Self::Shared(path) => path,
        };
        let mut uses = lock(&USES);
        uses.push(path.clone());
        let number = uses.iter().filter(|used| **used == path).count();
        if number == 1 {
            return path;
        }
        let extension = path.extension().map(|it| format!(".{}", it.display())).unwrap_or_default();
        let numbered = path.with_extension(format!("{number}{extension}"));
        eprintln!(
            "note: another run has {}, so this one writes {}",
            path.display(),
            numbered.display()
        );
        numbered
    }
}

/// Reads a setting that names a file. Its case is kept.
fn file(name: &str) -> Option<OutputFile> {
    let raw = env::var_os(name)?;
    let path: PathBuf = raw.to_str().map_or_else(|| raw.clone().into(), |text| text.trim().into());
    (!path.as_os_str().is_empty()).then_some(OutputFile::Shared(path))
}

/// The settings of the real clock. They are checked even where they have no effect.
fn apply_live(mut builder: Builder) -> Result<Builder, ErrorKind> {
    if let Some(clock) = read("SIM_CLOCK", "give virtual or real", clock)? {
        if clock == Clock::Real && cfg!(not(feature = "io")) {
            return Err(ErrorKind::setting("SIM_CLOCK", "real", crate::__needs_io!()));
        }
        builder = builder.clock(clock);
    }
    let speed = read("SIM_SPEED", "give a number above zero, such as 0.1, 1, 5 or inf", speed)?;
    let forms = "give a duration above zero, such as 100ms, 0.1s or 2h, or else on or off";
    let hard_limit = read("SIM_HARD_LIMIT", forms, hard_limit)?;
    if builder.clock == Clock::Virtual && (speed.is_some() || hard_limit.is_some()) {
        eprintln!("note: SIM_SPEED and SIM_HARD_LIMIT have no effect on the virtual clock");
    }
    #[cfg(feature = "io")]
    {
        builder.live.speed = speed.unwrap_or(builder.live.speed);
        builder.live.hard_limit = match hard_limit {
            Some(HardLimit::On(limit)) => limit.or(Some(crate::io::DEFAULT_HARD_LIMIT)),
            Some(HardLimit::Off) | None => None,
        };
    }
    Ok(builder)
}

/// Reads one setting. `parse` gets it trimmed and in lower case, and an empty one is unset.
fn read<T>(name: &str, forms: &str, parse: fn(&str) -> Option<T>) -> Result<Option<T>, ErrorKind> {
    let value = match env::var(name) {
        Ok(value) => value,
        Err(VarError::NotPresent) => return Ok(None),
        Err(VarError::NotUnicode(raw)) => {
            return Err(ErrorKind::setting(name, raw.display(), forms));
        }
    };
    match value.trim().to_lowercase().as_str() {
        "" => Ok(None),
        text => parse(text).map(Some).ok_or_else(|| ErrorKind::setting(name, &value, forms)),
    }
}

/// A whole number as Rust source would have it: `1000`, `1_000` or `0x3e8`.
fn integer(text: &str) -> Option<u64> {
    let digits = text.replace('_', "");
    match digits.strip_prefix("0x") {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        None => digits.parse().ok(),
    }
}

fn queue(text: &str) -> Option<Queue> {
    match text {
        "wheel" => Some(Queue::Wheel),
        "heap" => Some(Queue::Heap),
        "calendar" => Some(Queue::Calendar),
        "list" => Some(Queue::List),
        _ => None,
    }
}

fn clock(text: &str) -> Option<Clock> {
    match text {
        "virtual" => Some(Clock::Virtual),
        "real" => Some(Clock::Real),
        _ => None,
    }
}

fn switch(text: &str) -> Option<bool> {
    match text {
        "1" | "on" | "true" | "yes" => Some(true),
        "0" | "off" | "false" | "no" => Some(false),
        _ => None,
    }
}

fn speed(text: &str) -> Option<f64> {
    text.trim_end_matches('x').trim_end().parse().ok().filter(|&speed| speed > 0.0)
}

#[cfg_attr(not(feature = "io"), expect(dead_code, reason = "it is only checked"))]
enum HardLimit {
    On(Option<Duration>),
    Off,
}

fn hard_limit(text: &str) -> Option<HardLimit> {
    // A bare 1 might be meant as a length, so it is refused.
    match switch(text).filter(|_| text != "1") {
        Some(true) => Some(HardLimit::On(None)),
        Some(false) => Some(HardLimit::Off),
        None => duration(text).filter(|limit| !limit.is_zero()).map(Some).map(HardLimit::On),
    }
}

fn duration(text: &str) -> Option<Duration> {
    let text = if text.starts_with('.') { format!("0{text}") } else { text.into() };
    // The Greek letter, for the micro sign that the parser knows.
    humantime::parse_duration(&text.replace('\u{3bc}', "\u{b5}")).ok()
}
