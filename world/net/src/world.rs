//! The simulated network stack of one runtime: its links, and the sockets on top of them.
//!
//! The public types are handles, which reach the stack through [`World::with`]. While the world is
//! borrowed no task is woken, and no packet that a host sends to itself is delivered. Both are queued,
//! and done when the borrow ends.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::rc::Rc;

use twinclock_executor::seam::runtime::{self, RuntimeId};
use twinclock_executor::seam::tasks::Tenant;
use twinclock_host::{Attachment, Host, HostId, ROOT, Stop, attach};

use crate::error::{crashed, failure};
use crate::event::Scheduler;
use crate::links::{Links, PipeId};
use crate::transport::Transport;

/// Names the thing that was misused, in the panic for a call outside its runtime.
pub(crate) const WHAT: &str = "a simulated socket, host or network";

pub(crate) struct World {
    pub links: Links,
    pub transport: Transport,
}

impl World {
    fn new() -> Self {
        assert!(
            !Tenant::is_packed(),
            "{WHAT} cannot be used by an entity that shares its runtime with others: call \
             Model::isolate for this entity"
        );
        let scheduler = Scheduler(run_event);
        Self { links: Links::new(scheduler), transport: Transport::new(scheduler) }
    }

    /// Calls `work` with the current runtime's world, which is made on first use.
    #[track_caller]
    pub fn with<R>(work: impl FnOnce(&mut Self) -> R) -> R {
        let shared = runtime::extension(WHAT, || Rc::new(RefCell::new(Self::new())));
        let mut world = shared.borrow_mut();
        let result = work(&mut world);
        if world.links.has_deferred_work() {
            drop(world);
            Self::settle(&shared);
        }
        result
    }

    /// Calls `work` with the world of `runtime`. The caller must be in that runtime, or on its thread
    /// between runs.
    #[track_caller]
    pub fn of<R>(runtime: RuntimeId, work: impl FnOnce(&mut Self) -> R) -> R {
        runtime.enter(WHAT, || Self::with(work))
    }

    /// Whether the current runtime has a world. It has none at the very end of its shutdown.
    pub fn exists() -> bool {
        runtime::find_extension::<RefCell<Self>>().is_some()
    }

    fn settle(shared: &RefCell<Self>) {
        loop {
            let mut world = shared.borrow_mut();
            let Self { links, transport } = &mut *world;
            let Some(signal) = links.settle(transport) else { return };
            drop(world);
            signal.raise();
        }
    }

    /// Adds a network with no hosts, and returns its index.
    pub fn add_net(&mut self, is_ipv4_only: bool) -> usize {
        let index = self.links.add_net(is_ipv4_only);
        if index == 0 {
            attach(&Networks);
        }
        index
    }

    /// Returns the network's host with this name. If there is none it adds one, as a router if
    /// `is_router`.
    pub fn find_or_add_host(&mut self, net: usize, name: &str, is_router: bool) -> HostId {
        self.links.host_named(net, name).unwrap_or_else(|| {
            let host = self.links.add_host(net, name, is_router);
            self.transport.add_host();
            host
        })
    }

    /// Returns the caller's host, or fails if the caller may not open sockets there.
    pub fn callers_host(&self) -> io::Result<HostId> {
        match Host::current("a socket") {
            None => Ok(ROOT),
            Some(host) if !host.is_caller_alive() => Err(crashed()),
            Some(host) if self.links.is_edge(host.id()) => Err(failure(
                ErrorKind::Unsupported,
                "this host is a guest or a TUN device, so its tasks cannot open sockets",
            )),
            Some(host) => Ok(host.id()),
        }
    }

    /// Ends a pipe's hold, and delivers the packets that it kept.
    pub fn release(&mut self, pipe: PipeId) {
        self.links.release(pipe, &mut self.transport);
    }

    /// Must be called after a link or a route has changed, so that dormant connections probe again.
    pub fn links_changed(&mut self) {
        self.transport.tcp.rouse_all();
    }
}

/// Runs an event that a [`Scheduler`] has scheduled.
fn run_event(kind: u16, token: u32) {
    // In the order of the variants of `Event`.
    const RUN: [fn(&mut World, usize); 5] = [
        |world, pipe| world.links.pipe_sent(pipe),
        |world, pipe| world.links.pipe_arrived(pipe, &mut world.transport),
        |world, stray| world.links.stray_arrived(stray, &mut world.transport),
        |world, connection| world.transport.tcp.timer_expired(&mut world.links, connection),
        |world, pipe| {
            world.links.reroute(pipe);
            world.links_changed();
        },
    ];
    World::with(|world| RUN[usize::from(kind)](world, token as usize));
}

/// Passes each host's crashes, kills and boots on to its interface and its sockets.
struct Networks;

impl Attachment for Networks {
    fn after_stop(&self, host: HostId, stop: Stop) {
        World::with(|World { links, transport }| match stop {
            Stop::Crash => {
                links.power_off(host);
                transport.crash(links, host);
            }
            Stop::Kill => transport.kill(links, host),
        });
    }

    fn after_boot(&self, host: HostId) {
        World::with(|world| world.links.power_on(host));
    }

    fn kernel_dies_with_programs(&self, host: HostId) -> bool {
        World::with(|world| world.links.is_edge(host))
    }
}
