//! Making the simulator's memory private again.
//!
//! Each shared mapping is replaced by a private one of the same file. That changes no byte, so it is safe even for a
//! thread that could not be paused. Nothing writes to the file afterwards.

use std::sync::Once;
use std::sync::atomic::Ordering::SeqCst;

use super::super::maps;
use super::super::station::recall;
use super::pause;
use super::state::{self, State};
use crate::functions::sys::fiber::Shared;
use crate::functions::sys::gate;

static ENDED: Once = Once::new();

/// Ends the sharing for good, if there is any. Any thread may call this. It waits until the runtime's thread is at
/// home, and does not allocate.
///
/// It does nothing on a function's thread, whose signals are simulated, and whose `fork` is refused.
pub extern "C" fn end() {
    if let Some(state) = state::current().filter(|_| Shared::current().is_none()) {
        ENDED.call_once(|| make_private(state));
    }
}

fn make_private(state: &State) {
    state.may_travel.store(false, SeqCst);
    // The runtime's thread takes signals only at home.
    let _paused = loop {
        recall();
        let paused = pause::others(state.traveller.load(SeqCst), [0; _]);
        if paused.has_awaited {
            break paused;
        }
    };
    state.has_ended.store(true, SeqCst);
    state.may_travel.store(false, SeqCst);
    let listed = maps::for_each(|it| {
        if state::is_shared(&it) {
            let flags = (libc::MAP_PRIVATE | libc::MAP_FIXED | libc::MAP_NORESERVE) as usize;
            let arguments = [
                it.range.start,
                it.range.len(),
                it.prot as usize,
                flags,
                state.file,
                it.range.start,
            ];
            // SAFETY: the new mapping has the same bytes as the one that it replaces.
            let reply = unsafe { gate::call(libc::SYS_mmap, arguments) };
            assert!(reply >= 0, "memory could not be made private");
        }
    });
    listed.expect("/proc/self/maps could not be read");
}
