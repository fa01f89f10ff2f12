//! Resources, distributions, statistics, replications and reports.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
#![forbid(unsafe_code)]

mod container;
mod dist;
mod interrupt;
mod progress;
mod ranked;
mod replications;
#[cfg(feature = "report")]
mod report;
mod resource;
mod results;
mod stats;
mod store;
mod table;
mod turns;

pub use container::Container;
pub use dist::{Dist, Quantity};
pub use interrupt::{Interrupt, Interruptible, interrupt, interruptible};
pub use progress::Progress;
pub use replications::Replications;
#[cfg(feature = "report")]
pub use report::Report;
pub use resource::{Acquire, Guard, Preempted, Resource};
pub use results::{Estimate, Results};
pub use stats::{
    Level, LevelSummary, Summary, Tally, TallySummary, Usage, reset_statistics, summary,
};
pub use store::{Get, Put, Store};
pub use table::Table;
