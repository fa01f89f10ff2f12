//! Searching for a model's failures, and shrinking them.
//!
//! This crate is a part of `twinclock`. Depend on that one: the items here are not a stable API.
//!
//! A run is decided by the code and a [`Case`]: a seed, and optional lists that replace that seed's
//! faults, firings and order. A [`Trial`] applies a case to one runtime, and returns a [`Record`] of
//! what happened. Strategies and shrinking only make cases and read records, so it does not matter in
//! which thread or OS process a run takes place.
//!
//! | Files | Their job |
//! |---|---|
//! | `case.rs`, `case/` | A case, its faults, and its file |
//! | `trial.rs`, `trial/` | What a case does in a run: the sites, and the order of events |
//! | `record.rs`, `trail.rs`, `remarks.rs`, `cause.rs`, `encoding.rs` | What a run is asked to do, and what it reports |
//! | `site.rs`, `owner.rs`, `tally.rs` | `buggify!` and the other sites, whose they are, and their counts over a sweep |
//! | `strategy.rs`, `strategy/` | Choosing the cases of a sweep |
//! | `shrink.rs`, `shrink/`, `odds.rs` | Making a case that fails smaller, and finding when its failure became certain |
//! | `chaos.rs`, `chaos/` | Drawing faults, and applying them |
//! | `history.rs`, `history/` | Clients' operations, and their checks |
//! | `assertions.rs`, `json_line.rs` | The sites of programs in other languages, and the lines of JSON that programs write |
//! | `page.rs`, `page/` | A failure as an HTML page |
#![forbid(unsafe_code)]

#[cfg(feature = "history")]
mod assertions;
mod budget;
pub mod case;
mod cause;
#[cfg(feature = "search")]
mod chaos;
#[cfg(feature = "serde")]
mod encoding;
#[cfg(feature = "history")]
mod history;
#[cfg(feature = "history")]
mod json_line;
mod odds;
mod owner;
#[cfg(feature = "report")]
mod page;
mod plural;
mod record;
#[cfg(feature = "search")]
mod remarks;
#[cfg(feature = "search")]
mod shrink;
mod site;
mod site_kind;
pub mod strategy;
mod tally;
mod trail;
mod trial;

#[cfg(feature = "history")]
pub use assertions::record_assertion;
pub use budget::Budget;
pub use case::Case;
pub use cause::Cause;
#[cfg(feature = "search")]
pub use chaos::{Chaos, FaultKind};
#[cfg(feature = "history")]
pub use history::{
    Call, CountCall, Counts, Datum, Delivery, History, Isolation, JsonHistory, ListStep, Lists,
    LockCall, Locks, QueueCall, Queues, RegisterCall, Registers, SetCall, Sets, Specification,
};
#[cfg(not(target_family = "wasm"))]
pub use linkme;
pub use odds::{Odds, Outlook};
pub use owner::{Owner, TESTS};
pub use plural::counted;
pub use record::{Detail, Record, Request};
#[cfg(feature = "search")]
pub use remarks::{count, log};
#[cfg(feature = "search")]
pub use shrink::{Allowance, Shrunk, estimate_odds, shrink, shrink_draws};
pub use site::{SITES, Site};
pub use site_kind::SiteKind;
pub use tally::Tally;
#[cfg(feature = "search")]
pub use trial::end_setup;
pub use trial::{Checkpoint, Forker, Promise, SETUP_SEED, Trial};
