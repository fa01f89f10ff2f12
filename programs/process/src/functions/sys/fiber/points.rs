//! A thread's points in an instrumented build: the atomic operations before which it can be stopped.
//!
//! Only a thread of a process is ever given fuel, so the runtime's own code is never stopped, even where it is generic
//! and has been compiled as a part of an instrumented crate.

use std::cell::Cell;

use twinclock_executor::seam::hooks::Hooks;
use twinclock_executor::seam::preemption::Place;
use twinclock_kernel::points::Point;
use twinclock_kernel::{Syscall, Sysno};

use super::{Fiber, Shared};
use crate::functions::request::{Call, Request};

/// How many points and wakes a thread that is stopped at a point may still pass.
const LAST_FUEL: i64 = 10_000;
const LAST_WAKES: u32 = 100;

extern "C" fn stop(step: u32, frame: usize) {
    if let Some(thread) = Shared::current() {
        thread.call(Call::Point(Point { step: step as usize, frame }));
    }
}

impl Shared {
    /// Called by the carrier, before the program first runs.
    pub(super) fn connect_hooks(&self) {
        Hooks::with(|hooks| {
            hooks.stop.set(Some(stop));
            self.hooks.set(hooks);
        });
    }
}

impl Fiber {
    fn hooks(&self) -> Option<&Hooks> {
        // SAFETY: the pointer is null, or leads to a thread-local of the carrier, which has not been joined. The
        // runtime and the program never run at once.
        unsafe { self.shared().hooks.get().as_ref() }
    }

    /// Makes the thread record its edges in the run's log, and returns its fuel.
    #[inline]
    pub fn fuel(&self) -> Option<&Cell<i64>> {
        self.hooks().inspect(|hooks| hooks.record_with_caller()).map(|hooks| &hooks.fuel)
    }

    /// Notes where a thread is that has stopped at `point`.
    #[cfg(target_arch = "x86_64")]
    pub fn place(&self, point: Point) -> Place {
        let stack = &self.shared().stack;
        let word_at = |address: usize| {
            let is_in_use =
                (point.frame..stack.end).contains(&address) && stack.contains(&point.frame);
            // SAFETY: the word is in the used part of the stack, and its thread is suspended.
            (is_in_use && address.is_multiple_of(size_of::<usize>())).then(|| unsafe {
                std::ptr::with_exposed_provenance::<usize>(address).read_volatile()
            })
        };
        let callers = twinclock_kernel::points::callers(point.frame, word_at);
        twinclock_kernel::executable::place_in_simulator(&callers, load_address())
    }

    /// No build is instrumented on this architecture.
    #[cfg(not(target_arch = "x86_64"))]
    pub fn place(&self, _: Point) -> Place {
        Box::new(String::new)
    }

    /// Runs a thread that is being stopped at a point on to its next call, where a plain build would have stopped it.
    /// Otherwise it might keep a lock in a static, such as one of `parking_lot`'s, which all hosts share. `wake` wakes
    /// all simulated threads that wait at an address.
    pub fn leave_point(&mut self, wake: impl Fn(usize)) {
        self.hooks().inspect(|hooks| hooks.fuel.set(LAST_FUEL));
        for _ in 0..LAST_WAKES {
            match self.resume(0, self.shared().monotonic.get()) {
                Call::System(
                    _,
                    Syscall { number: Sysno::futex, arguments: [address, operation, ..] },
                ) if operation as i32 & libc::FUTEX_CMD_MASK == libc::FUTEX_WAKE => wake(address),
                Call::Library(_, Request::Unpark { address, .. }) => wake(address),
                _ => break,
            }
        }
        self.hooks().inspect(|hooks| hooks.fuel.set(0));
    }
}

/// Returns the distance from the addresses in the executable's file to those in memory.
#[cfg(target_arch = "x86_64")]
fn load_address() -> usize {
    unsafe extern "C" fn note(
        info: *mut libc::dl_phdr_info,
        _: usize,
        base: *mut libc::c_void,
    ) -> i32 {
        // SAFETY: libc passes a valid description, and `base` is the variable below.
        unsafe { *base.cast() = (*info).dlpi_addr as usize };
        // The executable comes first.
        1
    }

    let mut base = 0usize;
    // SAFETY: `note` takes its last argument for a `usize`, which this is.
    unsafe { libc::dl_iterate_phdr(Some(note), (&raw mut base).cast()) };
    base
}
