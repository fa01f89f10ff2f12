//! What a program inherits from the start of its OS process, made the same in each run of a seed.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::thread::JoinHandleExt;
use std::thread;

use super::hooks::capture_launch;

/// The ids of std's threads up to this one are for the harness, in a live run and in its replay.
const RESERVED_IDS: u64 = 16;

/// Replaces the 16 random bytes that Linux gives each program, `AT_RANDOM`, with bytes that follow from `seed`.
/// This must be called before the run starts.
pub fn set_startup_entropy(seed: u64) {
    let words = [0u8, 1].map(|half| {
        let mut hasher = DefaultHasher::new();
        (seed, half).hash(&mut hasher);
        hasher.finish()
    });
    // SAFETY: the bytes are on the first thread's stack, above its frames. libc has copied what it needs of them
    // before `main`.
    unsafe {
        let bytes = libc::getauxval(libc::AT_RANDOM) as *mut [u64; 2];
        if !bytes.is_null() {
            bytes.write_unaligned(words);
        }
    }
}

/// Uses up the ids that the harness's threads have left of their share.
///
/// std numbers all threads with one counter, and crates such as fastrand take their seed from that number. A live
/// run has threads, such as the journal's, that its replay lacks.
pub fn skip_reserved_thread_ids() {
    let mut latest = Some(0);
    while latest.is_some_and(|id| id < RESERVED_IDS) {
        // No thread starts, since its launch is captured.
        capture_launch(|| {
            latest = thread::Builder::new().spawn(|| {}).ok().and_then(|handle| {
                let id = format!("{:?}", handle.thread().id());
                handle.into_pthread_t();
                id.trim_matches(|it: char| !it.is_ascii_digit()).parse().ok()
            });
        });
    }
}
