//! The record of what is mapped where.
//!
//! - Regions are whole pages, are not empty and do not overlap.
//! - Neighbours that continue each other are one region.
//! - Each area's `gaps` are exactly the free ranges in it. So every operation takes logarithmic time, apart from
//!   that for the regions which it changes.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::layout::{LOW_AREA, MAIN_AREA, overlap};
use crate::failure::Result;

/// Tells one piece of memory from all others. It differs between runs, so a program must never see it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity(u64);

impl Identity {
    pub fn unused() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
}

/// Something that has been mapped, other than private anonymous memory. Each of its regions holds a reference.
pub trait Source: Any {
    /// Returns the name that `/proc/self/maps` shows.
    fn name(&self) -> Vec<u8>;

    fn inode(&self) -> u64 {
        0
    }

    /// Reads up to `length` bytes of a mapped file, for a backtrace. It takes no simulated time.
    fn read(&self, _offset: u64, _length: usize) -> Option<Vec<u8>> {
        None
    }

    /// Returns a new descriptor of the real file that has its bytes, which can be read after the run.
    fn duplicate(&self) -> Option<std::os::fd::OwnedFd> {
        None
    }

    /// Returns the identity that all shared mappings of the same pages have.
    fn identity(&self) -> Identity;

    /// Called before a shared mapping of this range of the source becomes writable.
    fn allow_writes(&self, _: Range<u64>) -> Result<()> {
        Ok(())
    }
}

/// Where a region's pages come from.
#[derive(Clone)]
pub enum Backing {
    Anonymous,
    /// The anonymous memory of `brk`.
    Heap,
    /// The first thread's stack.
    Stack,
    Source(Rc<dyn Source>),
}

/// Pages that are mapped in one way.
#[derive(Clone)]
pub struct Region {
    pub range: Range<usize>,
    pub prot: i32,
    pub is_shared: bool,
    pub backing: Backing,
    /// Where in its source the first page is.
    pub offset: u64,
    /// Whether `mprotect` may make it writable.
    pub may_write: bool,
    /// Whether it is a stack, which grows when an address below it is touched.
    pub grows_down: bool,
    pub is_locked: bool,
    /// `MADV_DONTFORK`
    pub is_left_at_fork: bool,
    /// `MADV_WIPEONFORK`
    pub is_wiped_at_fork: bool,
}

impl Region {
    /// Returns a private region.
    pub fn new(range: Range<usize>, prot: i32, backing: Backing) -> Self {
        Self {
            range,
            prot,
            is_shared: false,
            backing,
            offset: 0,
            may_write: true,
            grows_down: false,
            is_locked: false,
            is_left_at_fork: false,
            is_wiped_at_fork: false,
        }
    }

    pub fn source(&self) -> Option<&Rc<dyn Source>> {
        if let Backing::Source(source) = &self.backing { Some(source) } else { None }
    }

    /// Returns the source if it is an `S`.
    pub fn source_as<S: Source>(&self) -> Option<&S> {
        (&**self.source()? as &dyn Any).downcast_ref()
    }

    /// Returns the name that `/proc/self/maps` shows, which is empty for anonymous memory.
    pub fn name(&self) -> Vec<u8> {
        match &self.backing {
            Backing::Anonymous => Vec::new(),
            Backing::Heap => b"[heap]".into(),
            Backing::Stack => b"[stack]".into(),
            Backing::Source(source) => source.name(),
        }
    }

    /// Returns the inode number of the mapped file, or zero.
    pub fn inode(&self) -> u64 {
        self.source().map_or(0, |source| source.inode())
    }

    /// Returns the place in the source that is mapped at `address`. It is zero if there is no source.
    pub fn offset_at(&self, address: usize) -> u64 {
        self.source().map_or(0, |_| self.offset.wrapping_add((address - self.range.start) as u64))
    }

    /// Returns the range of the source that is mapped.
    pub fn offsets(&self) -> Range<u64> {
        self.offset..self.offset_at(self.range.end)
    }

    /// Returns the part of the region that is in `range`, which must overlap it.
    pub fn part(&self, range: &Range<usize>) -> Self {
        let range = overlap(&self.range, range);
        Self { offset: self.offset_at(range.start), range, ..self.clone() }
    }

    /// Returns how many of its bytes count towards `RLIMIT_AS`, and how many towards `RLIMIT_DATA`.
    pub fn usage(&self) -> [usize; 2] {
        let is_data = self.prot & libc::PROT_WRITE != 0 && !self.is_shared && !self.grows_down;
        [self.range.len(), if is_data { self.range.len() } else { 0 }]
    }

    fn continues_in(&self, next: &Self) -> bool {
        let has_same_backing = match (&self.backing, &next.backing) {
            (Backing::Source(a), Backing::Source(b)) => Rc::ptr_eq(a, b),
            (a, b) => std::mem::discriminant(a) == std::mem::discriminant(b),
        };
        let flags = |it: &Self| {
            [
                it.is_shared,
                it.may_write,
                it.grows_down,
                it.is_locked,
                it.is_left_at_fork,
                it.is_wiped_at_fork,
            ]
        };
        has_same_backing
            && self.range.end == next.range.start
            && self.offset_at(self.range.end) == next.offset
            && (self.prot, flags(self)) == (next.prot, flags(next))
    }
}

/// Addresses from which the kernel chooses.
#[derive(Clone)]
struct Area {
    range: Range<usize>,
    /// The length and the start of each free range.
    gaps: BTreeSet<(usize, usize)>,
}

impl Area {
    fn new(range: Range<usize>) -> Self {
        Self { gaps: [(range.len(), range.start)].into(), range }
    }
}

#[derive(Clone)]
pub struct Regions {
    by_start: BTreeMap<usize, Region>,
    /// The main area, and that of `MAP_32BIT`.
    areas: [Area; 2],
    /// The sums of [`Region::usage`].
    pub usage: [usize; 2],
}

impl Regions {
    pub fn new() -> Self {
        Self {
            by_start: BTreeMap::new(),
            areas: [MAIN_AREA, LOW_AREA].map(Area::new),
            usage: [0; 2],
        }
    }

    pub fn count(&self) -> usize {
        self.by_start.len()
    }

    pub fn at(&self, address: usize) -> Option<&Region> {
        let (_, region) = self.by_start.range(..=address).next_back()?;
        (address < region.range.end).then_some(region)
    }

    /// Returns the regions that overlap `range`, in order.
    pub fn overlapping(&self, range: &Range<usize>) -> impl Iterator<Item = &Region> + use<'_> {
        let first = self.at(range.start).map_or(range.start, |region| region.range.start);
        let starts = if range.is_empty() { 0..0 } else { first..range.end };
        self.by_start.range(starts).map(|(_, region)| region)
    }

    pub fn is_free(&self, range: &Range<usize>) -> bool {
        self.overlapping(range).next().is_none()
    }

    /// Returns the free parts of `range`, in order.
    pub fn gaps(&self, range: &Range<usize>) -> Vec<Range<usize>> {
        let (mut gaps, mut start) = (Vec::new(), range.start);
        for region in self.overlapping(range) {
            gaps.push(start..region.range.start);
            start = region.range.end;
        }
        gaps.push(start..range.end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    /// Returns a free range of `length` bytes: the top of the smallest gap that has room for it.
    pub fn find_free(&self, length: usize, is_low: bool) -> Option<Range<usize>> {
        let &(size, start) = self.areas[usize::from(is_low)].gaps.range((length, 0)..).next()?;
        Some(start + size - length..start + size)
    }

    /// Records a region in place of whatever is at its addresses. Returns the parts that it replaces.
    pub fn insert(&mut self, mut region: Region) -> Vec<Region> {
        let replaced = self.remove(&region.range);
        let before = self.at(region.range.start - 1).filter(|it| it.continues_in(&region));
        if let Some(start) = before.map(|it| it.range.start) {
            let before = self.take(start);
            region = Region { range: start..region.range.end, ..before };
        }
        if self.at(region.range.end).is_some_and(|after| region.continues_in(after)) {
            region.range.end = self.take(region.range.end).range.end;
        }
        self.put(region);
        replaced
    }

    /// Frees a range, and returns the parts of regions that were in it.
    pub fn remove(&mut self, range: &Range<usize>) -> Vec<Region> {
        let starts = Vec::from_iter(self.overlapping(range).map(|region| region.range.start));
        let cut = |start| {
            let region = self.take(start);
            for rest in [region.range.start..range.start, range.end..region.range.end] {
                if !rest.is_empty() {
                    self.put(region.part(&rest));
                }
            }
            region.part(range)
        };
        starts.into_iter().map(cut).collect()
    }

    fn put(&mut self, region: Region) {
        self.update_gaps(&region.range, true);
        self.usage = [0, 1].map(|kind| self.usage[kind] + region.usage()[kind]);
        self.by_start.insert(region.range.start, region);
    }

    fn take(&mut self, start: usize) -> Region {
        let region = self.by_start.remove(&start).expect("a region starts there");
        self.update_gaps(&region.range, false);
        self.usage = [0, 1].map(|kind| self.usage[kind] - region.usage()[kind]);
        region
    }

    /// Splits or joins the gaps around a range, in which `by_start` has no region.
    fn update_gaps(&mut self, range: &Range<usize>, is_used: bool) {
        let start = self.by_start.range(..range.start).next_back().map_or(0, |it| it.1.range.end);
        let end = self.by_start.range(range.end..).next().map_or(usize::MAX, |it| *it.0);
        let (whole, sides) = (start..end, [start..range.start, range.end..end]);
        let whole = std::slice::from_ref(&whole);
        let (old, new) = if is_used { (whole, &sides[..]) } else { (&sides[..], whole) };
        for Area { range: area, gaps } in &mut self.areas {
            let key = |gap: &Range<usize>| {
                let gap = overlap(gap, area);
                (!gap.is_empty()).then(|| (gap.len(), gap.start))
            };
            for gap in old.iter().filter_map(key) {
                gaps.remove(&gap);
            }
            gaps.extend(new.iter().filter_map(key));
        }
    }
}
