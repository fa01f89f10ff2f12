//! Signals.

/// The signal state that a process's threads share.
#[derive(Default)]
pub struct ProcessSignals {}

/// The signal state of one thread.
#[derive(Default)]
pub struct ThreadSignals {}
