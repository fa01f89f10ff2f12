//! Noticing that code outside any process changes a real file.
//!
//! A checkpoint cannot put such a file back. A temporary folder, say, would be removed at the end of the first branch.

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
        HAS_CHANGED_FILES.store(true, Relaxed);
    }
}

/// Forgets the changes that were made before the run.
#[cfg(target_arch = "x86_64")]
pub fn forget() {
    HAS_CHANGED_FILES.store(false, Relaxed);
}

#[cfg(target_arch = "x86_64")]
pub fn has_changed_files() -> bool {
    HAS_CHANGED_FILES.load(Relaxed)
}
