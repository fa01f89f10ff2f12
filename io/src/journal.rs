//! Recording all that a live run takes in from outside, and replaying it.
//!
//! A *source* is whatever brings something in: a socket, an inlet, a blocking job, or the run
//! itself. Each has a [`Tap`], its connection to the journal, and two things pass through that:
//!
//! - *Input* comes unasked, as an event of its own. It is recorded with its *position*, the count
//!   of the model's events before it, so a replay can put it in exactly that place.
//! - A *call* is something that the model does and gets an answer to, such as a write. A replay
//!   checks the request and gives the recorded answer.
//!
//! Sources run the same code in both cases, and only their descriptors are missing in a replay.
//!
//! `record` says what a journal holds and `format` how that looks as bytes. `recorder` writes one,
//! and `player` replays one.

mod describe;
mod format;
mod job;
mod player;
mod record;
mod recorder;
mod run;
mod settings;
mod sink;
mod sources;
mod tap;
mod values;

pub use job::{recorded_job, spawn_blocking_recorded};
pub use player::{Replay, replay};
pub use record::Class;
pub(crate) use recorder::Recorder;
pub(crate) use run::{Reading, record_lag, record_stop, refuse_tick};
pub use tap::{Feed, Tap, has_journal};
pub use values::{Address, SavedError, decode, encode, load, save};
pub(crate) use values::{load_whole, save_checked};
