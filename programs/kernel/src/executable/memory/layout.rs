//! Which addresses are used for what. They are the same in every run.
//!
//! | From | What is there |
//! |---|---|
//! | `0x40_0000` | A program that is not position-independent, and then its heap |
//! | `0x4000_0000` | Mappings with `MAP_32BIT` |
//! | `0x2000_4000_0000` | A position-independent program, and then its heap |
//! | `0x2010_0000_0000` | All other mappings, from the top down |
//! | `0x2fff_0000_0000` | Room for the first thread's stack, which is at the top |

use std::ops::Range;

use crate::platform::{PROGRAM_ADDRESSES, RESERVED_ADDRESSES};

pub const PAGE: usize = 4096;

pub const LOW_AREA: Range<usize> = 0x4000_0000..0x8000_0000;
pub const PROGRAM_BASE: usize = 0x2000_4000_0000;
pub const MAIN_AREA: Range<usize> = 0x2010_0000_0000..0x2fff_0000_0000;
pub const STACK_AREA: Range<usize> = MAIN_AREA.end..PROGRAM_ADDRESSES.end - PAGE;

/// The room between a program and its heap. Code that must be near the program goes there.
pub const HEAP_GAP: usize = 32 << 20;

/// The end of the addresses that Linux lets a program name.
pub const USER_END: usize = (1 << 47) - PAGE;

/// Returns whether a program may have a mapping at these addresses.
pub fn is_usable(range: &Range<usize>) -> bool {
    PROGRAM_ADDRESSES.start <= range.start
        && range.end <= PROGRAM_ADDRESSES.end
        && (range.end <= RESERVED_ADDRESSES.start || RESERVED_ADDRESSES.end <= range.start)
}

/// Returns the start of the page that an address is in.
pub fn page_start(address: usize) -> usize {
    address & !(PAGE - 1)
}

/// Returns the range of `length` bytes from `start`, with its end rounded up to a page, unless that overflows.
pub fn pages(start: usize, length: usize) -> Option<Range<usize>> {
    Some(start..start.checked_add(length)?.checked_next_multiple_of(PAGE)?)
}

/// Returns the addresses that are in both ranges. The result may be empty.
pub fn overlap(a: &Range<usize>, b: &Range<usize>) -> Range<usize> {
    a.start.max(b.start)..a.end.min(b.end)
}
