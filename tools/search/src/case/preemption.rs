//! A case's preemptions, the build that they need, and the statements for both.

use std::fmt;

use twinclock_executor::seam::hooks::IS_INSTRUMENTED;
pub use twinclock_executor::seam::preemption::Absence;
use twinclock_executor::time::Instant;

use super::words::{Result, Words};

/// The most turns for which a thread can be preempted.
const MOST_TURNS: u32 = 1_000;

/// The build that a case needs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Build {
    /// Any build. In an instrumented one, Rust code then has no points, and runs as it does in a plain one.
    #[default]
    Any,
    /// That of `twinclock test`, with debug assertions.
    Debug,
    /// That of `twinclock test --release`. Its code passes other points.
    Release,
}

impl Build {
    /// What the seeds of this program need.
    pub const CURRENT: Self = match (IS_INSTRUMENTED, cfg!(debug_assertions)) {
        (false, _) => Self::Any,
        (true, true) => Self::Debug,
        (true, false) => Self::Release,
    };

    /// Returns the command that runs tests in such a build.
    pub fn command(self) -> &'static str {
        match self {
            Self::Any => "cargo test",
            Self::Debug => "twinclock test",
            Self::Release => "twinclock test --release",
        }
    }

    /// Checks that this program is such a build. An error says what to run instead.
    pub fn check(self) -> Result<()> {
        let Some(profile) = self.profile().filter(|_| self != Self::CURRENT) else { return Ok(()) };
        let current = Self::CURRENT
            .profile()
            .map_or("is not instrumented".into(), |it| format!("is a {it} build"));
        Err(format!(
            "it needs an instrumented {profile} build, and this one {current}: run it with `{}`",
            self.command()
        ))
    }

    fn profile(self) -> Option<&'static str> {
        match self {
            Self::Any => None,
            Self::Debug => Some("debug"),
            Self::Release => Some("release"),
        }
    }

    /// Returns the statement that asks for this build, if it needs one.
    pub(super) fn statement(self) -> Option<String> {
        self.profile().map(|profile| format!("build instrumented {profile}"))
    }

    /// Reads what follows `build`.
    pub(super) fn read(words: &mut Words<'_>) -> Result<Self> {
        let profile = words.after("instrumented")?.one_of(&["debug", "release"])?;
        Ok(if profile == "debug" { Self::Debug } else { Self::Release })
    }
}

/// A thread of instrumented code that is stopped between two of its steps, so that others run.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Preemption {
    /// The instant of the preemption. It has no effect before that.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub time: Instant,
    /// The thread's id.
    pub thread: i32,
    /// The number of the thread's point within that instant, from 1.
    pub point: u64,
    /// How long the thread stays away.
    #[cfg_attr(feature = "serde", serde(with = "EncodedAbsence"))]
    pub absence: Absence,
}

#[cfg(feature = "serde")]
#[derive(serde::Serialize, serde::Deserialize)]
#[serde(remote = "Absence")]
enum EncodedAbsence {
    Turns(u32),
    Time(std::time::Duration),
}

impl Preemption {
    /// Returns what a case's preemptions are sorted by. No two have the same key.
    pub fn key(&self) -> (Instant, i32, u64) {
        (self.time, self.thread, self.point)
    }

    /// Reads what follows `preempt`.
    pub(super) fn read(words: &mut Words<'_>) -> Result<Self> {
        let time = words.after("at")?.instant()?;
        let thread = words
            .after("thread")?
            .parse("a thread's id", |word| word.parse().ok().filter(|&id| id > 0))?;
        let point = words.after("point")?.count()?;
        let absence = match words.one_of(&["turns", "for"])? {
            "turns" => Absence::Turns(words.parse("a number from 1 to 1000", |word| {
                word.parse().ok().filter(|turns| (1..=MOST_TURNS).contains(turns))
            })?),
            _ => Absence::Time(words.duration()?),
        };
        Ok(Self { time, thread, point, absence })
    }
}

impl fmt::Display for Preemption {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "preempt at {} thread {} point {} ", self.time, self.thread, self.point)?;
        match self.absence {
            Absence::Turns(turns) => write!(f, "turns {turns}"),
            Absence::Time(time) => write!(f, "for {time:?}"),
        }
    }
}
