//! The tables of all simulated TCP sockets.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use slab::Slab;
use twinclock_executor::rand::{Generator, stream};
use twinclock_host::{HostId, Odds};
use twinclock_tcp::Config;

use super::connection::{Connection, Tuple};
use super::listener::Listener;
use crate::event::Scheduler;
use crate::packet::Packet;
use crate::transport::ports::{Claims, EphemeralPorts, Ports, TimeWaits};

/// What a host has ever done with TCP.
#[derive(Clone, Copy, Debug, Default)]
pub struct SocketUse {
    /// Whether it has had a connection, even to itself.
    pub has_connected: bool,
    /// Whether it has had a connection to another host.
    pub has_had_peer: bool,
    /// Whether it has listened.
    pub has_listened: bool,
}

/// One host's TCP state. Sockets are named by their keys in [`Tcp`].
#[derive(Default)]
pub(super) struct HostTables {
    /// What the host's new connections start with.
    pub config: Config,
    /// The sockets that are bound and not connected.
    pub bound: BTreeSet<usize>,
    /// The bound sockets that listen, by port.
    pub listening: Ports,
    pub connections: FxHashMap<Tuple, usize>,
    /// The ports that all of those sockets occupy.
    pub claims: Claims,
    pub time_waits: TimeWaits,
    pub ephemeral: EphemeralPorts,
    pub used: SocketUse,
    pub short_transfers: Option<Odds>,
    pub resets: Option<Odds>,
    pub accept_errors: Option<Odds>,
    /// Draws initial sequence numbers. It is made at the first draw.
    generator: Option<Generator>,
}

impl HostTables {
    /// Draws an initial sequence number from the random stream of the host with this name.
    pub fn initial_sequence_number(&mut self, name: &str) -> u32 {
        // The leading NUL keeps the name apart from those of a model's own streams.
        let generator = self.generator.get_or_insert_with(|| stream(format!("\0host {name}")));
        generator.below(1 << 32) as u32
    }

    /// Returns the keys of the host's connections, in an order that does not depend on the hash table's.
    pub fn connection_keys(&self) -> Vec<usize> {
        let mut keys: Vec<_> = self.connections.values().copied().collect();
        keys.sort_unstable();
        keys
    }
}

/// The TCP sockets of every host.
pub(crate) struct Tcp {
    pub listeners: Slab<Listener>,
    pub connections: Slab<Connection>,
    /// Indexed by the host's number.
    pub(super) hosts: Vec<HostTables>,
    /// The connections that have stopped probing a closed window.
    pub(super) dormant: BTreeSet<usize>,
    /// A buffer for the packets that a connection has just made. It is empty between uses.
    pub(super) outbox: Vec<Packet>,
    pub(super) scheduler: Scheduler,
}

impl Tcp {
    pub(in crate::transport) fn new(scheduler: Scheduler) -> Self {
        Self {
            listeners: Slab::new(),
            connections: Slab::new(),
            hosts: Vec::new(),
            dormant: BTreeSet::new(),
            outbox: Vec::new(),
            scheduler,
        }
    }

    pub(in crate::transport) fn add_host(&mut self, ephemeral: EphemeralPorts) {
        self.hosts.push(HostTables { ephemeral, ..HostTables::default() });
    }

    #[cfg(feature = "edge")]
    pub(in crate::transport) fn has_sockets(&self, host: HostId) -> bool {
        !(self.hosts[host].bound.is_empty() && self.hosts[host].connections.is_empty())
    }

    /// Returns the configuration that the host's new connections start with.
    pub fn config(&mut self, host: HostId) -> &mut Config {
        &mut self.hosts[host].config
    }
}
