//! The halves of a TCP stream, for reading and writing at once.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, io};

use super::TcpStream;

impl TcpStream {
    /// Halves that borrow the stream.
    pub fn split(&mut self) -> (ReadHalf<'_>, WriteHalf<'_>) {
        (ReadHalf(self), WriteHalf(self))
    }

    /// Halves that own the stream, and can go to different tasks.
    pub fn into_split(self) -> (OwnedReadHalf, OwnedWriteHalf) {
        let stream = Arc::new(self);
        (OwnedReadHalf(stream.clone()), OwnedWriteHalf(stream, OnDrop::Shutdown))
    }
}

/// The reading half of [`TcpStream::split`].
#[derive(Debug)]
pub struct ReadHalf<'a>(&'a TcpStream);

/// The writing half of [`TcpStream::split`].
#[derive(Debug)]
pub struct WriteHalf<'a>(&'a TcpStream);

/// The reading half of [`TcpStream::into_split`].
#[derive(Debug)]
pub struct OwnedReadHalf(Arc<TcpStream>);

/// The writing half of [`TcpStream::into_split`]. Dropping it closes that half.
#[derive(Debug)]
pub struct OwnedWriteHalf(Arc<TcpStream>, OnDrop);

#[derive(Debug)]
enum OnDrop {
    Shutdown,
    LeaveOpen,
}

macro_rules! halves {
    ($($half:ty),+) => {$(
        impl $half {
            /// The address of this end.
            pub fn local_addr(&self) -> io::Result<SocketAddr> {
                self.0.local_addr()
            }

            /// The address of the other end.
            pub fn peer_addr(&self) -> io::Result<SocketAddr> {
                self.0.peer_addr()
            }

            pub(super) fn stream(&self) -> &TcpStream {
                &self.0
            }
        }

        impl AsRef<TcpStream> for $half {
            fn as_ref(&self) -> &TcpStream {
                &self.0
            }
        }
    )+};
}

halves!(ReadHalf<'_>, WriteHalf<'_>, OwnedReadHalf, OwnedWriteHalf);

impl WriteHalf<'_> {
    /// See [`TcpStream::shutdown`].
    pub async fn shutdown(&mut self) -> io::Result<()> {
        self.0.stream.shutdown()
    }
}

impl OwnedReadHalf {
    /// Puts the stream together again, if `other` is its other half.
    pub fn reunite(self, other: OwnedWriteHalf) -> Result<TcpStream, ReuniteError> {
        if !Arc::ptr_eq(&self.0, &other.0) {
            return Err(ReuniteError(self, other));
        }
        other.forget();
        Ok(Arc::into_inner(self.0).expect("a stream has two halves"))
    }
}

impl OwnedWriteHalf {
    /// See [`TcpStream::shutdown`].
    pub async fn shutdown(&mut self) -> io::Result<()> {
        self.0.stream.shutdown()
    }

    /// Drops this half without closing it.
    pub fn forget(mut self) {
        self.1 = OnDrop::LeaveOpen;
    }
}

impl Drop for OwnedWriteHalf {
    fn drop(&mut self) {
        if let OnDrop::Shutdown = self.1 {
            let _ = self.0.stream.shutdown();
        }
    }
}

/// The halves are of different streams.
#[derive(Debug)]
pub struct ReuniteError(pub OwnedReadHalf, pub OwnedWriteHalf);

impl fmt::Display for ReuniteError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the halves are of different streams")
    }
}

impl std::error::Error for ReuniteError {}
