//! The settings of the real clock.

use std::time::Duration;

use twinclock_executor::ErrorKind;
use twinclock_executor::seam::errors::MakeKind;

use crate::pace::check_speed;
use crate::spin::Spin;

/// The usual hard limit, and the one that `SIM_HARD_LIMIT=on` sets: 100 ms.
pub const DEFAULT_HARD_LIMIT: Duration = Duration::from_millis(100);

const POLLING_SOCKET_BUFFER: usize = 256 << 10;

/// Larger, since it has to hold all that arrives between two ticks.
const BACKGROUND_SOCKET_BUFFER: usize = 32 << 20;

/// Who reads the sockets while the host is away from the runtime, between ticks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProcessModel {
    /// Nobody: there is no extra thread, and what does not fit the kernel's buffers is lost.
    #[default]
    Polling,
    /// A thread, which drains them into bounded queues. It never runs the model's code.
    BackgroundIo,
}

/// The settings of the real clock. `sim::Builder` documents each.
#[derive(Clone, Debug)]
pub struct LiveConfig {
    /// How to cover the last stretch before a deadline.
    pub spin: Spin,
    /// Simulated seconds in a wall second.
    pub speed: f64,
    /// The lag that ends a run.
    pub hard_limit: Option<Duration>,
    /// Turns on run-ahead pacing.
    pub responsiveness: Option<Duration>,
    /// How often to poll sockets while events are due back to back.
    pub input_interval: Duration,
    /// Who reads the sockets between ticks.
    pub process_model: ProcessModel,
    /// The bytes that each socket may queue, or `None` for the process model's default.
    pub socket_buffer: Option<usize>,
    /// Whether to say so, once, when one event puts the run far behind.
    pub notes_blocking: bool,
}

impl Default for LiveConfig {
    fn default() -> Self {
        Self {
            spin: Spin::default(),
            speed: 1.0,
            hard_limit: None,
            responsiveness: None,
            input_interval: Duration::from_micros(100),
            process_model: ProcessModel::default(),
            socket_buffer: None,
            notes_blocking: false,
        }
    }
}

impl LiveConfig {
    /// Refuses what cannot work, by name.
    pub fn check(&self) -> Result<(), ErrorKind> {
        check_speed(self.speed)?;
        let zeros = [
            ("hard_limit", self.hard_limit == Some(Duration::ZERO)),
            ("run_ahead", self.responsiveness == Some(Duration::ZERO)),
            ("socket_buffer", self.socket_buffer == Some(0)),
        ];
        match zeros.into_iter().find(|&(_, is_zero)| is_zero) {
            Some((name, _)) => Err(ErrorKind::setting(name, 0, "it must be more than zero")),
            None => Ok(()),
        }
    }

    /// The bytes that each socket may queue.
    pub(crate) fn socket_buffer_or_default(&self) -> usize {
        self.socket_buffer.unwrap_or(match self.process_model {
            ProcessModel::Polling => POLLING_SOCKET_BUFFER,
            ProcessModel::BackgroundIo => BACKGROUND_SOCKET_BUFFER,
        })
    }
}
