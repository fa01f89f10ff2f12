//! Putting a TCP socket's options into effect, on a connection or a listener that exists already.

use std::time::Duration;

use libc::{IPPROTO_TCP, SOL_SOCKET};
use twinclock_net::Keepalive;
use twinclock_net::seam::{RawListener, RawStream};

use super::{State, Tcp};
use crate::failure::Result;
use crate::file::{IN, OUT};
use crate::socket::options::{LINGER, LOW_WATER, Name, RECEIVE_BUFFER, SEND_BUFFER};

const NODELAY: Name = (IPPROTO_TCP, libc::TCP_NODELAY);
const KEEPALIVE: Name = (SOL_SOCKET, libc::SO_KEEPALIVE);
const USER_TIMEOUT: Name = (IPPROTO_TCP, libc::TCP_USER_TIMEOUT);

impl Tcp {
    pub(super) fn put_into_effect(&self, option: Name) -> Result<()> {
        // For a function, a buffer's size counts only when the socket connects or listens. Saved cases depend on that.
        if matches!(option, SEND_BUFFER | RECEIVE_BUFFER) && self.options.is_of_executable {
            self.resize_buffers();
        }
        let State::Stream(stream) = &*self.state.borrow() else { return Ok(()) };
        let millis = Duration::from_millis(self.options.integer(option) as u64);
        match option {
            NODELAY => stream.set_nodelay(self.options.is_on(NODELAY))?,
            // On a real socket, a linger time above zero would block the runtime's thread in `close`.
            LINGER => stream.set_linger(self.options.linger().filter(Duration::is_zero))?,
            LOW_WATER => self.watchers.notify(IN),
            USER_TIMEOUT => stream.set_user_timeout(Some(millis))?,
            KEEPALIVE
            | (IPPROTO_TCP, libc::TCP_KEEPIDLE | libc::TCP_KEEPINTVL | libc::TCP_KEEPCNT) => {
                stream.set_keepalive(self.keepalive())?;
            }
            _ => {}
        }
        Ok(())
    }

    /// A connection keeps the receive buffer that it began with.
    fn resize_buffers(&self) {
        match (&*self.state.borrow(), self.options.buffer(SEND_BUFFER)) {
            (State::Listening(listener), send) => {
                listener.set_buffers(send, self.options.buffer(RECEIVE_BUFFER))
            }
            (State::Stream(stream), Some(size)) => {
                stream.set_send_buffer(size);
                self.watchers.notify(OUT);
            }
            _ => {}
        }
    }

    fn keepalive(&self) -> Option<Keepalive> {
        let value = |name| self.options.integer((IPPROTO_TCP, name)) as u32;
        let seconds = |name| Duration::from_secs(value(name).into());
        self.options.is_on(KEEPALIVE).then(|| {
            Keepalive::new()
                .with_idle(seconds(libc::TCP_KEEPIDLE))
                .with_interval(seconds(libc::TCP_KEEPINTVL))
                .with_probes(value(libc::TCP_KEEPCNT))
        })
    }
}
