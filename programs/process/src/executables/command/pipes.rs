//! The test's ends of a child's pipes, and what each standard stream of a command is set to.
//!
//! A std `Stdio` can hold only a real descriptor. So a simulated pipe that is converted into one is parked here, and
//! the `Stdio` gets a real pipe that carries nothing. That pipe's inode number is the ticket for the parked one.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::pin::Pin;
use std::process::Stdio;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_io::{AsyncRead, AsyncWrite};
use twinclock_kernel::launch::{PipeEnd, Stream};

use super::held::Held;
use super::settings::Settings;

/// The names of the standard streams, by their descriptors.
const NAMES: [&str; 3] = ["stdin", "stdout", "stderr"];

thread_local! {
    /// The pipes that have been converted into a `Stdio`, and not yet given to a command.
    static PARKED: RefCell<BTreeMap<(u64, u64), Held<PipeEnd>>> = RefCell::default();
}

fn ticket(fd: RawFd) -> io::Result<(u64, u64)> {
    std::fs::metadata(format!("/proc/self/fd/{fd}")).map(|it| (it.dev(), it.ino()))
}

fn park(end: Held<PipeEnd>) -> io::Result<Stdio> {
    let (placeholder, _) = io::pipe()?;
    let ticket = ticket(placeholder.as_raw_fd())?;
    let _displaced = PARKED.with_borrow_mut(|parked| parked.insert(ticket, end));
    Ok(placeholder.into())
}

/// What one standard stream of a command is set to.
#[derive(Clone, Debug)]
pub enum Choice {
    Null,
    /// The simulator's standard output (1) or standard error (2).
    Output(i32),
    NewPipe,
    Pipe(Arc<Held<PipeEnd>>),
    /// A real file, which is an error.
    Real,
}

impl Choice {
    /// Returns what the stream `fd` of a std command is set to.
    pub fn of(settings: &Settings, fd: usize) -> Self {
        let mut lines = settings.field(NAMES[fd]);
        let (kind, real) =
            (lines.next(), lines.find_map(|it| it.strip_prefix("fd: ")?.parse().ok()));
        match (kind, real) {
            (None | Some("Inherit"), _) if fd > 0 => Self::Output(fd as i32),
            (None | Some("Inherit" | "Null"), _) => Self::Null,
            (Some("MakePipe"), _) => Self::NewPipe,
            (Some("StaticFd("), Some(stream @ (1 | 2))) => Self::Output(stream),
            _ => real
                .and_then(|real| ticket(real).ok())
                .and_then(|ticket| PARKED.with_borrow_mut(|parked| parked.remove(&ticket)))
                .map_or(Self::Real, |end| Self::Pipe(Arc::new(end))),
        }
    }

    /// Returns what the child gets as its stream `fd`, and the test's end if that is a new pipe.
    pub fn open(&self, fd: usize) -> io::Result<(Stream, Option<Held<PipeEnd>>)> {
        Ok(match self {
            Self::Null => (Stream::Null, None),
            Self::Output(stream) => (Stream::Output(*stream), None),
            Self::Pipe(end) => (Stream::Pipe(end.with(PipeEnd::clone)), None),
            Self::NewPipe => {
                let [reader, writer] = PipeEnd::pair();
                let (theirs, ours) = if fd == 0 { (reader, writer) } else { (writer, reader) };
                (Stream::Pipe(theirs), Some(Held::new(ours)))
            }
            Self::Real => {
                let problem = format!(
                    "the {} of a simulated process cannot be a real file or pipe: use Stdio::piped(), or let \
                     `sh -c` redirect it to a file of the host's disk",
                    NAMES[fd]
                );
                return Err(io::Error::new(io::ErrorKind::Unsupported, problem));
            }
        })
    }
}

/// The test's end of a child's standard input. Dropping it or closing it gives the child the end of its input.
///
/// It converts into a [`Stdio`], for another command's output.
#[derive(Debug)]
pub struct ChildStdin(pub(super) Option<Held<PipeEnd>>);

impl AsyncWrite for ChildStdin {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        match &self.0 {
            Some(end) => end.with(|end| end.poll_write(cx, bytes)),
            None => Poll::Ready(Err(io::ErrorKind::BrokenPipe.into())),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0 = None;
        Poll::Ready(Ok(()))
    }
}

impl TryFrom<ChildStdin> for Stdio {
    type Error = io::Error;

    fn try_from(pipe: ChildStdin) -> io::Result<Self> {
        park(pipe.0.ok_or(io::ErrorKind::BrokenPipe)?)
    }
}

macro_rules! output_pipe {
    ($name:ident, $stream:literal) => {
        #[doc = concat!("The test's end of a child's standard ", $stream, ".")]
        ///
        /// It converts into a [`Stdio`], for another command's input.
        #[derive(Debug)]
        pub struct $name(pub(super) Held<PipeEnd>);

        impl AsyncRead for $name {
            fn poll_read(
                self: Pin<&mut Self>,
                cx: &mut Context<'_>,
                buffer: &mut [u8],
            ) -> Poll<io::Result<usize>> {
                self.0.with(|end| end.poll_read(cx, buffer))
            }
        }

        impl TryFrom<$name> for Stdio {
            type Error = io::Error;

            fn try_from(pipe: $name) -> io::Result<Self> {
                park(pipe.0)
            }
        }
    };
}

output_pipe!(ChildStdout, "output");
output_pipe!(ChildStderr, "error");
