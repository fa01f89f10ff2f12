//! An open file or directory of a simulated disk.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use twinclock_fs::seam::{
    Entry, Follow, Kind, Location, OpenFile, Status, Subject, Transfer, Whence,
};

use super::records;
use crate::failure::{Result, require};
use crate::file::{Events, File, IN, LARGE_FILE, OUT, Object, Orphan};
use crate::memory::{Memory, Span};

/// The flags of `open` that a file keeps even if it has `O_PATH`.
const PATH_FLAGS: i32 = libc::O_PATH | libc::O_DIRECTORY | libc::O_NOFOLLOW;

/// The flags that `F_SETFL` changes, apart from `O_NONBLOCK`.
const SETTABLE_FLAGS: i32 = libc::O_APPEND | libc::O_DIRECT | libc::O_NOATIME;

/// The flags of `open` that any other file keeps, apart from `O_NONBLOCK`.
const KEPT_FLAGS: i32 =
    libc::O_ACCMODE | libc::O_SYNC | libc::O_ASYNC | PATH_FLAGS | SETTABLE_FLAGS;

/// Returns those flags of `open` that `F_GETFL` reports, apart from `O_NONBLOCK`.
pub fn kept_flags(flags: i32) -> i32 {
    if flags & libc::O_PATH == 0 { flags & KEPT_FLAGS | LARGE_FILE } else { flags & PATH_FLAGS }
}

pub struct DiskFile {
    pub open: Rc<OpenFile>,
    /// The flags that `F_GETFL` reports, apart from `O_NONBLOCK`.
    flags: Cell<i32>,
    /// A directory's entries, as they were when it was last read from its start.
    listing: RefCell<Vec<Entry>>,
}

/// A call that waits for the disk keeps its own reference, in case another thread closes the descriptor.
impl Object for Rc<DiskFile> {
    fn readiness(&self) -> Events {
        IN | OUT
    }

    fn is_stored(&self) -> bool {
        true
    }

    /// As on Linux, the count is negative if the position is past the end.
    fn unread(&self) -> Result<usize> {
        let (position, status) = (self.open.seek(Whence::Current, 0)?, self.status()?);
        require(status.kind == Kind::File, libc::ENOTTY)?;
        Ok(status.length.wrapping_sub(position) as usize)
    }

    fn access(&self) -> i32 {
        self.flags.get()
    }

    fn closed_by(&self, process: i32) {
        self.open.closed_by(process);
    }

    fn abandon(&self) -> Orphan {
        Orphan::Stale
    }
}

impl DiskFile {
    /// Wraps a file that the disk has opened with `flags`.
    pub fn wrap(opened: OpenFile, flags: i32) -> Rc<File> {
        let (flags, kept) = (if flags & libc::O_PATH == 0 { flags } else { 0 }, kept_flags(flags));
        let file = Self { open: Rc::new(opened), flags: kept.into(), listing: RefCell::default() };
        File::new(flags, |_| Rc::new(file))
    }

    /// Returns the disk file that `file` is, if it is one.
    pub fn of(file: &File) -> Option<Rc<Self>> {
        file.downcast().ok().cloned()
    }

    /// Fails with `EBADF` if the file was opened with `O_PATH`. Most of the disk's operations check that
    /// themselves. This is for the others.
    pub fn require_access(&self) -> Result<()> {
        require(!self.open.options(|it| it.is_path)?, libc::EBADF)
    }

    /// Fails with `EBADF` unless the file is open for reading.
    pub fn require_readable(&self) -> Result<()> {
        require(self.open.options(|it| it.may_read)?, libc::EBADF)
    }

    /// Fails with `EBADF` unless the file is open for writing.
    pub fn require_writable(&self) -> Result<()> {
        require(self.open.options(|it| it.may_write)?, libc::EBADF)
    }

    /// Returns whether the file has this flag of `open`.
    pub fn has(&self, flag: i32) -> bool {
        self.flags.get() & flag != 0
    }

    pub fn status(&self) -> Result<Status> {
        Ok(self.open.volume().status(Subject::Open(&self.open))?)
    }

    pub fn kind(&self) -> Result<Kind> {
        Ok(self.status()?.kind)
    }

    /// `F_SETFL`, apart from `O_NONBLOCK`.
    pub fn set_flags(&self, flags: i32) -> Result<()> {
        let (appends, is_direct) = (flags & libc::O_APPEND != 0, flags & libc::O_DIRECT != 0);
        require(!is_direct || self.kind()? == Kind::File, libc::EINVAL)?;
        self.open.options(|it| (it.appends, it.is_direct) = (appends, is_direct))?;
        self.flags.set(self.flags.get() & !SETTABLE_FLAGS | flags & SETTABLE_FLAGS);
        Ok(())
    }

    /// The disk checks the offset and the lengths of a direct transfer. It does not see the program's
    /// addresses, so they are checked here.
    fn check_alignment(&self, spans: &[Span]) -> Result<()> {
        if !self.has(libc::O_DIRECT) {
            return Ok(());
        }
        let sector = self.open.volume().alignment();
        require(spans.iter().all(|it| it.length == 0 || it.address % sector == 0), libc::EINVAL)
    }

    /// Reads into the program's memory. An offset of `None` stands for the file's position.
    pub async fn read(
        &self,
        memory: &dyn Memory,
        spans: &[Span],
        offset: Option<u64>,
    ) -> Result<usize> {
        self.check_alignment(spans)?;
        let lend =
            |transfer: Transfer<'_>| memory.fill(spans, |buffers| Ok(transfer.read(buffers)?));
        self.open.read_with(offset, Span::total(spans), lend).await
    }

    /// Writes from the program's memory. An offset of `None` stands for the file's position. `flags` are those
    /// of `pwritev2`.
    pub async fn write(
        &self,
        memory: &dyn Memory,
        spans: &[Span],
        offset: Option<u64>,
        flags: i32,
    ) -> Result<usize> {
        self.check_alignment(spans)?;
        let lend = |transfer: Transfer<'_>| {
            memory.with_bytes(spans, |bytes| match flags & libc::RWF_APPEND {
                0 => Ok(transfer.write(bytes)?),
                _ => Ok(transfer.append(bytes)?),
            })
        };
        let syncs = flags & (libc::RWF_DSYNC | libc::RWF_SYNC) != 0;
        self.open.write_with(offset, Span::total(spans), syncs, lend).await
    }

    /// Returns how many of `length` bytes can be written at `offset` without passing `most` bytes. Fails with
    /// `EFBIG` if none can. `flags` are those of `pwritev2`.
    pub fn room_below(
        &self,
        most: u64,
        offset: Option<u64>,
        length: usize,
        flags: i32,
    ) -> Result<usize> {
        self.require_writable()?;
        let start = match offset {
            _ if self.has(libc::O_APPEND) || flags & libc::RWF_APPEND != 0 => self.status()?.length,
            Some(offset) => offset,
            None => self.open.seek(Whence::Current, 0)?,
        };
        require(start < most || length == 0, libc::EFBIG)?;
        Ok(most.saturating_sub(start).min(length as u64) as usize)
    }

    /// Passes `deliver` as many `struct linux_dirent64` as fit in `room` bytes, and returns their size. A
    /// directory's position counts entries. `complete` may change the entries each time that they are read anew.
    pub async fn list(
        &self,
        room: usize,
        complete: impl FnOnce(&mut Vec<Entry>),
        deliver: impl FnOnce(&[u8]) -> Result<()>,
    ) -> Result<usize> {
        let position = self.open.seek(Whence::Current, 0)?;
        if position == 0 || self.listing.borrow().is_empty() {
            let (volume, entries) = (self.open.volume(), self.open.list().await?);
            let dot = |path: &[u8]| {
                let at = Subject::At(Location { start: Some(&self.open), path }, Follow::Always);
                let number = volume.status(at).map_or(1, |status| status.number);
                Entry { name: path.into(), number, kind: Kind::Directory }
            };
            let mut entries = [dot(b"."), dot(b"..")].into_iter().chain(entries).collect();
            complete(&mut entries);
            self.listing.replace(entries);
        }
        require(self.status()?.links > 0, libc::ENOENT)?;
        let (records, position) =
            records::directory_entries(&self.listing.borrow(), position, room)?;
        deliver(&records)?;
        self.open.seek(Whence::Start, position as i64)?;
        Ok(records.len())
    }
}
