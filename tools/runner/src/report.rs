//! Turning failures into text for a person, a saved case and a command that repeats them.

mod command;
mod explain;
mod findings;
mod warnings;

pub(crate) use explain::{Failed, Printed, explain, print_story};
pub(crate) use findings::{describe_failures, print_summary};
pub(crate) use warnings::{print_warning, print_warnings, print_warnings_of_run};
#[cfg(feature = "search")]
pub(crate) use {
    explain::{reduce, write_case},
    findings::MOST_EXPLAINED,
};
