//! Binding, listening, and the server's side of opening a connection.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

use twinclock_executor::seam::signal::Signal;
use twinclock_host::HostId;
use twinclock_tcp::{self as tcp, Error};

use super::connection::{Owner, Tuple, now};
use super::listener::Listener;
use super::tables::Tcp;
use crate::error::crashed;
use crate::links::Links;
use crate::settings::{MAX_BACKLOG, Reuse, Settings};
use crate::transport::ports::{Claim, Use, table_ip};

impl Tcp {
    /// Makes a bound socket, and returns its key among the listeners.
    pub fn bind(
        &mut self,
        links: &Links,
        host: HostId,
        address: SocketAddr,
        reuse: Reuse,
    ) -> io::Result<usize> {
        links.interface(host).check_bindable(address.ip())?;
        let (tables, ip) = (&mut self.hosts[host], table_ip(address.ip(), reuse));
        // A port that the system picks is never a shared one.
        let is_picked = address.port() == 0;
        let sharing = if is_picked { Reuse::default() } else { reuse };
        let is_free = |port| {
            tables.claims.allow(ip, port, sharing)
                && (is_picked || tables.time_waits.allow(ip, port, reuse, now()))
        };
        let address = tables.ephemeral.complete(address, is_free)?;
        if is_picked {
            tables.time_waits.forget(address.port());
        }
        Ok(self.hold(host, address, reuse))
    }

    /// Like [`bind`](Self::bind), but takes the address whether or not other sockets use it.
    pub fn hold(&mut self, host: HostId, address: SocketAddr, reuse: Reuse) -> usize {
        let (tables, ip) = (&mut self.hosts[host], table_ip(address.ip(), reuse));
        let claim = Claim { ip, port: address.port(), reuse, usage: Use::Bound };
        let key = self.listeners.insert(Listener {
            host,
            address,
            claim: Some(claim),
            settings: Settings::default(),
            limit: 0,
            handshakes: 0,
            queue: VecDeque::new(),
            has_lacked_files: false,
            signal: Signal::inside(),
        });
        tables.claims.insert(claim);
        tables.bound.insert(key);
        key
    }

    /// Makes a bound socket listen. As in Linux, one more connection than `backlog` may wait.
    pub fn listen(&mut self, key: usize, settings: &Settings, backlog: u32) -> io::Result<()> {
        let listener = &mut self.listeners[key];
        let tables = &mut self.hosts[listener.host];
        let bound = listener.claim.ok_or_else(crashed)?;
        tables.claims.remove(bound);
        if !tables.claims.allow(bound.ip, bound.port, settings.reuse)
            || !tables.time_waits.allow(bound.ip, bound.port, settings.reuse, now())
        {
            tables.claims.insert(bound);
            return Err(Error::AddrInUse.into());
        }
        let claim = Claim { reuse: settings.reuse, usage: Use::Listening, ..bound };
        tables.claims.insert(claim);
        tables.used.has_listened = true;
        tables.listening.insert(claim.ip, claim.port, key);
        (listener.claim, listener.settings) = (Some(claim), *settings);
        listener.set_backlog(backlog);
        Ok(())
    }

    /// Frees a bound socket that its user has dropped, and resets the connections not yet accepted.
    pub fn close_listener(&mut self, links: &mut Links, key: usize) {
        self.unbind(key);
        self.reset_unaccepted(links, key);
        self.listeners.remove(key);
    }

    /// Takes a bound socket out of its host's tables, which frees its port.
    pub(super) fn unbind(&mut self, key: usize) {
        let listener = &mut self.listeners[key];
        if let Some(claim) = listener.claim.take() {
            let tables = &mut self.hosts[listener.host];
            tables.claims.remove(claim);
            tables.listening.remove(claim.port, key);
            tables.bound.remove(&key);
        }
    }

    /// Resets a listener's connections that are half open, or that wait to be accepted.
    pub(super) fn reset_unaccepted(&mut self, links: &mut Links, key: usize) {
        let listener = &mut self.listeners[key];
        let mut unaccepted = Vec::new();
        if std::mem::take(&mut listener.handshakes) > 0 {
            unaccepted = self.hosts[listener.host].connection_keys();
            unaccepted.retain(|&other| self.connections[other].owner == Owner::Handshake(key));
        }
        unaccepted.extend(std::mem::take(&mut listener.queue));
        for connection in unaccepted {
            self.connections[connection].tcp.abort();
            self.close(links, connection);
        }
    }

    /// Answers a SYN. If the listener has no room the SYN is ignored, and the client sends it again later.
    pub(super) fn begin_handshake(
        &mut self,
        links: &mut Links,
        key: usize,
        tuple: Tuple,
        syn: &tcp::Header,
    ) {
        let listener = &mut self.listeners[key];
        if listener.is_full() || listener.handshakes == MAX_BACKLOG {
            return;
        }
        listener.handshakes += 1;
        let Listener { host, address, settings, .. } = *listener;
        let connection = self.open(links, host, tuple, &settings, Use::Bound, Some(syn));
        self.connections[connection].is_ipv6 = address.is_ipv6();
        self.update(links, connection, |it| it.owner = Owner::Handshake(key));
    }
}
