//! The points at which a run is reseeded.

use std::fmt;

use twinclock_executor::seam::search::mix_seed;
use twinclock_executor::seam::text::json_string;
use twinclock_executor::time::Instant;

use super::words::{Result, Words};

/// A point at which a run is reseeded, so that its later draws differ from its seed's. A run takes its
/// branches in order, so each waits for those before it.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Branch {
    /// Where the draws change.
    pub at: Place,
    /// The value that is mixed into the seed for the later draws.
    pub salt: u64,
}

/// A place in a run.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Place {
    /// Just after a site's count has reached a number.
    Milestone(Milestone),
    /// At a time, or at a point within that instant.
    Moment(Moment),
}

/// The moment at which a site's count reaches a number. For `sometimes!` and `reachable!`, the count is
/// how often the site has been true. For `always!` and `buggify!` it is 1 once the site is reached, and
/// each firing adds 1.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Milestone {
    /// The site's label.
    pub label: String,
    /// The count that the site has reached.
    pub count: u64,
    /// The time of the milestone. Faults are drawn in advance, so their draws change at this time and
    /// not at the count.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub time: Instant,
}

/// A point within an instant: just before its next draw after `draws`, or its next choice of order after
/// `choices`, whichever comes first. If neither comes, it is the end of the instant.
///
/// The two are counted apart, so that a moment keeps its place among the draws when shrinking changes the order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Moment {
    /// The instant.
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub time: Instant,
    /// How many of the instant's draws come before the moment. A visit to a `buggify!` counts as a draw.
    pub draws: u64,
    /// How many of the instant's choices of order come before the moment.
    pub choices: u64,
}

impl Moment {
    /// A count of draws or of choices that no instant reaches.
    pub(crate) const NEVER: u64 = u64::MAX;

    /// Returns the moment before all draws and choices of the instant `time`.
    pub fn start_of(time: Instant) -> Self {
        Self { time, draws: 0, choices: 0 }
    }

    /// Reads what follows `at`.
    fn read(words: &mut Words<'_>) -> Result<Self> {
        let mut moment = Self::start_of(words.instant()?);
        if words.is_at_end() {
            return Ok(moment);
        }
        (moment.draws, moment.choices) = (Self::NEVER, Self::NEVER);
        if words.one_of(&["draw", "choice"])? == "draw" {
            moment.draws = words.count()? - 1;
            if words.is_at_end() {
                return Ok(moment);
            }
            words.after("choice")?;
        }
        moment.choices = words.count()? - 1;
        Ok(moment)
    }
}

impl Branch {
    /// Returns the time before which the branch has no effect. The faults that begin after it are drawn anew.
    pub fn time(&self) -> Instant {
        match &self.at {
            Place::Milestone(milestone) => milestone.time,
            Place::Moment(moment) => moment.time,
        }
    }

    /// Returns the seed that follows `seed` after this branch.
    pub(crate) fn mix(&self, seed: u64) -> u64 {
        match self.at {
            Place::Milestone(_) => seed ^ self.salt,
            Place::Moment(_) => mix_seed(seed, self.salt),
        }
    }

    /// Reads what follows `reseed`.
    pub(super) fn read(words: &mut Words<'_>) -> Result<Self> {
        let salt = words.number()?;
        if words.one_of(&["after", "at"])? == "at" {
            return Ok(Self { at: Place::Moment(Moment::read(words)?), salt });
        }
        let label = words.text()?;
        let (count, time) = (words.after("count")?.count()?, words.after("at")?.instant()?);
        Ok(Self { at: Place::Milestone(Milestone { label, count, time }), salt })
    }
}

/// Writes the branch's statement.
impl fmt::Display for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "reseed {} ", self.salt)?;
        match self.at {
            Place::Milestone(Milestone { ref label, count, time }) => {
                write!(f, "after {} count {count} at {time}", json_string(label))
            }
            Place::Moment(Moment { time, draws: 0, choices: 0 }) => write!(f, "at {time}"),
            Place::Moment(Moment { time, draws, choices }) => {
                write!(f, "at {time}")?;
                let counts = [("draw", draws), ("choice", choices)].into_iter();
                counts
                    .filter(|&(_, count)| count != Moment::NEVER)
                    .try_for_each(|(word, count)| write!(f, " {word} {}", count + 1))
            }
        }
    }
}
