//! How a system call fails.

use std::io::{self, ErrorKind};

pub use Failure::{Errno, Refused};

/// The outcome of a system call, or of a step of one.
pub type Result<T> = std::result::Result<T, Failure>;

/// Why a system call failed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// The call fails with this error number, as it would on Linux.
    Errno(i32),
    /// The call is not modelled, so the whole run fails. The text tells the user what to do instead.
    Refused(&'static str),
}

pub const WOULD_BLOCK: Failure = Errno(libc::EAGAIN);
pub const INVALID: Failure = Errno(libc::EINVAL);

/// Fails with `errno` unless `condition` holds.
#[inline]
pub fn require(condition: bool, errno: i32) -> Result<()> {
    if condition { Ok(()) } else { Err(Errno(errno)) }
}

/// Converts an outcome to the value that Linux returns in a register: a failure is its negated `errno`.
#[inline]
pub fn reply(result: Result<usize>) -> isize {
    match result {
        Ok(value) => value as isize,
        Err(Errno(errno)) => -(errno as isize),
        Err(Refused(_)) => -(libc::ENOSYS as isize),
    }
}

/// An error of a simulated socket may carry a message and no error number. Its kind then decides the number.
impl From<io::Error> for Failure {
    #[inline]
    fn from(error: io::Error) -> Self {
        Errno(error.raw_os_error().unwrap_or_else(|| match error.kind() {
            ErrorKind::WouldBlock => libc::EAGAIN,
            ErrorKind::AddrInUse => libc::EADDRINUSE,
            ErrorKind::AddrNotAvailable => libc::EADDRNOTAVAIL,
            ErrorKind::BrokenPipe => libc::EPIPE,
            ErrorKind::ConnectionRefused => libc::ECONNREFUSED,
            ErrorKind::ConnectionReset => libc::ECONNRESET,
            ErrorKind::HostUnreachable => libc::EHOSTUNREACH,
            ErrorKind::InvalidInput => libc::EINVAL,
            ErrorKind::NetworkDown => libc::ENETDOWN,
            ErrorKind::NetworkUnreachable => libc::ENETUNREACH,
            ErrorKind::NotConnected => libc::ENOTCONN,
            ErrorKind::PermissionDenied => libc::EACCES,
            ErrorKind::TimedOut => libc::ETIMEDOUT,
            ErrorKind::Unsupported => libc::EOPNOTSUPP,
            _ => libc::EIO,
        }))
    }
}

impl From<twinclock_fs::seam::Errno> for Failure {
    #[inline]
    fn from(errno: twinclock_fs::seam::Errno) -> Self {
        Errno(errno as i32)
    }
}

/// What to tell the user when a call is refused. Each hint is printed on the line after "… called X, which
/// is not modelled".
pub mod hint {
    /// For `fork`, `exec` and `wait`.
    pub const PROGRAM: &str = "a process cannot start another program under sim::process::run: \
                               start the function with sim::process::Command::function";
    /// For sending signals and waiting for them.
    pub const SIGNAL: &str = "processes have no signals under sim::process::run: use \
                              sim::process::Command::function, Host::kill or Host::pause";

    /// For `select`, and for `FD_SET` and its relatives.
    pub const SELECT: &str =
        "a process's descriptor numbers are too high for an fd_set: use poll or epoll";

    pub(crate) const CLONE: &str = "start threads with std::thread or pthread_create, or start \
                                    the function with sim::process::Command::function";
    pub(crate) const INPUT: &str = "waiting for a real pipe or terminal would stop every host, and its \
                                    input would not repeat: read it outside the process, and pass the text in";
    pub(crate) const REAL_DESCRIPTOR: &str = "its descriptor is the machine's, and could reach the real \
                                              network or a real file: open it inside the process";
    pub(crate) const REAL_FILE: &str = "its descriptor is that of a real file, which a process may only \
                                        read: open the file inside the process, and see Disk::copy_in";
    pub(crate) const MAPPING: &str = "a file can be mapped only with MAP_PRIVATE, and only from a simulated \
                                      disk: turn the library's mmap off, or use Command::function";
    pub(crate) const NODE: &str =
        "a function cannot create named pipes or devices: use a Unix socket";
    pub(crate) const PASSED_DESCRIPTOR: &str =
        "descriptors cannot be sent through a socket: share the value that owns them instead";
    pub(crate) const FUTEX: &str =
        "the futex operations that inherit priority are not modelled: use a pthread mutex";
    pub(crate) const DISCONNECT: &str = "a real UDP socket cannot be disconnected: open a new one";
    pub(crate) const OTHER: &str = "make the call outside the process and pass its result in, or turn off \
                                    the feature of the crate that makes it";
}
