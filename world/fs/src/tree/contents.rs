//! The bytes of a regular file, and how to undo each change since its last sync.
//!
//! - `pages` is the page cache: what a read returns. A page that is missing is all zeros, and so is
//!   everything past `length`.
//! - Undoing all of `changes`, newest first, gives what is certainly on the disk, except for the
//!   pages in `dropped`.
//! - A failed sync leaves pages that are clean and yet differ from the disk. `dropped` has what the
//!   disk holds in their place. Writing to such a page makes all of it dirty again.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use rangemap::RangeSet;

use super::ids::{Name, Stamp};

pub const PAGE: usize = 4096;
const PAGE_BYTES: u64 = PAGE as u64;

/// The largest file size, as in ext4.
pub const LARGEST_FILE: u64 = 1 << 44;

/// A page of data. It is shared with the undo log and with snapshots, and copied on write.
pub(super) type Page = Rc<[u8; PAGE]>;

/// What part of a page held before a change.
#[derive(Clone)]
pub(super) struct Undo {
    pub page: u64,
    pub within: Range<usize>,
    /// The whole page before the change, or `None` if that part was all zeros.
    pub old: Option<Page>,
}

impl Undo {
    /// Returns whether the change left the start of the page alone. A truncation keeps such a page.
    pub fn is_partial(&self) -> bool {
        self.within.start > 0
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    Write,
    /// A hole was punched.
    Zero,
    /// Only the length was set.
    Resize,
}

/// When a change was made, and the path that the file had then.
#[derive(Clone)]
pub struct Origin {
    pub stamp: Stamp,
    pub path: Name,
}

#[derive(Clone)]
pub(super) struct Change {
    pub origin: Origin,
    pub action: Action,
    /// The bytes that were written or zeroed.
    pub range: Range<u64>,
    pub old_length: u64,
    pub new_length: u64,
    pub undo: Vec<Undo>,
    /// Whether `O_SYNC` has made this change durable, though an earlier one is not.
    pub is_synced: bool,
    /// The order of a rename that has put `new_length` in ext4's journal.
    pub flushed_by: Option<u64>,
}

#[derive(Clone, Default)]
pub struct Contents {
    pub(super) length: u64,
    pub(super) pages: BTreeMap<u64, Page>,
    pub(super) changes: Vec<Change>,
    pub(super) dropped: BTreeMap<u64, Option<Page>>,
    /// The pages that occupy space: those in `pages`, and those that have only been allocated.
    allocated: RangeSet<u64>,
    allocated_pages: u64,
}

/// Returns the indices of the pages that a range of bytes touches.
#[inline]
fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / PAGE_BYTES..bytes.end.div_ceil(PAGE_BYTES) }
}

/// Returns the part of a page that lies in `bytes`, as offsets within the page.
#[inline]
pub(super) fn part(page: u64, bytes: &Range<u64>) -> Range<usize> {
    let within = |offset: u64| offset.saturating_sub(page * PAGE_BYTES).min(PAGE_BYTES) as usize;
    within(bytes.start)..within(bytes.end)
}

/// Returns a page's bytes for writing. A hole first becomes a page of zeros.
#[inline]
pub(super) fn bytes_of(page: &mut Option<Page>) -> &mut [u8; PAGE] {
    Rc::make_mut(page.get_or_insert_with(|| Rc::new([0; PAGE])))
}

pub(super) fn zero(page: &mut Option<Page>, within: Range<usize>) {
    match page {
        _ if within.len() == PAGE => *page = None,
        Some(page) if !within.is_empty() => Rc::make_mut(page)[within].fill(0),
        _ => {}
    }
}

impl Contents {
    #[inline]
    pub fn length(&self) -> u64 {
        self.length
    }

    #[inline]
    pub fn allocated_pages(&self) -> u64 {
        self.allocated_pages
    }

    /// Returns whether a crash would leave the contents unchanged.
    #[inline]
    pub(super) fn is_durable(&self) -> bool {
        self.changes.is_empty() && self.dropped.is_empty()
    }

    /// Reads into `buffer`, up to the end of the file, and returns the number of bytes read. A direct
    /// read bypasses the page cache.
    pub fn read(&self, offset: u64, buffer: &mut [u8], is_direct: bool) -> usize {
        let count = self.length.saturating_sub(offset).min(buffer.len() as u64);
        let (bytes, mut rest) = (offset..offset + count, buffer);
        for index in pages_of(&bytes) {
            let within = part(index, &bytes);
            let to = rest.split_off_mut(..within.len()).expect("the parts add up to `count`");
            let on_disk = self.dropped.get(&index).filter(|_| is_direct);
            match on_disk.map_or_else(|| self.pages.get(&index), Option::as_ref) {
                Some(page) => to.copy_from_slice(&page[within]),
                None => to.fill(0),
            }
        }
        count as usize
    }

    /// Returns the bytes of the page with this index.
    pub fn page(&self, index: u64) -> &[u8; PAGE] {
        self.pages.get(&index).map_or(&[0; PAGE], |page| page)
    }

    /// Returns each page that is not a hole, with its offset.
    pub fn data(&self) -> impl Iterator<Item = (u64, &[u8])> {
        let used = |index| part(index, &(0..self.length));
        self.pages.iter().map(move |(&index, page)| (index * PAGE_BYTES, &page[used(index)]))
    }

    /// Returns the first offset at or after `offset` that is in a hole if `wants_hole` is set, and
    /// otherwise the first that is in data. The end of the file counts as a hole.
    pub fn seek(&self, offset: u64, wants_hole: bool) -> Option<u64> {
        let first = offset / PAGE_BYTES;
        let mut present = self.pages.range(first..).map(|(&index, _)| index);
        let page = match wants_hole {
            true => (first..).find(|&index| present.next() != Some(index))?,
            false => present.next()?,
        };
        (offset < self.length).then(|| (page * PAGE_BYTES).clamp(offset, self.length))
    }

    /// Returns the offset at which a write of `bytes` must stop, if it may allocate at most `room` new
    /// pages.
    pub fn end_within(&self, bytes: &Range<u64>, mut room: u64) -> u64 {
        let pages = pages_of(bytes);
        if pages.end - pages.start <= room {
            return bytes.end;
        }
        for gap in self.allocated.gaps(&pages) {
            match room.checked_sub(gap.end - gap.start) {
                Some(left) => room = left,
                None => return ((gap.start + room) * PAGE_BYTES).max(bytes.start),
            }
        }
        bytes.end
    }

    pub fn allocate(&mut self, bytes: &Range<u64>) {
        let pages = pages_of(bytes);
        let missing: u64 = self.allocated.gaps(&pages).map(|gap| gap.end - gap.start).sum();
        if missing > 0 {
            self.allocated.insert(pages);
            self.allocated_pages += missing;
        }
    }

    fn deallocate(&mut self, pages: Range<u64>) {
        if !pages.is_empty() {
            let shared = |it: &Range<u64>| it.end.min(pages.end) - it.start.max(pages.start);
            self.allocated_pages -= self.allocated.overlapping(&pages).map(shared).sum::<u64>();
            self.allocated.remove(pages);
        }
    }

    /// Returns what is needed to undo a change to part of a page. If the page is in `dropped`, all of it
    /// becomes dirty again.
    #[inline]
    fn dirty(&mut self, page: u64, within: Range<usize>) -> Undo {
        if let Some(old) = self.dropped.remove(&page) {
            return Undo { page, within: 0..PAGE, old };
        }
        // An append needs no copy of its page.
        let is_past_the_end = page * PAGE_BYTES + within.start as u64 >= self.length;
        let old = if is_past_the_end { None } else { self.pages.get(&page).cloned() };
        Undo { page, within, old }
    }

    #[inline]
    fn log(&mut self, origin: Origin, action: Action, range: Range<u64>, to: u64, undo: Vec<Undo>) {
        let old_length = std::mem::replace(&mut self.length, to);
        self.changes.push(Change {
            origin,
            action,
            range,
            old_length,
            new_length: to,
            undo,
            is_synced: false,
            flushed_by: None,
        });
    }

    pub fn write(&mut self, origin: Origin, offset: u64, mut bytes: &[u8]) {
        let range = offset..offset + bytes.len() as u64;
        let (pages, before) = (pages_of(&range), self.pages.len());
        let mut undo = Vec::with_capacity((pages.end - pages.start) as usize);
        for index in pages {
            let within = part(index, &range);
            let from = bytes.split_off(..within.len()).expect("the parts add up to the whole");
            undo.push(self.dirty(index, within.clone()));
            if from.len() == PAGE {
                self.pages.insert(
                    index,
                    Rc::<[u8]>::from(from).try_into().expect("the slice is one page long"),
                );
            } else {
                let page = self.pages.entry(index).or_insert_with(|| Rc::new([0; PAGE]));
                Rc::make_mut(page)[within].copy_from_slice(from);
            }
        }
        if self.pages.len() > before {
            self.allocate(&range);
        }
        self.log(origin, Action::Write, range.clone(), self.length.max(range.end), undo);
    }

    /// Returns the pages in the range `bytes` that have data, in the cache or on the disk.
    fn occupied(&self, bytes: &Range<u64>) -> Vec<u64> {
        let cached = self.pages.range(pages_of(bytes)).map(|(&index, _)| index);
        let dropped = self.dropped.range(pages_of(bytes)).map(|(&index, _)| index);
        cached.chain(dropped.filter(|index| !self.pages.contains_key(index))).collect()
    }

    fn zero_in_cache(&mut self, index: u64, within: Range<usize>) {
        let mut page = self.pages.remove(&index);
        zero(&mut page, within);
        self.pages.extend(page.map(|page| (index, page)));
    }

    pub fn punch_hole(&mut self, origin: Origin, bytes: Range<u64>) {
        let mut undo = Vec::new();
        for index in self.occupied(&bytes) {
            undo.push(self.dirty(index, part(index, &bytes)));
            self.zero_in_cache(index, part(index, &bytes));
        }
        self.deallocate(bytes.start.div_ceil(PAGE_BYTES)..bytes.end / PAGE_BYTES);
        self.log(origin, Action::Zero, bytes, self.length, undo);
    }

    pub fn resize(&mut self, origin: Origin, length: u64) {
        let (cut, mut undo) = (length..u64::MAX, Vec::new());
        if length <= self.length {
            for page in self.occupied(&cut) {
                let within = part(page, &cut);
                let on_disk = self.dropped.remove(&page);
                let old = on_disk.clone().unwrap_or_else(|| self.pages.get(&page).cloned());
                if let Some(mut rest) = on_disk.filter(|_| within.start > 0) {
                    zero(&mut rest, within.clone());
                    self.dropped.insert(page, rest);
                }
                self.zero_in_cache(page, within.clone());
                undo.push(Undo { page, within, old });
            }
            self.deallocate(length.div_ceil(PAGE_BYTES)..u64::MAX);
        }
        if length != self.length {
            self.log(origin, Action::Resize, 0..0, length, undo);
        }
    }

    /// Flips a bit, as a damaged medium might. This is not logged, so a crash does not undo it.
    pub fn flip_bit(&mut self, offset: u64, bit: u8) {
        let index = offset / PAGE_BYTES;
        let page = self.pages.entry(index).or_insert_with(|| Rc::new([0; PAGE]));
        Rc::make_mut(page)[offset as usize % PAGE] ^= 1 << bit;
        self.allocate(&(offset..offset + 1));
    }

    #[inline]
    pub(super) fn sync(&mut self, end: u64) {
        let count = self.changes.partition_point(|change| change.origin.stamp.order < end);
        self.changes.drain(..count);
    }

    /// Returns each unsynced change's order, and the bytes that its undo record keeps.
    pub(super) fn sizes(&self) -> impl DoubleEndedIterator<Item = (u64, usize)> {
        let size = |undo: &Undo| size_of::<Undo>() + if undo.old.is_some() { PAGE } else { 0 };
        self.changes.iter().map(move |it| (it.origin.stamp.order, it.undo.iter().map(size).sum()))
    }

    /// Replaces the contents with the state that a crash has left. `pages` holds the pages that may
    /// differ from the cache.
    pub(super) fn reset(&mut self, length: u64, pages: BTreeMap<u64, Option<Page>>) {
        if length < self.length {
            self.deallocate(length.div_ceil(PAGE_BYTES)..u64::MAX);
        }
        for (index, page) in pages {
            match page {
                Some(page) => {
                    self.allocate(&(index * PAGE_BYTES..(index + 1) * PAGE_BYTES));
                    self.pages.insert(index, page);
                }
                // The page's space stays allocated, since it may have been allocated and synced earlier.
                None => drop(self.pages.remove(&index)),
            }
        }
        (self.length, self.changes, self.dropped) = (length, Vec::new(), BTreeMap::new());
        self.occupied(&(length..u64::MAX)).into_iter().for_each(|index| {
            self.zero_in_cache(index, part(index, &(length..u64::MAX)));
        });
    }
}
