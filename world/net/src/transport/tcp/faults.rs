//! The faults of a host's TCP sockets. Each does only what a program can also meet on Linux.

use std::io::{self, IoSlice, IoSliceMut};

use twinclock_host::{HostId, Odds};
use twinclock_tcp::{self as tcp, Error, State};

use super::connection::now;
use super::tables::{SocketUse, Tcp};
use crate::links::Links;

/// A write to a connection that has nothing queued takes at least this many bytes. Linux always finds room for one
/// segment then, and programs rely on that for their greetings.
const LEAST_FIRST_WRITE: usize = 1024;

/// A fault of a host's TCP sockets. With `None`, the fault ends.
#[derive(Clone, Debug)]
pub enum SocketFault {
    /// No buffer of a connection takes more than this many bytes.
    SmallBuffers(Option<usize>),
    /// Reads and writes move fewer bytes than they could.
    ShortTransfers(Option<Odds>),
    /// Connections to other hosts are reset: at once, and as their data arrives.
    Resets(Option<Odds>),
    /// Accepting a connection fails.
    AcceptErrors(Option<Odds>),
}

impl Tcp {
    pub fn socket_use(&self, host: HostId) -> SocketUse {
        self.hosts[host].used
    }

    pub fn set_fault(&mut self, links: &mut Links, host: HostId, fault: SocketFault) {
        let tables = &mut self.hosts[host];
        match fault {
            SocketFault::ShortTransfers(odds) => tables.short_transfers = odds,
            SocketFault::AcceptErrors(odds) => tables.accept_errors = odds,
            SocketFault::SmallBuffers(limit) => {
                tables.config.buffer_limit = limit;
                for key in tables.connection_keys() {
                    self.update(links, key, |it| it.tcp.set_buffer_limit(limit));
                }
            }
            SocketFault::Resets(odds) => {
                tables.resets = odds;
                for key in tables.connection_keys() {
                    if self.draw_reset(links, key) {
                        self.update(links, key, |it| it.tcp.break_off());
                    }
                }
            }
        }
    }

    fn draw_reset(&mut self, links: &Links, key: usize) -> bool {
        let connection = &self.connections[key];
        let state = connection.tcp.state();
        let is_open = !(state.is_opening() || matches!(state, State::TimeWait | State::Closed));
        is_open
            && !links.interface(connection.host).owns(connection.tuple.1.ip())
            && self.hosts[connection.host].resets.as_mut().is_some_and(Odds::strikes)
    }

    /// Takes a segment while the host's connections are being reset. Half of the resets come just after the
    /// segment's data, so that a request takes effect and its reply is lost.
    #[cold]
    pub(super) fn receive_amid_resets(
        &mut self,
        links: &mut Links,
        key: usize,
        header: &tcp::Header,
        payload: &[u8],
    ) {
        let is_reset = !payload.is_empty() && self.draw_reset(links, key);
        let odds = self.hosts[self.connections[key].host].resets.as_mut();
        let is_lost = is_reset && odds.is_some_and(|it| it.random.below(2) == 0);
        self.update(links, key, |it| {
            if !is_lost {
                it.tcp.receive(now(), header, payload);
            }
            if is_reset {
                it.tcp.break_off();
            }
        });
    }

    /// Returns the key of the connection that has waited longest for a listener, or `WouldBlock`.
    pub fn accept(&mut self, links: &mut Links, key: usize) -> io::Result<usize> {
        let listener = &mut self.listeners[key];
        let odds = self.hosts[listener.host].accept_errors.as_mut();
        let odds = odds.filter(|_| listener.claim.is_some() && !listener.queue.is_empty());
        let Some(is_shortage) = odds.and_then(|it| it.strikes().then(|| it.random.below(2) == 0))
        else {
            listener.has_lacked_files = false;
            return listener.accept();
        };
        // The connection stays in the queue then. If that could happen twice in a row, a task that tries again at
        // once might never let time pass.
        listener.has_lacked_files = is_shortage && !listener.has_lacked_files;
        if listener.has_lacked_files {
            return Err(too_many_files());
        }
        let connection = listener.accept()?;
        self.connections[connection].tcp.abort();
        self.close(links, connection);
        Err(Error::ConnectionAborted.into())
    }

    /// Draws a count of bytes from `least` up, that is less than `whole`, if this transfer is to be short.
    fn draw_short_count(&mut self, host: HostId, least: usize, whole: usize) -> Option<usize> {
        let odds = self.hosts[host].short_transfers.as_mut().filter(|_| least < whole)?;
        odds.strikes().then(|| least + odds.random.below((whole - least) as u64) as usize)
    }

    /// Reads as if some of the bytes arrived only just after the call. Returns `None` if this read is not short.
    ///
    /// Bytes that the program knows to have arrived are never held back: those that it has peeked at or counted,
    /// and all that come before an end of the stream, of which `epoll` may have told it.
    #[cold]
    pub(super) fn read_short(
        &mut self,
        links: &mut Links,
        key: usize,
        buffers: &mut [IoSliceMut<'_>],
    ) -> Option<io::Result<usize>> {
        let connection = &self.connections[key];
        if connection.has_crashed || connection.tcp.has_stopped_receiving() {
            return None;
        }
        let whole = connection.tcp.unread().min(buffers.iter().map(|it| it.len()).sum());
        let mut left = self.draw_short_count(connection.host, connection.revealed.max(1), whole)?;
        let mut parts = Vec::from_iter(buffers.iter_mut().map(|buffer| {
            let length = buffer.len().min(left);
            left -= length;
            &mut buffer[..length]
        }));
        // A program that waits for an edge takes a short read for an empty buffer.
        links.raise_later(&self.connections[key].signals.readable);
        Some(self.update(links, key, |it| {
            it.revealed = 0;
            Ok(it.tcp.read(now(), &mut parts, false)?)
        }))
    }

    /// Writes as if the buffer were full until just after the call. Returns `None` if this write is not short.
    #[cold]
    pub(super) fn write_short(
        &mut self,
        links: &mut Links,
        key: usize,
        buffers: &[IoSlice<'_>],
    ) -> Option<io::Result<usize>> {
        let connection = &self.connections[key];
        if !connection.tcp.may_send() {
            return None;
        }
        let least = if connection.tcp.unacknowledged() == 0 { LEAST_FIRST_WRITE } else { 1 };
        let whole = buffers.iter().map(|it| it.len()).sum();
        let mut left = self.draw_short_count(connection.host, least, whole)?;
        let parts = Vec::from_iter(buffers.iter().map(|buffer| {
            let length = buffer.len().min(left);
            left -= length;
            &buffer[..length]
        }));
        let result = self.update(links, key, |it| Ok(it.alive()?.write(&parts)?));
        // A program that waits for an edge takes a short write for a full buffer.
        if result.is_ok() && self.connections[key].tcp.is_writable() {
            links.raise_later(&self.connections[key].signals.writable);
        }
        Some(result)
    }
}

/// Returns `ENFILE`, which has the same number on every Unix.
fn too_many_files() -> io::Error {
    match cfg!(unix) {
        true => io::Error::from_raw_os_error(23),
        false => io::Error::other("too many open files in system"),
    }
}
