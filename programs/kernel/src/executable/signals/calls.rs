//! The calls about actions, masks and alternate stacks, and those that wait for a signal.

use std::future::poll_fn;
use std::task::Poll;

use libc::EINVAL;

use super::action::{Action, SIGNALS, Set, UNBLOCKABLE, only};
use super::frame;
use super::info::Info;
use super::stack::Stack;
use crate::clock::{before, deadline_after};
use crate::executable::caller::ExeCaller;
use crate::failure::{INVALID, Result, WOULD_BLOCK, require};
use crate::memory::Ptr;

/// Reads a set of signals, whose size the program states.
pub(super) fn read_set(caller: &ExeCaller<'_>, set: Ptr<Set>, sigsetsize: usize) -> Result<Set> {
    require_set_size(sigsetsize).and_then(|()| caller.memory.read(set))
}

fn require_set_size(sigsetsize: usize) -> Result<()> {
    require(sigsetsize == size_of::<Set>(), EINVAL)
}

pub fn rt_sigaction(
    caller: &ExeCaller<'_>,
    signum: i32,
    act: Ptr<Action>,
    oldact: Ptr<Action>,
    sigsetsize: usize,
) -> Result<()> {
    require_set_size(sigsetsize)?;
    let (new, signals) = (caller.memory.read_optional(act)?, &caller.exe.signals.process);
    require(SIGNALS.contains(&signum), EINVAL)?;
    let old = signals.action(signum);
    if let Some(new) = new {
        require(only(signum) & UNBLOCKABLE == 0, EINVAL)?;
        signals.set_action(signum, new.cleaned());
    }
    caller.memory.write_optional(oldact, old)
}

pub fn rt_sigprocmask(
    caller: &ExeCaller<'_>,
    how: i32,
    set: Ptr<Set>,
    oldset: Ptr<Set>,
    sigsetsize: usize,
) -> Result<()> {
    require_set_size(sigsetsize)?;
    let old = caller.exe.signals.mask();
    if let Some(set) = caller.memory.read_optional(set)? {
        caller.exe.signals.set_mask(match how {
            libc::SIG_BLOCK => old | set,
            libc::SIG_UNBLOCK => old & !set,
            libc::SIG_SETMASK => set,
            _ => return Err(INVALID),
        });
    }
    caller.memory.write_optional(oldset, old)
}

pub fn sigaltstack(caller: &ExeCaller<'_>, ss: Ptr<Stack>, old_ss: Ptr<Stack>) -> Result<()> {
    let (stack, rsp) = (&caller.exe.signals.stack, caller.exe.context.borrow().registers.rsp);
    let old = stack.get();
    if let Some(new) = caller.memory.read_optional(ss)? {
        stack.set(old.changed_to(new, rsp)?);
    }
    caller.memory.write_optional(old_ss, old.as_seen_from(rsp))
}

/// Unlike the other calls, this one accepts a size below that of a set.
pub fn rt_sigpending(caller: &ExeCaller<'_>, set: Ptr<Set>, sigsetsize: usize) -> Result<()> {
    let bytes = (caller.exe.signals.all_pending() & caller.exe.signals.mask()).to_ne_bytes();
    caller.memory.write_bytes(set, bytes.get(..sigsetsize).ok_or(INVALID)?)
}

/// Returns the `rax` of the frame, since the result of a call goes to that register.
pub fn rt_sigreturn(caller: &ExeCaller<'_>) -> Result<usize> {
    let (signals, context) = (&caller.exe.signals, &mut caller.exe.context.borrow_mut());
    let Ok((mask, stack)) = frame::pop(caller.memory, context) else {
        signals.force(Info::kernel(libc::SIGSEGV));
        return Ok(0);
    };
    signals.set_mask(mask);
    signals.stack.update(|old| old.changed_to(stack, context.registers.rsp).unwrap_or(old));
    Ok(context.registers.rax)
}

pub async fn rt_sigsuspend(
    caller: &ExeCaller<'_>,
    mask: Ptr<Set>,
    sigsetsize: usize,
) -> Result<()> {
    caller.exe.signals.set_mask_for_call(read_set(caller, mask, sigsetsize)?);
    std::future::pending().await
}

pub async fn rt_sigtimedwait(
    caller: &ExeCaller<'_>,
    set: Ptr<Set>,
    info: Ptr<Info>,
    timeout: Ptr<libc::timespec>,
    sigsetsize: usize,
) -> Result<i32> {
    let (signals, set) = (&caller.exe.signals, read_set(caller, set, sigsetsize)? & !UNBLOCKABLE);
    let deadline = deadline_after(caller.memory.read_optional(timeout)?)?;
    let awaiting = signals.await_any(set);
    // `waiting.rs` has the task woken when the thread is alerted.
    let is_pending =
        || if signals.all_pending() & set != 0 { Poll::Ready(()) } else { Poll::Pending };
    before(deadline, poll_fn(|_| is_pending())).await;
    let taken = signals.take(set).ok_or(WOULD_BLOCK)?;
    drop(awaiting);
    taken.write_optional(caller.memory, info).map(|()| taken.signal)
}
