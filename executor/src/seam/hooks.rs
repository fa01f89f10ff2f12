//! The state that the hooks of an instrumented build keep for each thread. `tools/cli/src/test/hooks.c` has the hooks.
//!
//! This file needs `unsafe` to reach that state, which is a thread-local of C.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ptr;

/// Whether `twinclock test` has built this program.
pub const IS_INSTRUMENTED: bool = cfg!(twinclock_instrumented);

/// Is called by a thread that has run out of fuel, with the kind of step that it is about to take and its frame pointer.
pub type Stop = extern "C" fn(step: u32, frame: usize);

/// `struct coverage`. The hooks write through both pointers, within their bounds.
#[repr(C)]
#[derive(Debug)]
pub(super) struct Log {
    counts: *const Cell<u8>,
    features: *const Cell<u32>,
    pub length: Cell<usize>,
    capacity: usize,
}

/// The buffers in which the hooks record coverage. They are never freed, so no thread's pointer to them can dangle.
#[derive(Debug)]
pub(super) struct Buffers {
    pub log: Log,
    /// How often each edge of this executable has been reached, up to 128.
    pub counts: &'static [Cell<u8>],
    pub features: &'static [Cell<u32>],
}

/// Buffers that no thread uses any more.
pub(super) struct Spare(pub &'static Buffers);

// SAFETY: `coverage.rs` makes one only as the thread that had the buffers ends, after that has stopped recording.
unsafe impl Send for Spare {}

impl Buffers {
    pub fn new(capacity: usize) -> &'static Self {
        let edges = Hooks::with(|hooks| hooks.edges.get()).unwrap_or(0);
        let counts = Cell::from_mut(vec![0; edges].leak()).as_slice_of_cells();
        let features = Cell::from_mut(vec![0; capacity].leak()).as_slice_of_cells();
        let log = Log {
            counts: counts.as_ptr(),
            features: features.as_ptr(),
            length: Cell::new(0),
            capacity,
        };
        Box::leak(Box::new(Self { log, counts, features }))
    }
}

/// `struct thread`
#[repr(C)]
#[derive(Debug)]
pub struct Hooks {
    /// How many more points the thread may pass. It stops at the one that takes this to zero.
    pub fuel: Cell<i64>,
    /// What the thread calls to stop. It must be set before `fuel` is.
    pub stop: Cell<Option<Stop>>,
    log: Cell<*const Log>,
    edges: Cell<usize>,
}

impl Hooks {
    /// Calls `call` with the calling thread's state, if the build is instrumented.
    #[inline]
    pub fn with<R>(call: impl FnOnce(&Self) -> R) -> Option<R> {
        #[cfg(twinclock_instrumented)]
        unsafe extern "C" {
            safe fn twinclock_thread_v1() -> *const Hooks;
        }
        #[cfg(not(twinclock_instrumented))]
        let twinclock_thread_v1 = ptr::null::<Self>;
        // SAFETY: the pointer is null, or leads to a thread-local of this layout, which has no destructor.
        unsafe { twinclock_thread_v1().as_ref() }.map(call)
    }

    pub(super) fn record_in(&self, log: Option<&'static Log>) {
        self.log.set(log.map_or(ptr::null(), ptr::from_ref));
    }

    /// Ends the recording of a thread's edges, and empties its fuel.
    pub fn disconnect(&self) {
        self.record_in(None);
        self.fuel.set(0);
    }

    /// Makes a thread record its edges where the calling thread does. The two must never run at once.
    #[inline]
    pub fn record_with_caller(&self) {
        Self::with(|own| self.log.set(own.log.get()));
    }
}
