//! The `futex` call.

use libc::{EAGAIN, EINVAL, ENOSYS, FUTEX_WAIT_BITSET, FUTEX_WAKE_BITSET};
use syscalls::x86_64::Sysno;
use twinclock_executor::time::Instant;

use crate::caller::Caller;
use crate::clock::{Clock, Deadline, deadline_after, duration};
use crate::failure::{Errno, Refused, Result, hint, require};
use crate::futex::{ANY_BITS, PARKED};
use crate::machine::NativeArgument::Word;
use crate::memory::{Memory, Ptr};

/// The operations that use two addresses take a second count in place of `timeout`.
pub async fn futex(
    caller: &Caller<'_>,
    uaddr: Ptr<u32>,
    futex_op: i32,
    val: u32,
    timeout: Ptr<libc::timespec>,
    uaddr2: Ptr<u32>,
    val3: u32,
) -> Result<usize> {
    let (address, command) = (uaddr.address(), futex_op & libc::FUTEX_CMD_MASK);
    let is_realtime = futex_op & libc::FUTEX_CLOCK_REALTIME != 0;
    let clock = if is_realtime { Clock::Realtime } else { Clock::Monotonic };
    let deadline = match command {
        libc::FUTEX_WAIT => Deadline::At(deadline_after(caller.memory.read_optional(timeout)?)?),
        FUTEX_WAIT_BITSET if !timeout.is_null() => {
            clock.deadline(duration(caller.memory.read(timeout)?)?)
        }
        libc::FUTEX_LOCK_PI..=libc::FUTEX_TRYLOCK_PI
        | libc::FUTEX_WAIT_REQUEUE_PI..=libc::FUTEX_LOCK_PI2 => return Err(Refused(hint::FUTEX)),
        _ if command == libc::FUTEX_FD || !(0..=FUTEX_WAKE_BITSET).contains(&command) => {
            return Err(Errno(ENOSYS));
        }
        _ => Deadline::At(Instant::MAX),
    };
    require(!is_realtime || command == FUTEX_WAIT_BITSET, ENOSYS)?;
    let bits =
        if matches!(command, FUTEX_WAIT_BITSET | FUTEX_WAKE_BITSET) { val3 } else { ANY_BITS };
    require(bits != 0 && is_aligned(uaddr), EINVAL)?;
    let counts = [val as i32, timeout.address() as i32];
    match command {
        libc::FUTEX_WAKE | FUTEX_WAKE_BITSET => {
            Ok(wake(caller, address, at_least_one(counts[0]), bits))
        }
        libc::FUTEX_REQUEUE => requeue(caller, [uaddr, uaddr2], counts, None),
        libc::FUTEX_CMP_REQUEUE => requeue(caller, [uaddr, uaddr2], counts, Some(val3)),
        libc::FUTEX_WAKE_OP => wake_op(caller, [uaddr, uaddr2], counts, val3),
        _ => {
            require(caller.memory.read(uaddr)? == val, EAGAIN)?;
            caller.thread.wait_at(address, bits, val == PARKED, deadline).await.map(|()| 0)
        }
    }
}

fn is_aligned(uaddr: Ptr<u32>) -> bool {
    uaddr.address().is_multiple_of(align_of::<u32>())
}

/// Linux wakes a thread before it looks at the count.
pub fn at_least_one(count: i32) -> usize {
    count.max(1) as usize
}

/// Wakes some of the threads at one address, and moves some of the rest to another. Returns the sum.
fn requeue(
    caller: &Caller<'_>,
    [from, to]: [Ptr<u32>; 2],
    [to_wake, to_move]: [i32; 2],
    expected: Option<u32>,
) -> Result<usize> {
    require(to_wake >= 0 && to_move >= 0 && is_aligned(to), EINVAL)?;
    require(expected.is_none() || expected == Some(caller.memory.read(from)?), EAGAIN)?;
    let space = &caller.process.address_space;
    let woken = space.wake(from.address(), to_wake as usize, ANY_BITS);
    Ok(woken + space.requeue(from.address(), to.address(), to_move as usize))
}

/// Changes the second word and wakes threads at the first. If the second word's old value passes a comparison, it
/// wakes threads there too.
fn wake_op(
    caller: &Caller<'_>,
    [first, second]: [Ptr<u32>; 2],
    counts: [i32; 2],
    code: u32,
) -> Result<usize> {
    require(is_aligned(second), EINVAL)?;
    let has_passed = change_and_compare(caller.memory, second, code)?;
    let wakes = [first, second].into_iter().zip(counts).take(1 + usize::from(has_passed));
    Ok(wakes.map(|(at, count)| wake(caller, at.address(), at_least_one(count), ANY_BITS)).sum())
}

/// Changes a word for `FUTEX_WAKE_OP`, and returns whether its old value passes the comparison. `code` holds the
/// change, the comparison, and a signed 12-bit operand for each.
pub fn change_and_compare(memory: &dyn Memory, word: Ptr<u32>, code: u32) -> Result<bool> {
    let code = code as i32;
    let (operand, compared) = (code << 8 >> 20, code << 20 >> 20);
    let is_shift = (code >> 28) & libc::FUTEX_OP_OPARG_SHIFT != 0;
    let operand = if is_shift { 1 << (operand & 31) } else { operand };
    let old = memory.read(word)? as i32;
    let new = match (code >> 28) & 7 {
        libc::FUTEX_OP_SET => operand,
        libc::FUTEX_OP_ADD => old.wrapping_add(operand),
        libc::FUTEX_OP_OR => old | operand,
        libc::FUTEX_OP_ANDN => old & !operand,
        libc::FUTEX_OP_XOR => old ^ operand,
        _ => return Err(Errno(ENOSYS)),
    };
    memory.write(word, new as u32)?;
    Ok(match (code >> 24) & 15 {
        libc::FUTEX_OP_CMP_EQ => old == compared,
        libc::FUTEX_OP_CMP_NE => old != compared,
        libc::FUTEX_OP_CMP_LT => old < compared,
        libc::FUTEX_OP_CMP_LE => old <= compared,
        libc::FUTEX_OP_CMP_GT => old > compared,
        libc::FUTEX_OP_CMP_GE => old >= compared,
        _ => return Err(Errno(ENOSYS)),
    })
}

fn wake(caller: &Caller<'_>, address: usize, count: usize, bits: u32) -> usize {
    let is_release = |_| caller.memory.read(Ptr::<u32>::new(address)) == Ok(0);
    let woken = caller.thread.wake_at(address, count, bits, &is_release);
    if woken < count {
        // A real thread may be waiting at this address too, such as for the lock of standard output.
        let operation = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
        let _ = caller
            .native
            .call(Sysno::futex, &[Word(address), Word(operation), Word(count - woken)]);
    }
    woken
}
