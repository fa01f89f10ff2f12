//! Making and changing connections.
//!
//! Every change to a connection goes through [`Tcp::update`], which then sends the segments that are due,
//! sets the timer, and wakes the tasks that wait.

use twinclock_host::HostId;
use twinclock_tcp::{self as tcp, State};

use super::connection::{Connection, Owner, Tuple, now};
use super::tables::Tcp;
use crate::links::Links;
use crate::packet::{MTU, with_ttl};
use crate::settings::Settings;
use crate::transport::ports::{Claim, Use};
use crate::wait::Signals;

/// The largest packet that IPv4 allows.
const LOOPBACK_MTU: usize = 65_535;

/// The part of a connection's state that its user can wait for.
#[derive(Clone, Copy)]
struct Progress {
    state: State,
    unread: usize,
    is_writable: bool,
}

impl Progress {
    fn of(tcp: &tcp::Connection) -> Self {
        Self { state: tcp.state(), unread: tcp.unread(), is_writable: tcp.is_writable() }
    }
}

impl Tcp {
    /// Makes a connection, and returns its key. It replaces any connection in TIME-WAIT that has the same
    /// addresses. With a `syn` it is a passive open. Nothing is sent until the first update.
    pub(super) fn open(
        &mut self,
        links: &mut Links,
        host: HostId,
        tuple @ (local, peer): Tuple,
        settings: &Settings,
        usage: Use,
        syn: Option<&tcp::Header>,
    ) -> usize {
        if let Some(&old) = self.hosts[host].connections.get(&tuple) {
            self.update(links, old, |old| old.tcp.end(None));
        }
        let (tables, interface) = (&mut self.hosts[host], links.interface(host));
        let send_buffer = settings.send_buffer.or(tables.config.send_buffer);
        let receive_buffer = settings.receive_buffer.or(tables.config.receive_buffer);
        let is_loopback = interface.owns(peer.ip());
        // A fixed buffer may be small, and large segments would then leave much of it unused.
        let is_fixed = send_buffer.or(receive_buffer).is_some();
        let mtu = if is_loopback && !is_fixed { LOOPBACK_MTU } else { MTU };
        let mss = (mtu - if local.is_ipv4() { 40 } else { 60 }) as u16;
        let config = tcp::Config { mss, send_buffer, receive_buffer, is_loopback, ..tables.config };
        let iss = tables.initial_sequence_number(&interface.name);
        let mut tcp = Box::new(match syn {
            Some(syn) => tcp::Connection::accept(&config, iss, now(), syn),
            None => tcp::Connection::connect(&config, iss, now()),
        });
        tcp.options = settings.options;
        let claim = Claim { ip: local.ip(), port: local.port(), reuse: settings.reuse, usage };
        let key = self.connections.insert(Connection {
            tcp,
            host,
            tuple,
            is_ipv6: false,
            owner: Owner::User,
            claim: Some(claim),
            signals: Signals::inside(),
            timer: None,
            is_roused: false,
            has_crashed: false,
            revealed: 0,
        });
        tables.used.has_connected = true;
        tables.used.has_had_peer |= !is_loopback;
        tables.claims.insert(claim);
        tables.connections.insert(tuple, key);
        key
    }

    /// Applies `change` to a connection, and does all that follows from it. The connection may have been
    /// freed when this returns, unless its user owns it.
    pub fn update<R>(
        &mut self,
        links: &mut Links,
        key: usize,
        change: impl FnOnce(&mut Connection) -> R,
    ) -> R {
        let connection = &mut self.connections[key];
        let before = Progress::of(&connection.tcp);
        let result = change(connection);
        self.follow_up(links, key, before);
        result
    }

    /// Closes a connection that its user has dropped.
    pub fn close(&mut self, links: &mut Links, key: usize) {
        self.update(links, key, |connection| {
            connection.owner = Owner::Nobody;
            connection.tcp.close(now());
        });
    }

    /// Runs a connection's `Timer` event.
    pub fn timer_expired(&mut self, links: &mut Links, key: usize) {
        self.update(links, key, |connection| connection.timer = None);
    }

    fn follow_up(&mut self, links: &mut Links, key: usize, before: Progress) {
        let Connection { host, tuple, ref mut tcp, .. } = self.connections[key];
        let ttl = tcp.options.ttl;
        let begins_time_wait = tcp.state() == State::TimeWait && before.state != State::TimeWait;
        let deadline = tcp.poll(now(), |header, payload| {
            self.outbox.push(with_ttl(links.pool().tcp(tuple, header, payload), tuple.1.ip(), ttl));
        });
        let is_dormant = self.update_dormancy(links, key);
        let connection = &mut self.connections[key];
        connection.set_timer(self.scheduler, key, deadline.filter(|_| !is_dormant));

        let after = Progress::of(&connection.tcp);
        if after.state != before.state || after.unread > before.unread {
            links.raise_later(&connection.signals.readable);
        }
        if after.state != before.state || after.is_writable && !before.is_writable {
            links.raise_later(&connection.signals.writable);
        }
        if begins_time_wait
            && after.state == State::Closed
            && let Some(claim) = connection.claim
        {
            // On the loopback, the state machine ends TIME-WAIT at once. Only the port is still held.
            self.hosts[host].time_waits.insert(claim, now());
        }
        let has_room = !connection.tcp.has_closed_window();
        self.hand_over(links, key, after.state);

        for packet in self.outbox.drain(..) {
            links.send(host, [tuple.0.ip(), tuple.1.ip()], packet, false);
        }
        if has_room {
            self.rouse_peer(links, host, tuple);
        }
    }

    /// Moves a connection to its listener's queue once it is open, and frees it once it has closed.
    fn hand_over(&mut self, links: &mut Links, key: usize, state: State) {
        let (connection, is_closed) = (&mut self.connections[key], state == State::Closed);
        if let Owner::Handshake(listener) = connection.owner
            && !state.is_opening()
        {
            let listener = &mut self.listeners[listener];
            listener.handshakes -= 1;
            if is_closed {
                connection.owner = Owner::Nobody;
            } else {
                connection.owner = Owner::User;
                listener.queue.push_back(key);
                links.raise_later(&listener.signal);
            }
        }
        if let Some(claim) = connection.claim.take_if(|_| is_closed) {
            self.hosts[connection.host].claims.remove(claim);
            self.hosts[connection.host].connections.remove(&connection.tuple);
        }
        if is_closed && connection.owner == Owner::Nobody {
            self.connections.remove(key);
        }
    }
}
