//! The real clock's driver: the pacer, joined to the machine's clock and reactor.

use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant as WallInstant;

use twinclock_executor::seam::{Bell, Driver, Mail, Wake, extension};
use twinclock_executor::time::Instant;
use twinclock_executor::{Config, ErrorKind, Executor};

use crate::pacer::{Pacer, World};
use crate::reactor::Reactor;
use crate::spin::Spin;

/// The settings of the real clock. `sim::Builder` documents each.
#[derive(Clone, Debug, Default)]
pub struct LiveConfig {
    /// How to cover the last stretch before a deadline.
    pub spin: Spin,
}

/// The driver of the real clock.
#[derive(Debug)]
pub struct Live {
    pub(crate) reactor: Arc<Reactor>,
    pacer: Pacer,
}

impl Live {
    /// Makes an executor on the real clock.
    pub fn executor(config: Config, live: &LiveConfig) -> Result<Executor, ErrorKind> {
        let reactor = Reactor::new().map_err(|error| ErrorKind::io("make a poller", error))?;
        let live = Rc::new(Self { reactor, pacer: Pacer::new(live.spin, WallInstant::now()) });
        let executor = Executor::new(config, Some(live.clone()));
        executor.enter(|| extension("the real clock", || live));
        Ok(executor)
    }

    /// The current runtime's driver, if it is on the real clock.
    pub(crate) fn current() -> Option<Rc<Self>> {
        twinclock_executor::seam::find_extension()
    }

    /// The simulated time of input that was first seen at `wall`. The past counts as now.
    pub(crate) fn stamp_of(&self, wall: WallInstant) -> Instant {
        self.pacer.pace().reading(wall)
    }
}

struct Machine<'a> {
    live: &'a Live,
    mail: Mail<'a>,
}

impl World for Machine<'_> {
    fn now(&self) -> WallInstant {
        WallInstant::now()
    }

    fn has_sources(&self) -> bool {
        self.live.reactor.has_sources()
    }

    fn has_mail(&self) -> bool {
        self.mail.is_waiting()
    }

    fn poll(&self, deadline: Option<WallInstant>) -> io::Result<bool> {
        self.live.reactor.turn(deadline)?;
        Ok(self.live.reactor.announce(|seen| self.live.stamp_of(seen)))
    }
}

impl Driver for Live {
    fn bell(&self) -> Bell {
        let reactor = self.reactor.clone();
        Box::new(move || reactor.interrupt())
    }

    fn start(&self, now: Instant) {
        self.pacer.anchor(WallInstant::now(), now);
    }

    fn stamp(&self) -> Instant {
        self.stamp_of(WallInstant::now())
    }

    fn wait(&self, until: Instant, mail: Mail<'_>) -> Result<Wake, ErrorKind> {
        let woken = self.pacer.wait(&Machine { live: self, mail }, until);
        woken.map_err(|error| ErrorKind::io("wait for input", error))
    }
}
