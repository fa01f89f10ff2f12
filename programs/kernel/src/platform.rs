//! What a front end implements in order to run executables.
//!
//! The front end only provides address spaces, and runs machine code in them until that code traps. All that Linux
//! does with a program, from loading it to delivering its signals, is in `executable/`.

use std::io;
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::rc::Rc;

use crate::failure::Result;
use crate::memory::Memory;

/// The addresses at which a program may have mappings. All others are the front end's.
pub const PROGRAM_ADDRESSES: Range<usize> = 0x1_0000..0x3000_0000_0000;

/// The part of [`PROGRAM_ADDRESSES`] that a program may not use either, because the simulator's allocator may.
pub const RESERVED_ADDRESSES: Range<usize> = 0x0100_0000_0000..0x2000_0000_0000;

/// The size of [`Context::vectors`]. It has room for the x87, SSE, AVX and AVX-512 registers.
pub const VECTORS_SIZE: usize = 2688;

/// A thread's general registers. The first 18 are in the order of Linux's `struct sigcontext`.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
#[expect(missing_docs, reason = "each field is the register of that name")]
pub struct Registers {
    pub r8: usize,
    pub r9: usize,
    pub r10: usize,
    pub r11: usize,
    pub r12: usize,
    pub r13: usize,
    pub r14: usize,
    pub r15: usize,
    pub rdi: usize,
    pub rsi: usize,
    pub rbp: usize,
    pub rbx: usize,
    pub rdx: usize,
    pub rax: usize,
    pub rcx: usize,
    pub rsp: usize,
    pub rip: usize,
    pub flags: usize,
    pub fs_base: usize,
}

/// All that a thread keeps in the processor.
#[repr(C, align(64))]
#[derive(Clone, Debug)]
pub struct Context {
    /// The floating-point and vector registers, in the standard format of `xsave`. If the processor rejects
    /// them, the thread stops with a `SIGSEGV`.
    pub vectors: [u8; VECTORS_SIZE],
    /// The general registers.
    pub registers: Registers,
}

impl Context {
    /// Returns the context of a new program, in which every register has its initial value.
    pub fn new(rip: usize, rsp: usize) -> Box<Self> {
        const MXCSR: usize = 24;
        let mut vectors = [0; VECTORS_SIZE];
        vectors[..2].copy_from_slice(&0x037f_u16.to_le_bytes());
        vectors[MXCSR..][..2].copy_from_slice(&0x1f80_u16.to_le_bytes());
        let registers = Registers { rip, rsp, flags: 0x202, ..Registers::default() };
        Box::new(Self { vectors, registers })
    }
}

/// Why a thread has stopped running.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trap {
    /// It has made a system call. `rip` is past the `syscall` instruction, and `rax` has the call's number. To
    /// make the call again, subtract 2 from `rip`.
    Syscall {
        /// Whether the real kernel has caught the call. That is slow, so the site is worth rewriting.
        is_caught: bool,
    },
    /// The processor has raised a fault. The fields are those of the real `siginfo_t`.
    #[expect(missing_docs, reason = "the variant's comment describes its fields")]
    Fault { signal: i32, code: i32, address: usize },
    /// The watchdog has interrupted it.
    Stuck,
}

/// The source of address spaces.
pub trait Platform {
    /// Creates an address space with no mappings.
    fn new_space(&self) -> io::Result<Rc<dyn Space>>;
}

/// One address space, in which the threads of a program run. Dropping it frees all its memory.
///
/// Its [`Memory`] fails with `EFAULT` where the program could not read or write. The other methods are the real
/// system calls of the same purpose. They fail with `ENOMEM` for addresses that a program may not use.
pub trait Space: Memory {
    /// Runs a thread until it traps.
    fn run(&self, context: &mut Context) -> Trap;

    /// `mmap`, always with `MAP_FIXED`. Without a file and an offset, it adds `MAP_ANONYMOUS`.
    fn map(
        &self,
        range: Range<usize>,
        prot: i32,
        flags: i32,
        file: Option<(BorrowedFd<'_>, u64)>,
    ) -> Result<()>;

    /// `munmap`
    fn unmap(&self, range: Range<usize>) -> Result<()>;

    /// `mprotect`
    fn protect(&self, range: Range<usize>, prot: i32) -> Result<()>;

    /// `mremap`. It resizes the mapping in place if both ranges start at one address, and otherwise moves it.
    fn remap(&self, from: Range<usize>, to: Range<usize>) -> Result<()>;

    /// `madvise`
    fn advise(&self, range: Range<usize>, advice: i32) -> Result<()>;

    /// Returns a copy of this address space, as `fork` makes one.
    fn fork(&self) -> Result<Rc<dyn Space>>;

    /// Returns the address to which a rewritten site jumps in order to make a system call. `rcx` must hold the
    /// address at which the thread goes on.
    fn syscall_entry(&self) -> usize;
}
