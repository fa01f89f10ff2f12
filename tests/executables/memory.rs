//! Loading, mappings, and memory that processes share.

/// Makes libc calls, and prints the text of each with its result, or the negative of its `errno`.
macro_rules! show {
    ($($call:expr;)+) => {$(
        #[allow(unused_unsafe, reason = "most of the calls are unsafe")]
        let result = unsafe { $call } as isize;
        println!("{} -> {}", stringify!($call), $crate::memory::outcome(result));
    )+};
}

mod addresses;
mod loading;
mod mapped_files;
mod sharing;

use std::ffi::c_void;
use std::ptr::null_mut;

use libc::{MAP_ANONYMOUS, MAP_FAILED, PROT_READ, PROT_WRITE};

const PAGE: usize = 4096;
const READ_WRITE: i32 = PROT_READ | PROT_WRITE;

fn outcome(result: isize) -> isize {
    if result == -1 {
        -std::io::Error::last_os_error().raw_os_error().unwrap() as isize
    } else {
        result
    }
}

/// Maps pages wherever the kernel chooses. They are anonymous if `fd` is negative.
fn map(pages: usize, prot: i32, flags: i32, fd: i32) -> *mut c_void {
    let flags = flags | if fd < 0 { MAP_ANONYMOUS } else { 0 };
    let start = unsafe { libc::mmap(null_mut(), pages * PAGE, prot, flags, fd, 0) };
    assert_ne!(start, MAP_FAILED, "{}", std::io::Error::last_os_error());
    start
}

fn load(start: *mut c_void, offset: usize) -> u8 {
    unsafe { start.byte_add(offset).cast::<u8>().read_volatile() }
}

fn store(start: *mut c_void, offset: usize, value: u8) {
    unsafe { start.byte_add(offset).cast::<u8>().write_volatile(value) }
}

/// Forks a child that calls `work`, and exits with its result.
fn start_child(work: impl FnOnce() -> i32) -> i32 {
    match unsafe { libc::fork() } {
        0 => unsafe { libc::_exit(work()) },
        child => child,
    }
}

/// Waits for a child. Returns its exit status, or 1000 plus the signal that has killed it.
fn join(child: i32) -> i32 {
    let mut status = 0;
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    if libc::WIFEXITED(status) { libc::WEXITSTATUS(status) } else { 1000 + libc::WTERMSIG(status) }
}

fn in_child(work: impl FnOnce() -> i32) -> i32 {
    join(start_child(work))
}

/// Calls `work` with a handler for `SIGSEGV` and `SIGBUS`, in a child. Returns its result, or 200 plus the signal.
fn catching_faults(work: impl FnOnce() -> u8) -> i32 {
    extern "C" fn leave(signal: i32) {
        unsafe { libc::_exit(200 + signal) }
    }
    in_child(|| {
        for signal in [libc::SIGSEGV, libc::SIGBUS] {
            unsafe { libc::signal(signal, leave as *const () as usize) };
        }
        work().into()
    })
}

fn wait_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
}
