//! Statistics of one run, all in constant memory.

mod gauge;
mod handles;
mod ledger;
mod level;
mod tally;

pub use gauge::Usage;
pub(crate) use gauge::{Gauge, Measured, enrol, usage};
pub use handles::{Level, Tally};
#[cfg(feature = "report")]
pub(crate) use ledger::Figures;
pub(crate) use ledger::begin;
pub use ledger::{Summary, reset_statistics, summary};
pub use level::LevelSummary;
pub use tally::TallySummary;
