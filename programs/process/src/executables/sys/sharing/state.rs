//! The memory file, and which of the simulator's addresses are in it. Nothing here allocates or locks.

use std::ffi::CStr;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use super::super::maps::{Mapping, RawFile};
use super::super::stub::PAGE;
use crate::functions::sys::gate;

/// The name of the memory file.
const NAME: &CStr = c"twinclock-shared";

/// Where new memory goes. No address of it is used twice, and once it is used up, new memory is private.
pub const ARENA: Range<usize> = 0x3200_0000_0000..0x4000_0000_0000;

/// A larger mapping stays private, so that Linux still decides whether there is enough memory for it.
pub const LARGEST_SHARED: usize = 4 << 30;

static STATE: OnceLock<State> = OnceLock::new();

/// A list of ranges that needs no allocation. It ignores any beyond the first [`MOST`](Self::MOST).
pub struct Ranges([Range<usize>; Self::MOST], usize);

impl Default for Ranges {
    fn default() -> Self {
        Self([const { 0..0 }; Self::MOST], 0)
    }
}

impl Ranges {
    pub const MOST: usize = 256;

    pub fn push(&mut self, range: Range<usize>) {
        if let Some(place) = self.0.get_mut(self.1) {
            (*place, self.1) = (range, self.1 + 1);
        }
    }

    pub fn as_slice(&self) -> &[Range<usize>] {
        &self.0[..self.1]
    }
}

pub struct State {
    /// The descriptor of the memory file. It is never closed.
    pub file: usize,
    /// What was shared at the start, from the lowest address up.
    moved: Ranges,
    arena_used: AtomicUsize,
    pub may_travel: &'static AtomicBool,
    /// The real id of the runtime's thread.
    pub traveller: AtomicI32,
    /// Whether the memory has been made private again, or is about to be.
    pub has_ended: AtomicBool,
}

impl State {
    /// Returns all the addresses that stations map.
    pub fn ranges(&self) -> impl Iterator<Item = Range<usize>> {
        self.moved.as_slice().iter().cloned().chain([ARENA])
    }

    /// Returns the parts of `range` that stations map.
    pub fn parts(&self, range: Range<usize>) -> impl Iterator<Item = Range<usize>> {
        let part = move |it: Range<usize>| it.start.max(range.start)..it.end.min(range.end);
        self.ranges().map(part).filter(|part| !part.is_empty())
    }

    /// Returns unused addresses of the arena. Allocators ask again for more if a large block is not aligned.
    pub fn take(&self, length: usize) -> Option<Range<usize>> {
        let alignment = length.next_power_of_two().clamp(PAGE, 64 << 20);
        let start = |used: usize| used.next_multiple_of(alignment);
        let grow = |used| Some(start(used) + length).filter(|&used| used <= ARENA.len());
        let start = ARENA.start + start(self.arena_used.fetch_update(Relaxed, Relaxed, grow).ok()?);
        Some(start..start + length)
    }
}

#[inline]
pub fn current() -> Option<&'static State> {
    STATE.get()
}

pub fn publish(
    file: RawFile,
    moved: Ranges,
    may_travel: &'static AtomicBool,
    traveller: i32,
) -> &'static State {
    let (file, (arena_used, has_ended)) = (std::mem::ManuallyDrop::new(file).0, Default::default());
    let traveller = traveller.into();
    STATE.get_or_init(|| State { file, moved, arena_used, may_travel, traveller, has_ended })
}

/// Returns whether this is a shared mapping of the memory file.
pub fn is_shared(mapping: &Mapping<'_>) -> bool {
    let name = mapping.name.strip_prefix(b"/memfd:");
    !mapping.is_private && name.is_some_and(|it| it.starts_with(NAME.to_bytes()))
}

pub fn overlap(a: &Range<usize>, b: &Range<usize>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Creates the memory file, with a byte for every address. Only the pages that are written take memory.
pub fn create_file() -> Option<RawFile> {
    // SAFETY: the first call reads a C string, and the second is given a new descriptor.
    unsafe {
        let arguments = [NAME.as_ptr() as usize, libc::MFD_CLOEXEC as usize, 0, 0, 0, 0];
        let file = RawFile(usize::try_from(gate::call(libc::SYS_memfd_create, arguments)).ok()?);
        (gate::call(libc::SYS_ftruncate, [file.0, 1 << 47, 0, 0, 0, 0]) == 0).then_some(file)
    }
}

/// Maps a range of the memory file at its own addresses, and returns whether that worked.
///
/// A `fork` that bypasses libc does not end the sharing. Its child then lacks this memory, and so cannot damage it.
///
/// # Safety
///
/// Whatever is mapped there must be unused, or equal to the file.
pub unsafe fn map(file: usize, range: &Range<usize>, prot: i32) -> bool {
    let flags = (libc::MAP_SHARED | libc::MAP_FIXED) as usize;
    // SAFETY: the caller has vouched for the range.
    unsafe {
        let reply = gate::call(
            libc::SYS_mmap,
            [range.start, range.len(), prot as usize, flags, file, range.start],
        );
        if reply >= 0 {
            gate::call(
                libc::SYS_madvise,
                [range.start, range.len(), libc::MADV_DONTFORK as usize, 0, 0, 0],
            );
        }
        reply >= 0
    }
}
