//! Noticing that code outside any process changes a real file.
//!
//! A checkpoint cannot put such a file back. A temporary folder, say, would be removed at the end of the first branch.

use std::ffi::CStr;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use twinclock_kernel::{Syscall, Sysno, opens_to_read};

/// Relaxed ordering is enough, because no other data is published with it.
static HAS_CHANGED_FILES: AtomicBool = AtomicBool::new(false);

/// Looks at a call that is about to go to the real kernel.
#[inline(always)]
pub fn note(call: &Syscall) {
    use Sysno::*;
    let is_change = match call.number {
        openat => !opens_to_read(call.arguments[2] as i32),
        mkdir | mkdirat | rmdir | unlink | unlinkat | rename | renameat | renameat2 => true,
        creat | link | linkat | symlink | symlinkat | truncate => true,
        _ => false,
    };
    if is_change {
        note_change();
    }
}

/// Looks at a call of libc that makes its system calls itself, given its name and its arguments.
///
/// # Safety
///
/// The arguments must be valid for the function.
#[inline(always)]
pub unsafe fn note_function(name: &str, arguments: &[usize]) {
    let is_change = match (name, arguments) {
        // SAFETY: the second argument is the mode, which is a C string.
        ("fopen" | "fopen64" | "freopen" | "freopen64", &[_, mode, ..]) => unsafe {
            CStr::from_ptr(mode as _).to_bytes().iter().any(|letter| b"wa+".contains(letter))
        },
        _ => matches!(name, "remove" | "shm_unlink"),
    };
    if is_change {
        note_change();
    }
}

pub fn note_change() {
    HAS_CHANGED_FILES.store(true, Relaxed);
}

#[cfg(target_arch = "x86_64")]
pub fn has_changed_files() -> bool {
    HAS_CHANGED_FILES.load(Relaxed)
}
