//! The real clock for a runtime that a parallel worker steps among others.
//!
//! The worker decides when to wait, so this tells the time, takes input and keeps the measures.

use std::rc::Rc;
use std::time::Instant as WallInstant;

use twinclock_executor::time::Instant;
use twinclock_executor::{Config, ErrorKind, Executor};

use crate::config::LiveConfig;
use crate::live::Live;
use crate::stats::Stats;

/// The wall clock's side of one runtime.
#[derive(Debug)]
pub struct Pinned(Rc<Live>);

impl Pinned {
    /// Makes an executor whose sockets are the operating system's.
    pub fn executor(config: Config, live: &LiveConfig) -> Result<(Executor, Self), ErrorKind> {
        Live::executor(config, live).map(|(executor, live)| (executor, Self(live)))
    }

    /// Starts pacing, with `anchor` as the wall time of time zero.
    pub fn start(&self, anchor: WallInstant) {
        self.0.set_anchor(anchor, Instant::ZERO);
        self.0.set_running();
    }

    /// The wall time at which `instant` is due, or `None` for never.
    pub fn deadline(&self, instant: Instant) -> Option<WallInstant> {
        self.0.pacer.pace.get().deadline(instant)
    }

    /// The simulated time that the wall clock shows at `wall`, or `None` at infinite speed.
    pub fn reading(&self, wall: WallInstant) -> Option<Instant> {
        self.0.pacer.pace.get().reading(wall)
    }

    /// Takes what the sockets have, without waiting. Call it inside the runtime.
    pub fn look(&self) -> Result<(), ErrorKind> {
        if self.0.reactor.has_sources() {
            self.0.poll(Some(WallInstant::now())).map_err(crate::live::input_failed)?;
        }
        Ok(())
    }

    /// Records an event at `now` that runs at `wall`, unless it is past the hard limit.
    pub fn admit(&self, now: Instant, wall: WallInstant) -> Result<(), ErrorKind> {
        self.0.pacer.skip_wait(wall);
        twinclock_executor::seam::driver::Driver::admit(&*self.0, now, true)
    }

    /// The measures so far.
    pub fn stats(&self) -> Stats {
        self.0.control.stats()
    }
}
