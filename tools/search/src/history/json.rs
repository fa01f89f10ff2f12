//! A history that clients write as lines of JSON.
//!
//! | File | Its job |
//! |---|---|
//! | `line.rs` | The fields of one line |
//! | `formats.rs` | The inputs and outputs that the fields stand for, in each kind of history |

mod formats;
mod line;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, Mutex};

use twinclock_executor::Error;
use twinclock_executor::seam::errors::MakeError;
use twinclock_executor::seam::threads::lock;

use self::formats::{Format, check_registers};
use self::line::{Client, Kind, Line, Scalar};
use super::counts::Counts;
use super::lists::Isolation;
use super::queues::Delivery;
use super::recording::{Call, History, caller, failure};
use super::sets::Sets;
use crate::json_line::{invalid, object};

const MOST_OPERATIONS: u64 = 2_000_000;
const MOST_BYTES: usize = 256 << 20;

/// A history that clients in any language write as lines of JSON, with the check that it must pass.
///
/// The manual's page `json-histories.md` describes the lines. `sim::process::receive_lines` gives executables a file to
/// write them to. Clones share one history.
///
/// ```
/// use sim::search::JsonHistory;
///
/// # #[sim::main(clock = "virtual")] async fn main() -> Result<(), sim::Error> {
/// let history = JsonHistory::new("set")?;
/// history.record(br#"{"type":"invoke", "f":"add", "value":7}"#)?;
/// history.record(br#"{"type":"ok"}"#)?;
/// history.record(br#"{"type":"invoke", "f":"read"}"#)?;
/// history.record(br#"{"type":"ok", "value":[]}"#)?;
/// assert!(history.check().unwrap_err().to_string().contains("a set has lost an element"));
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct JsonHistory(Arc<Mutex<State>>);

struct State {
    reader: Box<dyn Reader>,
    bytes: usize,
    /// How many lines each host has written.
    lines: BTreeMap<Option<Arc<str>>, u64>,
    invoked: u64,
    succeeded: u64,
    failed: u64,
}

impl JsonHistory {
    /// The names of the checks.
    pub const CHECKS: &[&str] = &[
        "register",
        "set",
        "counter",
        "queue",
        "fifo-queue",
        "at-least-once-queue",
        "lock",
        "read-committed",
        "snapshot-isolation",
        "serializable",
        "strict-serializable",
    ];

    /// Creates an empty history, for the check that has this name.
    ///
    /// # Errors
    ///
    /// If the name is not one of [`CHECKS`](Self::CHECKS).
    pub fn new(check: &str) -> Result<Self, Error> {
        let queue = |delivery| reader(move |it| History::check_delivery(it, delivery));
        let lists = |level| reader(move |it| History::check_isolation(it, level));
        let reader = match check {
            "register" => reader(check_registers),
            "set" => reader(History::<Sets<_, _>>::check_nothing_lost),
            "counter" => reader(History::<Counts<_>>::check_nothing_lost),
            "queue" => queue(Delivery::ExactlyOnce),
            "fifo-queue" => queue(Delivery::InOrder),
            "at-least-once-queue" => queue(Delivery::AtLeastOnce),
            "lock" => reader(History::check_exclusion),
            "read-committed" => lists(Isolation::ReadCommitted),
            "snapshot-isolation" => lists(Isolation::Snapshot),
            "serializable" => lists(Isolation::Serializable),
            "strict-serializable" => lists(Isolation::StrictSerializable),
            _ => {
                let problem = format!("use one of {}", Self::CHECKS.join(", "));
                return Err(Error::setting("the check of a history", check, problem));
            }
        };
        let lines = BTreeMap::new();
        let state = State { reader, bytes: 0, lines, invoked: 0, succeeded: 0, failed: 0 };
        Ok(Self(Arc::new(Mutex::new(state))))
    }

    /// Records one line, as written now by the caller's host. A blank line is skipped.
    ///
    /// # Errors
    ///
    /// If the line is not valid, or the history would exceed 2,000,000 operations or 256 MiB. The error has the line
    /// and the cause, and the line is not recorded.
    pub fn record(&self, line: &[u8]) -> Result<(), Error> {
        let (host, mut state) = (caller().1, lock(&self.0));
        let number = state.lines.entry(host.clone()).or_default();
        *number += 1;
        let place = (*number, host.clone());
        state.record(host, line).map_err(|problem| {
            let writer = place.1.as_deref().unwrap_or("the root host");
            let problem = format!("line {} from {writer}: {problem}", place.0);
            failure(invalid("a line of the history is not valid", &problem, line))
        })
    }

    /// Checks the history. The outcomes of calls that have not ended count as unknown.
    ///
    /// # Errors
    ///
    /// If the history fails its check, or has nothing to check. The error names the operations at fault.
    pub fn check(&self) -> Result<(), Error> {
        lock(&self.0).reader.check()
    }

    /// Returns how many calls have ended with `ok`.
    pub fn succeeded(&self) -> u64 {
        lock(&self.0).succeeded
    }

    /// Returns how many calls have ended with `fail`.
    pub fn failed(&self) -> u64 {
        lock(&self.0).failed
    }

    /// Returns how many calls have ended with `info`, or have not ended.
    pub fn unknown(&self) -> u64 {
        let state = lock(&self.0);
        state.invoked - state.succeeded - state.failed
    }
}

impl fmt::Debug for JsonHistory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("JsonHistory").field("operations", &lock(&self.0).invoked).finish()
    }
}

impl State {
    fn record(&mut self, host: Option<Arc<str>>, text: &[u8]) -> Result<(), String> {
        if self.bytes + text.len() > MOST_BYTES {
            return Err(format!("a history may have at most {} MiB of lines", MOST_BYTES >> 20));
        }
        let Some(fields) = object(text)? else { return Ok(()) };
        let line = Line::parse(fields)?;
        let kind = line.kind;
        if kind == Kind::Invoke && self.invoked == MOST_OPERATIONS {
            return Err(format!("a history may have at most {MOST_OPERATIONS} operations"));
        }
        self.reader.record(Client { host, process: line.process.clone() }, line)?;
        self.bytes += text.len();
        match kind {
            Kind::Invoke => self.invoked += 1,
            Kind::Ok => self.succeeded += 1,
            Kind::Fail => self.failed += 1,
            Kind::Info => {}
        }
        Ok(())
    }
}

/// A history of any kind.
trait Reader: Send {
    fn record(&mut self, client: Client, line: Line) -> Result<(), String>;
    fn check(&self) -> Result<(), Error>;
}

/// A call that is under way.
struct Open<S: Format> {
    call: Call<S>,
    input: S::Input,
    invoke: Line,
}

struct Typed<S: Format, C> {
    history: History<S>,
    open: BTreeMap<Client, Open<S>>,
    check: C,
}

fn reader<S: Format>(
    check: impl Fn(&History<S>) -> Result<(), Error> + Send + 'static,
) -> Box<dyn Reader> {
    Box::new(Typed { history: History::new(), open: BTreeMap::new(), check })
}

impl<S: Format, C: Fn(&History<S>) -> Result<(), Error> + Send> Reader for Typed<S, C> {
    fn record(&mut self, client: Client, line: Line) -> Result<(), String> {
        if line.kind == Kind::Invoke {
            let input = S::input(&line, &client)?;
            let call = self.history.call(input.clone());
            self.open.insert(client, Open { call, input, invoke: line });
            return Ok(());
        }
        let Some(Open { input, invoke, .. }) = self.open.get(&client) else {
            return Err(match &client.process {
                Some(process) => format!("process {process:?} has no call under way"),
                None => "this host has no call under way without a `process`".into(),
            });
        };
        check_repeated("f", &line.operation, &invoke.operation)?;
        check_repeated("key", &line.key, &invoke.key)?;
        let output =
            (line.kind == Kind::Ok).then(|| S::output(input, invoke, &line)).transpose()?;
        match (self.open.remove(&client), output) {
            (Some(open), Some(output)) => open.call.returned(output),
            (Some(open), None) if line.kind == Kind::Fail => open.call.failed(),
            _ => {}
        }
        Ok(())
    }

    fn check(&self) -> Result<(), Error> {
        (self.check)(&self.history)
    }
}

/// Checks that a field of an ending line is missing, or is as in the `invoke`.
fn check_repeated(
    name: &str,
    ending: &Option<Scalar>,
    invoke: &Option<Scalar>,
) -> Result<(), String> {
    if ending.is_none() || ending == invoke {
        return Ok(());
    }
    let had = invoke.as_ref().map_or("none".into(), |it| format!("{it:?}"));
    Err(format!(
        "`{name}` differs from that of the call under way, which has {had}. \
         Clients that run at the same time each need a `process` of their own"
    ))
}
