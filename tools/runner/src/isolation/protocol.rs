//! What a parent and its child tell each other.
//!
//! An environment variable gives the child its [`Job`] and the descriptor of a file in memory. That file holds
//! one [`Message`] at a time, encoded with postcard. Both sides are the same executable, so the format needs no
//! version.

use std::fs::File;
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use twinclock_executor::seam::errors::{MakeError, MakeKind};
use twinclock_executor::time::Instant;
use twinclock_executor::{Error, ErrorKind};
use twinclock_search::{Checkpoint, Request};

use crate::check::{Described, History};
use crate::failure::{Attempt, Failure};

/// The environment variable that makes an OS process a child. Its value is a [`Job`]. The child removes it.
pub const VARIABLE: &str = "TWINCLOCK_ISOLATED";

/// The environment variable that counts the isolated runs that an OS process is inside of.
pub const DEPTH: &str = "TWINCLOCK_DEPTH";

/// What a test's child prints when it has reached the test. All earlier output is the harness's.
pub const MARKER: &[u8] = b"\0twinclock\0\n";

/// The size of a message's length.
const HEADER: usize = size_of::<usize>();

/// What a child is told through its environment.
#[derive(Clone, Copy)]
pub struct Job {
    /// The id of the parent's OS process, as the child sees it. That is 0 from inside a PID namespace.
    pub parent: u32,
    /// The file for messages, or `None` if the child has replaced its parent.
    pub channel: Option<RawFd>,
    /// The socket on which checkpoints take their commands, if the child is to make any.
    pub line: Option<RawFd>,
    pub seed: u64,
    /// Whether to report each step, for `SIM_CHECK`.
    pub is_checked: bool,
}

impl Job {
    /// Returns the variable's value. Each field has a fixed width, because the size of the environment
    /// affects the child's addresses.
    pub fn to_variable(self) -> String {
        let Self { parent, channel, line, seed, is_checked } = self;
        let [channel, line] = [channel, line].map(|it| it.unwrap_or(-1));
        format!("{parent:010} {channel:011} {line:011} {seed:020} {}", u8::from(is_checked))
    }

    pub fn from_variable(value: &str) -> Option<Self> {
        let mut fields = value.split(' ');
        Some(Self {
            parent: fields.next()?.parse().ok()?,
            channel: Some(fields.next()?.parse().ok()?).filter(|&descriptor| descriptor >= 0),
            line: Some(fields.next()?.parse().ok()?).filter(|&descriptor| descriptor >= 0),
            seed: fields.next()?.parse().ok()?,
            is_checked: fields.next()? == "1",
        })
    }
}

/// The contents of the shared file.
#[derive(Serialize, Deserialize)]
pub enum Message {
    /// From the parent: the run to do, and how long a checkpoint has taken to make. It stays in the file until the
    /// child replaces it.
    Request(Box<Request>, Duration),
    /// From the child's watchdog: why the run cannot go on.
    Stuck(String),
    /// From the child: the outcome of the run.
    Finished(Box<Report>),
}

/// What a child says about a run that it has finished.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub attempt: Attempt,
    /// The run's steps. It is empty unless the job is checked.
    pub history: History<Described>,
    pub forked: Forked,
}

/// What a run has to say about checkpoints.
#[derive(Default, Serialize, Deserialize)]
pub struct Forked {
    /// Those that it has made, apart from the one at its start.
    pub checkpoints: Vec<Checkpoint>,
    /// How long its latest attempt at one has taken.
    pub cost: Option<Duration>,
    /// Why there can be none at the end of the set-up.
    pub obstacle: Option<String>,
    /// Whether its child must not be used again.
    pub has_spoilt: bool,
}

impl Message {
    /// Replaces the message in `file` with this one. It is stored after its length, so the file need not be cut.
    pub fn write(&self, file: &File) -> io::Result<()> {
        let mut bytes = postcard::to_extend(self, vec![0; HEADER]).map_err(io::Error::other)?;
        let length = bytes.len() - HEADER;
        bytes[..HEADER].copy_from_slice(&length.to_ne_bytes());
        file.write_all_at(&bytes, 0)
    }

    /// Returns the message in `file`, or `None` if its contents cannot be decoded.
    pub fn read(file: &File) -> io::Result<Option<Self>> {
        let mut header = [0; HEADER];
        file.read_at(&mut header, 0)?;
        let length = usize::from_ne_bytes(header);
        if length as u64 > file.metadata()?.len().saturating_sub(HEADER as u64) {
            return Ok(None);
        }
        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, HEADER as u64)?;
        Ok(postcard::from_bytes(&bytes).ok())
    }
}

/// Reads the request that the parent has left in the file, and the cost of a checkpoint.
pub fn read_request(channel: &File) -> io::Result<(Request, Duration)> {
    match Message::read(channel)? {
        Some(Message::Request(request, cost)) => Ok((*request, cost)),
        _ => Err(io::Error::other("the file from its parent holds no request")),
    }
}

/// Returns the failure of a run whose child could not be set up.
pub fn could_not_start(seed: u64, source: io::Error) -> Failure {
    let kind = ErrorKind::io("start an isolated run", source);
    Failure::not_started(Error::at(kind, Instant::ZERO, seed))
}
