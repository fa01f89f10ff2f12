//! What takes the place of libc's `mmap`, `munmap`, `mremap`, `madvise` and `brk` once memory is shared.
//!
//! libc calls these functions internally, where no hook reaches, so the start of each is overwritten with a jump.
//! They run inside allocators, on any thread, so they neither allocate nor lock. Their rules:
//!
//! - New private memory comes from the arena. Stacks and the memory of functions stay private.
//! - Shared memory is freed by punching a hole in the file. Its addresses stay reserved, since stations map them.
//! - A request that would break the invariant of `sharing.rs` ends the sharing.

use std::arch::asm;
use std::ffi::{CStr, c_int, c_long};
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use libc::{MAP_ANONYMOUS, MAP_FIXED, MAP_NORESERVE, MAP_PRIVATE, PROT_READ, PROT_WRITE};

use super::super::space::overlaps_programs;
use super::super::stub::PAGE;
use super::ending::end;
use super::state::{self, ARENA, LARGEST_SHARED, State};
use crate::functions::sys::fiber::Shared;
use crate::functions::sys::gate;
use crate::functions::sys::hooks::with_errno;

const NO_MEMORY: isize = -libc::ENOMEM as isize;

/// The address of each of libc's functions, and of its replacement.
pub struct Patches([(usize, usize); 5]);

impl Patches {
    pub fn find() -> Option<Self> {
        extern "C" fn replaced<const NUMBER: c_long>(
            a: usize,
            b: usize,
            c: usize,
            d: usize,
            e: usize,
            f: usize,
        ) -> isize {
            let arguments = [a, b, c, d, e, f];
            // SAFETY: the caller has kept to the contract of libc's function.
            with_errno(unsafe {
                by_number(NUMBER, arguments).unwrap_or_else(|| as_libc(NUMBER, arguments))
            })
        }

        /// Linux would unmap what the heap gives back. Without `brk`, `malloc` uses `mmap`.
        extern "C" fn brk() -> isize {
            with_errno(NO_MEMORY)
        }

        let functions: [(&CStr, *const ()); 5] = [
            (c"mmap", replaced::<{ libc::SYS_mmap }> as _),
            (c"munmap", replaced::<{ libc::SYS_munmap }> as _),
            (c"mremap", replaced::<{ libc::SYS_mremap }> as _),
            (c"madvise", replaced::<{ libc::SYS_madvise }> as _),
            (c"brk", brk as _),
        ];
        // SAFETY: the names are C strings, and nothing is loaded.
        let patches = unsafe {
            let libc = libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_NOW | libc::RTLD_NOLOAD);
            (!libc.is_null()).then_some(())?;
            functions.map(|(name, ours)| (libc::dlsym(libc, name.as_ptr()) as usize, ours as usize))
        };
        patches.iter().all(|&(address, _)| address != 0).then_some(Self(patches))
    }

    pub fn addresses(&self) -> [usize; 5] {
        self.0.map(|(address, _)| address)
    }

    /// Overwrites the functions. No other thread may be running, or be paused inside one of them. Until the state is
    /// published, the replacements do what the functions did, but for `brk`.
    pub fn apply(&self) -> Option<()> {
        self.0.iter().try_for_each(|&(address, ours)| {
            // mov rax, OURS; jmp rax
            let mut jump = [0x48, 0xb8, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xe0];
            jump[2..10].copy_from_slice(&ours.to_le_bytes());
            let pages = [address - address % PAGE, address % PAGE + jump.len()];
            // SAFETY: the pages stay executable, and each function is longer than the jump.
            unsafe {
                let protect = |prot: i32| {
                    gate::call(
                        libc::SYS_mprotect,
                        [pages[0], pages[1], (prot | libc::PROT_EXEC) as usize, 0, 0, 0],
                    )
                };
                (protect(PROT_READ | PROT_WRITE) == 0)
                    .then(|| (address as *mut [u8; 12]).write_volatile(jump))?;
                protect(PROT_READ);
            }
            Some(())
        })
    }
}

/// Makes a system call as libc would have, so that it is trapped if the caller is a thread of a function.
unsafe fn as_libc(number: c_long, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    let reply;
    // SAFETY: this is the kernel's calling convention, and the caller has vouched for the arguments.
    unsafe {
        asm!(
            "syscall", inlateout("rax") number as isize => reply,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            lateout("rcx") _, lateout("r11") _,
        );
    }
    reply
}

/// Answers a system call of the simulator if sharing makes a difference to it. Otherwise the caller is to make it.
///
/// # Safety
///
/// The arguments must be valid for the call.
pub unsafe fn by_number(number: c_long, arguments: [usize; 6]) -> Option<isize> {
    let (state, [address, length, third, fourth, ..]) = (state::current()?, arguments);
    let pages = |length: usize| {
        let end = address.checked_add(length.checked_next_multiple_of(PAGE)?)?;
        (address % PAGE == 0 && length > 0).then_some(address..end)
    };
    let shared_pages =
        |length| pages(length).filter(|range| state.parts(range.clone()).next().is_some());
    // SAFETY: the caller has vouched for the arguments.
    unsafe {
        match number {
            libc::SYS_mmap if fourth as c_int & (MAP_FIXED | libc::MAP_FIXED_NOREPLACE) != 0 => {
                map_fixed(state, pages(length)?, third as c_int, fourth as c_int)
            }
            libc::SYS_mmap if Shared::current().is_none() => map_anywhere(state, arguments),
            // On a function's thread, `malloc` may suggest an address beside one of its heaps in the arena. Private
            // memory must stay out of the arena, so the call is made without that address.
            libc::SYS_mmap if ARENA.contains(&address) => {
                Some(as_libc(number, [0, length, third, fourth, arguments[4], arguments[5]]))
            }
            libc::SYS_munmap => shared_pages(length).map(|range| unmap(state, range)),
            libc::SYS_mremap => remap(state, shared_pages(length), third, fourth as c_int),
            libc::SYS_madvise => advise(state, shared_pages(length)?, third as c_int),
            libc::SYS_clone if address as c_int & libc::CLONE_VM != 0 => None,
            libc::SYS_clone | libc::SYS_clone3 | libc::SYS_fork => give_up(),
            _ => None,
        }
    }
}

/// Ends the sharing, and leaves the call to the caller.
fn give_up() -> Option<isize> {
    end();
    None
}

/// Returns whether a mapping is memory of the kind that allocators ask for.
fn is_plain(prot: c_int, flags: c_int) -> bool {
    flags & !(MAP_NORESERVE | MAP_FIXED) == MAP_PRIVATE | MAP_ANONYMOUS
        && prot & !(PROT_READ | PROT_WRITE) == 0
}

fn is_all_shared(state: &State, range: &Range<usize>) -> bool {
    state.parts(range.clone()).map(|part| part.len()).sum::<usize>() == range.len()
}

unsafe fn map_anywhere(
    state: &State,
    [_, length, prot, flags, fd, offset]: [usize; 6],
) -> Option<isize> {
    if state.has_ended.load(SeqCst) {
        return None;
    }
    if flags as c_int & libc::MAP_32BIT != 0 {
        return give_up();
    }
    let may_share =
        is_plain(prot as c_int, flags as c_int) && (1..=LARGEST_SHARED).contains(&length);
    // SAFETY: the arena's addresses are unused. Leaving out a hint is always allowed, and keeps the mapping away
    // from the addresses of programs.
    Some(unsafe {
        match may_share.then(|| state.take(length.next_multiple_of(PAGE))).flatten() {
            Some(range) => map_zeros(state, range, prot as c_int),
            None => gate::call(libc::SYS_mmap, [0, length, prot, flags, fd, offset]),
        }
    })
}

unsafe fn map_fixed(
    state: &State,
    range: Range<usize>,
    prot: c_int,
    flags: c_int,
) -> Option<isize> {
    if is_plain(prot, flags) && is_all_shared(state, &range) {
        // SAFETY: the caller has given up what is there.
        return Some(unsafe {
            punch(state, &range);
            map_zeros(state, range, prot)
        });
    }
    let is_seen_by_stations = overlaps_programs(&range) || state.parts(range).next().is_some();
    if is_seen_by_stations && Shared::current().is_none() { give_up() } else { None }
}

/// Maps a range at which the file has a hole. The memory is private if the sharing has ended, even meanwhile.
unsafe fn map_zeros(state: &State, range: Range<usize>, prot: c_int) -> isize {
    // SAFETY: the caller has vouched for the range.
    unsafe {
        if !state.has_ended.load(SeqCst) && !state::map(state.file, &range, prot) {
            return NO_MEMORY;
        }
        if state.has_ended.load(SeqCst) { map_private(&range, prot) } else { range.start as isize }
    }
}

unsafe fn map_private(range: &Range<usize>, prot: c_int) -> isize {
    let flags = (MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE) as usize;
    // SAFETY: the caller has given up what is there.
    unsafe {
        gate::call(libc::SYS_mmap, [range.start, range.len(), prot as usize, flags, usize::MAX, 0])
    }
}

/// Frees a range of the file, unless the sharing has ended. A child of `fork` may then be using the file.
unsafe fn punch(state: &State, range: &Range<usize>) {
    let mode = (libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_KEEP_SIZE) as usize;
    if !state.has_ended.load(SeqCst) {
        // SAFETY: the caller has given up what is there.
        unsafe {
            gate::call(libc::SYS_fallocate, [state.file, mode, range.start, range.len(), 0, 0])
        };
    }
}

unsafe fn unmap(state: &State, range: Range<usize>) -> isize {
    // SAFETY: the caller has given up the range.
    unsafe {
        state.parts(range.clone()).for_each(|part| punch(state, &part));
        match ARENA.contains(&range.start) {
            // Linux never chooses an address there by itself.
            true => gate::call(libc::SYS_munmap, [range.start, range.len(), 0, 0, 0, 0]),
            false => map_private(&range, libc::PROT_NONE).min(0),
        }
    }
}

/// `old` is `None` if it is not shared.
unsafe fn remap(
    state: &State,
    old: Option<Range<usize>>,
    length: usize,
    flags: c_int,
) -> Option<isize> {
    if flags & !libc::MREMAP_MAYMOVE != 0 {
        return if Shared::current().is_none() { give_up() } else { None };
    }
    let (old, length) = (old?, length.checked_next_multiple_of(PAGE).filter(|&it| it > 0)?);
    // SAFETY: the caller has vouched for the old range, and the new one is unused.
    unsafe {
        if length <= old.len() {
            let tail = old.start + length..old.end;
            return Some(if tail.is_empty() || unmap(state, tail) == 0 {
                old.start as isize
            } else {
                NO_MEMORY
            });
        }
        if flags == 0 {
            return Some(NO_MEMORY);
        }
        let new = [
            0,
            length,
            (PROT_READ | PROT_WRITE) as usize,
            (MAP_PRIVATE | MAP_ANONYMOUS) as usize,
            usize::MAX,
            0,
        ];
        let new = by_number(libc::SYS_mmap, new).unwrap_or_else(|| as_libc(libc::SYS_mmap, new));
        if new >= 0 {
            (new as *mut u8).copy_from_nonoverlapping(old.start as *const u8, old.len());
            unmap(state, old);
        }
        Some(new)
    }
}

unsafe fn advise(state: &State, range: Range<usize>, advice: c_int) -> Option<isize> {
    if !matches!(advice, libc::MADV_DONTNEED | libc::MADV_FREE) {
        return None;
    }
    // SAFETY: the caller has given up the contents of the range.
    unsafe {
        for part in state.parts(range.clone()) {
            punch(state, &part);
            // A private mapping of the file would go back to the file's bytes, and not to zeros.
            if state.has_ended.load(SeqCst) && map_private(&part, PROT_READ | PROT_WRITE) < 0 {
                return Some(NO_MEMORY);
            }
        }
        let rest = [range.start, range.len(), libc::MADV_DONTNEED as usize, 0, 0, 0];
        Some(if is_all_shared(state, &range) { 0 } else { gate::call(libc::SYS_madvise, rest) })
    }
}
