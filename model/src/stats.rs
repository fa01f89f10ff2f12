//! Statistics of one run, all in constant memory.
//!
//! Whatever keeps statistics is a *collector*. It joins the run's registry when it is first used in
//! the run, so a reset reaches it. Only those with a name are in a summary.
//!
//! | File | Its job |
//! |---|---|
//! | `tally.rs` | The arithmetic of observations |
//! | `level.rs` | The arithmetic of a value over time |
//! | `handles.rs` | [`Tally`] and [`Level`]: the collectors that a model makes |
//! | `gauge.rs` | The collector inside a resource, store or container |
//! | `registry.rs` | A run's collectors, and their names |
//! | `summary.rs` | [`Summary`]: a snapshot of the named ones |

mod gauge;
mod handles;
mod level;
mod registry;
mod summary;
mod tally;

pub use gauge::Usage;
pub(crate) use gauge::{Gauge, Line, Measured, usage};
pub use handles::{Level, Tally};
pub use level::LevelSummary;
pub(crate) use registry::{register, register_named, start_now};
pub use registry::{reset_statistics, summary};
#[cfg(feature = "report")]
pub(crate) use summary::Snapshot;
pub use summary::Summary;
pub use tally::TallySummary;
