//! Real system calls that are never trapped, bypass the hooks, and touch no thread-local, not even `errno`.

use std::arch::asm;
use std::sync::atomic::AtomicU32;

/// The only instruction from which a thread can reach the real kernel while its calls are trapped.
#[cfg(target_arch = "x86_64")]
#[unsafe(naked)]
pub(crate) unsafe extern "C" fn instruction() {
    std::arch::naked_asm!("syscall", "ret")
}

/// Makes a system call, given its number on this architecture. A failure is returned as its negated `errno`.
///
/// # Safety
///
/// The arguments must be valid for the call, and the call's effects must not break memory safety.
#[inline]
pub(crate) unsafe fn call(number: libc::c_long, [a, b, c, d, e, f]: [usize; 6]) -> isize {
    let reply;
    // SAFETY: this is the kernel's calling convention, and the caller has vouched for the arguments.
    unsafe {
        #[cfg(target_arch = "x86_64")]
        asm!(
            "call {instruction}", instruction = sym instruction,
            inlateout("rax") number as isize => reply,
            in("rdi") a, in("rsi") b, in("rdx") c, in("r10") d, in("r8") e, in("r9") f,
            lateout("rcx") _, lateout("r11") _,
        );
        #[cfg(target_arch = "aarch64")]
        asm!(
            "svc 0", in("x8") number, inlateout("x0") a as isize => reply,
            in("x1") b, in("x2") c, in("x3") d, in("x4") e, in("x5") f,
        );
    }
    reply
}

fn futex(word: &AtomicU32, operation: i32, value: u32) {
    let operation = (operation | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: waiting and waking only read the word, and there is no timeout.
    unsafe { call(libc::SYS_futex, [word.as_ptr() as usize, operation, value as usize, 0, 0, 0]) };
}

/// Sleeps while `word` holds `value`. It may return early.
pub fn wait(word: &AtomicU32, value: u32) {
    futex(word, libc::FUTEX_WAIT, value);
}

/// Wakes the OS threads that sleep on `word`.
pub fn wake(word: &AtomicU32) {
    futex(word, libc::FUTEX_WAKE, i32::MAX as u32);
}

/// Returns the id of the OS process.
pub fn process_id() -> i32 {
    // SAFETY: the call takes no arguments.
    unsafe { call(libc::SYS_getpid, [0; 6]) as i32 }
}

/// Returns where libc keeps the calling thread's id, which Linux clears when the thread ends.
#[cfg(target_arch = "x86_64")]
pub fn id_address() -> Option<usize> {
    let mut address = 0usize;
    let arguments = [libc::PR_GET_TID_ADDRESS as usize, &raw mut address as usize, 0, 0, 0, 0];
    // SAFETY: the kernel writes one address.
    (unsafe { call(libc::SYS_prctl, arguments) } == 0).then_some(address)
}

/// Ends the OS process at once.
#[cfg(target_arch = "x86_64")]
pub fn exit(status: usize) -> ! {
    loop {
        // SAFETY: the call takes only an integer.
        unsafe { call(libc::SYS_exit_group, [status, 0, 0, 0, 0, 0]) };
    }
}
