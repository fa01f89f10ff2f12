//! Stopping a stuck OS thread for good with a signal, and taking its backtrace.
//!
//! This is done once, just before the OS process ends. The signal's handler never returns once it has frozen
//! its thread, so whatever it does to the thread's state is never seen by the interrupted code.
//!
//! Only std can name a backtrace's functions, and capturing for std allocates. So the handler waits for a moment
//! at which its thread is not inside libc, and so not inside `malloc`. With another allocator it may still hang
//! or fault. From [`begin`] on, a fault therefore only stops its own thread, and the watchdog goes on.

use std::backtrace::Backtrace;
use std::ffi::c_void;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32};
use std::time::Duration;

use twinclock_kernel::FAULTS;

use super::fiber::Shared;
use super::gate::{self, process_id};
use super::machine::is_in_libc;
use super::os_threads::own_id;

/// The signal that freezes a thread. It is one that carriers do not block.
const SIGNAL: i32 = libc::SIGTRAP;

/// How many signals may find the thread at a bad moment before it is frozen anyway.
const PATIENCE: u32 = 100;

/// How many milliseconds to wait for a thread to freeze, and then for its backtrace.
const DEADLINE: u32 = 2_000;

/// How many seconds the watchdog may hang before the OS process ends without its report.
const LAST_RESORT: i64 = 10;

const NO_REPORT: &str = "error: the run is stuck, and so is the watchdog's report of it: the stuck code may \
                         hold the lock of the allocator or of the loader\n";

static HAS_BEGUN: AtomicBool = AtomicBool::new(false);

/// The thread whose backtrace is wanted, and at which moment.
static WANTED: OnceLock<(i32, Moment)> = OnceLock::new();
static BAD_MOMENTS: AtomicU32 = AtomicU32::new(0);

/// The thread that has frozen last. Storing it releases all that the thread had written.
static FROZEN: AtomicI32 = AtomicI32::new(0);
static BACKTRACE: OnceLock<Backtrace> = OnceLock::new();

/// When to interrupt a thread.
#[derive(Clone, Copy, PartialEq)]
pub enum Moment {
    Any,
    OutsideLibc,
    /// Outside libc, and while the thread runs the code of a process.
    InProgram,
}

/// Proof that the OS thread with this id will never run its own code again.
pub struct Frozen(i32);

/// A value that only one thread may use, until that thread is frozen.
pub struct Owned<T: 'static>(&'static T, i32);

// SAFETY: the value is reached only through `get`.
unsafe impl<T> Send for Owned<T> {}

impl<T> Clone for Owned<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Owned<T> {}

impl<T> Owned<T> {
    /// Wraps a value of the calling thread.
    pub fn new(value: &'static T) -> Self {
        Self(value, own_id())
    }

    /// Returns the value, if `frozen` is its thread. Only one other thread has that proof. The owner was stuck
    /// in other code, so it is not in the middle of changing the value.
    pub fn get<'a>(&self, frozen: &'a Frozen) -> Option<&'a T> {
        (frozen.0 == self.1).then_some(self.0)
    }
}

type Handler = extern "C" fn(i32, *mut libc::siginfo_t, *mut c_void);

fn set_handler(signal: i32, handler: Handler, flags: i32) {
    unsafe extern "C" {
        // This is libc's `sigaction`, under a name that has no hook.
        fn __sigaction(signal: i32, new: *const libc::sigaction, old: *mut libc::sigaction) -> i32;
    }

    // SAFETY: the structure consists of integers, and the handler has the type that `SA_SIGINFO` asks for.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_RESTART | flags;
        __sigaction(signal, &action, std::ptr::null_mut());
    }
}

/// Prepares to freeze threads. From here on, the OS process ends even if the caller hangs.
pub fn begin() {
    HAS_BEGUN.store(true, Relaxed);
    FAULTS.into_iter().for_each(|fault| set_handler(fault, on_fault, libc::SA_ONSTACK));
    set_handler(SIGNAL, on_signal, 0);
    set_handler(libc::SIGALRM, on_last_resort, libc::SA_NODEFER);
    postpone_last_resort();
}

/// Returns whether the watchdog has given the run up.
pub fn has_begun() -> bool {
    HAS_BEGUN.load(Relaxed)
}

/// Starts the time again after which the OS process ends.
pub fn postpone_last_resort() {
    let time = |tv_sec| libc::timeval { tv_sec, tv_usec: 0 };
    let timer = libc::itimerval { it_interval: time(1), it_value: time(LAST_RESORT) };
    let arguments = [libc::ITIMER_REAL as usize, &raw const timer as usize, 0, 0, 0, 0];
    // SAFETY: the kernel reads one `itimerval`, and the signal has a handler.
    unsafe { gate::call(libc::SYS_setitimer, arguments) };
}

/// Freezes a thread, and has it take its [`backtrace`]. Returns `None` if the thread does not respond.
pub fn with_backtrace(thread: i32, moment: Moment) -> Option<Frozen> {
    WANTED.get_or_init(|| (thread, moment));
    let frozen = without_backtrace(thread)?;
    poll(|| BACKTRACE.get().is_some());
    Some(frozen)
}

/// Freezes a thread. Returns `None` if the thread does not respond.
pub fn without_backtrace(thread: i32) -> Option<Frozen> {
    postpone_last_resort();
    let arguments = [process_id() as usize, thread as usize, SIGNAL as usize, 0, 0, 0];
    let is_frozen = poll(|| {
        // SAFETY: the signal has a handler, and goes to a thread of this OS process.
        unsafe { gate::call(libc::SYS_tgkill, arguments) };
        FROZEN.load(Acquire) == thread
    });
    is_frozen.then_some(Frozen(thread))
}

pub fn backtrace() -> Option<&'static Backtrace> {
    BACKTRACE.get()
}

/// Calls `is_done` each millisecond, and returns whether it has returned `true` by the deadline.
fn poll(is_done: impl Fn() -> bool) -> bool {
    let time = twinclock_kernel::clock::timespec(Duration::from_millis(1));
    (0..DEADLINE).any(|_| {
        // SAFETY: the kernel reads one `timespec`.
        unsafe { gate::call(libc::SYS_nanosleep, [&raw const time as usize, 0, 0, 0, 0, 0]) };
        is_done()
    })
}

fn sleep_for_good() -> ! {
    loop {
        gate::wait(&AtomicU32::new(0), 0);
    }
}

#[inline(never)]
extern "C" fn on_signal(_: i32, _: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel has saved the thread's registers there.
    let registers = unsafe { &(*context.cast::<libc::ucontext_t>()).uc_mcontext };
    #[cfg(target_arch = "x86_64")]
    let instruction = registers.gregs[libc::REG_RIP as usize];
    #[cfg(target_arch = "aarch64")]
    let instruction = registers.pc;
    let moment = WANTED.get().filter(|wanted| wanted.0 == own_id()).map(|wanted| wanted.1);
    let is_bad = match moment {
        None | Some(Moment::Any) => false,
        Some(Moment::InProgram) if Shared::current().is_none() => true,
        Some(_) => is_in_libc(instruction as usize),
    };
    if is_bad && BAD_MOMENTS.fetch_add(1, Relaxed) < PATIENCE {
        return;
    }
    FROZEN.store(own_id(), Release);
    if moment.is_some() {
        let _ = BACKTRACE.set(Shared::outside_the_model(Backtrace::force_capture));
    }
    sleep_for_good()
}

extern "C" fn on_fault(_: i32, _: *mut libc::siginfo_t, _: *mut c_void) {
    sleep_for_good()
}

extern "C" fn on_last_resort(_: i32, _: *mut libc::siginfo_t, _: *mut c_void) {
    // If the write blocks, the timer calls this again.
    static HAS_WRITTEN: AtomicBool = AtomicBool::new(false);
    // SAFETY: the kernel only reads the text.
    unsafe {
        if !HAS_WRITTEN.swap(true, Relaxed) {
            gate::call(libc::SYS_write, [2, NO_REPORT.as_ptr() as usize, NO_REPORT.len(), 0, 0, 0]);
        }
        gate::call(libc::SYS_exit_group, [1, 0, 0, 0, 0, 0]);
    }
}
