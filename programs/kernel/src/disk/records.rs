//! The structures that describe files: `stat`, `statx`, `statfs` and directory entries.

use std::time::{SystemTime, UNIX_EPOCH};

use twinclock_fs::seam::{Entry, Kind, Status, Volume};

use crate::failure::{Result, require};
use crate::file::{File, Object};
use crate::memory::encode;

const BLOCK: u64 = 4096;

/// The free space that a disk with unlimited capacity reports.
const UNLIMITED: u64 = 1 << 40;

/// The major device number of every disk. Linux reserves it for local use.
const MAJOR: u32 = 240;

fn type_bits(kind: Kind) -> u32 {
    match kind {
        Kind::File => libc::S_IFREG,
        Kind::Directory => libc::S_IFDIR,
        Kind::Symlink => libc::S_IFLNK,
        Kind::Socket => libc::S_IFSOCK,
        Kind::Fifo => libc::S_IFIFO,
        Kind::Other => 0,
    }
}

/// Splits a time into seconds since 1970, and nanoseconds after that second.
fn split(time: Option<SystemTime>) -> (i64, u32) {
    let nanos = match time.unwrap_or(UNIX_EPOCH).duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    (nanos.div_euclid(1_000_000_000) as i64, nanos.rem_euclid(1_000_000_000) as u32)
}

/// A file's status, as one process sees it.
pub struct Description {
    pub status: Status,
    /// The minor device number, which is the process's id. Libraries such as SQLite keep a file's locks in a
    /// static, keyed by device and inode. That static is shared with other hosts and with processes that have
    /// crashed, so each process must see a device of its own.
    pub device: u32,
    /// The user and the group that own the file.
    pub owner: (u32, u32),
    /// The major and minor numbers of the device that the file is, if it is one.
    pub special: (u32, u32),
}

impl Description {
    /// Returns the type and the permissions.
    pub fn mode(&self) -> u32 {
        type_bits(self.status.kind) | self.status.mode
    }

    fn times(&self) -> [(i64, u32); 4] {
        let Status { accessed, modified, changed, created, .. } = self.status;
        [accessed, modified, changed, created].map(split)
    }

    pub fn stat(&self) -> [u8; size_of::<libc::stat>()] {
        let (status, [accessed, modified, changed, _]) = (&self.status, self.times());
        encode!(libc::stat {
            st_dev: libc::makedev(MAJOR, self.device),
            st_rdev: libc::makedev(self.special.0, self.special.1),
            st_ino: status.number,
            st_mode: self.mode(),
            st_nlink: status.links as _,
            st_uid: self.owner.0,
            st_gid: self.owner.1,
            st_size: status.length as _,
            st_blksize: BLOCK as _,
            st_blocks: (status.allocated / 512) as _,
            st_atime: accessed.0,
            st_atime_nsec: accessed.1.into(),
            st_mtime: modified.0,
            st_mtime_nsec: modified.1.into(),
            st_ctime: changed.0,
            st_ctime_nsec: changed.1.into(),
        })
    }

    /// `alignment` is what `O_DIRECT` needs, if that is to be reported.
    pub fn statx(&self, alignment: Option<usize>) -> [u8; size_of::<libc::statx>()] {
        let (status, [accessed, modified, changed, created]) = (&self.status, self.times());
        encode!(libc::statx {
            stx_mask: libc::STATX_BASIC_STATS | libc::STATX_BTIME | alignment.map_or(0, |_| libc::STATX_DIOALIGN),
            stx_dio_mem_align: alignment.unwrap_or(0) as u32,
            stx_dio_offset_align: alignment.unwrap_or(0) as u32,
            stx_dev_major: MAJOR,
            stx_dev_minor: self.device,
            stx_rdev_major: self.special.0,
            stx_rdev_minor: self.special.1,
            stx_ino: status.number,
            stx_mode: self.mode() as u16,
            stx_nlink: status.links as u32,
            stx_uid: self.owner.0,
            stx_gid: self.owner.1,
            stx_size: status.length,
            stx_blksize: BLOCK as u32,
            stx_blocks: status.allocated / 512,
            stx_atime.tv_sec: accessed.0,
            stx_atime.tv_nsec: accessed.1,
            stx_mtime.tv_sec: modified.0,
            stx_mtime.tv_nsec: modified.1,
            stx_ctime.tv_sec: changed.0,
            stx_ctime.tv_nsec: changed.1,
            stx_btime.tv_sec: created.0,
            stx_btime.tv_nsec: created.1,
        })
    }
}

/// Returns the status of an open file that is not on a disk. `next_inode` gives it a number if it has none yet.
pub fn status_of_open(file: &File, next_inode: impl FnOnce() -> u64) -> Status {
    let (kind, inode, status) = (file.object().file_type(), file.inode(), status_of(file.object()));
    let usual = match kind {
        libc::S_IFIFO => 0o600,
        libc::S_IFSOCK => 0o777,
        libc::S_IFCHR => return status,
        // Counters, timers and `epoll` sets all share one inode.
        _ => return Status { mode: 0o600, ..status },
    };
    let mode = kind | inode.permissions.get().unwrap_or(usual);
    Status { number: *inode.number.get_or_init(next_inode), mode, ..status }
}

/// Returns the `statfs` of a pipe, a socket or the like. Linux has a file system for each of these kinds.
pub fn statfs_of_open(file: &File) -> [u8; size_of::<libc::statfs>()] {
    statfs_without_space(match file.object().file_type() {
        libc::S_IFIFO => 0x5049_5045,
        libc::S_IFSOCK => 0x534f_434b,
        libc::S_IFCHR => libc::TMPFS_MAGIC,
        _ => 0x0904_1934,
    })
}

/// Returns the `statfs` of a file system that stores nothing.
pub fn statfs_without_space(magic: i64) -> [u8; size_of::<libc::statfs>()] {
    encode!(libc::statfs {
        f_type: magic,
        f_bsize: BLOCK as _,
        f_frsize: BLOCK as _,
        f_namelen: 255
    })
}

/// Returns the status of a device.
pub fn status_of(object: &dyn Object) -> Status {
    Status {
        kind: Kind::Other,
        number: 1,
        mode: object.file_type() | 0o666,
        links: 1,
        length: 0,
        allocated: 0,
        accessed: None,
        modified: None,
        changed: None,
        created: None,
    }
}

/// Returns the `struct statfs` of a disk, with `beneath` more blocks that are in use.
pub fn statfs(volume: Volume, beneath: u64) -> [u8; size_of::<libc::statfs>()] {
    let (used, capacity) = volume.usage();
    let total = capacity.unwrap_or(used + UNLIMITED);
    let free = total.saturating_sub(used) / BLOCK;
    encode!(libc::statfs {
        f_type: if volume.is_in_memory() { libc::TMPFS_MAGIC } else { libc::EXT4_SUPER_MAGIC },
        f_bsize: BLOCK as _,
        f_frsize: BLOCK as _,
        f_blocks: total / BLOCK + beneath,
        f_bfree: free,
        f_bavail: free,
        f_files: u32::MAX.into(),
        f_ffree: u32::MAX.into(),
        f_namelen: 255,
    })
}

/// Returns as many `struct linux_dirent64` as fit in `room` bytes, from `position` on, and the position after them.
pub fn directory_entries(
    listing: &[Entry],
    mut position: u64,
    room: usize,
) -> Result<(Vec<u8>, u64)> {
    let mut records = Vec::new();
    for entry in listing.iter().skip(position as usize) {
        let record = directory_entry(entry, position + 1);
        if records.len() + record.len() > room {
            require(!records.is_empty(), libc::EINVAL)?;
            break;
        }
        records.extend(record);
        position += 1;
    }
    Ok((records, position))
}

/// Returns a `struct linux_dirent64`. `next` is the position of the entry after it.
fn directory_entry(entry: &Entry, next: u64) -> Vec<u8> {
    const HEAD: usize = 19;
    let length = (HEAD + entry.name.len() + 1).next_multiple_of(8);
    let (size, kind) = ((length as u16).to_ne_bytes(), [(type_bits(entry.kind) >> 12) as u8]);
    let mut bytes =
        [&entry.number.to_ne_bytes(), &next.to_ne_bytes(), &size[..], &kind, &entry.name].concat();
    bytes.resize(length, 0);
    bytes
}
