//! Running a thread's code on the runtime's thread, by swapping the stack pointer and the FS base.
//!
//! On x86-64 a thread finds its thread-locals through the FS base, and libc keeps all that it knows of
//! a thread there too. So code that runs with another thread's stack and base *is* that thread, to
//! everything except the real kernel. A *context* is a stack pointer that points to a [`Frame`].

use std::arch::{asm, naked_asm};
use std::mem::offset_of;

use twinclock_kernel::platform::{Context, Registers};

/// What [`switch`] leaves on a stack, from the lowest address up.
#[repr(C)]
struct Frame {
    fs_base: usize,
    mxcsr: u32,
    x87_control: u32,
    callee_saved: [usize; 6],
    resume_at: extern "C" fn() -> !,
    /// In a new context, the null return address at which unwinders stop.
    caller: usize,
}

/// Returns whether programs may write the FS base. Linux has allowed it since 5.9, and valgrind does not.
pub fn is_supported() -> bool {
    const HWCAP2_FSGSBASE: u64 = 1 << 1;
    // SAFETY: `getauxval` has no preconditions.
    unsafe { libc::getauxval(libc::AT_HWCAP2) & HWCAP2_FSGSBASE != 0 }
}

/// Creates a context that calls `entry` on the stack that ends at `top`, with the caller's thread-locals.
///
/// # Safety
///
/// The memory below `top` must be an unused stack.
pub unsafe fn new_context(top: usize, entry: extern "C" fn() -> !) -> usize {
    // Both are the values that the ABI gives a new program.
    let (mxcsr, x87_control, fs_base) = (0x1f80, 0x037f, own_base());
    let frame =
        Frame { fs_base, mxcsr, x87_control, callee_saved: [0; 6], resume_at: entry, caller: 0 };
    // A function expects its return address 8 bytes below a multiple of 16.
    let context = top - top % 16 - size_of::<Frame>();
    // SAFETY: the caller has said that this memory is free.
    unsafe { (context as *mut Frame).write(frame) };
    context
}

/// Returns the registers of a thread that is suspended in [`switch`], as they will be when that returns. `place` is
/// where its context is stored, and `read` fills a buffer from an address.
pub fn suspended_context(
    place: usize,
    read: &dyn Fn(usize, &mut [u8]) -> bool,
) -> Option<Box<Context>> {
    let word = |address| {
        let mut bytes = [0; size_of::<usize>()];
        read(address, &mut bytes).then(|| usize::from_ne_bytes(bytes))
    };
    let frame = word(place)?;
    let rip = word(frame + offset_of!(Frame, resume_at))?;
    let mut context = Context::new(rip, frame + offset_of!(Frame, caller));
    let Registers { r15, r14, r13, r12, rbx, rbp, fs_base, .. } = &mut context.registers;
    *fs_base = word(frame + offset_of!(Frame, fs_base))?;
    for (index, register) in [r15, r14, r13, r12, rbx, rbp].into_iter().enumerate() {
        *register = word(frame + offset_of!(Frame, callee_saved) + index * size_of::<usize>())?;
    }
    Some(context)
}

fn own_base() -> usize {
    let base;
    // SAFETY: the ABI requires a thread's control block to begin with its own address.
    unsafe { asm!("mov {}, fs:0", out(reg) base, options(nostack, readonly, preserves_flags)) };
    base
}

/// Stores the caller's context in `save`, and continues in the context `resume`.
///
/// # Safety
///
/// `resume` must be a context that has not been resumed yet, and no other thread may be using its
/// stack or its thread-locals.
#[unsafe(naked)]
pub unsafe extern "C" fn switch(save: *mut usize, resume: usize) {
    naked_asm!(
        "push rbp",
        "push rbx",
        "push r12",
        "push r13",
        "push r14",
        "push r15",
        "sub rsp, 8",
        "stmxcsr [rsp]",
        "fnstcw [rsp + 4]",
        "push qword ptr fs:[0]",
        "mov [rdi], rsp",
        "mov rsp, rsi",
        "pop rax",
        "wrfsbase rax",
        "ldmxcsr [rsp]",
        "fldcw [rsp + 4]",
        "add rsp, 8",
        "pop r15",
        "pop r14",
        "pop r13",
        "pop r12",
        "pop rbx",
        "pop rbp",
        "ret",
    )
}
