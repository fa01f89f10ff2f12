//! Plain types, which know nothing of a running runtime.

pub(crate) mod config;
pub(crate) mod error;
pub(crate) mod ids;
pub(crate) mod unwind;
