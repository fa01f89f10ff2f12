//! The record of one operation.

use std::sync::Arc;

use twinclock_executor::time::Instant;

use super::specification::Specification;

/// When a call or a return happened. `number` orders those that share an instant.
#[derive(Clone, Copy)]
pub struct Moment {
    pub number: i64,
    pub time: Instant,
}

pub enum Outcome<S: Specification> {
    Unknown,
    Returned(Moment, S::Output),
    Failed(Moment),
}

pub struct Operation<S: Specification> {
    pub host: Option<Arc<str>>,
    pub input: S::Input,
    pub called: Moment,
    pub outcome: Outcome<S>,
    /// Whether the report of the latest failed check names this operation.
    pub is_at_fault: bool,
}

impl<S: Specification> Operation<S> {
    pub fn end(&self) -> Option<Moment> {
        match self.outcome {
            Outcome::Unknown => None,
            Outcome::Returned(end, _) | Outcome::Failed(end) => Some(end),
        }
    }

    /// The number of the moment at which the operation gave its answer, if it did.
    pub fn returned_at(&self) -> Option<i64> {
        if let Outcome::Returned(end, _) = self.outcome { Some(end.number) } else { None }
    }

    pub fn output(&self) -> Option<&S::Output> {
        if let Outcome::Returned(_, output) = &self.outcome { Some(output) } else { None }
    }

    pub fn has_failed(&self) -> bool {
        matches!(self.outcome, Outcome::Failed(_))
    }

    /// Whether the operation gave its answer before `other` was called.
    pub fn precedes(&self, other: &Self) -> bool {
        self.returned_at().is_some_and(|end| end < other.called.number)
    }

    pub fn describe(&self) -> String {
        let text = S::describe(&self.input, self.output());
        match self.outcome {
            Outcome::Unknown => text + ", whose outcome is unknown",
            Outcome::Returned(..) => text,
            Outcome::Failed(_) => text + " fails, with no effect",
        }
    }

    /// Returns the operation's line in a report.
    pub fn line(&self) -> String {
        let end = self.end().map_or("?".into(), |end| end.time.to_string());
        let host = self.host.as_deref().unwrap_or("the root host");
        format!("{} to {end}, {host}: {}", self.called.time, self.describe())
    }
}
