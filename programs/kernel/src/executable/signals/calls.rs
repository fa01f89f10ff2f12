//! The calls about actions, masks and alternate stacks, and those that wait for a signal.

use libc::EINVAL;

use super::action::{Action, SIGNALS, Set, UNBLOCKABLE, only};
use super::stack::Stack;
use crate::executable::caller::ExeCaller;
use crate::failure::{INVALID, Result, require};
use crate::memory::Ptr;

pub(super) fn require_set_size(sigsetsize: usize) -> Result<()> {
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
