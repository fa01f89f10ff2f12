//! The machine code that every station has, and the memory that it uses.
//!
//! Both are at the same addresses in all stations and in the simulator's own OS process, which is *home*:
//!
//! | From | Holds | Is |
//! |---|---|---|
//! | [`CODE`] | A copy of the assembly below | Read-only |
//! | [`COMMON`] | One [`Common`] | Shared |
//! | [`HOME`] | A [`Desk`] for home, and then one for each station | Shared |
//!
//! Exactly one of those OS processes has the *turn*, and `Common::place` is its desk. Each of the others sleeps on
//! its own desk's futex, in code that uses no stack. Only the holder of the turn uses `Common`.
//!
//! A station's real system calls are trapped unless they come from this code. What its signal handler does depends
//! on what was running:
//!
//! | Running | The handler |
//! |---|---|
//! | A program | Saves its registers, and returns from `run` |
//! | A guarded access of `run` or `copy` | Returns [`FAILED`] from that routine |
//! | The simulator's thread, on a visit | Passes the turn home, where that thread repeats the instruction |

use std::arch::global_asm;
use std::arch::x86_64::__cpuid_count;
use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize};

use twinclock_kernel::platform::{Context, PROGRAM_ADDRESSES, Registers};

pub const PAGE: usize = 4096;
pub const CODE: usize = PROGRAM_ADDRESSES.end + (1 << 30);
pub const COMMON: usize = CODE + PAGE;
pub const HOME: usize = COMMON + size_of::<Common>();

/// How many desks there are. Home and the template each take one.
pub const DESKS: usize = 8192;
pub const END: usize = HOME + DESKS * size_of::<Desk>();

/// The signal that stops a program which makes no call.
pub const STOP: i32 = libc::SIGUSR1;
/// The signal that sends the simulator's thread home.
pub const RECALL: i32 = libc::SIGUSR2;

/// What a routine returns if it is not in the station that was asked for, or if a guarded access faults.
pub const FAILED: isize = isize::MIN;

/// The components that `xsave` and `xrstor` move: x87, SSE, AVX, and the three of AVX-512.
const VECTORS: u32 = 0xe7;

/// The size of [`Common::buffer`].
pub const BUFFER_SIZE: usize = 256 << 10;

#[repr(C, align(4096))]
pub struct Common {
    /// The desk of the OS process that has the turn. The watchdog reads this too.
    pub place: AtomicUsize,
    /// Where that process goes on when it wakes.
    next: usize,
    /// The stack pointer of the simulator's thread, while it waits for the turn or moves.
    traveller: usize,
    /// The context of the running program, or zero.
    running: usize,
    /// The stack pointer to which `run` returns, and the instruction at which it starts the program.
    caller: usize,
    target: usize,
    /// The signal mask of the simulator's thread, while it is away from home.
    home_mask: u64,
    /// The OS process id of the simulator.
    pub parent: usize,
    pub vectors: Vectors,
    pub may_travel: AtomicBool,
    /// The routine that `ask` has a station call, and its arguments after the first.
    pub request: [usize; 4],
    reply: isize,
    /// The number and the arguments for `syscall`.
    pub call: [usize; 7],
    /// The first words of the `siginfo_t` for which `run` has returned.
    pub signal: [u64; 4],
    /// A copy of a context, and of bytes, for a station that cannot see the simulator's memory.
    pub context: Context,
    pub buffer: [u8; BUFFER_SIZE],
    /// The stack on which a station calls what it was asked to.
    stack: [u128; 16],
}

/// What the stub needs to know about the processor's vector registers.
#[repr(C)]
pub struct Vectors {
    /// The components of `xsave` that the stub moves by hand, or zero if it must always use `xsave`.
    by_hand: usize,
    /// Where the format of `xsave` has AVX-512's masks, and its last 16 registers.
    masks_offset: usize,
    high_offset: usize,
    has_avx: bool,
}

impl Vectors {
    pub fn of_processor() -> Self {
        const LEAF: u32 = 0xd;
        let (has_avx, shows_use) =
            (is_x86_feature_detected!("avx"), __cpuid_count(LEAF, 1).eax & 4 != 0);
        let by_hand =
            match (is_x86_feature_detected!("avx512f"), is_x86_feature_detected!("avx512bw")) {
                (false, _) if has_avx && shows_use => 0x03,
                (true, true) if shows_use => 0xa3,
                _ => 0,
            };
        let [masks_offset, high_offset] = [5, 7].map(|it| __cpuid_count(LEAF, it).ebx as usize);
        Self { by_hand, masks_offset, high_offset, has_avx }
    }
}

#[repr(C, align(4096))]
pub struct Desk {
    turn: AtomicU32,
    /// The station's OS process id, or zero. The watchdog reads this too.
    pub id: AtomicI32,
    /// Describes `signal_stack`.
    pub alternate: libc::stack_t,
    /// Home returns from a station's signal, so it must be able to read the frame.
    pub signal_stack: [u8; 7 * PAGE],
}

/// A routine of the stub. The first four act in a station, and take its desk as their first argument.
#[derive(Clone, Copy)]
pub enum Routine {
    /// `(desk, context)`: runs a program. Returns zero after a rewritten call, and otherwise a signal's number.
    Run,
    /// `(desk, to, from, length)`
    Copy,
    /// `(desk)`: makes `Common::call`.
    Syscall,
    /// `(desk, flags, new desk)`: calls `clone`. The child waits at the new desk.
    Fork,
    /// `(desk)`: at home, has a station call `Common::request`, and returns its result.
    Ask,
    /// `(desk)`: returns in that station. It returns [`FAILED`] at home instead if `may_travel` is off.
    Visit,
    /// `()`: returns at home.
    GoHome,
    /// Where a rewritten call jumps.
    Entry,
    /// A station's handler of signals, and the code to which that returns.
    Handler,
    Restorer,
}

unsafe extern "C" {
    static twinclock_stub: [u8; PAGE];
}

/// Returns the code that is to be copied to [`CODE`].
pub fn code() -> &'static [u8; PAGE] {
    // SAFETY: the assembly below defines that many constant bytes.
    unsafe { &twinclock_stub }
}

impl Routine {
    /// The code begins with a jump to each routine.
    #[inline]
    pub const fn address(self) -> usize {
        CODE + 8 * self as usize
    }
}

/// The offset of a context's register.
macro_rules! saved {
    ($register:ident) => {
        offset_of!(Context, registers) + offset_of!(Registers, $register)
    };
}

/// The offset of a register in a signal's `ucontext_t`.
const fn signalled(register: i32) -> usize {
    offset_of!(libc::ucontext_t, uc_mcontext.gregs) + 8 * register as usize
}

global_asm!(
    ".pushsection .rodata.twinclock_stub, \"a\"",
    ".balign 8",
    ".globl twinclock_stub",
    ".hidden twinclock_stub",
    "twinclock_stub:",
    include_str!("stub.s"),
    ".org twinclock_stub + {page}",
    ".popsection",
    page = const PAGE,
    home = const HOME - CODE,
    place = const offset_of!(Common, place),
    next = const offset_of!(Common, next),
    traveller = const offset_of!(Common, traveller),
    running = const offset_of!(Common, running),
    caller = const offset_of!(Common, caller),
    target = const offset_of!(Common, target),
    home_mask = const offset_of!(Common, home_mask),
    parent = const offset_of!(Common, parent),
    has_avx = const offset_of!(Common, vectors.has_avx),
    by_hand = const offset_of!(Common, vectors.by_hand),
    masks_offset = const offset_of!(Common, vectors.masks_offset),
    high_offset = const offset_of!(Common, vectors.high_offset),
    may_travel = const offset_of!(Common, may_travel),
    request = const offset_of!(Common, request),
    reply = const offset_of!(Common, reply),
    call = const offset_of!(Common, call),
    signal = const offset_of!(Common, signal),
    stack_top = const offset_of!(Common, stack) + size_of::<[u128; 16]>(),
    alternate = const offset_of!(Desk, alternate),
    context_size = const size_of::<Context>(),
    registers = const saved!(r8),
    rsp = const saved!(rsp),
    rip = const saved!(rip),
    flags = const saved!(flags),
    fs_base = const saved!(fs_base),
    signalled = const signalled(libc::REG_R8),
    signalled_rsp = const signalled(libc::REG_RSP),
    signalled_rip = const signalled(libc::REG_RIP),
    signalled_vectors = const offset_of!(libc::ucontext_t, uc_mcontext.fpregs),
    signalled_mask = const offset_of!(libc::ucontext_t, uc_sigmask),
    signalled_stack_flags = const offset_of!(libc::ucontext_t, uc_stack.ss_flags),
    vectors = const VECTORS,
    failed = const FAILED,
    stop = const STOP,
    recall = const RECALL,
);
