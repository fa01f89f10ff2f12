//! How likely a failure was from several moments of its run, as branches from those moments have shown.

use std::fmt;

use twinclock_executor::time::Instant;

/// How likely a failure was from one moment of its run: so many of so many branches from there have failed.
///
/// Each branch repeats the run up to the moment. From there it has faults, draws and an order of its own.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Odds {
    #[cfg_attr(feature = "serde", serde(with = "crate::encoding::instant"))]
    pub(crate) time: Instant,
    /// Whether `time` stands for the end of the instant before it.
    pub(crate) is_just_after: bool,
    pub(crate) branches: u64,
    pub(crate) failures: u64,
}

impl Odds {
    /// Returns the first instant at which the branches may differ from the run.
    pub fn time(&self) -> Instant {
        self.time
    }

    /// Returns how many branches have been run.
    pub fn branches(&self) -> u64 {
        self.branches
    }

    /// Returns how many of them have failed for the same cause as the run.
    pub fn failures(&self) -> u64 {
        self.failures
    }

    pub(crate) fn is_unanimous(&self) -> bool {
        self.failures == self.branches
    }

    /// Returns the moment in words, such as `just after 2s`.
    pub(crate) fn moment(&self) -> String {
        match self.instant_before() {
            Some(instant) => format!("just after {instant}"),
            None if self.time == Instant::ZERO => "the start".into(),
            None => format!("just before {}", self.time),
        }
    }

    /// Returns the instant whose end the moment is, if it is not rather the start of one.
    pub(crate) fn instant_before(&self) -> Option<Instant> {
        self.is_just_after.then(|| Instant::from_nanos(self.time.as_nanos() - 1))
    }
}

/// The samples of one failure, in order of time. It prints as lines for the failure's story.
#[derive(Clone, Debug, Default)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Outlook {
    /// The moments that have been tried. There are none if no estimate was made.
    pub samples: Vec<Odds>,
}

impl Outlook {
    /// Splits the samples after the last one of which some branch has not failed.
    fn split(&self) -> (&[Odds], &[Odds]) {
        let last_open = self.samples.iter().rposition(|it| !it.is_unanimous());
        self.samples.split_at(last_open.map_or(0, |last| last + 1))
    }

    /// Returns the earliest sample from which on every branch has failed.
    pub fn certain(&self) -> Option<&Odds> {
        self.split().1.first()
    }

    /// Returns the sentence that says when the failure became certain.
    pub(crate) fn verdict(&self) -> String {
        match self.certain() {
            Some(sample) => format!("the failure looks certain from {}", sample.moment()),
            None => "no moment was found from which the failure looks certain".into(),
        }
    }
}

impl fmt::Display for Outlook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(first) = self.samples.first() else { return Ok(()) };
        let (open, certain) = self.split();
        let mut shown =
            Vec::from_iter([first].into_iter().chain(open.last()).chain(certain.first()));
        shown.dedup();
        writeln!(f, "{}; branches that fail in the same way:", self.verdict())?;
        let width = first.branches.to_string().len();
        shown.iter().try_for_each(|it| {
            writeln!(f, "  {:width$} of {} from {}", it.failures, it.branches, it.moment())
        })
    }
}
