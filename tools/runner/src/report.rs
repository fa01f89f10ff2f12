//! Turning failures into text for a person, a saved case and a command that repeats them.

mod command;
mod explain;
mod failed;
mod findings;
mod reduce;
mod warnings;

pub(crate) use explain::{Explanation, Printed, explain, print_story};
pub(crate) use failed::Failed;
pub(crate) use findings::{describe_failures, print_summary};
pub(crate) use warnings::{print_warning, print_warnings, print_warnings_of_run};
#[cfg(feature = "search")]
pub(crate) use {explain::write_case, findings::MOST_EXPLAINED, reduce::reduce};
