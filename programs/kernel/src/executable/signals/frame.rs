//! What a handler finds on its stack: Linux's `struct rt_sigframe` for x86-64.
//!
//! Programs read and change the frame, so its layout is exact. From the lowest address it holds the handler's return
//! address, a `ucontext`, a `siginfo_t`, and then, aligned to 64 bytes, the vector registers as `xsave` stores them.
//! Nothing that is read back from a frame is trusted.

use std::ops::Range;

use libc::EFAULT;

use super::action::{Action, SA_RESTORER, Set};
use super::info::{INFO_SIZE, Info};
use super::stack::Stack;
use crate::failure::{Result, require};
use crate::memory::{Memory, Plain, Ptr, plain_struct};
use crate::platform::{Context, Registers, VECTORS_SIZE};

/// The bytes below the stack pointer that a function may use without moving it.
const RED_ZONE: usize = 128;

/// The first address that is not a program's. A jump to it would fault in the code that makes the jump.
const END_OF_ADDRESSES: usize = 1 << 47;

/// The flags that a handler can change: carry, parity, adjust, zero, sign, direction and overflow.
const CHANGEABLE_FLAGS: usize = 0xcd5;
const DIRECTION_FLAG: usize = 0x400;

// The parts of the area of `xsave`.
const X87: [Range<usize>; 2] = [0..24, 32..160];
const MXCSR: usize = 24;
const SSE: Range<usize> = 160..416;
const DESCRIPTION: usize = 464;
const LEGACY_SIZE: usize = 512;
const HEADER: Range<usize> = 512..576;

/// The features of `xsave` that the first 512 bytes hold.
const LEGACY_FEATURES: u64 = 0b11;

/// These mark the description of the area, and the area's end.
const MAGIC: [u32; 2] = [0x4650_5853, 0x4650_5845];

/// The kernel's `struct _fpx_sw_bytes`.
#[repr(C)]
struct Description {
    magic: u32,
    size_with_magic: u32,
    features: u64,
    size: u32,
}

plain_struct!(Description { magic, size_with_magic, features, size });

/// The kernel's `struct ucontext`, with its `struct sigcontext` written out.
#[repr(C)]
struct UserContext {
    flags: u64,
    link: usize,
    stack: Stack,
    registers: [usize; 18],
    segments: [u16; 4],
    error: u64,
    trap: u64,
    old_mask: Set,
    fault_address: u64,
    vectors: usize,
    reserved: [u64; 8],
    mask: Set,
}

plain_struct!(UserContext {
    flags,
    link,
    stack,
    registers,
    segments,
    error,
    trap,
    old_mask,
    fault_address,
    vectors,
    reserved,
    mask
});

// Where the parts of the frame are.
const CONTEXT: usize = size_of::<usize>();
const INFO: usize = CONTEXT + size_of::<UserContext>();
const FRAME_SIZE: usize = INFO + INFO_SIZE;

/// Returns the features of `xsave` that a frame holds on this processor, and the size of their area.
fn features_and_size() -> (u64, usize) {
    match (is_x86_feature_detected!("avx512f"), is_x86_feature_detected!("avx")) {
        (true, _) => (0xe7, VECTORS_SIZE),
        (false, true) => (0b111, 832),
        (false, false) => (LEGACY_FEATURES, HEADER.end),
    }
}

/// Returns the registers that a frame holds, in its order.
#[rustfmt::skip]
fn in_order(registers: &mut Registers) -> [&mut usize; 18] {
    let Registers { r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx, rsp, rip, flags, .. } =
        registers;
    [r8, r9, r10, r11, r12, r13, r14, r15, rdi, rsi, rbp, rbx, rdx, rax, rcx, rsp, rip, flags]
}

/// Returns the number of the processor's exception behind a signal, its error code, and the address of a page fault.
fn exception(info: &Info) -> (u64, u64, u64) {
    const FROM_USER: u64 = 4;
    match (info.signal, info.code) {
        (_, ..=0) => (0, 0, 0),
        (libc::SIGSEGV, libc::SI_KERNEL) => (13, 0, 0),
        (libc::SIGSEGV | libc::SIGBUS, _) => (14, FROM_USER, info.fields[0]),
        (libc::SIGILL, _) => (6, 0, 0),
        (libc::SIGTRAP, _) => (3, 0, 0),
        _ => (0, 0, 0),
    }
}

/// Saves a thread's state in a new frame, and sets its registers for the handler. `mask` is what it goes back to.
pub fn push(
    memory: &dyn Memory,
    context: &mut Context,
    (info, action): (Info, Action),
    mask: Set,
    stack: Stack,
) -> Result<()> {
    require(action.has(SA_RESTORER) && action.handler < END_OF_ADDRESSES, EFAULT)?;
    let (rsp, size) = (context.registers.rsp, features_and_size().1);
    let below = rsp.wrapping_sub(RED_ZONE);
    let enters_stack = action.has(libc::SA_ONSTACK) && stack.size > 0 && !stack.is_in_use(below);
    let top = if enters_stack { stack.base.wrapping_add(stack.size) } else { below };
    let vectors = top.wrapping_sub(size + size_of::<u32>()) & !63;
    let frame = (vectors.wrapping_sub(FRAME_SIZE) & !15).wrapping_sub(CONTEXT);
    require(!(enters_stack || stack.is_in_use(rsp)) || stack.contains(frame), EFAULT)?;

    let (trap, error, fault_address) = exception(&info);
    let saved = UserContext {
        // It has the area of `xsave`, and the stack segment.
        flags: 0b111,
        link: 0,
        stack,
        registers: in_order(&mut context.registers).map(|it| *it),
        segments: [0x33, 0, 0, 0x2b],
        error,
        trap,
        old_mask: mask,
        fault_address,
        vectors,
        reserved: [0; 8],
        mask,
    };
    let mut bytes = [0; FRAME_SIZE];
    action.restorer.encode(&mut bytes);
    saved.encode(&mut bytes[CONTEXT..]);
    info.encode(&mut bytes[INFO..]);
    memory.write_bytes(Ptr::<u8>::new(frame), &bytes)?;
    save_vectors(memory, context, Ptr::new(vectors))?;

    context.vectors = Context::new(0, 0).vectors;
    let it = &mut context.registers;
    (it.rdi, it.rsi, it.rdx) = (info.signal as usize, frame + INFO, frame + CONTEXT);
    (it.rax, it.rsp, it.rip) = (0, frame, action.handler);
    it.flags &= !DIRECTION_FLAG;
    Ok(())
}

fn save_vectors(memory: &dyn Memory, context: &Context, to: Ptr<u8>) -> Result<()> {
    let (features, size) = features_and_size();
    let mut area = [0; VECTORS_SIZE + size_of::<u32>()];
    area[..size].copy_from_slice(&context.vectors[..size]);
    // A frame always holds the x87 and SSE registers, so that a handler can change them. The processor may have left
    // out those that have their initial values.
    let in_use = u64::decode(&area[HEADER]);
    if in_use & 0b01 == 0 {
        X87.into_iter().for_each(|part| area[part].fill(0));
        0x037f_u16.encode(&mut area);
    }
    if in_use & 0b10 == 0 {
        area[SSE].fill(0);
    }
    area[SSE.end..HEADER.end].fill(0);
    (in_use & features | LEGACY_FEATURES).encode(&mut area[HEADER]);
    let size_with_magic = size + size_of::<u32>();
    Description {
        magic: MAGIC[0],
        size_with_magic: size_with_magic as u32,
        features,
        size: size as u32,
    }
    .encode(&mut area[DESCRIPTION..]);
    MAGIC[1].encode(&mut area[size..]);
    memory.write_bytes(to, &area[..size_with_magic])
}

/// Restores the registers from the frame of a handler that has returned. Returns the frame's mask and stack.
pub fn pop(memory: &dyn Memory, context: &mut Context) -> Result<(Set, Stack)> {
    let mut bytes = [0; size_of::<UserContext>()];
    memory.read_bytes(Ptr::<u8>::new(context.registers.rsp), &mut bytes)?;
    let (saved, mut registers) = (UserContext::decode(&bytes), context.registers);
    in_order(&mut registers).into_iter().zip(saved.registers).for_each(|(to, value)| *to = value);
    registers.flags =
        registers.flags & CHANGEABLE_FLAGS | context.registers.flags & !CHANGEABLE_FLAGS;
    require(registers.rip < END_OF_ADDRESSES, EFAULT)?;
    context.vectors = match saved.vectors {
        0 => Context::new(0, 0).vectors,
        address => read_vectors(memory, Ptr::new(address))?,
    };
    context.registers = registers;
    Ok((saved.mask, saved.stack))
}

/// Reads an area of `xsave`, and fails where the processor would reject it. Of an area that is not described as
/// Linux describes it, only the x87 and SSE registers count.
fn read_vectors(memory: &dyn Memory, from: Ptr<u8>) -> Result<[u8; VECTORS_SIZE]> {
    let ((features, most), mut area) = (features_and_size(), [0; VECTORS_SIZE]);
    memory.read_bytes(from, &mut area[..LEGACY_SIZE])?;
    let described = Description::decode(&area[DESCRIPTION..]);
    let size = described.size as usize;
    let is_extended = described.magic == MAGIC[0]
        && (HEADER.end..=most.min(described.size_with_magic as usize)).contains(&size)
        && memory.read::<u32>(from.at_offset(size))? == MAGIC[1];
    let mut in_use = LEGACY_FEATURES;
    if is_extended {
        memory.read_bytes(from.at_offset::<u8>(LEGACY_SIZE), &mut area[LEGACY_SIZE..size])?;
        let [present, rest @ ..] = <[u64; 8]>::decode(&area[HEADER]);
        require(present & !features == 0 && rest[..2] == [0; 2], EFAULT)?;
        in_use = present & described.features;
    }
    let is_aligned = from.address().is_multiple_of(if is_extended { 64 } else { 16 });
    require(is_aligned && u32::decode(&area[MXCSR..]) <= 0xffff, EFAULT)?;
    area[HEADER].fill(0);
    in_use.encode(&mut area[HEADER]);
    Ok(area)
}
