//! The vDSO: the small shared library that Linux maps into each program, for reading clocks.
//!
//! Each function here only makes its system call. The library exists because some programs, such as those of older
//! versions of Go, use the `vsyscall` page without one, and that page cannot be rewritten.

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};
use syscalls::x86_64::Sysno;

use super::memory::Mappings;
use super::memory::layout::PAGE;
use crate::failure::Result;

const FUNCTIONS: [Sysno; 5] =
    [Sysno::clock_gettime, Sysno::gettimeofday, Sysno::time, Sysno::getcpu, Sysno::clock_getres];

// Where each part is.
const PROGRAM_HEADERS: usize = 0x40;
const DYNAMIC: usize = 0x100;
const HASH: usize = 0x1a0;
const SYMBOL_VERSIONS: usize = 0x1e0;
const SYMBOLS: usize = 0x200;
const VERSIONS: usize = 0x2c0;
const STRINGS: usize = 0x300;
const CODE: usize = 0x400;

const SYMBOL_SIZE: usize = 24;
const FUNCTION_SIZE: usize = 32;

/// Maps the vDSO, and returns its address.
pub fn map(mappings: &Mappings) -> Result<usize> {
    let address = mappings.map_anywhere(PAGE, PROT_READ | PROT_WRITE)?;
    mappings.space().copy_out(address, &image())?;
    mappings.protect(address..address + PAGE, PROT_READ | PROT_EXEC).map(|()| address)
}

/// Returns the bytes of the ELF file.
fn image() -> Vec<u8> {
    let mut image = vec![0; PAGE];
    // Writes integers, each given with its size, one after another.
    let mut put = |mut at: usize, fields: &[(usize, usize)]| {
        for &(value, size) in fields {
            image[at..at + size].copy_from_slice(&value.to_le_bytes()[..size]);
            at += size;
        }
    };
    // A 64-bit, little-endian shared object for x86-64, with two program headers and no sections.
    put(
        0,
        &[
            (0x0001_0102_464c_457f, 8),
            (0, 8),
            (3, 2),
            (62, 2),
            (1, 4),
            (0, 8),
            (PROGRAM_HEADERS, 8),
        ],
    );
    put(52, &[(64, 2), (56, 2), (2, 2), (64, 2)]);
    let segments =
        [(libc::PT_LOAD, 5, 0, PAGE, PAGE), (libc::PT_DYNAMIC, 4, DYNAMIC, HASH - DYNAMIC, 8)];
    for (index, (kind, flags, at, size, alignment)) in segments.into_iter().enumerate() {
        let place = [(at, 8), (at, 8), (at, 8), (size, 8), (size, 8), (alignment, 8)];
        put(
            PROGRAM_HEADERS + 56 * index,
            &[&[(kind as usize, 4), (flags, 4)], &place[..]].concat(),
        );
    }
    // DT_HASH, DT_STRTAB, DT_SYMTAB, DT_STRSZ, DT_SYMENT and DT_SONAME.
    let tags = [4, HASH, 5, STRINGS, 6, SYMBOLS, 10, CODE - STRINGS, 11, SYMBOL_SIZE, 14, 1];
    put(DYNAMIC, &tags.map(|word| (word, 8)));
    // DT_VERSYM and DT_VERDEF. Go reads the versions without checking that there are any.
    put(
        DYNAMIC + 8 * tags.len(),
        &[0x6fff_fff0, SYMBOL_VERSIONS, 0x6fff_fffc, VERSIONS].map(|word| (word, 8)),
    );
    // The first version is the library's own name, and the second is that of every function.
    for (at, flags, index, hash, name, next) in
        [(0, 1, 1, 0x0dee_bfa1, 1, 28), (28, 0, 2, 0x03ae_75f6, 17, 0)]
    {
        put(
            VERSIONS + at,
            &[(1, 2), (flags, 2), (index, 2), (1, 2), (hash, 4), (20, 4), (next, 4), (name, 4)],
        );
    }

    // The hash table has one bucket, whose chain goes from the last symbol to the first.
    put(HASH, &[(1, 4), (FUNCTIONS.len() + 1, 4), (FUNCTIONS.len(), 4)]);
    let mut strings = b"\0linux-vdso.so.1\0LINUX_2.6\0".to_vec();
    for (symbol, call) in (1..).zip(FUNCTIONS) {
        let code = CODE + symbol * FUNCTION_SIZE;
        put(HASH + 12 + 4 * symbol, &[(symbol - 1, 4)]);
        put(SYMBOL_VERSIONS + 2 * symbol, &[(2, 2)]);
        // A global function, in a section that is not the undefined one.
        put(
            SYMBOLS + symbol * SYMBOL_SIZE,
            &[(strings.len(), 4), (0x12, 2), (1, 2), (code, 8), (8, 8)],
        );
        // mov eax, NUMBER; syscall; ret
        put(code, &[(0xb8, 1), (call.id() as usize, 4), (0x00c3_050f, 3)]);
        strings.extend(format!("__vdso_{call}\0").bytes());
    }
    image[STRINGS..STRINGS + strings.len()].copy_from_slice(&strings);
    image
}
