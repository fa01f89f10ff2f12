//! What a `Command` gives the kernel in order to start an executable, and what it gets back.
//!
//! These types exist on every architecture, although only x86-64 can start anything.

use std::fmt;
use std::io::{self, IoSlice, IoSliceMut};
use std::panic::Location;
use std::path::PathBuf;
use std::process::ExitStatus;
use std::rc::Rc;
use std::task::{Context, Poll};

use crate::failure::{Result, WOULD_BLOCK, reply};
use crate::file::File;
use crate::file::pipe::pipe;
use crate::process::Process;

/// The `PATH` of a program whose `Command` does not set one.
pub const USUAL_PATH: &str = "/usr/local/bin:/usr/bin:/bin:/usr/local/sbin:/usr/sbin:/sbin";

/// The real path of the simulator's executable. It leads to the right file even after a rebuild.
pub const OWN_EXECUTABLE: &str = "/proc/self/exe";

/// What a standard stream of a new process refers to.
#[derive(Clone, Debug)]
pub enum Stream {
    /// `/dev/null`
    Null,
    /// The simulator's standard output (1) or standard error (2).
    Output(i32),
    /// One end of a pipe.
    Pipe(PipeEnd),
}

/// A request to start an executable. None of its strings has a null.
#[derive(Debug)]
pub struct Launch {
    /// The program's path, or a name to search for.
    pub program: Vec<u8>,
    /// All arguments, from the program's own name.
    pub arguments: Vec<Vec<u8>>,
    /// Each is `NAME=value`.
    pub environment: Vec<Vec<u8>>,
    /// The working folder, unless that is the root.
    pub folder: Option<Vec<u8>>,
    /// Standard input, output and error.
    pub streams: [Stream; 3],
    /// The user, unless that is the usual one.
    pub user: Option<u32>,
    /// The group, unless that is the usual one.
    pub group: Option<u32>,
    /// The process group to join, or zero for a new one.
    pub process_group: Option<i32>,
    /// Whether the program is the simulator's own executable, which the host must then see at that path.
    pub is_function: bool,
    /// Other real files that the host must see.
    pub libraries: Vec<PathBuf>,
    /// More entries for the auxiliary vector.
    pub auxv: Vec<(u64, usize)>,
    /// Where in the model it is started.
    pub site: &'static Location<'static>,
}

/// A process that the test has started. Dropping this leaves it running, with nobody to take its status.
pub trait Launched {
    /// Returns the process, for its id and to wait for its end.
    fn process(&self) -> &Rc<Process>;

    /// Sends a signal from 1 to 64, unless the process has ended.
    fn signal(&self, signal: i32);

    /// Returns the status if the process has ended, or the error if its program could not be loaded.
    fn take_status(&self) -> io::Result<Option<ExitStatus>>;
}

/// An end of a pipe that is held outside any process. It closes with its last clone.
#[derive(Clone)]
pub struct PipeEnd(pub(crate) Rc<File>);

impl fmt::Debug for PipeEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PipeEnd").finish_non_exhaustive()
    }
}

impl PipeEnd {
    /// Creates a pipe, and returns its read end and its write end.
    pub fn pair() -> [Self; 2] {
        pipe(0).map(Self)
    }

    /// Reads, or has the task woken when another try may succeed.
    pub fn poll_read(&self, cx: &Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        self.poll(
            cx,
            self.0.object().read(&mut [IoSliceMut::new(buffer)], false).map(|it| it.count),
        )
    }

    /// Writes, or has the task woken when another try may succeed.
    pub fn poll_write(&self, cx: &Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll(cx, self.0.object().write(&[IoSlice::new(bytes)], None))
    }

    fn poll(&self, cx: &Context<'_>, result: Result<usize>) -> Poll<io::Result<usize>> {
        if result == Err(WOULD_BLOCK) {
            self.0.watchers().register(cx);
            return Poll::Pending;
        }
        Poll::Ready(result.map_err(|_| io::Error::from_raw_os_error(-reply(result) as i32)))
    }
}

/// What a program that `Command::function` has started can tell the simulator.
#[derive(Clone, Copy, Debug)]
#[repr(u64)]
pub enum Report {
    /// A thread has panicked. The bytes are the file and line, a null, and the message.
    Panic = 0x7477_696e_0001,
    /// The bytes are a question for [`bridge::answer`](twinclock_executor::seam::bridge::answer).
    Question = 0x7477_696e_0002,
    /// The bytes are the nanoseconds of computation to charge the thread for, as a little-endian `u64`.
    Compute = 0x7477_696e_0010,
}

impl Report {
    /// The number of the system call, which takes the kind, an address and a length. It is `tuxcall`, which Linux has
    /// reserved and never implemented.
    pub const CALL: i64 = 184;
}
