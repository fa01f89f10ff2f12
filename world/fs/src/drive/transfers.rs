//! Reading, writing, resizing and syncing an open file, and the faults that can be injected into those
//! calls.
//!
//! An offset of `None` means the file's current position, which the call then advances.

use std::io::{IoSlice, IoSliceMut};
use std::ops::{Deref, Range};

use twinclock_executor::seam::observe::saw_write;

use super::{Description, Drive, Handle};
use crate::conditions::CrashModel;
use crate::errno::{Errno, Result, require};
use crate::options::Allocation;
use crate::tree::{LARGEST_FILE, NodeId, PAGE, Scope};

/// The most bytes that one read or write transfers, as in Linux.
const MAX_RW_COUNT: u64 = 0x7fff_f000;

/// The largest offset that a call accepts.
const MAX_OFFSET: u64 = i64::MAX as u64;

impl Drive {
    /// Returns the range of bytes that a transfer asks for, after checking its bounds and alignment.
    #[inline]
    fn span(
        &self,
        file: &Description,
        start: u64,
        buffers: &[impl Deref<Target = [u8]>],
    ) -> Result<Range<u64>> {
        let count = buffers.iter().map(|it| it.len() as u64).sum::<u64>().min(MAX_RW_COUNT);
        require(start <= MAX_OFFSET - count, Errno::Invalid)?;
        if file.options.is_direct && count > 0 {
            let numbers = buffers.iter().filter(|it| !it.is_empty()).map(|it| it.len() as u64);
            let is_aligned = numbers.chain([start]).all(|it| it % self.alignment() as u64 == 0);
            require(is_aligned, Errno::Invalid)?;
        }
        Ok(start..start + count)
    }

    /// Cuts a transfer short, with this chance. An `O_DIRECT` transfer stays a whole number of sectors.
    #[inline]
    fn shorten(&mut self, file: &Description, bytes: &mut Range<u64>, chance: f64) {
        let unit = if file.options.is_direct { self.alignment() as u64 } else { 1 };
        if chance > 0.0 && bytes.end - bytes.start >= 2 * unit && self.happens(chance) {
            let units = (bytes.end - bytes.start) / unit;
            bytes.end = bytes.start + (1 + self.random.below(units - 1)) * unit;
            self.counters.short_transfers += 1;
        }
    }

    pub fn read(
        &mut self,
        handle: Handle,
        offset: Option<u64>,
        buffers: &mut [IoSliceMut<'_>],
    ) -> Result<usize> {
        require(offset.is_none_or(|it| it <= MAX_OFFSET), Errno::Invalid)?;
        let file = self.usable(handle)?;
        require(file.options.may_read, Errno::BadDescriptor)?;
        let mut bytes = self.span(&file, offset.unwrap_or(file.position), buffers)?;
        bytes.end = self.tree[file.node].contents()?.length().clamp(bytes.start, bytes.end);
        if !bytes.is_empty() {
            self.try_with(self.conditions.read_errors)?;
            self.shorten(&file, &mut bytes, self.conditions.short_reads);
            self.fold(file.node, &bytes);
            self.draw_evictions(file.node, &bytes);
            if self.happens(self.conditions.bit_flips) {
                let at = bytes.start + self.random.below(bytes.end - bytes.start);
                self.tree.flip_bit(file.node, at, self.random.below(8) as u8);
                self.counters.flipped_bits += 1;
                if let Some(mirror) = self.mirror_of(file.node) {
                    let page = self.tree[file.node].contents()?.page(at / PAGE as u64);
                    mirror.write(at, &[page[at as usize % PAGE]]);
                }
            }
        }
        let (contents, mut at) = (self.tree[file.node].contents()?, bytes.start);
        for buffer in buffers {
            let count = buffer.len().min((bytes.end - at) as usize);
            at += contents.read(at, &mut buffer[..count], file.options.is_direct) as u64;
        }
        self.counters.reads += 1;
        self.counters.bytes_read += bytes.end - bytes.start;
        self.finish_transfer(handle, offset, bytes)
    }

    #[inline]
    fn finish_transfer(
        &mut self,
        handle: Handle,
        offset: Option<u64>,
        bytes: Range<u64>,
    ) -> Result<usize> {
        if offset.is_none() {
            self.description(handle)?.position = bytes.end;
        }
        Ok((bytes.end - bytes.start) as usize)
    }

    pub fn write(
        &mut self,
        handle: Handle,
        offset: Option<u64>,
        buffers: &[IoSlice<'_>],
    ) -> Result<usize> {
        require(offset.is_none_or(|it| it <= MAX_OFFSET), Errno::Invalid)?;
        let file = self.usable(handle)?;
        require(file.options.may_write, Errno::BadDescriptor)?;
        let contents = self.tree[file.node].contents()?;
        // As in Linux, `O_APPEND` makes a write append even if it has an offset.
        let start = file.options.appends.then(|| contents.length());
        let mut bytes = self.span(&file, start.or(offset).unwrap_or(file.position), buffers)?;
        if bytes.is_empty() {
            return Ok(0);
        }
        require(bytes.start < LARGEST_FILE, Errno::TooBig)?;
        self.check_seals(file.node, true, |length| length.max(bytes.end))?;
        bytes.end = contents.end_within(&bytes, self.room()).min(LARGEST_FILE);
        self.counters.full += u64::from(bytes.is_empty());
        require(!bytes.is_empty(), Errno::NoSpace)?;
        self.try_change()?;
        self.shorten(&file, &mut bytes, self.conditions.short_writes);

        let count = (bytes.end - bytes.start) as usize;
        let joined: Vec<u8>;
        let data = match buffers {
            [only] => &only[..count],
            _ => {
                joined = buffers.iter().map(|it| &**it).collect::<Vec<_>>().concat();
                &joined[..count]
            }
        };
        match self.happens(self.conditions.misdirected_writes) {
            true => self.misdirect(file.node, &bytes, data),
            false => self.write_at(file.node, bytes.start, data),
        }
        self.counters.writes += 1;
        self.counters.bytes_written += count as u64;
        self.finish_transfer(handle, offset, bytes)
    }

    #[inline]
    pub fn write_at(&mut self, node: NodeId, offset: u64, data: &[u8]) {
        if let Some(mirror) = self.mirror_of(node) {
            self.clear_mirrors_tail(node, offset + data.len() as u64);
            mirror.write(offset, data);
        }
        self.write_to_tree(node, offset, data);
    }

    #[inline]
    pub(super) fn write_to_tree(&mut self, node: NodeId, offset: u64, data: &[u8]) {
        saw_write(offset, data);
        self.tree.change(node, |it, origin| it.write(origin, offset, data));
    }

    /// Performs a misdirected write: the file grows as it would have, but the bytes go to another place
    /// in the file.
    fn misdirect(&mut self, node: NodeId, bytes: &Range<u64>, data: &[u8]) {
        self.counters.misdirected_writes += 1;
        let length = self.tree[node].status().length;
        if bytes.end > length {
            self.resize(node, bytes.end);
        }
        let sector = self.alignment() as u64;
        let (before, after) = (bytes.start / sector, length.saturating_sub(bytes.end) / sector);
        if before + after > 0 {
            let place = self.random.below(before + after);
            let place = place + u64::from(place >= before);
            self.write_at(node, place * sector + bytes.start % sector, data);
        }
    }

    /// Sets the length of a regular file.
    pub fn resize(&mut self, node: NodeId, length: u64) {
        if let Some(mirror) = self.mirror_of(node) {
            self.clear_mirrors_tail(node, length);
            mirror.resize(length);
        }
        self.tree.change(node, |contents, origin| contents.resize(origin, length));
    }

    /// `truncate`. The caller must have checked the permissions.
    pub fn truncate(&mut self, node: NodeId, length: u64) -> Result<()> {
        require(length <= MAX_OFFSET, Errno::Invalid)?;
        require(length <= LARGEST_FILE, Errno::TooBig)?;
        self.check_seals(node, false, |_| length)?;
        self.try_change().map(|()| self.resize(node, length))
    }

    /// `fallocate`
    pub fn allocate(
        &mut self,
        handle: Handle,
        how: Allocation,
        offset: u64,
        count: u64,
    ) -> Result<()> {
        let file = self.usable(handle)?;
        require(offset <= MAX_OFFSET && (1..=MAX_OFFSET).contains(&count), Errno::Invalid)?;
        require(file.options.may_write, Errno::BadDescriptor)?;
        require(offset + count <= LARGEST_FILE, Errno::TooBig)?;
        let (bytes, contents) = (offset..offset + count, self.tree[file.node].contents()?);
        let length = contents.length();
        self.check_seals(file.node, how.zeroes, |_| {
            if how.allocates { length.max(bytes.end) } else { length }
        })?;
        if how.allocates && contents.end_within(&bytes, self.room()) < bytes.end {
            self.counters.full += 1;
            return Err(Errno::NoSpace);
        }
        self.try_change()?;
        if let Some(mirror) = self.mirror_of(file.node).filter(|_| how.zeroes) {
            mirror.zero(bytes.clone());
        }
        self.tree.change(file.node, |contents, origin| {
            if how.zeroes {
                contents.punch_hole(origin, bytes.clone());
            }
            if how.allocates {
                contents.allocate(&bytes);
            }
        });
        if how.extends && bytes.end > length {
            self.resize(file.node, bytes.end);
        }
        Ok(())
    }

    /// Syncs the changes in `scope` whose order is before `end`. As in Linux, a failure is reported once to
    /// each description that was open when it happened.
    pub fn sync(&mut self, handle: Handle, scope: &Scope, end: u64) -> Result<()> {
        let node = self.usable(handle)?.node;
        if self.happens(self.conditions.sync_errors) {
            self.counters.failed_syncs += 1;
            self.write_back();
            let (tree, draws) = self.draws();
            tree.fail_sync(node, draws);
        } else {
            if self.model == CrashModel::Ext4 {
                self.tree.commit_journal(node, scope, end);
            }
            self.tree.sync(node, scope, end);
        }
        let failures = self.tree[node].failed_syncs;
        let known = std::mem::replace(&mut self.description(handle)?.failed_syncs, failures);
        require(known == failures, Errno::Io).map(|()| self.counters.syncs += 1)
    }
}
