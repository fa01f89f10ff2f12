//! An address space, kept in step with the record of its regions.
//!
//! Every change is made to the space first, and is recorded only if that succeeds. The record decides each address
//! and each error, so that neither depends on the machine.

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use twinclock_executor::seam::runtime::extension;

use super::layout::{self, PAGE, STACK_AREA, is_usable, overlap, page_start, pages};
use super::regions::{Backing, Identity, Region, Regions};
use crate::executable::shortage;
use crate::failure::{Errno, Failure, Result, require};
use crate::futex::queues::Queues;
use crate::platform::{PROGRAM_ADDRESSES, RESERVED_ADDRESSES, Space};
use crate::process::Process;

pub const NO_MEMORY: Failure = Errno(libc::ENOMEM);
pub const READ_WRITE: i32 = libc::PROT_READ | libc::PROT_WRITE;

/// The most regions of an address space. Linux's default is 65,530, of which the front end needs some.
const MOST_REGIONS: usize = 64_000;

/// The size of a host's memory. As in Linux, one request for more fails, unless it only reserves addresses.
pub const MOST_COMMITTED: usize = crate::host::MEMORY as usize;

/// How close a stack may grow to the mapping below it.
const STACK_GUARD: usize = 1 << 20;

/// How far [`Mappings::map_near`] may go.
const NEAR: usize = 1 << 30;

/// A piece of memory, and the place of a futex word in it.
pub type FutexKey = (Identity, u64);

/// The ids of the threads that wait at each futex word of a run.
pub type Futexes = Queues<FutexKey, i32>;

/// An address space, with the record of what is mapped where.
pub struct Mappings {
    // It is dropped before the regions, so no page of a source is mapped once the source is gone.
    space: Rc<dyn Space>,
    regions: RefCell<Regions>,
    /// The start of the heap, and the program's break.
    heap: Cell<(usize, usize)>,
    /// The identity of its private memory.
    pub(super) identity: Identity,
    futexes: OnceCell<Rc<Futexes>>,
    /// The unused part of each pool of trampolines (see `rewrite.rs`).
    pub trampolines: RefCell<Vec<Range<usize>>>,
    /// The auxiliary vector that its program has started with, for `/proc/PID/auxv`.
    pub auxiliary_vector: OnceCell<Vec<u8>>,
    /// The page of its hooks, if the program is instrumented.
    pub hooks: Cell<Option<HooksPage>>,
}

/// The page that has an instrumented program's fuel, and then whether it is to report its edges (see `hooks.rs`).
#[derive(Clone, Copy)]
pub struct HooksPage {
    pub address: usize,
    /// Whether `twinclock test` has built the program.
    pub is_rust: bool,
}

impl Mappings {
    /// Takes an address space that has no mappings.
    pub fn new(space: Rc<dyn Space>) -> Rc<Self> {
        Self::with(space, Regions::new(), (0, 0))
    }

    fn with(space: Rc<dyn Space>, regions: Regions, heap: (usize, usize)) -> Rc<Self> {
        let (regions, heap) = (RefCell::new(regions), Cell::new(heap));
        Rc::new(Self {
            space,
            regions,
            heap,
            identity: Identity::unused(),
            futexes: OnceCell::new(),
            trampolines: RefCell::default(),
            auxiliary_vector: OnceCell::new(),
            hooks: Cell::new(None),
        })
    }

    #[inline]
    pub(super) fn futexes(&self) -> &Futexes {
        self.futexes.get_or_init(|| extension("a process", Rc::default))
    }

    #[inline]
    pub fn space(&self) -> &Rc<dyn Space> {
        &self.space
    }

    /// Returns the mappings of a child of `fork`.
    pub fn fork(&self) -> Result<Rc<Self>> {
        let space = self.space.fork().inspect_err(|_| shortage::of_processes())?;
        let child = Self::with(space, self.record().clone(), self.heap.get());
        child.hooks.set(self.hooks.get());
        child.trampolines.replace(self.trampolines.borrow().clone());
        child
            .auxiliary_vector
            .get_or_init(|| self.auxiliary_vector.get().cloned().unwrap_or_default());
        for region in self.record().overlapping(&PROGRAM_ADDRESSES) {
            if region.is_left_at_fork {
                child.unmap(region.range.clone())?;
            } else if region.is_wiped_at_fork {
                child.map(Region { is_locked: false, ..region.clone() }, None)?;
            } else if region.is_locked {
                child.amend(&region.range, |it| it.is_locked = false);
            }
        }
        Ok(child)
    }

    /// Returns all regions, in the order of their addresses.
    pub fn regions(&self) -> Vec<Region> {
        self.parts(&PROGRAM_ADDRESSES)
    }

    pub(super) fn record(&self) -> Ref<'_, Regions> {
        self.regions.borrow()
    }

    /// Returns the parts of regions that are in `range`.
    pub fn parts(&self, range: &Range<usize>) -> Vec<Region> {
        self.record().overlapping(range).map(|region| region.part(range)).collect()
    }

    /// Returns the protection of the page at `address`, if it is mapped and private.
    pub fn protection_at(&self, address: usize) -> Option<i32> {
        self.record().at(address).filter(|region| !region.is_shared).map(|region| region.prot)
    }

    /// Returns the start of the heap, and the program's break.
    pub fn heap(&self) -> Range<usize> {
        let (start, end) = self.heap.get();
        start..end
    }

    /// Chooses the addresses for a new mapping. They start at `hint` if that is free and may be used.
    pub fn choose(&self, hint: usize, length: usize, is_low: bool) -> Result<Range<usize>> {
        let (record, length) = (self.record(), pages(0, length).ok_or(NO_MEMORY)?.end);
        let hinted = pages(page_start(hint), length).filter(|range| {
            is_usable(range)
                && record.is_free(range)
                && (!is_low || range.end <= layout::LOW_AREA.end)
        });
        hinted.or_else(|| record.find_free(length, is_low)).ok_or(NO_MEMORY)
    }

    /// Maps a region in place of whatever is at its addresses. Without a file, its pages are new.
    pub fn map(&self, region: Region, file: Option<BorrowedFd<'_>>) -> Result<()> {
        require(is_usable(&region.range), libc::ENOMEM)?;
        self.require_room()?;
        allow_writes(&region, region.prot)?;
        // The model decides what is too large, so that the machine's amount of memory does not.
        let flags = libc::MAP_NORESERVE
            | if region.is_shared { libc::MAP_SHARED } else { libc::MAP_PRIVATE };
        let file = file.map(|file| (file, region.offset));
        self.space.map(region.range.clone(), region.prot, flags, file)?;
        self.note(region);
        Ok(())
    }

    /// Maps private anonymous memory, and returns its address.
    pub fn map_anywhere(&self, length: usize, prot: i32) -> Result<usize> {
        self.map_new(self.choose(0, length, false)?, prot)
    }

    /// Maps private anonymous memory within 1 GiB of `address`, but not where the heap or the stack may grow.
    pub fn map_near(&self, address: usize, length: usize, prot: i32) -> Result<usize> {
        let (address, length) = (page_start(address), pages(0, length).ok_or(NO_MEMORY)?.end);
        let (window, heap) =
            (address.saturating_sub(NEAR - PAGE)..address + NEAR, self.heap().start);
        let allowed = match heap < RESERVED_ADDRESSES.start {
            true => [
                PROGRAM_ADDRESSES.start..heap,
                heap + MOST_COMMITTED..RESERVED_ADDRESSES.start,
                RESERVED_ADDRESSES.end..STACK_AREA.start,
            ],
            false => [
                PROGRAM_ADDRESSES.start..RESERVED_ADDRESSES.start,
                RESERVED_ADDRESSES.end..heap,
                heap + MOST_COMMITTED..STACK_AREA.start,
            ],
        };
        let gaps = allowed.iter().flat_map(|range| self.record().gaps(&overlap(range, &window)));
        let starts = gaps
            .filter(|gap| gap.len() >= length)
            .map(|gap| address.clamp(gap.start, gap.end - length));
        let start = starts.min_by_key(|start| start.abs_diff(address)).ok_or(NO_MEMORY)?;
        self.map_new(start..start + length, prot)
    }

    fn map_new(&self, range: Range<usize>, prot: i32) -> Result<usize> {
        self.map(Region::new(range.clone(), prot, Backing::Anonymous), None).map(|()| range.start)
    }

    /// Unmaps whatever is mapped in a range of whole pages.
    pub fn unmap(&self, range: Range<usize>) -> Result<()> {
        if self.record().is_free(&range) {
            return Ok(());
        }
        let splits = |it: &Region| it.range.start < range.start && range.end < it.range.end;
        if self.record().at(range.start).is_some_and(splits) {
            self.require_room()?;
        }
        let (low, high) = (RESERVED_ADDRESSES.start, RESERVED_ADDRESSES.end);
        for usable in [PROGRAM_ADDRESSES.start..low, high..PROGRAM_ADDRESSES.end] {
            let part = overlap(&range, &usable);
            if !part.is_empty() {
                self.space.unmap(part)?;
            }
        }
        let removed = self.regions.borrow_mut().remove(&range);
        drop(removed);
        Ok(())
    }

    /// Changes the protection of whole pages. As in Linux, the pages before a failure stay changed.
    pub fn protect(&self, range: Range<usize>, prot: i32) -> Result<()> {
        let mut next = range.start;
        for part in self.parts(&range) {
            require(part.range.start == next, libc::ENOMEM)?;
            require(part.may_write || prot & libc::PROT_WRITE == 0, libc::EACCES)?;
            next = part.range.end;
            if part.prot != prot {
                self.require_room()?;
                allow_writes(&part, prot)?;
                self.space.protect(part.range.clone(), prot)?;
                self.note(Region { prot, ..part });
            }
        }
        require(next == range.end, libc::ENOMEM)
    }

    /// Grows or moves a part of a region, which is empty if a shared mapping is to be duplicated.
    pub(super) fn remap(&self, from: Region, to: Range<usize>) -> Result<()> {
        require(is_usable(&to), libc::ENOMEM)?;
        self.require_room()?;
        let moved = Region { range: to.clone(), ..from.clone() };
        allow_writes(&moved, moved.prot)?;
        self.space.remap(from.range.clone(), to)?;
        self.regions.borrow_mut().remove(&from.range);
        self.note(moved);
        Ok(())
    }

    /// Changes those facts about the regions in `range` that only the record has.
    pub(super) fn amend(&self, range: &Range<usize>, change: impl Fn(&mut Region)) {
        for mut part in self.parts(range) {
            change(&mut part);
            self.note(part);
        }
    }

    /// Fails with `ENOMEM` if a process's limits do not allow `region` in place of what is at its addresses.
    pub fn require_within_limits(&self, process: &Process, region: &Region) -> Result<()> {
        for (kind, resource) in [libc::RLIMIT_AS, libc::RLIMIT_DATA].into_iter().enumerate() {
            let Some(limit) = soft_limit(process, resource) else { continue };
            let replaced: usize = self.parts(&region.range).iter().map(|it| it.usage()[kind]).sum();
            let added = region.usage()[kind].saturating_sub(replaced);
            require(
                added == 0 || self.record().usage[kind].saturating_add(added) <= limit,
                libc::ENOMEM,
            )?;
        }
        Ok(())
    }

    /// Extends a stack down to an address at which a thread has faulted, if it may. Returns whether it has.
    pub fn grow_stack(&self, process: &Process, address: usize) -> bool {
        let above = self.record().overlapping(&(address..usize::MAX)).next().cloned();
        let Some(stack) = above.filter(|it| it.grows_down && address < it.range.start) else {
            return false;
        };
        let (start, limit) = (page_start(address), soft_limit(process, libc::RLIMIT_STACK));
        let below = self.parts(&(start.saturating_sub(STACK_GUARD)..start));
        let fits = stack.range.end - start <= limit.unwrap_or(MOST_COMMITTED)
            && below.last().is_none_or(|it| it.grows_down || it.prot == libc::PROT_NONE);
        let growth = Region { range: start..stack.range.start, ..stack };
        fits && self
            .require_within_limits(process, &growth)
            .and_then(|()| self.map(growth, None))
            .is_ok()
    }

    /// Sets where the heap starts. It is empty.
    pub fn start_heap(&self, address: usize) {
        self.heap.set((address, address));
    }

    /// Moves the program's break.
    pub(super) fn set_break(&self, process: &Process, address: usize) -> Result<()> {
        let heap = self.heap();
        require((heap.start..heap.start + MOST_COMMITTED).contains(&address), libc::ENOMEM)?;
        let (old, new) = (heap.end.next_multiple_of(PAGE), address.next_multiple_of(PAGE));
        if new > old {
            require(self.record().is_free(&(old..new + PAGE)), libc::ENOMEM)?;
            let growth = Region::new(old..new, READ_WRITE, Backing::Heap);
            self.require_within_limits(process, &growth)?;
            self.map(growth, None)?;
        } else {
            self.unmap(new..old)?;
        }
        self.heap.set((heap.start, address));
        Ok(())
    }

    pub(super) fn require_room(&self) -> Result<()> {
        require(self.record().count() < MOST_REGIONS, libc::ENOMEM)
    }

    fn note(&self, region: Region) {
        // A source may do much when it is dropped, so the record is not borrowed then.
        let replaced = self.regions.borrow_mut().insert(region);
        drop(replaced);
    }
}

/// Returns one of a process's limits, unless it is infinite.
fn soft_limit(process: &Process, resource: u32) -> Option<usize> {
    process.attributes.limit(resource).map(|it| it.rlim_cur as usize).filter(|&it| it != usize::MAX)
}

/// Tells the source of a shared region if the region is about to become writable.
fn allow_writes(region: &Region, prot: i32) -> Result<()> {
    match region.source() {
        Some(source) if region.is_shared && prot & libc::PROT_WRITE != 0 => {
            source.allow_writes(region.offsets())
        }
        _ => Ok(()),
    }
}
