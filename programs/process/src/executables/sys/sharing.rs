//! Sharing the simulator's memory with stations, so that the runtime's thread can *travel*.
//!
//! A thread that travels goes on in the station of the program that it resumes. A system call is then a function
//! call, and the OS switches only when another process is next. This rests on one invariant:
//!
//! **At each of the simulator's addresses, a station has either the very memory that home has, or nothing.**
//!
//! Where it has nothing, the thread faults, and repeats the instruction at home. So does each of its real system
//! calls (see `stub.rs`). Memory that is not shared therefore costs only time.
//!
//! - Shared memory is in one memory file, at the offset that equals its address. Each station maps the same ranges.
//! - What exists at the start is moved into that file, while all other threads are paused.
//! - From then on libc's `mmap` and its relatives are replaced. They put new memory into an arena that stations
//!   have mapped already, and never give up a shared address (`sharing/calls.rs`).
//! - A child of `fork` must not share its parent's memory. So sharing ends first, and the thread stays at home.
//!
//! | File | Its job |
//! |---|---|
//! | `sharing/calls.rs` | The replacements for libc's functions |
//! | `sharing/ending.rs` | Making the memory private again |
//! | `sharing/state.rs` | The memory file, and which addresses are in it |
//! | `sharing/objects.rs` | Where the executable and its libraries are loaded |
//! | `sharing/pause.rs` | Pausing all other threads |

mod calls;
mod ending;
mod objects;
pub mod pause;
mod state;

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;

use libc::{PROT_NONE, PROT_READ, PROT_WRITE};
use twinclock_kernel::Result;

pub use self::calls::by_number;
use self::ending::end;
use self::objects::Objects;
use self::state::{ARENA, Ranges, State};
use super::maps::{self, Mapping, RawFile};
use super::space::overlaps_programs;
use super::station::{Home, Station};
use super::stub::{COMMON, END, PAGE};
use crate::functions::sys::private::Private;
use crate::functions::sys::{gate, mappings, os_threads, stack};

/// An inaccessible mapping up to this size is taken for a stack's guard, which must fault in stations too. A
/// larger one is taken for an allocator's reserve.
const LARGEST_GUARD: usize = 1 << 20;

/// The simulator's memory, once it is shared.
pub struct Sharing {
    state: &'static State,
    /// The code and the constants that stations are to keep.
    pub constant: Vec<Range<usize>>,
}

impl Sharing {
    /// Shares the simulator's memory. Returns `None` if that is not possible, and then nothing has changed.
    pub fn start(home: Home) -> Option<Self> {
        (state::current().is_none() && is_possible()).then_some(())?;
        let (objects, patches) = (Objects::list(), calls::Patches::find()?);
        let (file, pagemap) = (state::create_file()?, RawFile::open(c"/proc/self/pagemap")?);
        let (mut constant, mut shared, mut fits) = (Ranges::default(), Ranges::default(), true);
        // SAFETY: the handler takes no lock, and `end` may be called at any time.
        (unsafe { libc::pthread_atfork(Some(end), None, None) } == 0).then_some(())?;

        // Nothing may allocate while others are paused, since they may hold the allocator's lock.
        let paused = pause::others(0, patches.addresses());
        (paused.has_all).then_some(())?;
        maps::for_each(|it| {
            fits &= !overlaps_programs(&it.range) && !state::overlap(&it.range, &ARENA)
        })?;
        fits.then_some(())?;
        let spare_stack = Private::unmovable(1 << 20)?;
        patches.apply()?;
        // SAFETY: all other threads are paused, and this one writes only to the spare stack meanwhile.
        on_spare_stack(&spare_stack, &mut || unsafe {
            let mut wanted = [const { None }; Ranges::MOST];
            let mut places = wanted.iter_mut();
            maps::for_each(|it| {
                if it.prot & PROT_WRITE == 0
                    && it.prot != PROT_NONE
                    && objects.is_permanent(it.range.start)
                {
                    constant.push(it.range);
                } else if let Some(range) = part_to_share(&it, &objects) {
                    places
                        .next()
                        .map(|place| place.insert((range, it.prot, it.name.starts_with(b"/"))));
                }
            });
            for (range, prot, is_of_file) in wanted.into_iter().flatten() {
                if copy_to_file(&range, (!is_of_file).then_some(&pagemap), file.0)
                    && state::map(file.0, &range, prot)
                {
                    shared.push(range);
                }
            }
        });
        // SAFETY: the flag stays off until `allow_travel`.
        let state =
            state::publish(file, shared, unsafe { home.may_travel() }, os_threads::own_id());
        drop(paused);
        Some(Self { state, constant: constant.as_slice().to_vec() })
    }

    /// Maps the shared memory into the template, of which no copy may exist yet, and lets the thread travel.
    pub fn allow_travel(&self, template: &Station) -> Result<()> {
        let (prot, flags) = (PROT_READ | PROT_WRITE, libc::MAP_SHARED | libc::MAP_FIXED_NOREPLACE);
        for range in self.state.ranges() {
            let arguments = [
                range.start,
                range.len(),
                prot as usize,
                flags as usize,
                self.state.file,
                range.start,
            ];
            // SAFETY: this replaces nothing.
            unsafe { template.syscall(libc::SYS_mmap, &arguments) }?;
        }
        // `end` sets its flag before it clears this one.
        self.state.may_travel.store(true, SeqCst);
        self.state.may_travel.fetch_and(!self.state.has_ended.load(SeqCst), SeqCst);
        Ok(())
    }
}

/// Returns whether no limit is in the way, and no debugger, which would lose sight of the thread.
fn is_possible() -> bool {
    let is_unlimited = |resource| {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the call writes one structure.
        unsafe {
            libc::getrlimit(resource, &mut limit) == 0 && limit.rlim_cur == libc::RLIM_INFINITY
        }
    };
    let status = std::fs::read_to_string("/proc/self/status");
    [libc::RLIMIT_AS, libc::RLIMIT_FSIZE].into_iter().all(is_unlimited)
        && status.is_ok_and(|status| status.contains("TracerPid:\t0\n"))
}

/// Returns the part of a mapping that is to be shared: statics, stacks and heaps.
fn part_to_share(mapping: &Mapping<'_>, objects: &Objects) -> Option<Range<usize>> {
    let Mapping { range, prot, is_private, name } = mapping;
    let is_anonymous = name.is_empty() || *name == b"[heap]" || name.starts_with(b"[anon:");
    let is_data =
        *prot == PROT_READ | PROT_WRITE && (is_anonymous || objects.is_permanent(range.start));
    let is_reserve = *prot == PROT_NONE && is_anonymous && range.len() > LARGEST_GUARD;
    // The front end for functions changes its own mappings without libc, and so does the loader.
    let is_of_functions = |address| mappings::contains(address) || stack::contains(address);
    let start = objects.end_of_removable(range.start).unwrap_or(range.start);
    let is_left_out =
        is_of_functions(range.start) || is_of_functions(range.end - 1) || start >= range.end;
    (*is_private && (is_data || is_reserve) && !is_left_out && range.len() <= state::LARGEST_SHARED)
        .then_some(start..range.end)
}

/// Copies a range to the memory file, and returns whether that worked. With a `pagemap`, pages that have never been
/// used are left out.
fn copy_to_file(range: &Range<usize>, pagemap: Option<&RawFile>, file: usize) -> bool {
    const PAGES_AT_ONCE: usize = 4096;
    let write = |start: usize, length: usize| {
        // SAFETY: the kernel only reads the memory, and checks that it can.
        unsafe {
            gate::call(libc::SYS_pwrite64, [file, start, length, start, 0, 0]) == length as isize
        }
    };
    let Some(pagemap) = pagemap else { return write(range.start, range.len()) };
    let mut buffer = [0; 8 * PAGES_AT_ONCE];
    range.clone().step_by(PAGES_AT_ONCE * PAGE).all(|mut next| {
        let buffer = &mut buffer[..8 * PAGES_AT_ONCE.min((range.end - next) / PAGE)];
        let size = buffer.len();
        let entries =
            pagemap.fill(libc::SYS_pread64, buffer, next / PAGE * 8).filter(|it| it.len() == size);
        // The top two bits say that a page is present, or swapped out.
        let is_used = |entry: &[u8; 8]| entry[7] >> 6 != 0;
        entries.is_some_and(|entries| {
            entries.as_chunks().0.chunk_by(|a, b| is_used(a) == is_used(b)).all(|run| {
                next += run.len() * PAGE;
                !is_used(&run[0]) || write(next - run.len() * PAGE, run.len() * PAGE)
            })
        })
    })
}

/// Calls `work` on a stack that is not among the memory that is moved.
fn on_spare_stack(stack: &Private, mut work: &mut dyn FnMut()) {
    extern "C" fn enter(work: *mut u8) {
        // SAFETY: this is the pointer that is made below.
        unsafe { (*work.cast::<&mut dyn FnMut()>())() };
    }

    // SAFETY: nothing else uses the stack.
    unsafe { stack.call_on_stack(enter, (&raw mut work).cast()) };
}

/// Sets whether a child of `fork` gets the shared memory, as only a checkpoint's branch may. It does not allocate.
pub fn let_fork_share(is_allowed: bool) {
    let Some(state) = state::current() else { return };
    state.traveller.store(os_threads::own_id(), SeqCst);
    let advice = if is_allowed { libc::MADV_DOFORK } else { libc::MADV_DONTFORK };
    maps::for_each(|it| {
        if state::is_shared(&it) {
            let arguments = [it.range.start, it.range.len(), advice as usize, 0, 0, 0];
            // SAFETY: this changes nothing in the calling process.
            unsafe { gate::call(libc::SYS_madvise, arguments) };
        }
    });
}

/// Returns whether the simulator has writable shared memory that is neither the stub's nor its own.
pub fn has_foreign_shared_memory() -> bool {
    let mut is_found = false;
    let listed = maps::for_each(|it| {
        let is_ours = state::is_shared(&it) || (COMMON..END).contains(&it.range.start);
        is_found |= !it.is_private && it.prot & PROT_WRITE != 0 && !is_ours;
    });
    is_found || listed.is_none()
}
