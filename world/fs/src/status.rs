//! The metadata that `stat` returns.

use std::time::SystemTime;

/// The type of a file. Journals store these numbers, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A regular file.
    File = 0,
    /// A directory.
    Directory = 1,
    /// A symbolic link.
    Symlink = 2,
    /// A Unix socket's name.
    Socket = 3,
    /// A real device or pipe.
    Other = 4,
    /// A named pipe of a simulated disk, which only an executable can create or open.
    Fifo = 5,
}

/// A file's metadata. Only a real file can lack one of the times.
#[derive(Clone, Debug)]
pub struct Status {
    /// The file's type.
    pub kind: Kind,
    /// The inode number.
    pub number: u64,
    /// The permission bits.
    pub mode: u32,
    /// The number of hard links.
    pub links: u64,
    /// The length in bytes.
    pub length: u64,
    /// The bytes that the file occupies on the disk.
    pub allocated: u64,
    /// `atime`
    pub accessed: Option<SystemTime>,
    /// `mtime`
    pub modified: Option<SystemTime>,
    /// `ctime`
    pub changed: Option<SystemTime>,
    /// `btime`
    pub created: Option<SystemTime>,
}
