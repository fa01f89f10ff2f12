//! The instructions that would show a program the real machine. The front end makes them fault, and this answers.

use std::arch::x86_64::__cpuid_count;
use std::cell::RefCell;
use std::collections::BTreeMap;

use crate::clock::Clock;
use crate::host::PROCESSORS;
use crate::memory::Memory;
use crate::platform::Registers;

thread_local! {
    /// What `cpuid` has answered, by leaf and subleaf. The real instruction is slow in a virtual machine.
    static ANSWERS: RefCell<BTreeMap<(u32, u32), [u32; 4]>> = const { RefCell::new(BTreeMap::new()) };
}

/// The most entries of [`ANSWERS`].
const MOST_ANSWERS: usize = 1024;

/// Carries out the instruction at `rip` and returns `true`, if it is `rdtsc`, `rdtscp` or `cpuid`.
pub fn emulate(memory: &dyn Memory, registers: &mut Registers) -> bool {
    let byte = |offset: usize| {
        let mut byte = [0];
        memory.copy_in(registers.rip.wrapping_add(offset), &mut byte).ok().map(|()| byte[0])
    };
    let length = match (byte(0), byte(1)) {
        (Some(0x0f), Some(0x31)) => {
            read_counter(registers);
            2
        }
        (Some(0x0f), Some(0x01)) if byte(2) == Some(0xf9) => {
            read_counter(registers);
            registers.rcx = 0;
            3
        }
        (Some(0x0f), Some(0xa2)) => {
            let Registers { rax, rbx, rcx, rdx, .. } = registers;
            [*rax, *rbx, *rcx, *rdx] = cached_cpuid(*rax as u32, *rcx as u32).map(|it| it as usize);
            2
        }
        _ => return false,
    };
    registers.rip += length;
    true
}

/// The time-stamp counter has the nanoseconds of the monotonic clock.
fn read_counter(registers: &mut Registers) {
    let ticks = Clock::Monotonic.read().as_nanos() as usize;
    (registers.rax, registers.rdx) = (ticks & 0xffff_ffff, ticks >> 32);
}

fn cached_cpuid(leaf: u32, subleaf: u32) -> [u32; 4] {
    ANSWERS.with_borrow_mut(|answers| {
        if answers.len() >= MOST_ANSWERS {
            answers.clear();
        }
        *answers.entry((leaf, subleaf)).or_insert_with(|| cpuid(leaf, subleaf))
    })
}

/// Returns the real processor's answer, without the number of its core, and without the features that do not
/// repeat or whose registers are not saved.
fn cpuid(leaf: u32, subleaf: u32) -> [u32; 4] {
    let without =
        |value: u32, bits: &[u32]| bits.iter().fold(value, |value, bit| value & !(1 << bit));
    let real = __cpuid_count(leaf, subleaf);
    let [a, b, c, d] = [real.eax, real.ebx, real.ecx, real.edx];
    match (leaf, subleaf) {
        // The core's number, the count of cores, and RDRAND.
        (1, _) => [a, b & 0xffff | (PROCESSORS as u32) << 16, without(c, &[30]), d],
        // HLE, RTM and RDSEED; PKU, OSPKE, WAITPKG and RDPID; AMX.
        (7, 0) => {
            [a, without(b, &[4, 11, 18]), without(c, &[3, 4, 5, 22]), without(d, &[22, 24, 25])]
        }
        // APX.
        (7, 1) => [a, b, c, without(d, &[21])],
        // The core's number, in each description of the topology.
        (0xb | 0x1f | 0x8000_0026, _) => [a, b, c, 0],
        (0x8000_001e, _) => [0, b & !0xff, c & !0xff, d],
        // The frequency of the time-stamp counter, and the kind of core.
        (0x15 | 0x16 | 0x1a | 0x4000_0010, _) => [0; 4],
        _ => [a, b, c, d],
    }
}
