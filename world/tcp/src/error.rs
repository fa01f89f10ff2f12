//! What can go wrong with a TCP socket, and Linux's number for each case.

use std::io::{self, ErrorKind};

/// Why a call on a TCP socket failed. Each value is Linux's `errno`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    /// `EAGAIN`
    WouldBlock = 11,
    /// `EINVAL`
    InvalidInput = 22,
    /// `EPIPE`
    BrokenPipe = 32,
    /// `EADDRINUSE`
    AddrInUse = 98,
    /// `EADDRNOTAVAIL`
    AddrNotAvailable = 99,
    /// `ENETUNREACH`
    NetworkUnreachable = 101,
    /// `ECONNABORTED`
    ConnectionAborted = 103,
    /// `ECONNRESET`
    ConnectionReset = 104,
    /// `ENOTCONN`
    NotConnected = 107,
    /// `ETIMEDOUT`
    TimedOut = 110,
    /// `ECONNREFUSED`
    ConnectionRefused = 111,
    /// `EHOSTUNREACH`
    HostUnreachable = 113,
}

impl Error {
    fn kind(self) -> ErrorKind {
        match self {
            Self::WouldBlock => ErrorKind::WouldBlock,
            Self::InvalidInput => ErrorKind::InvalidInput,
            Self::BrokenPipe => ErrorKind::BrokenPipe,
            Self::AddrInUse => ErrorKind::AddrInUse,
            Self::AddrNotAvailable => ErrorKind::AddrNotAvailable,
            Self::NetworkUnreachable => ErrorKind::NetworkUnreachable,
            Self::ConnectionAborted => ErrorKind::ConnectionAborted,
            Self::ConnectionReset => ErrorKind::ConnectionReset,
            Self::NotConnected => ErrorKind::NotConnected,
            Self::TimedOut => ErrorKind::TimedOut,
            Self::ConnectionRefused => ErrorKind::ConnectionRefused,
            Self::HostUnreachable => ErrorKind::HostUnreachable,
        }
    }
}

/// The `io::Error` also has the `errno`, on systems where that number means the same as on Linux.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let numbered = Self::from_raw_os_error(error as i32);
        if numbered.kind() == error.kind() { numbered } else { error.kind().into() }
    }
}
