//! Resources, distributions, statistics, replications and reports.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! | Modules | Their job |
//! |---|---|
//! | `resource`, `store`, `container` | What tasks queue for |
//! | `priority_queue`, `fifo` | The queues that they wait in |
//! | `interrupt` | Ending a task's wait with a cause |
//! | `dist` | Probability distributions |
//! | `stats` | The statistics of one run |
//! | `replications`, `results`, `estimate` | Many runs, and confidence intervals from them |
//! | `table`, `report`, `progress` | Output for people and programs |
#![forbid(unsafe_code)]

mod container;
mod dist;
mod estimate;
mod fifo;
mod interrupt;
mod priority_queue;
mod progress;
mod replications;
#[cfg(feature = "report")]
mod report;
mod resource;
mod results;
mod stats;
mod store;
mod table;

pub use container::Container;
pub use dist::{Dist, Quantity};
pub use estimate::Estimate;
pub use interrupt::{Interrupt, Interruptible, interrupt, interruptible};
pub use progress::Progress;
pub use replications::Replications;
#[cfg(feature = "report")]
pub use report::Report;
pub use resource::{Acquire, Guard, Preempted, Resource};
pub use results::Results;
pub use stats::{
    Level, LevelSummary, Summary, Tally, TallySummary, Usage, reset_statistics, summary,
};
pub use store::{Get, Put, Store};
pub use table::Table;
