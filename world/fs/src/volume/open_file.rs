//! The calls on an open file.

use std::io::{IoSlice, IoSliceMut};
use std::ops::Range;

use twinclock_executor::rand::{Sequence, seed};

use super::Volume;
use crate::drive::{Conflict, Cost, Drive, Handle, Lock, Owner, WHOLE_FILE};
use crate::errno::{Errno, Result, require};
use crate::options::{Allocation, Options};
use crate::status::Kind;
use crate::tree::{NodeId, Scope};

/// An open file description. Dropping it closes the file.
///
/// An offset of `None` means the file's current position, which the call then advances.
#[derive(Debug)]
pub struct OpenFile {
    pub(super) volume: Volume,
    pub(super) handle: Handle,
    /// Whether the file was opened with `O_SYNC`. That flag cannot be changed later.
    syncs: bool,
}

/// Where a seek counts from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Whence {
    /// `SEEK_SET`
    Start,
    /// `SEEK_CUR`
    Current,
    /// `SEEK_END`
    End,
    /// `SEEK_DATA`
    Data,
    /// `SEEK_HOLE`
    Hole,
}

/// The owner of a lock, and the bytes that the lock covers.
#[derive(Clone, Debug)]
pub enum Holding {
    /// `flock`: the open file description holds a lock on the whole file.
    Whole,
    /// `F_OFD_SETLK`: the open file description holds a lock on these bytes.
    Bytes(Range<u64>),
    /// `F_SETLK`: the process with this id holds a lock on these bytes.
    Process(i32, Range<u64>),
}

/// An entry of a directory.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The entry's name.
    pub name: Vec<u8>,
    /// The inode number.
    pub number: u64,
    /// The file's type.
    pub kind: Kind,
}

/// A read or a write whose time has passed, and that only needs its buffers.
pub struct Transfer<'a> {
    drive: &'a mut Drive,
    handle: Handle,
    offset: Option<u64>,
}

impl std::fmt::Debug for Transfer<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Transfer").field("offset", &self.offset).finish_non_exhaustive()
    }
}

impl Transfer<'_> {
    /// Does the read, and returns how many bytes it put in `buffers`.
    #[inline]
    pub fn read(self, buffers: &mut [IoSliceMut<'_>]) -> Result<usize> {
        self.drive.read(self.handle, self.offset, buffers)
    }

    /// Does the write, and returns how many bytes it took from `buffers`.
    #[inline]
    pub fn write(self, buffers: &[IoSlice<'_>]) -> Result<usize> {
        self.drive.write(self.handle, self.offset, buffers)
    }

    /// Like [`write`](Self::write), as if the file had `O_APPEND`.
    pub fn append(self, buffers: &[IoSlice<'_>]) -> Result<usize> {
        let options = &mut self.drive.description(self.handle)?.options;
        let appends = std::mem::replace(&mut options.appends, true);
        let written = self.drive.write(self.handle, self.offset, buffers);
        self.drive.description(self.handle)?.options.appends = appends;
        written
    }
}

fn total(buffers: &[impl std::ops::Deref<Target = [u8]>]) -> usize {
    buffers.iter().map(|buffer| buffer.len()).sum()
}

impl OpenFile {
    pub(super) fn new(volume: Volume, drive: &mut Drive, node: NodeId, options: Options) -> Self {
        let volume = volume.privileged(false);
        Self { volume, handle: drive.open(node, options), syncs: options.syncs }
    }

    /// Returns the disk that the file is on.
    pub fn volume(&self) -> Volume {
        self.volume
    }

    /// Returns whether the next read or write will complete in its first poll.
    #[inline]
    pub(crate) fn is_instant(&self) -> bool {
        !self.syncs && self.volume.is_instant()
    }

    /// Calls `change` with the file's flags, which it may read or modify.
    pub fn options<R>(&self, change: impl FnOnce(&mut Options) -> R) -> Result<R> {
        self.volume.with(|drive| Ok(change(&mut drive.description(self.handle)?.options)))
    }

    /// `preadv`
    #[inline]
    pub async fn read(&self, offset: Option<u64>, buffers: &mut [IoSliceMut<'_>]) -> Result<usize> {
        let cost = self.cost_of_read(offset, total(buffers))?;
        self.volume.run(cost, |drive| drive.read(self.handle, offset, buffers)).await
    }

    /// Like [`read`](Self::read), for a caller that cannot hold its buffers while the disk takes its time.
    /// Once that time has passed, `lend` passes buffers of `length` bytes in all to [`Transfer::read`].
    pub async fn read_with<E: From<Errno>>(
        &self,
        offset: Option<u64>,
        length: usize,
        lend: impl FnOnce(Transfer<'_>) -> std::result::Result<usize, E>,
    ) -> std::result::Result<usize, E> {
        let (cost, handle) = (self.cost_of_read(offset, length)?, self.handle);
        self.volume.run(cost, |drive| Ok(lend(Transfer { drive, handle, offset }))).await?
    }

    #[inline]
    fn cost_of_read(&self, offset: Option<u64>, length: usize) -> Result<Cost> {
        Ok(match self.volume.with(|drive| drive.conditions.throughput) {
            Some(_) => Cost::Read(length.min(self.bytes_from(offset)?)),
            None => Cost::Read(0),
        })
    }

    /// Returns how many bytes lie between `offset` and the end of the file.
    pub fn bytes_from(&self, offset: Option<u64>) -> Result<usize> {
        self.volume.with(|drive| {
            let file = drive.usable(self.handle)?;
            let length = drive.tree[file.node].status().length;
            Ok(length
                .saturating_sub(offset.unwrap_or(file.position))
                .try_into()
                .unwrap_or(usize::MAX))
        })
    }

    /// `pwritev`. With `O_SYNC` it is two operations, a write and a sync of only that write, so a crash can
    /// come between them.
    #[inline]
    pub async fn write(&self, offset: Option<u64>, buffers: &[IoSlice<'_>]) -> Result<usize> {
        self.write_with(offset, total(buffers), false, |transfer| transfer.write(buffers)).await
    }

    /// Like [`write`](Self::write), for a caller that cannot hold its buffers while the disk takes its time.
    /// Once that time has passed, `lend` passes buffers of `length` bytes in all to [`Transfer::write`]. With
    /// `syncs`, the write is synced as if the file had `O_SYNC`.
    #[inline]
    pub async fn write_with<E: From<Errno>>(
        &self,
        offset: Option<u64>,
        length: usize,
        syncs: bool,
        lend: impl FnOnce(Transfer<'_>) -> std::result::Result<usize, E>,
    ) -> std::result::Result<usize, E> {
        let write = |drive: &mut Drive| {
            let first = drive.tree.next_order();
            let written = lend(Transfer { drive, handle: self.handle, offset });
            Ok(written.map(|count| (count, first..drive.tree.next_order())))
        };
        let (count, orders) = self.volume.run(Cost::Write(length), write).await??;
        if (self.syncs || syncs) && count > 0 {
            self.sync_within(Scope::Write(orders)).await?;
        }
        Ok(count)
    }

    /// `fsync`. It covers only the changes that were made before it began.
    #[inline]
    pub fn sync(&self) -> impl Future<Output = Result<()>> {
        self.sync_within(Scope::All)
    }

    /// `fdatasync`. It differs from `fsync` only on ext4, where it does not wait for the file's renames
    /// and links.
    #[inline]
    pub fn sync_data(&self) -> impl Future<Output = Result<()>> {
        self.sync_within(Scope::Data)
    }

    #[inline]
    fn sync_within(&self, scope: Scope) -> impl Future<Output = Result<()>> {
        let covers_stores = !matches!(scope, Scope::Write(_));
        let fold = move |drive: &mut Drive| {
            if covers_stores {
                drive.fold_open(self.handle, &WHOLE_FILE);
            }
        };
        self.volume
            .run_from(Cost::Sync, fold, move |drive, began| drive.sync(self.handle, &scope, began))
    }

    /// `ftruncate`
    pub async fn truncate(&self, length: u64) -> Result<()> {
        let truncate = |drive: &mut Drive| {
            let file = drive.usable(self.handle)?;
            require(file.options.may_write, Errno::Invalid)?;
            drive.truncate(file.node, length)
        };
        self.volume.run(Cost::Change, truncate).await
    }

    /// `fallocate`
    pub async fn allocate(&self, how: Allocation, offset: u64, count: u64) -> Result<()> {
        self.volume.run(Cost::Change, |drive| drive.allocate(self.handle, how, offset, count)).await
    }

    /// `POSIX_FADV_DONTNEED`. It takes no simulated time.
    pub fn evict(&self, bytes: Range<u64>) -> Result<()> {
        self.volume.with(|drive| drive.evict(self.handle, bytes))
    }

    /// `lseek`
    pub fn seek(&self, whence: Whence, offset: i64) -> Result<u64> {
        self.volume.with(|drive| {
            let file = drive.usable(self.handle)?;
            if matches!(whence, Whence::Data | Whence::Hole) {
                drive.fold(file.node, &WHOLE_FILE);
            }
            let node = &drive.tree[file.node];
            let from =
                |base: u64| (base as i64).checked_add(offset).and_then(|it| it.try_into().ok());
            let position = match whence {
                Whence::Start => from(0).ok_or(Errno::Invalid)?,
                Whence::Current => from(file.position).ok_or(Errno::Invalid)?,
                Whence::End => from(node.status().length).ok_or(Errno::Invalid)?,
                Whence::Data | Whence::Hole => {
                    let contents = node.contents().map_err(|_| Errno::Invalid)?;
                    let found = from(0).and_then(|it| contents.seek(it, whence == Whence::Hole));
                    found.ok_or(Errno::NoAddress)?
                }
            };
            drive.description(self.handle)?.position = position;
            Ok(position)
        })
    }

    /// Returns the entries of a directory, without `.` and `..`. As on a real disk their order is
    /// arbitrary: it is derived from the seed.
    pub async fn list(&self) -> Result<Vec<Entry>> {
        let list = |drive: &mut Drive| {
            let (directory, tree) = (drive.usable(self.handle)?.node, &drive.tree);
            let entry = |(name, id): (&crate::tree::Name, NodeId)| Entry {
                name: name.to_vec(),
                number: tree[id].number,
                kind: tree[id].kind(),
            };
            Ok(tree.entries(directory)?.map(entry).collect::<Vec<_>>())
        };
        let mut entries = self.volume.run(Cost::Look, list).await?;
        entries.sort_by_cached_key(|entry| {
            Sequence::new(seed(), String::from_utf8_lossy(&entry.name)).below(u64::MAX)
        });
        Ok(entries)
    }

    /// Returns the absolute path of a directory.
    pub fn path(&self) -> Result<Vec<u8>> {
        self.volume.with(|drive| {
            let node = drive.description(self.handle)?.node;
            drive.tree.path_of(node)
        })
    }

    fn owner(&self, holding: &Holding) -> (Owner, Range<u64>) {
        match holding.clone() {
            Holding::Whole => (Owner::Whole(self.handle), 0..u64::MAX),
            Holding::Bytes(range) => (Owner::OpenFile(self.handle), range),
            Holding::Process(id, range) => (Owner::Process(id), range),
        }
    }

    /// `F_GETLK`: returns a lock that would prevent this one. The range of bytes must not be empty, here
    /// and in the other lock calls.
    pub fn conflict(&self, holding: &Holding, lock: Lock) -> Result<Option<Conflict>> {
        let (owner, range) = self.owner(holding);
        self.volume.with(|drive| {
            let node = drive.usable(self.handle)?.node;
            Ok(drive.locks.conflict(node, owner, &range, lock))
        })
    }

    /// Takes a lock, or fails with `EAGAIN`.
    pub fn try_lock(&self, holding: &Holding, lock: Lock) -> Result<()> {
        let (owner, range) = self.owner(holding);
        self.volume.with(|drive| {
            let file = drive.usable(self.handle)?;
            if let Holding::Whole = holding {
                // `flock` releases the old lock first, even if it then fails to get the new one.
                drive.unlock_all(file.node, owner);
            } else {
                let options = file.options;
                let may = if lock == Lock::Shared { options.may_read } else { options.may_write };
                require(may, Errno::BadDescriptor)?;
            }
            require(
                drive.locks.conflict(file.node, owner, &range, lock).is_none(),
                Errno::WouldBlock,
            )?;
            drive.locks.lock(file.node, owner, range, lock);
            // A shared lock may have replaced an exclusive one, which lets waiters proceed.
            drive.must_wake_waiters |= lock == Lock::Shared;
            Ok(())
        })
    }

    /// Waits for a lock.
    pub async fn lock(&self, holding: &Holding, lock: Lock) -> Result<()> {
        let changed = self.volume.slot().changed.clone();
        loop {
            match self.try_lock(holding, lock) {
                Err(Errno::WouldBlock) => changed.wait().await,
                result => return result,
            }
        }
    }

    /// Releases a lock, if it is held.
    pub fn unlock(&self, holding: &Holding) -> Result<()> {
        let (owner, range) = self.owner(holding);
        self.volume.with(|drive| {
            let node = drive.usable(self.handle)?.node;
            drive.must_wake_waiters |= drive.locks.unlock(node, owner, range);
            Ok(())
        })
    }

    /// Releases a process's locks on the file. POSIX does that when the process closes any descriptor of
    /// the file.
    pub fn closed_by(&self, process: i32) {
        let handle = self.handle;
        self.volume.release(move |drive| {
            if let Ok(file) = drive.usable(handle) {
                drive.unlock_all(file.node, Owner::Process(process));
            }
        });
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        let handle = self.handle;
        self.volume.release(move |drive| drive.close(handle));
    }
}
