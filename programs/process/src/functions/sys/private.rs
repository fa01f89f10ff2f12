//! A mapping that is made without libc, and so stays private when the simulator's other memory is shared.

use std::arch::asm;

use super::gate;

/// Zeroed memory, of which only the pages that are used take room.
pub struct Private {
    start: usize,
    length: usize,
}

impl Private {
    pub fn new(length: usize) -> Option<Self> {
        Self::map(length, libc::MAP_PRIVATE)
    }

    /// Returns memory that the start of sharing leaves where it is, since it is not of the kind that is moved.
    pub fn unmovable(length: usize) -> Option<Self> {
        Self::map(length, libc::MAP_SHARED)
    }

    fn map(length: usize, kind: i32) -> Option<Self> {
        let (length, prot) = (length.next_multiple_of(4096), libc::PROT_READ | libc::PROT_WRITE);
        let flags = kind | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        let arguments = [0, length, prot as usize, flags as usize, usize::MAX, 0];
        // SAFETY: this is a new mapping, wherever the kernel likes.
        let start = usize::try_from(unsafe { gate::call(libc::SYS_mmap, arguments) }).ok()?;
        Some(Self { start, length })
    }

    pub fn start(&self) -> *mut u8 {
        self.start as *mut u8
    }

    pub fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: the mapping is this value's own.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.length) }
    }

    /// Saves each `fork` from copying the mapping. A child must then forget this value.
    pub fn leave_out_of_forks(&self) {
        let arguments = [self.start, self.length, libc::MADV_DONTFORK as usize, 0, 0, 0];
        // SAFETY: this changes nothing in the calling process.
        unsafe { gate::call(libc::SYS_madvise, arguments) };
    }

    /// Calls `function` with the end of the mapping as its stack.
    ///
    /// # Safety
    ///
    /// That end must be unused and large enough, and `argument` must suit the function.
    pub unsafe fn call_on_stack(&self, function: extern "C" fn(*mut u8), argument: *mut u8) {
        // SAFETY: the caller has vouched for the stack, and a panic in the function aborts.
        unsafe {
            asm!(
                "xchg rsp, r12", "call rax", "mov rsp, r12",
                inout("rax") function => _, inout("r12") self.start + self.length => _, in("rdi") argument,
                clobber_abi("C"),
            );
        }
    }
}

impl Drop for Private {
    fn drop(&mut self) {
        // SAFETY: the mapping is this value's own.
        unsafe { gate::call(libc::SYS_munmap, [self.start, self.length, 0, 0, 0, 0]) };
    }
}
