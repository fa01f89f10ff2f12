//! The child's side of checkpoints: deciding which are worth their cost, and taking a branch's request.
//!
//! These decisions use the wall clock. They change how long runs take, and never what they do.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use twinclock_process::seam::{Branch, allow_checkpoints, checkpoint, has_spoilt_checkpoints};
use twinclock_search::{Checkpoint, Forker, Promise, Request};

use super::protocol::{Forked, read_request};
use super::sys;

/// The most checkpoints of a run, after the one at its start.
const MOST: usize = 8;

/// What a checkpoint is taken to cost at the least.
const LEAST_COST: Duration = Duration::from_millis(1);

pub use twinclock_process::seam::{BRANCH, DISMISS};

/// Whether this processor can have checkpoints.
pub const IS_POSSIBLE: bool = true;

/// Makes the checkpoint at the start of a child's runs, and returns in each of its branches, or says why it cannot.
pub fn hold_start(line: RawFd, channel: &File, has_namespace: bool) -> Result<(), String> {
    sys::restore_name();
    allow_checkpoints(line, channel.as_raw_fd(), has_namespace);
    checkpoint().map(drop).map_err(|obstacle| obstacle.to_string())
}

/// Makes the later checkpoints of one run.
pub struct Forking {
    channel: &'static File,
    /// Whether every checkpoint is made, whatever it costs, so that `SIM_CHECK` compares branches.
    is_eager: bool,
    /// All checkpoints on the way to here, and how many of them other runs have made.
    made: RefCell<Vec<Checkpoint>>,
    inherited: Cell<usize>,
    /// How long a checkpoint takes to make, and whether this run has measured that.
    cost: Cell<(Duration, bool)>,
    /// The wall time that the run had taken by its latest checkpoint, and when it went on from there.
    before: Cell<(Duration, Instant)>,
    obstacle: Cell<Option<String>>,
}

impl Forking {
    pub fn new(channel: &'static File, is_eager: bool, cost: Duration) -> Self {
        let (made, inherited, obstacle) = Default::default();
        let (cost, before) =
            (Cell::new((cost, false)), Cell::new((Duration::ZERO, Instant::now())));
        Self { channel, is_eager, made, inherited, cost, before, obstacle }
    }

    pub fn finish(&self) -> Forked {
        let (cost, is_measured) = self.cost.get();
        let checkpoints = self.made.take().split_off(self.inherited.get());
        Forked {
            checkpoints,
            cost: is_measured.then_some(cost),
            obstacle: self.obstacle.take(),
            has_spoilt: has_spoilt_checkpoints(),
        }
    }

    /// A checkpoint saves the time since the one before it. Those for shrinking get further and further apart.
    fn is_worth(&self, checkpoint: &Checkpoint) -> bool {
        let ((before, since), made) = (self.before.get(), self.made.borrow());
        let cost = self.cost.get().0.max(LEAST_COST);
        let least = match checkpoint.promise {
            _ if cost == Duration::MAX => return false,
            Promise::Setup => Duration::ZERO,
            _ if made.last().is_some_and(|last| !last.is_before(checkpoint)) => return false,
            Promise::Siblings => 2 * cost,
            Promise::Some => (10 * cost).max(before / 2),
        };
        made.len() < MOST && (self.is_eager || since.elapsed() >= least)
    }
}

impl Forker for Forking {
    fn offer(&self, point: Checkpoint) -> Option<Request> {
        self.is_worth(&point).then_some(())?;
        let (began, (before, since)) = (Instant::now(), self.before.get());
        let branch = checkpoint();
        self.before.set((before + (began - since), Instant::now()));
        self.cost.set((began.elapsed(), true));
        match branch {
            Ok(_) => self.made.borrow_mut().push(point),
            Err(it) if point.promise == Promise::Setup => self.obstacle.set(Some(it.to_string())),
            Err(_) => {}
        }
        (branch == Ok(Branch::Later)).then_some(())?;
        let (request, cost) = read_request(self.channel).unwrap_or_else(|error| {
            sys::write(2, format!("error: a branch has no request: {error}\n").as_bytes());
            sys::exit_at_once(1)
        });
        self.inherited.set(self.made.borrow().len());
        self.cost.set((cost, false));
        Some(request)
    }
}
