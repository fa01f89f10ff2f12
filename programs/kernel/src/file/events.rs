//! What a file can be ready for.

/// A set of readiness flags, in the bits that `poll` and `epoll` share.
pub type Events = u32;

pub const IN: Events = (libc::EPOLLIN | libc::EPOLLRDNORM) as Events;
pub const OUT: Events = (libc::EPOLLOUT | libc::EPOLLWRNORM) as Events;
pub const ERR: Events = libc::EPOLLERR as Events;
pub const HUP: Events = libc::EPOLLHUP as Events;
pub const RDHUP: Events = libc::EPOLLRDHUP as Events;

/// Announced with [`OUT`] when a Unix socket has room again after a send has found it full. It is never reported.
pub const ROOM: Events = 1 << 24;

/// Returns `events` if `condition` holds, and otherwise the empty set.
#[inline]
pub fn when(condition: bool, events: Events) -> Events {
    if condition { events } else { 0 }
}
