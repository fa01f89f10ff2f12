//! `mmap` and its relatives, on anonymous memory.

use std::ffi::c_void;
use std::ptr::null_mut;

use libc::*;
use sim::rand::Sequence;

use super::{PAGE, READ_WRITE, catching_faults, in_child, load, map, outcome, store};
use crate::harness::{same_as_linux, seeds, simulated};

/// Addresses that are free in any new process.
const ARENA: usize = 0x10_0000_0000;
const ARENA_PAGES: usize = 12;

const PRIVATE: i32 = MAP_PRIVATE | MAP_ANONYMOUS;

fn page(index: usize) -> *mut c_void {
    (ARENA + index * PAGE) as _
}

unsafe fn is_mapped(at: *mut c_void) -> bool {
    unsafe { msync(at, PAGE, MS_ASYNC) == 0 }
}

/// Describes each page of the arena: whether it is mapped, its first byte if it is readable, and whether it is writable.
fn describe_arena() -> String {
    let (mut ends, mut byte) = ([0; 2], 0_u8);
    let describe = |index| unsafe {
        if !is_mapped(page(index)) {
            return ".".into();
        }
        assert_eq!(pipe(ends.as_mut_ptr()), 0);
        let text = match write(ends[1], page(index), 1) {
            1 => {
                byte = load(page(index), 0);
                format!("{byte}{}", if read(ends[0], page(index), 1) == 1 { "w" } else { "r" })
            }
            _ => "none".into(),
        };
        ends.iter().for_each(|&end| _ = close(end));
        text
    };
    Vec::from_iter((0..ARENA_PAGES + 3).map(describe)).join(" ")
}

unsafe fn random_call(random: &mut Sequence) -> (String, isize) {
    let mut below = |limit: usize| random.below(limit as u64) as usize;
    let (index, pages, other) = (below(ARENA_PAGES), 1 + below(3), below(ARENA_PAGES));
    let (at, length) = (page(index), pages * PAGE - below(2));
    let prot = [READ_WRITE, READ_WRITE, READ_WRITE, PROT_READ, PROT_NONE][below(5)];
    let (call, result) = unsafe {
        match below(12) {
            0..=2 => {
                let flags = [MAP_PRIVATE, MAP_PRIVATE, MAP_SHARED][below(3)]
                    | [MAP_FIXED, MAP_FIXED_NOREPLACE][below(2)];
                let start = mmap(at, length, prot, flags | MAP_ANONYMOUS, -1, 0);
                if start == at && prot == READ_WRITE {
                    (0..pages).for_each(|it| store(at, it * PAGE, 1 + below(99) as u8));
                }
                (format!("mmap {prot} {flags:#x}"), start as isize)
            }
            3 => ("munmap".into(), munmap(at, length) as isize),
            4 | 5 => (format!("mprotect {prot}"), mprotect(at, length, prot) as isize),
            6 => ("mremap".into(), mremap(at, PAGE, length, 0) as isize),
            // What a failed move has already unmapped depends on the version of Linux.
            7 if is_mapped(at) => {
                let moved = mremap(at, PAGE, length, MREMAP_MAYMOVE | MREMAP_FIXED, page(other));
                (format!("mremap to {other}"), moved as isize)
            }
            7..=9 => {
                let all = [
                    MADV_DONTNEED,
                    MADV_DONTFORK,
                    MADV_DOFORK,
                    MADV_WIPEONFORK,
                    MADV_KEEPONFORK,
                    MADV_NORMAL,
                ];
                let advice = all[below(all.len())];
                (format!("madvise {advice}"), madvise(at, length, advice) as isize)
            }
            10 => ("mincore".into(), mincore(at, length, [0; 3].as_mut_ptr()) as isize),
            _ => ("msync".into(), msync(at, length, MS_SYNC) as isize),
        }
    };
    let result = outcome(result);
    (format!("{call} of {pages} at {index}"), result)
}

#[sim::test(isolated)]
async fn random_changes_of_mappings_agree_with_linux() {
    same_as_linux(|| {
        for seed in seeds(4) {
            println!("seed {seed}");
            let mut random = Sequence::new(seed, "mappings");
            for _ in 0..40 {
                let (call, result) = unsafe { random_call(&mut random) };
                println!("{call} -> {result}: {}", describe_arena());
            }
            in_child(|| {
                println!("after a fork: {}", describe_arena());
                0
            });
            unsafe { munmap(page(0), (ARENA_PAGES + 3) * PAGE) };
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn bad_arguments_get_the_errors_of_linux() {
    same_as_linux(|| {
        let (odd, huge) = (page(0).wrapping_byte_add(1), usize::MAX - 9);
        show! {
            mmap(page(0), 2 * PAGE, READ_WRITE, PRIVATE, -1, 0);
            mmap(null_mut(), 0, READ_WRITE, PRIVATE, -1, 0);
            mmap(null_mut(), huge, READ_WRITE, PRIVATE, -1, 0);
            mmap(null_mut(), 1 << 50, PROT_NONE, PRIVATE, -1, 0);
            mmap(null_mut(), PAGE, READ_WRITE, MAP_ANONYMOUS, -1, 0);
            mmap(null_mut(), PAGE, READ_WRITE, PRIVATE, -1, 1);
            mmap(null_mut(), PAGE, READ_WRITE, MAP_PRIVATE, 99, 0);
            mmap(null_mut(), PAGE, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS | MAP_GROWSDOWN, -1, 0);
            mmap(odd, PAGE, READ_WRITE, PRIVATE | MAP_FIXED, -1, 0);
            mmap(page(9), huge, READ_WRITE, PRIVATE | MAP_FIXED, -1, 0);
            munmap(odd, PAGE);
            munmap(page(0), 0);
            munmap(page(0), huge);
            mprotect(odd, PAGE, PROT_READ);
            mprotect(page(0), huge, PROT_READ);
            mprotect(page(0), PAGE, 0x40);
            mprotect(page(0), PAGE, PROT_READ | PROT_GROWSDOWN);
            mprotect(page(9), 0, PROT_READ);
            mremap(odd, PAGE, PAGE, 0);
            mremap(page(0), PAGE, 0, 0);
            mremap(page(0), 0, PAGE, MREMAP_MAYMOVE);
            mremap(page(0), 3 * PAGE, 4 * PAGE, MREMAP_MAYMOVE);
            mremap(page(0), PAGE, PAGE, MREMAP_FIXED, page(5));
            mremap(page(0), PAGE, PAGE, 0x80);
            madvise(odd, PAGE, MADV_NORMAL);
            madvise(page(0), PAGE, 77);
            madvise(page(0), huge, MADV_NORMAL);
            madvise(page(0), PAGE, MADV_REMOVE);
            mincore(page(0), PAGE, null_mut());
            msync(page(0), PAGE, MS_SYNC | MS_ASYNC);
            mlock(odd, 1);
            madvise(page(0), PAGE, MADV_DONTNEED);
            msync(page(0), PAGE, MS_INVALIDATE);
            munlock(page(0), 3 * PAGE);
            madvise(page(0), PAGE, MADV_DONTNEED);
            mlockall(0);
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn the_heap_and_moved_mappings_keep_their_contents() {
    same_as_linux(|| {
        let (start, low) =
            (map(3, READ_WRITE, MAP_PRIVATE, -1), map(1, READ_WRITE, MAP_PRIVATE | MAP_32BIT, -1));
        store(start, PAGE, 7);
        let moved = unsafe { mremap(start, 2 * PAGE, 900 * PAGE, MREMAP_MAYMOVE) };
        let reserved = map(1 << 28, PROT_NONE, MAP_PRIVATE | MAP_NORESERVE, -1);
        let shared = map(1, READ_WRITE, MAP_SHARED, -1);
        let twin = unsafe { mremap(shared, 0, PAGE, MREMAP_MAYMOVE) };
        store(shared, 0, 8);
        store(low, 0, 9);
        let emptied =
            unsafe { mremap(low, PAGE, PAGE, MREMAP_MAYMOVE | MREMAP_DONTUNMAP, 0_usize) };
        println!("{:?}", [twin, low, emptied].map(|it| load(it, 0)));
        println!("{} {}", unsafe { madvise(shared, PAGE, MADV_REMOVE) }, load(twin, 0));
        let end = unsafe { syscall(SYS_brk, 0) };
        show! {
            load(moved, PAGE) + load(moved, 899 * PAGE);
            low.addr() < 1 << 31;
            catching_faults(|| load(reserved, 1 << 39));
            syscall(SYS_brk, end + 9000) - end;
            catching_faults(|| load(end as _, 8999));
            syscall(SYS_brk, 1) - end;
            syscall(SYS_brk, end) - end;
            catching_faults(|| load(end as _, 8999));
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn addresses_and_limits_are_the_same_on_every_machine() {
    fn main() {
        let failure = |length, flags| {
            outcome(unsafe { mmap(null_mut(), length, READ_WRITE, flags, -1, 0) } as isize)
        };
        assert_eq!(failure(9 << 30, PRIVATE), -ENOMEM as isize);
        assert_eq!(failure(2 << 20, PRIVATE | MAP_HUGETLB), -ENOMEM as isize);
        let start = map(1 << 24, READ_WRITE, MAP_PRIVATE | MAP_NORESERVE, -1);
        store(start, 0, 5);
        assert_eq!((unsafe { madvise(start, PAGE, MADV_FREE) }, load(start, 0)), (0, 5));
        for taken in [0x0500_0000_0000_usize, 0x7000_0000_0000] {
            assert_eq!(
                outcome(unsafe { mmap(taken as _, PAGE, 0, PRIVATE | MAP_FIXED, -1, 0) } as isize),
                -ENOMEM as isize
            );
            assert_ne!(unsafe { mmap(taken as _, PAGE, 0, PRIVATE, -1, 0) }.addr(), taken);
            assert_eq!(unsafe { munmap(taken as _, 1 << 42) }, 0);
        }
        println!("{start:?} {:?} {:?} {:?}", &raw const start, main as fn(), unsafe { sbrk(0) });
    }
    assert_eq!(simulated(main).await, simulated(main).await);
}

#[sim::test(isolated)]
async fn chosen_addresses_never_overlap_and_are_free_again_afterwards() {
    simulated(|| {
        let (mut random, mut held) = (Sequence::new(0, "addresses"), Vec::with_capacity(300));
        let free = |(start, pages): (*mut c_void, usize)| {
            assert_eq!(unsafe { munmap(start, pages * PAGE) }, 0)
        };
        let whole_area = || free((map(1 << 18, PROT_NONE, MAP_PRIVATE | MAP_32BIT, -1), 1 << 18));
        for _ in 0..300 {
            let (pages, area) =
                (1 + random.below(9) as usize, [0, MAP_32BIT][random.below(2) as usize]);
            let start = map(pages, PROT_NONE, MAP_PRIVATE | area, -1);
            let end = |start: *mut c_void, pages| start.wrapping_byte_add(pages * PAGE);
            assert!(
                held.iter().all(|&(it, size)| end(it, size) <= start || end(start, pages) <= it)
            );
            held.push((start, pages));
            if random.below(3) == 0 {
                free(held.swap_remove(random.below(held.len() as u64) as usize));
            }
        }
        held.into_iter().for_each(free);
        whole_area();
    })
    .await;
}

#[sim::test(isolated)]
async fn limits_bound_mappings_and_the_growth_of_stacks_as_on_linux() {
    same_as_linux(|| {
        let limit = |resource, rlim_cur| unsafe {
            setrlimit(resource, &rlimit { rlim_cur, rlim_max: rlim_cur })
        };
        let fits = |pages, prot| unsafe {
            mmap(null_mut(), pages * PAGE, prot, PRIVATE, -1, 0) != MAP_FAILED
        };
        let (small, idle) =
            (map(1, READ_WRITE, MAP_PRIVATE, -1), map(1 << 18, PROT_NONE, MAP_PRIVATE, -1));
        show! {
            mmap(page(999), PAGE, READ_WRITE, PRIVATE | MAP_FIXED | MAP_GROWSDOWN, -1, 0);
            limit(RLIMIT_STACK, 1 << 20);
            catching_faults(|| load(page(800), 0) + u8::from(is_mapped(page(900))));
            catching_faults(|| load(page(700), 0));
            mprotect(page(999), PAGE, READ_WRITE | PROT_GROWSDOWN);
            limit(RLIMIT_DATA, 1 << 29);
            fits(1 << 18, READ_WRITE);
            fits(1 << 18, PROT_READ);
            mprotect(idle, 1 << 30, READ_WRITE);
            mremap(small, PAGE, 1 << 30, MREMAP_MAYMOVE);
            sbrk(1 << 30);
            limit(RLIMIT_AS, 5 << 29);
            fits(1 << 18, PROT_NONE);
            mmap(idle, 1 << 30, PROT_READ, PRIVATE | MAP_FIXED, -1, 0) == idle;
            munmap(idle, 1 << 30);
            fits(1 << 18, PROT_NONE);
        }
    })
    .await;
}

#[sim::test(isolated)]
#[ignore = "it makes 100,000 calls that change mappings"]
async fn the_number_of_regions_is_bounded() {
    let count = simulated(|| {
        let next =
            |index: &usize| unsafe { mmap(null_mut(), PAGE, (index % 2) as i32, PRIVATE, -1, 0) };
        let mut pages = Vec::with_capacity(100_000);
        pages.extend((0..100_000).map(|it| next(&it)).take_while(|&it| it != MAP_FAILED));
        pages.iter().for_each(|&it| assert_eq!(unsafe { munmap(it, PAGE) }, 0));
        print!("{}", pages.len());
    });
    assert!((63_900..64_000).contains(&count.await.parse().unwrap()));
}
