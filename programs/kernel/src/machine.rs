//! The two ways in which the kernel reaches the real system. A front end implements both.

use std::ffi::CStr;
use std::io;
use std::os::fd::OwnedFd;

use syscalls::x86_64::Sysno;

use crate::failure::Result;

/// The real system, as the simulator itself uses it.
pub trait Machine {
    /// Writes to the simulator's standard output (1) or standard error (2), without taking std's lock.
    /// Returns how many bytes were written.
    fn write(&self, stream: i32, bytes: &[u8]) -> Result<usize>;

    /// Fills `buffer` with real random bytes. Only processes of a live root host get those.
    fn entropy(&self, buffer: &mut [u8]) -> io::Result<()>;

    /// Returns the user id and the group id that own every simulated file.
    fn user_and_group(&self) -> (u32, u32);

    /// Returns the size of a page of memory.
    fn page_size(&self) -> usize;

    /// Raises the simulator's own limit on descriptors towards `count`, and never lowers it. That is for a live
    /// root host, whose sockets and files are real, and for the files that executables map.
    fn allow_descriptors(&self, count: u64);
}

/// The real system, as one program uses it: with that program's memory and real descriptors.
pub trait Native {
    /// Makes a real system call on the program's behalf. The kernel asks only for calls that exist on every
    /// architecture.
    fn call(&self, number: Sysno, arguments: &[NativeArgument<'_>]) -> Result<usize>;

    /// Makes a real `openat` call, for a file that the kernel will own. Later calls may pass its number.
    fn open(&self, dirfd: i32, pathname: &CStr, flags: i32, mode: u32) -> Result<OwnedFd>;

    /// Makes a real `memfd_create` call, for a file that the kernel will own.
    fn memory_file(&self, name: &CStr, flags: u32) -> Result<OwnedFd>;

    /// Duplicates a real descriptor, for the kernel to own.
    fn duplicate(&self, fd: i32) -> Result<OwnedFd>;

    /// Returns whether a real descriptor is open, and is not one that the simulator uses for itself.
    fn is_inherited(&self, fd: i32) -> bool;

    /// Returns what a real descriptor refers to.
    fn kind(&self, fd: i32) -> RealKind;

    /// Tells the front end that the process has set an action for one of the [`FAULTS`](crate::FAULTS). When a
    /// thread raises that signal, the front end gets its process's action from `rt_sigaction`.
    fn catch_fault(&self, signal: i32);

    /// Returns the real path of the program's executable. Printing a backtrace reads that file.
    fn executable(&self) -> &[u8];
}

/// What a real descriptor refers to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RealKind {
    /// A file, directory or block device that others can open by its name.
    Named,
    /// A memory file, or a file that has been removed.
    Nameless,
    /// A pipe.
    Pipe,
    /// A terminal.
    Terminal,
    /// A socket.
    Socket,
    /// Anything else, such as `/dev/null`, or the file that the simulator's output is redirected to.
    Other,
}

impl RealKind {
    /// Returns whether a read could block forever.
    pub(crate) fn is_interactive(self) -> bool {
        matches!(self, Self::Pipe | Self::Terminal)
    }
}

/// One argument of a [`Native`] call.
#[derive(Clone, Copy, Debug)]
pub enum NativeArgument<'a> {
    /// An integer, or an address in the program's memory.
    Word(usize),
    /// A path in the kernel's memory. The front end passes the call a pointer to it, or to a copy.
    Path(&'a CStr),
}
