//! A thread that runs only when it is resumed, and only until its next call.
//!
//! Each such thread has a real pthread, its *carrier*, so that libc gives it thread-locals and an identity. The
//! program's code runs lower down on the carrier's stack, in one of two ways:
//!
//! | Way | Who runs the code | A call and its answer take |
//! |---|---|---|
//! | Lent | The runtime's thread (`switch.rs`). The carrier sleeps, and touches no thread-local | Nanoseconds |
//! | Handed over | The carrier, while the runtime's thread sleeps (`turn.rs`) | Microseconds |
//!
//! ```text
//!  high   thread-locals | the carrier's frames | gap | the program's frames ...   guard   low
//! ```
//!
//! - Either the runtime or the program runs, never both, and only the side that runs touches [`Shared`].
//! - The program's frames never return. When the thread has finished or is stopped, the carrier continues from
//!   its own frames and ends like any pthread. The gap keeps it from overwriting the program's frames, which
//!   other threads may still point into (`stack.rs`).

mod leaving;
mod mechanism;
mod points;

use std::cell::Cell;
use std::ffi::c_void;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use std::{io, ptr};

use twinclock_executor::seam::hooks::Hooks;
use twinclock_executor::seam::panics::Panic;
use twinclock_kernel::{FAULTS, Syscall, Thread};

pub use self::mechanism::Mechanism;
use super::lent::{Callback, Launch};
use super::locals::Locals;
use super::memory::OwnMemory;
use super::os_threads::{CARRIERS, own_id};
use super::panic_hook;
use super::real::real;
use super::stack::{Stack, mark_in_use, page_size};
#[cfg(target_arch = "x86_64")]
use super::switch;
use super::{exiting, trap};
use crate::functions::fate::Abort;
use crate::functions::request::{Call, Request};
use crate::functions::turn::{Order, Turn};

/// The size of the gap. Its lower half is the carrier's alternate stack for signals.
const GAP: usize = 64 << 10;

/// What is added to the stack size that a program asks for: the gap, and room for thread-locals.
const OVERHEAD: usize = GAP + (64 << 10);

/// After this many clock readings with no switch point, a thread is taken to be waiting for time to pass.
const SPIN: u32 = 1_000;

thread_local! {
    /// Null, except in a carrier's thread-locals while its [`Shared`] is alive.
    static CURRENT: Cell<*const Shared> = const { Cell::new(ptr::null()) };
}

/// How many threads are suspended inside libc. Relaxed ordering is enough, because only the thread whose turn it
/// is uses the count (`turn.rs`).
static IN_LIBC: AtomicUsize = AtomicUsize::new(0);

/// Returns whether a suspended thread may be holding one of libc's internal locks. A thread that waits for the
/// disk inside `fwrite` does.
pub fn is_any_in_libc() -> bool {
    IN_LIBC.load(Relaxed) > 0
}

/// The state that the runtime and the program share. The program finds it through [`Shared::current`].
pub(crate) struct Shared {
    launch: Launch,
    mechanism: Mechanism,
    stack: Range<usize>,
    turn: Turn,
    /// For a lent thread, the saved context of whichever side is not running.
    other_side: Cell<usize>,
    /// For a thread that is handed over, the carrier's own saved context.
    carrier: Cell<*const libc::ucontext_t>,
    /// An address below all of the program's frames.
    lowest_frame: Cell<usize>,
    call: Cell<Option<Call>>,
    reply: Cell<isize>,
    monotonic: Cell<Duration>,
    clock_reads: Cell<u32>,
    is_in_libc: Cell<bool>,
    is_abandoned: Cell<bool>,
    /// Whether the thread has been stopped, and runs only to leave libc (`fiber/leaving.rs`).
    is_leaving: Cell<bool>,
    /// For a thread that is handed over, the real id of the carrier.
    carrier_id: Cell<Option<i32>>,
    /// Null, or in an instrumented build a thread-local of the carrier (`fiber/points.rs`).
    hooks: Cell<*const Hooks>,
    pub(super) locals: Locals,
}

/// The runtime's handle to a thread. Dropping it stops the thread permanently, and runs none of its destructors.
pub struct Fiber {
    /// From `Box::into_raw`. The carrier uses it too, until the carrier has been joined.
    shared: *mut Shared,
    carrier: libc::pthread_t,
    stack: Option<Stack>,
    memory: OwnMemory,
}

impl Fiber {
    pub fn new(launch: Launch, mechanism: Mechanism) -> io::Result<Self> {
        let stack = Stack::new(launch.stack_size.min(1 << 40) + OVERHEAD)?;
        let addresses = stack.addresses();
        let shared = Box::into_raw(Box::new(Shared {
            launch,
            mechanism,
            stack: addresses.clone(),
            turn: Turn::new(),
            other_side: Cell::new(0),
            carrier: Cell::new(ptr::null()),
            lowest_frame: Cell::new(addresses.end - 1),
            call: Cell::new(None),
            reply: Cell::new(0),
            monotonic: Cell::default(),
            clock_reads: Cell::new(0),
            is_in_libc: Cell::new(false),
            is_abandoned: Cell::new(false),
            is_leaving: Cell::new(false),
            carrier_id: Cell::new(None),
            hooks: Cell::new(ptr::null()),
            locals: Locals::default(),
        }));
        let (mut attributes, mut carrier) = (MaybeUninit::uninit(), 0);
        // SAFETY: the stack and `shared` outlive the carrier, which `join` waits for. If there is no
        // carrier, `shared` is ours alone.
        unsafe {
            let attributes = attributes.as_mut_ptr();
            libc::pthread_attr_init(attributes);
            libc::pthread_attr_setstack(attributes, addresses.start as _, addresses.len());
            let error = libc::pthread_create(&mut carrier, attributes, carry, shared.cast());
            libc::pthread_attr_destroy(attributes);
            if error != 0 {
                drop(Box::from_raw(shared));
                return Err(io::Error::from_raw_os_error(error));
            }
        }
        // SAFETY: a fiber suspends with a system call only through `Shared::system_call`, whose caller vouches
        // for the arguments. `thread.rs` passes those calls and this memory to the kernel, and to nothing else.
        let memory = unsafe { OwnMemory::new() };
        CARRIERS.fetch_add(1, Relaxed);
        let fiber = Self { shared, carrier, stack: Some(stack), memory };
        fiber.shared().turn.wait_for_thread();
        Ok(fiber)
    }

    fn shared(&self) -> &Shared {
        // SAFETY: `shared` lives until `join`, after which no method calls this.
        unsafe { &*self.shared }
    }

    /// Returns the memory that the arguments of its system calls point into.
    #[inline]
    pub fn memory(&self) -> &OwnMemory {
        &self.memory
    }

    /// Returns the value of `pthread_self` in the thread.
    pub fn handle(&self) -> usize {
        self.carrier as usize
    }

    /// Returns the real id of the OS thread that runs its code, unless that is the runtime's thread.
    pub fn carrier_id(&self) -> Option<i32> {
        self.shared().carrier_id.get()
    }

    /// Returns the address at which a lent thread's context is stored while the thread is suspended.
    pub fn place_of_context(&self) -> Option<usize> {
        let shared = self.shared();
        shared.mechanism.is_lent.then_some(shared.other_side.as_ptr() as usize)
    }

    /// Answers the thread's last call, and runs it until its next. Meanwhile its monotonic clock shows `now`.
    #[inline]
    pub fn resume(&mut self, reply: isize, now: Duration) -> Call {
        let shared = self.shared();
        shared.reply.set(reply);
        shared.monotonic.set(now);
        trap::set(true);
        match shared.mechanism.is_lent {
            // SAFETY: the program's side has left that context, and its carrier sleeps.
            #[cfg(target_arch = "x86_64")]
            true => unsafe { switch::switch(shared.other_side.as_ptr(), shared.other_side.get()) },
            _ => shared.turn.hand_over(),
        }
        trap::set(false);
        shared.call.take().expect("a thread stops only to make a call")
    }

    /// Resets the count of clock readings, because the thread has done something else.
    #[inline]
    pub fn forget_clock_reads(&self) {
        self.shared().clock_reads.set(0);
    }

    /// Ends a thread that has suspended with [`Call::Finish`], and returns its stack. Only `is_in_libc` may be
    /// called afterwards.
    pub fn finish(&mut self) -> Stack {
        self.join();
        self.stack.take().expect("only `finish` and `drop` take the stack")
    }

    fn join(&mut self) {
        self.shared().turn.end();
        // SAFETY: the carrier has been neither joined nor detached, and once it has ended nothing else uses `shared`.
        unsafe {
            real!(pthread_join(libc::pthread_t, usize) -> i32)(self.carrier, 0);
            drop(Box::from_raw(self.shared));
        }
        CARRIERS.fetch_sub(1, Relaxed);
    }
}

impl Drop for Fiber {
    fn drop(&mut self) {
        if let Some(stack) = self.stack.take() {
            IN_LIBC.fetch_sub(self.shared().is_in_libc.get().into(), Relaxed);
            if self.shared().is_abandoned.get() {
                return std::mem::forget(stack);
            }
            let lowest = self.shared().lowest_frame.get();
            self.join();
            stack.keep_from(lowest);
        }
    }
}

/// The carrier's start routine.
extern "C" fn carry(shared: *mut c_void) -> *mut c_void {
    // SAFETY: see `Fiber::new`.
    let shared = unsafe { &*shared.cast::<Shared>() };
    block_signals();
    shared.connect_hooks();
    // Start at the end of a page, so that the program's frames occupy as few pages as possible.
    let top = (address_of_frame() - GAP) / page_size() * page_size();
    shared.lowest_frame.set(top - 1);
    match shared.mechanism.is_lent {
        #[cfg(target_arch = "x86_64")]
        true => {
            // SAFETY: the stack below the gap is unused.
            shared.other_side.set(unsafe { switch::new_context(top, run_lent) });
            CURRENT.set(shared);
            shared.turn.hand_back();
        }
        _ => run_below(shared, top),
    }
    CURRENT.set(ptr::null());
    Hooks::with(Hooks::disconnect);
    Locals::forget_keys();
    ptr::null_mut()
}

#[inline(always)]
fn address_of_frame() -> usize {
    let marker = 0u8;
    ptr::from_ref(std::hint::black_box(&marker)) as usize
}

/// Blocks signals on the carrier. A handler must not run while its thread-locals are lent, or out of turn.
fn block_signals() {
    let mut blocked = MaybeUninit::uninit();
    // SAFETY: the set is filled before it is read.
    unsafe {
        libc::sigfillset(blocked.as_mut_ptr());
        for signal in FAULTS.into_iter().chain([libc::SIGSYS]) {
            libc::sigdelset(blocked.as_mut_ptr(), signal);
        }
        libc::pthread_sigmask(libc::SIG_SETMASK, blocked.as_ptr(), ptr::null_mut());
    }
}

/// Runs the program on the carrier itself, with its stack below `top`. Returns when the thread must end.
#[inline(never)]
fn run_below(shared: &Shared, top: usize) {
    let [mut own, mut program] = [MaybeUninit::<libc::ucontext_t>::zeroed(); 2];
    let region = |start: usize, ss_size| libc::stack_t { ss_sp: start as _, ss_flags: 0, ss_size };
    shared.carrier_id.set(Some(own_id()));
    shared.carrier.set(own.as_mut_ptr());
    mark_in_use(top - page_size()..top);
    if shared.mechanism.is_trapped {
        trap::enrol_thread();
    }
    // SAFETY: both regions are unused parts of the stack. `getcontext` returns once, since `program`
    // is resumed only as `makecontext` has changed it. `own` outlives the program's frames.
    unsafe {
        libc::sigaltstack(&region(top, GAP / 2), ptr::null_mut());
        libc::getcontext(program.as_mut_ptr());
        (*program.as_mut_ptr()).uc_stack = region(shared.stack.start, top - shared.stack.start);
        libc::makecontext(program.as_mut_ptr(), run_handed_over, 0);
        CURRENT.set(shared);
        libc::swapcontext(own.as_mut_ptr(), program.as_ptr());
    }
}

#[cfg(target_arch = "x86_64")]
extern "C" fn run_lent() -> ! {
    Shared::current().expect("the carrier has set `CURRENT`").run()
}

extern "C" fn run_handed_over() {
    let shared = Shared::current().expect("the carrier has set `CURRENT`");
    // valgrind takes the switch for a large frame, and so forgets the return address that a backtrace reads.
    mark_in_use(address_of_frame()..address_of_frame() + page_size());
    shared.suspend();
    shared.run()
}

/// Makes the calling thread's process fail the run with this panic.
pub fn report_panic(panic: Panic) {
    let thread = Shared::current().expect("only a process's first thread calls this");
    thread.request("a panic", Request::Panicked(panic.into()));
}

/// The methods that the program's side calls.
impl Shared {
    /// Returns the calling thread's state, if it is a thread of a process.
    #[inline(always)]
    pub fn current<'thread>() -> Option<&'thread Self> {
        // SAFETY: the `Shared` outlives all code that runs with these thread-locals.
        unsafe { CURRENT.get().as_ref() }
    }

    fn run(&self) -> ! {
        // SAFETY: `pthread_create` was given this routine with this argument, and this runs once.
        self.finish(unsafe { exiting::run(self.launch.routine, self.launch.argument) })
    }

    /// Runs the destructors of the thread's locals, and ends it.
    pub fn finish(&self, result: *mut c_void) -> ! {
        self.locals.destroy();
        self.call(Call::Finish(result as usize));
        unreachable!("a thread that has finished is not resumed");
    }

    /// Suspends the thread until `call` has been answered, and returns the reply.
    #[inline]
    fn call(&self, call: Call) -> isize {
        if panic_hook::is_disturbed() {
            return panic_hook::while_set_aside(Self::with_caller_directly, || {
                self.call_directly(call)
            });
        }
        self.call_directly(call)
    }

    fn with_caller_directly(function: &mut (dyn FnMut(&Thread) + Send)) {
        // SAFETY: this thread holds the only reference to the function, and is suspended while it is called.
        let call = Call::InRuntime(unsafe { Callback::new(function) });
        Self::current().map(|thread| thread.call_directly(call));
    }

    #[inline(always)]
    fn call_directly(&self, call: Call) -> isize {
        self.call.set(Some(call));
        self.suspend();
        self.reply.get()
    }

    /// Has the front end answer a request. A failure is returned as its negated `errno`.
    #[inline]
    pub fn request(&self, name: &'static str, request: Request) -> isize {
        self.call(Call::Library(name, request))
    }

    /// Has the thread's task call a function inside the runtime.
    pub fn call_in_runtime(&self, callback: Callback) {
        self.call(Call::InRuntime(callback));
    }

    /// Has the model answer a system call. A failure is returned as its negated `errno`.
    ///
    /// # Safety
    ///
    /// The arguments must be valid for the call.
    #[inline]
    pub unsafe fn system_call(&self, name: &'static str, call: Syscall) -> isize {
        self.call(Call::System(name, call))
    }

    /// Like [`system_call`](Self::system_call), for a call that libc makes internally.
    ///
    /// # Safety
    ///
    /// The arguments must be valid for the call.
    pub unsafe fn system_call_from_libc(&self, call: Syscall) -> isize {
        let was_leaving = self.is_leaving.get();
        let reply = self.call_from_libc(call);
        if self.is_leaving.get() == was_leaving {
            return reply;
        }
        // The thread was stopped during that call, which therefore has no reply yet.
        self.begin_to_leave();
        self.call_from_libc(call)
    }

    #[inline]
    fn call_from_libc(&self, call: Syscall) -> isize {
        self.is_in_libc.set(true);
        IN_LIBC.fetch_add(1, Relaxed);
        let reply = self.call(Call::System(call.number.name(), call));
        IN_LIBC.fetch_sub(1, Relaxed);
        self.is_in_libc.set(false);
        reply
    }

    /// Ends the thread's process, since the thread cannot go on.
    pub fn abort(&self, abort: Abort) -> ! {
        self.request("abort", Request::Aborted(abort));
        unreachable!("a process that has ended is not resumed");
    }

    /// Leaves the carrier asleep forever once the thread is stopped. Ending it would need the lock of the
    /// thread's heap, which a thread that was stopped by a signal may hold.
    pub fn abandon(&self) {
        self.is_abandoned.set(true);
    }

    /// Calls `call` with every hook and trap passing straight on to libc and the real kernel.
    pub fn outside_the_model<R>(call: impl FnOnce() -> R) -> R {
        let current = CURRENT.replace(ptr::null());
        let result = call();
        CURRENT.set(current);
        result
    }

    pub fn is_trapped(&self) -> bool {
        self.mechanism.is_trapped
    }

    /// Switches to the runtime. This is not inlined, so that its frame is below all of the program's.
    #[inline(never)]
    fn suspend(&self) {
        self.lowest_frame.set(address_of_frame());
        match self.mechanism.is_lent {
            // SAFETY: the runtime's side has left that context in `resume`.
            #[cfg(target_arch = "x86_64")]
            true => unsafe { switch::switch(self.other_side.as_ptr(), self.other_side.get()) },
            _ if self.turn.hand_back() == Order::Run => {}
            // SAFETY: `run_below` waits in that context. The frames that this leaves behind are
            // never used again, as if the thread slept forever.
            _ => _ = unsafe { libc::setcontext(self.carrier.get()) },
        }
    }

    /// Counts a reading of a clock, and lets time pass if the thread does nothing else.
    #[inline]
    pub fn count_clock_read(&self) {
        self.clock_reads.update(|count| count + 1);
        if self.clock_reads.get() >= SPIN {
            self.request("a loop that reads the clock", Request::Spin);
        }
    }

    #[inline]
    pub fn monotonic(&self) -> Duration {
        self.monotonic.get()
    }

    /// Returns the thread's stack, and the size of the guard below it.
    pub fn stack(&self) -> (Range<usize>, usize) {
        (self.stack.clone(), page_size())
    }
}
