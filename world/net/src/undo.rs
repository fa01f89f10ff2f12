//! The seam for chaos: it reads what a fault is about to change, so that the fault can be undone.

use std::time::Duration;

use twinclock_executor::seam::runtime::RuntimeId;

use crate::host::Host;
use crate::links::{Conditions, PipeId};
use crate::network::Network;
use crate::transport::{SocketFault, SocketUse};
use crate::world::World;

/// Returns the network that a host is on.
pub fn network_of(host: &Host) -> Network {
    Network { runtime: host.runtime(), index: host.net }
}

/// Returns how far a host's time of day is ahead of the true time, and how far behind.
pub fn clock_offset(host: &Host) -> (Duration, Duration) {
    host.inner.clock_offset()
}

/// Whether a host's programs have been killed, and not started again.
pub fn is_killed(host: &Host) -> bool {
    host.inner.is_killed()
}

/// Returns the host without its network, for the faults of its kernel and its clocks.
pub fn machine_of(host: &Host) -> twinclock_host::Host {
    host.inner
}

/// Begins, changes or ends a fault of a host's TCP sockets.
pub fn set_socket_fault(host: &Host, fault: SocketFault) {
    World::of(host.runtime(), |it| it.transport.tcp.set_fault(&mut it.links, host.id(), fault));
}

/// Returns what a host has ever done with TCP.
pub fn socket_use(host: &Host) -> SocketUse {
    World::of(host.runtime(), |world| world.transport.tcp.socket_use(host.id()))
}

/// Whether any packet has gone from one host to another.
pub fn has_sent(from: &Host, to: &Host) -> bool {
    World::of(from.runtime(), |world| world.links.has_carried(from.net, from.id(), to.id()))
}

/// Faults for the packets from one host to another, on top of their link's own conditions.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Impairment {
    /// Whether every packet is dropped.
    pub is_cut: bool,
    /// Whether every packet is held.
    pub is_held: bool,
    /// The chance that a packet is lost, unless the link's own chance is higher.
    pub loss: f64,
    /// The longest extra delay of a packet. The shortest is half of this.
    pub delay: Duration,
}

/// One direction of a link, with the state that it had before it was impaired.
#[derive(Debug)]
pub struct Impaired {
    runtime: RuntimeId,
    pipe: PipeId,
    present: Impairment,
    was_cut: bool,
    was_held: bool,
    own_conditions: Option<Conditions>,
    conditions: Conditions,
}

impl Impaired {
    /// Picks the direction from `from` to `to`, with no impairment yet.
    pub fn new(from: &Host, to: &Host) -> Self {
        let pipe =
            World::of(from.runtime(), |world| world.links.own_pipe(from.net, from.id(), to.id()));
        Self {
            runtime: from.runtime(),
            pipe,
            present: Impairment::default(),
            was_cut: false,
            was_held: false,
            own_conditions: None,
            conditions: Conditions::new(),
        }
    }

    /// Sets the impairment. When one of its faults ends, that aspect of the link goes back to how it was
    /// when the fault began.
    pub fn set(&mut self, new: Impairment) {
        let (old, id) = (std::mem::replace(&mut self.present, new), self.pipe);
        if old == new {
            return;
        }
        World::of(self.runtime, |world| {
            if new.is_cut != old.is_cut {
                self.was_cut =
                    if new.is_cut { world.links.pipe(id).is_cut() } else { self.was_cut };
                world.links.set_cut([id].into(), new.is_cut || self.was_cut);
            }
            match (old.is_held, new.is_held) {
                (false, true) => self.was_held = world.links.hold(id),
                (true, false) if !self.was_held => world.release(id),
                _ => {}
            }
            if (old.loss, old.delay) != (new.loss, new.delay) {
                self.degrade(world, old, new);
            }
            world.links_changed();
        });
    }

    /// Brings forward the packets that an earlier delay still keeps on the wire. A link keeps packets in order, so
    /// they would hold up the packets that are sent from now on.
    pub fn expedite(&self) {
        World::of(self.runtime, |world| world.links.expedite(self.pipe));
    }

    fn degrade(&mut self, world: &mut World, old: Impairment, new: Impairment) {
        let is_clean = |it: Impairment| it.loss == 0.0 && it.delay.is_zero();
        if is_clean(old) {
            self.own_conditions = world.links.pipe(self.pipe).own_conditions();
            self.conditions = *world.links.pipe(self.pipe).conditions();
        }
        let base = self.conditions;
        let degraded = base
            .loss(base.loss.max(new.loss))
            .latency(base.latency.saturating_add(new.delay / 2))
            .jitter(base.jitter.saturating_add(new.delay / 2));
        world.links.set_conditions(
            self.pipe,
            if is_clean(new) { self.own_conditions } else { Some(degraded) },
        );
    }
}
