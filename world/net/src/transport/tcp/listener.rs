//! One simulated TCP socket that is bound and not connected, and its backlog.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;

use twinclock_executor::seam::signal::Signal;
use twinclock_host::HostId;
use twinclock_tcp::Error;

use crate::error::crashed;
use crate::settings::{MAX_BACKLOG, Settings};
use crate::transport::ports::Claim;

/// A bound socket, which may or may not be listening yet.
pub(crate) struct Listener {
    pub(super) host: HostId,
    pub address: SocketAddr,
    /// `None` once the host has crashed or been killed.
    pub(super) claim: Option<Claim>,
    /// The settings that its connections start with.
    pub settings: Settings,
    /// The most connections that may wait in `queue`.
    pub(super) limit: usize,
    /// How many of its connections are half open.
    pub(super) handshakes: usize,
    /// The keys of the connections that wait to be accepted.
    pub(super) queue: VecDeque<usize>,
    /// Whether a fault has made the latest accept fail with `ENFILE`.
    pub(super) has_lacked_files: bool,
    pub signal: Signal,
}

impl Listener {
    pub fn waiting_count(&self) -> usize {
        self.queue.len()
    }

    pub fn set_backlog(&mut self, backlog: u32) {
        self.limit = (backlog as usize).saturating_add(1).min(MAX_BACKLOG);
    }

    /// Whether [`accept`](Self::accept) would return something other than `WouldBlock`.
    pub fn can_accept(&self) -> bool {
        self.claim.is_none() || !self.queue.is_empty()
    }

    /// Returns the key of the connection that has waited longest, or `WouldBlock`.
    pub(super) fn accept(&mut self) -> io::Result<usize> {
        self.claim.ok_or_else(crashed)?;
        Ok(self.queue.pop_front().ok_or(Error::WouldBlock)?)
    }

    /// Whether there is no room for another connection that finishes its handshake.
    pub(super) fn is_full(&self) -> bool {
        self.queue.len() >= self.limit
    }
}
