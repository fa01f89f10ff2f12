//! Rewriting the sites of system calls, so that only the first call at a site is trapped by the real kernel.
//!
//! `syscall` has two bytes, and a jump needs five. So a jump takes the place of a neighbouring instruction, which
//! moves to a *trampoline*. Code is not decoded: only a few forms that libc and Go use are recognised, and any other
//! site is trapped each time.
//!
//! Wherever a call returns to, a `syscall` instruction comes just before. So every call can be restarted.

use std::ops::Range;

use libc::{PROT_EXEC, PROT_READ, PROT_WRITE};

use super::memory::Mappings;
use super::memory::layout::{PAGE, page_start};
use crate::failure::Result;
use crate::platform::Registers;

const SYSCALL: [u8; 2] = [0x0f, 0x05];

/// How many bytes on each side of the end of `syscall` are looked at.
const REACH: usize = 10;

const TRAMPOLINE_SIZE: usize = 48;
const POOL_SIZE: usize = 4 * PAGE;
const POOL_PROT: i32 = PROT_READ | PROT_WRITE | PROT_EXEC;

/// Which instructions move to the trampoline.
#[derive(Clone, Copy)]
enum Moved {
    /// This many bytes before `syscall`, which itself stays. This is preferred, since the thread then waits at its
    /// own address, where unwinders can find its caller.
    Before(usize),
    /// `syscall` itself, and this many bytes after it.
    After(usize),
}

/// Recognises a site, given the bytes before its `syscall`, those after it, and the call's number.
fn recognise(before: &[u8], after: &[u8], number: usize) -> Option<Moved> {
    let is_number = |bytes: &[u8]| bytes == (number as u32).to_le_bytes();
    // With one of these bytes before it, 0xb8 is part of another instruction.
    let is_prefix_or_operand = |byte: u8| byte & 0xf0 == 0x40 && byte & 0x0f != 0x08;
    let is_on_stack = |operands: u8| operands & 0xc7 == 0x44;
    Some(match (before, after) {
        // Unwinders recognise the return from a signal's handler by its bytes.
        _ if number == libc::SYS_rt_sigreturn as usize => return None,
        // mov eax, NUMBER
        (&[.., first, 0xb8, a, b, c, d], _)
            if is_number(&[a, b, c, d]) && !is_prefix_or_operand(first) =>
        {
            Moved::Before(5)
        }
        // mov rax, NUMBER
        (&[.., 0x48, 0xc7, 0xc0, a, b, c, d], _) if is_number(&[a, b, c, d]) => Moved::Before(7),
        // mov REGISTER, [rsp + OFFSET], or the reverse
        (&[.., 0x48 | 0x4c, 0x8b | 0x89, operands, 0x24, _], _) if is_on_stack(operands) => {
            Moved::Before(5)
        }
        // mov edi, [rsp + OFFSET]; xor eax, eax
        (&[.., first, 0x8b, 0x7c, 0x24, _, 0x31, 0xc0], _) if first & 0xf0 != 0x40 => {
            Moved::Before(6)
        }
        // cmp rax, -4096 or -4095, and the same with eax
        (_, [0x48, 0x3d, 0 | 1, 0xf0, 0xff, 0xff, ..]) => Moved::After(6),
        (_, [0x3d, 0 | 1, 0xf0, 0xff, 0xff, ..]) => Moved::After(5),
        _ => return None,
    })
}

/// Rewrites the site of the call that a thread has just made, if that is possible. This may move `rip`.
#[cold]
pub fn rewrite_site(mappings: &Mappings, registers: &mut Registers) {
    if let Some(Ok(rip)) = try_rewrite(mappings, registers.rip, registers.rax) {
        registers.rip = rip;
    }
}

fn try_rewrite(mappings: &Mappings, end: usize, number: usize) -> Option<Result<usize>> {
    let window = end.checked_sub(REACH)?..end + REACH;
    // A program may still change code that is writable.
    let is_plain_code = |address| mappings.protection_at(address) == Some(PROT_READ | PROT_EXEC);
    (is_plain_code(window.start) && is_plain_code(window.end - 1)).then_some(())?;
    let mut bytes = [0; 2 * REACH];
    mappings.space().copy_in(window.start, &mut bytes).ok()?;
    let (before, after) = (bytes[..REACH].strip_suffix(&SYSCALL)?, &bytes[REACH..]);
    // A restarted call is trapped at a site that has been rewritten. A second jump would overwrite the place to which
    // the first trampoline returns.
    let is_rewritten = before.windows(5).zip(window.start + 5..).any(|(bytes, next)| {
        let &[0xe9, a, b, c, d] = bytes else { return false };
        let target = next.wrapping_add_signed(i32::from_le_bytes([a, b, c, d]) as isize);
        mappings.protection_at(target) == Some(POOL_PROT)
    });
    let moved = recognise(before, after, number).filter(|_| !is_rewritten)?;

    let mut code = Code { start: next_trampoline(mappings, end)?, bytes: Vec::new() };
    let (entry, site) = (mappings.space().syscall_entry(), end - SYSCALL.len());
    let (patched, returns_to) = match moved {
        Moved::Before(length) => {
            code.bytes.extend(&before[before.len() - length..]);
            code.enter(entry, end);
            (site - length, end)
        }
        Moved::After(length) => {
            let returns_to = code.start + Code::ENTER_SIZE + SYSCALL.len();
            code.enter(entry, returns_to);
            code.bytes.extend(SYSCALL.iter().chain(&after[..length]));
            code.jump(end + length);
            (site, returns_to)
        }
    };
    let mut patch = Code { start: patched, bytes: Vec::new() };
    patch.jump(code.start);
    Some(install(mappings, &code, &patch).map(|()| returns_to))
}

fn install(mappings: &Mappings, trampoline: &Code, patch: &Code) -> Result<()> {
    let (space, pages) =
        (mappings.space(), page_start(patch.start)..patch.end().next_multiple_of(PAGE));
    space.copy_out(trampoline.start, &trampoline.bytes)?;
    space.protect(pages.clone(), POOL_PROT)?;
    let written = space.copy_out(patch.start, &patch.bytes);
    let _ = space.protect(pages, PROT_READ | PROT_EXEC);
    written
}

/// Returns the address of an unused trampoline that a jump from `site` can reach.
fn next_trampoline(mappings: &Mappings, site: usize) -> Option<usize> {
    let mut pools = mappings.trampolines.borrow_mut();
    // The program does not know of the pools, and may have mapped something else in the place of one.
    pools.retain(|free| {
        free.len() >= TRAMPOLINE_SIZE && mappings.protection_at(free.start) == Some(POOL_PROT)
    });
    let is_near = |free: &Range<usize>| free.start.abs_diff(site) < i32::MAX as usize - POOL_SIZE;
    let index = pools.iter().position(is_near).or_else(|| {
        let start = mappings.map_near(site, POOL_SIZE, POOL_PROT).ok()?;
        pools.push(start..start + POOL_SIZE);
        Some(pools.len() - 1)
    })?;
    pools[index].start += TRAMPOLINE_SIZE;
    Some(pools[index].start - TRAMPOLINE_SIZE)
}

/// Returns the end of the original `syscall`, if a thread at `rip` has just returned to a trampoline.
pub fn original_address(mappings: &Mappings, rip: usize) -> Option<usize> {
    (mappings.protection_at(rip)? == POOL_PROT).then_some(())?;
    let mut bytes = [0; 11];
    mappings.space().copy_in(rip, &mut bytes).ok()?;
    let distance = match bytes {
        [0x48, 0x3d, _, _, _, _, 0xe9, a, b, c, d] | [0x3d, _, _, _, _, 0xe9, a, b, c, d, _] => {
            [a, b, c, d]
        }
        _ => return None,
    };
    Some((rip + 5).wrapping_add_signed(i32::from_le_bytes(distance) as isize))
}

/// Machine code that is being assembled for the address `start`.
struct Code {
    start: usize,
    bytes: Vec<u8>,
}

impl Code {
    const ENTER_SIZE: usize = 20;

    fn end(&self) -> usize {
        self.start + self.bytes.len()
    }

    /// Adds an instruction whose last four bytes are the distance from its end to `target`.
    fn relative(&mut self, opcode: &[u8], target: usize) {
        self.bytes.extend(opcode);
        let distance = target.wrapping_sub(self.end() + 4) as u32;
        self.bytes.extend(distance.to_le_bytes());
    }

    fn jump(&mut self, target: usize) {
        self.relative(&[0xe9], target);
    }

    /// Adds `lea rcx, RETURNS_TO; mov r11, ENTRY; jmp r11`.
    fn enter(&mut self, entry: usize, returns_to: usize) {
        self.relative(&[0x48, 0x8d, 0x0d], returns_to);
        self.bytes
            .extend([0x49, 0xbb].iter().chain(&entry.to_le_bytes()).chain(&[0x41, 0xff, 0xe3]));
    }
}
