//! Histories of clients' operations, and their checks.
//!
//! | File | Its job |
//! |---|---|
//! | `recording.rs`, `operation.rs` | Recording calls and returns |
//! | `json.rs`, `json/` | Recording them from lines of JSON |
//! | `specification.rs`, `registers.rs` | What a system should do |
//! | `sets.rs`, `counts.rs`, `queues.rs`, `locks.rs`, `lists.rs`, `lists/` | More specifications, each with a check of its own |
//! | `finding.rs`, `ending.rs` | What those checks share: their reports, and the read at the end |
//! | `check.rs` | The check of linearizability. It splits a history into partitions, and writes the report |
//! | `decide.rs` | Chooses the searches that decide one partition |
//! | `search.rs`, `agenda.rs` | One search for an order, and its bounded memory |
//! | `problem.rs`, `prefix.rs` | What a search is given, and the beginning of an order that it extends |

mod agenda;
mod check;
mod counts;
mod decide;
mod ending;
mod finding;
mod json;
mod lists;
mod locks;
mod operation;
mod prefix;
mod problem;
mod queues;
mod recording;
mod registers;
mod search;
mod sets;
mod specification;

pub use counts::{CountCall, Counts};
pub use json::JsonHistory;
pub use lists::{Isolation, ListStep, Lists};
pub use locks::{LockCall, Locks};
pub use queues::{Delivery, QueueCall, Queues};
pub use recording::{Call, History};
pub use registers::{RegisterCall, Registers};
pub use sets::{SetCall, Sets};
pub use specification::{Datum, Specification};
