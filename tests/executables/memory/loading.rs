//! Loading ELF files, whole and damaged.

use std::ffi::CStr;
use std::io;

use libc::*;
use sim::process::Command;
use sim::rand::Sequence;

use crate::harness::{same_as_linux, seeds, simulated};

const CODE_AT: usize = 64 + 2 * 56;

/// Returns a program that exits with 42 plus two bytes of its zeroed data: one in the file's last page, and one after.
fn program(kind: u16, address: u64, interpreter: &str) -> Vec<u8> {
    #[rustfmt::skip]
    let code = [
        0x48, 0x8d, 0x35, 0, 1, 0, 0, // lea rsi, [rip + 256]
        0xbf, 42, 0, 0, 0,            // mov edi, 42
        0x03, 0x3e,                   // add edi, [rsi]
        0x03, 0xbe, 0, 0x20, 0, 0,    // add edi, [rsi + 8192]
        0xb8, 231, 0, 0, 0,           // mov eax, SYS_exit_group
        0x0f, 0x05,                   // syscall
    ];
    let (end, name_size) = ((CODE_AT + code.len()) as u64, interpreter.len() as u64 + 1);
    let second = if interpreter.is_empty() { PT_NULL } else { PT_INTERP };
    let words: [&[u64]; 4] = [
        &[0x0001_0102_464c_457f, 0, u64::from(kind) | 62 << 16 | 1 << 32, address + CODE_AT as u64],
        &[64, 0, 64 << 32 | 56 << 48, 2],
        &[u64::from(PT_LOAD) | 7 << 32, 0, address, address, end, 0x3000, 0x1000],
        &[second.into(), end, 0, 0, name_size, name_size, 1],
    ];
    let headers = words.concat().into_iter().flat_map(u64::to_le_bytes);
    headers.chain(code).chain(interpreter.bytes()).chain([0]).chain([0xff; 300]).collect()
}

async fn run(path: &str, bytes: &[u8]) -> io::Result<Option<i32>> {
    sim::fs::write(path, bytes).await?;
    sim::fs::set_permissions(path, sim::fs::Permissions::from_mode(0o755)).await?;
    Ok(Command::new(path).status().await?.code())
}

#[sim::test(isolated)]
async fn programs_on_the_disk_run_at_fixed_or_chosen_addresses_and_through_interpreters() {
    assert_eq!(run("/fixed", &program(ET_EXEC, 0x40_0000, "")).await.unwrap(), Some(42));
    assert_eq!(run("/free", &program(ET_DYN, 0, "")).await.unwrap(), Some(42));
    let mut guest = program(ET_EXEC, 0x40_0000, "/free");
    guest[CODE_AT + 8] = 1;
    assert_eq!(run("/guest", &guest).await.unwrap(), Some(42));
}

#[sim::test(isolated)]
async fn a_program_that_cannot_be_loaded_is_an_error_that_says_why() {
    let whole = program(ET_DYN, 0, "");
    let changed = |at: usize, byte| [&whole[..at], &[byte], &whole[at + 1..]].concat();
    for (bytes, reason) in [
        (changed(18, 183), "built for aarch64"),
        (changed(16, 1), "not an executable one"),
        (changed(0, b'x'), "neither an ELF file nor a script"),
        (whole[..30].into(), "its header is invalid or incomplete"),
        (whole[..100].into(), "ends before its program headers"),
        (whole[..CODE_AT].into(), "ends before one of its segments"),
        (program(ET_DYN, 0, "/missing"), "its interpreter /missing cannot be loaded: No such file"),
        (program(ET_EXEC, 0x5000_0000_0000, ""), "which a program cannot have"),
    ] {
        let error = run("/program", &bytes).await.unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
}

#[sim::test(isolated)]
async fn no_damage_to_the_headers_stops_the_simulator() {
    let mut outcomes = [0; 2];
    for seed in 0..seeds(40).end.max(40) {
        let mut random = Sequence::new(seed, "damage");
        let mut bytes = program([ET_EXEC, ET_DYN][seed as usize % 2], 0x40_0000, "");
        for _ in 0..=random.below(3) {
            let (field, any) =
                (8 * (2 + random.below(CODE_AT as u64 / 8 - 2) as usize), random.below(u64::MAX));
            let old = u64::from_le_bytes(bytes[field..][..8].try_into().unwrap());
            let choices =
                [old ^ 1 << (any % 64), old ^ 3 << (any % 64), !(any % 8192), 1 << (any % 64), any];
            bytes[field..][..8].copy_from_slice(&choices[random.below(5) as usize].to_le_bytes());
        }
        outcomes[usize::from(run("/program", &bytes).await.is_ok())] += 1;
    }
    assert!(
        outcomes.iter().all(|&count| count > 0),
        "some fail to load, and some run: {outcomes:?}"
    );
}

#[sim::test(isolated)]
async fn the_auxiliary_vector_and_the_stack_are_those_of_linux() {
    same_as_linux(|| unsafe {
        println!("{:?}", CStr::from_ptr(getauxval(AT_PLATFORM) as _));
        println!(
            "{:?}",
            [AT_PAGESZ, AT_CLKTCK, AT_PHENT, AT_PHNUM, AT_SECURE].map(|key| getauxval(key))
        );
        println!(
            "{:x} {}",
            getauxval(AT_ENTRY) - getauxval(AT_PHDR),
            *(getauxval(AT_BASE) as *const u32)
        );
        let long = std::process::Command::new("/bin/true").arg("x".repeat(32 * 4096)).status();
        println!("{:?}", long.unwrap_err().raw_os_error());
    })
    .await;
    let random = || print!("{:?}", unsafe { *(getauxval(AT_RANDOM) as *const [u8; 16]) });
    assert_ne!(simulated(random).await, simulated(random).await);
}

/// Go finds the functions by their version, and reads the table of versions without checking that there is one.
#[sim::test(isolated, strict)]
async fn the_vdso_gives_its_functions_the_version_that_linux_does() {
    same_as_linux(|| unsafe {
        let vdso = dlopen(c"linux-vdso.so.1".as_ptr(), RTLD_NOW | RTLD_NOLOAD);
        assert!(!vdso.is_null());
        for name in [c"__vdso_clock_gettime", c"__vdso_gettimeofday", c"__vdso_time"] {
            // In a library that has no versions, any version is found.
            let has = |version: &CStr| !dlvsym(vdso, name.as_ptr(), version.as_ptr()).is_null();
            println!("{name:?} {:?}", [c"LINUX_2.6", c"LINUX_0.0"].map(has));
        }
    })
    .await;
}
