//! What a signal does to a call that waits. The rules are those of the manual page signal(7).
//!
//! Every call that may wait goes through [`answer`]. A signal ends its wait in one of two ways:
//!
//! - A call that has done nothing while it waits is dropped. [`rule_if_dropped`] lists those.
//! - Any other call is cut short (`interruption.rs`), so that it can return a partial count. If it waits for
//!   something other than a file, such as a disk, it goes on.
//!
//! A signal that dooms the process ends any wait.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::Poll;

use libc::{EINTR, timespec};
use syscalls::x86_64::Sysno::{self, *};
use twinclock_executor::time::{Instant, now};

use super::action::Set;
use super::calls::read_set;
use super::delivery::{enter_handler, next_handler};
use super::provoked;
use crate::clock::{self, duration};
use crate::executable::caller::ExeCaller;
use crate::executable::thread::ExeThread;
use crate::failure::{self, Errno, Result};
use crate::interruption::cut_short;
use crate::memory::Ptr;
use crate::socket::options::Direction;
use crate::syscalls::Syscall;

/// When a call that a signal has interrupted is made again. Otherwise it fails with `EINTR`.
#[derive(Clone, Copy, PartialEq)]
pub enum Restart {
    /// Even after a handler.
    Always,
    /// Unless a handler without `SA_RESTART` runs.
    IfAsked,
    /// Unless a handler runs.
    WithoutHandler,
    /// As for `WithoutHandler`, but a new call would begin its timeout anew. So it goes on waiting instead.
    KeepingDeadline,
    /// Not even if the process has only been stopped and continued.
    Never,
}

/// The outcome of a call, or else the rule by which [`interrupt`] must end it.
pub type Outcome = std::result::Result<Result<usize>, Restart>;

/// Returns the rule for a call whose future is simply dropped, and `None` for any other call.
fn rule_if_dropped(call: &Syscall) -> Option<Restart> {
    let [_, second, _, fourth, ..] = call.arguments;
    Some(match call.number {
        wait4 | waitid | flock | fcntl => Restart::IfAsked,
        pause | rt_sigsuspend | select | pselect6 | ppoll | msgsnd | msgrcv => {
            Restart::WithoutHandler
        }
        clock_nanosleep if second as i32 & libc::TIMER_ABSTIME != 0 => Restart::WithoutHandler,
        nanosleep | clock_nanosleep | poll => Restart::KeepingDeadline,
        epoll_wait | epoll_pwait | epoll_pwait2 | rt_sigtimedwait | semop | semtimedop => {
            Restart::Never
        }
        futex => match second as i32 & libc::FUTEX_CMD_MASK {
            libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET if fourth == 0 => Restart::IfAsked,
            libc::FUTEX_WAIT => Restart::KeepingDeadline,
            libc::FUTEX_WAIT_BITSET => Restart::WithoutHandler,
            _ => Restart::Always,
        },
        _ => return None,
    })
}

/// Returns the rule for a call that has been cut short. One on a socket with a timeout is never made again.
fn rule_if_cut_short(caller: &ExeCaller<'_>, call: &Syscall) -> Restart {
    let direction = match call.number {
        read | readv | preadv2 | recvfrom | recvmsg | recvmmsg | accept | accept4 => {
            Direction::Receive
        }
        write | writev | pwritev2 | sendto | sendmsg | sendmmsg | sendfile | connect => {
            Direction::Send
        }
        _ => return Restart::IfAsked,
    };
    let file = caller.file(call.arguments[0] as i32).ok();
    let timeout = file.and_then(|file| file.socket().ok()?.options().timeout(direction));
    if timeout.is_some() { Restart::Never } else { Restart::IfAsked }
}

/// Returns the mask that a call has the thread wait with, if it has one.
#[inline]
fn own_mask(caller: &ExeCaller<'_>, call: &Syscall) -> Result<Option<Set>> {
    let [mask, size] = match (call.number, call.arguments) {
        (epoll_pwait | epoll_pwait2, [.., mask, size]) | (ppoll, [.., mask, size, _]) => {
            [mask, size]
        }
        (pselect6, [.., both]) => caller.memory.read_optional(Ptr::new(both))?.unwrap_or_default(),
        _ => return Ok(None),
    };
    (mask != 0).then(|| read_set(caller, Ptr::new(mask), size)).transpose()
}

/// Where a call reports how much of its timeout is left, and when that ends. `select` sees to that itself.
#[derive(Clone, Copy)]
struct TimeLeft {
    address: usize,
    deadline: Instant,
}

impl TimeLeft {
    #[inline]
    fn of(caller: &ExeCaller<'_>, call: &Syscall) -> Option<Self> {
        let (from, address @ 1..) = (match (call.number, call.arguments) {
            (nanosleep, [from, to, ..]) => (from, to),
            (clock_nanosleep, [_, flags, from, to, ..])
                if flags as i32 & libc::TIMER_ABSTIME == 0 =>
            {
                (from, to)
            }
            (ppoll, [_, _, both, ..]) => (both, both),
            _ => return None,
        }) else {
            return None;
        };
        let timeout = caller.memory.read(Ptr::<timespec>::new(from)).and_then(duration);
        Some(Self { address, deadline: now() + timeout.ok()? })
    }

    /// Sleeps report the time only when they are interrupted, and only they fail if it cannot be written.
    fn report(self, caller: &ExeCaller<'_>, number: Sysno, outcome: Outcome) -> Outcome {
        let left = clock::timespec(self.deadline.max(now()) - now());
        if number == ppoll || outcome.is_err() {
            match caller.memory.write(Ptr::new(self.address), left) {
                Err(failure) if number != ppoll => return Ok(Err(failure)),
                _ => {}
            }
        }
        outcome
    }
}

/// Awaits the future that `begin` returns for a call, unless a signal ends the wait.
#[inline]
pub async fn answer<F: Future<Output = Result<usize>>>(
    caller: &ExeCaller<'_>,
    call: &Syscall,
    begin: impl FnOnce() -> F,
) -> Outcome {
    let signals = &caller.exe.signals;
    match own_mask(caller, call) {
        Ok(None) => {}
        Ok(Some(mask)) => signals.set_mask_for_call(mask),
        Err(failure) => return Ok(Err(failure)),
    }
    let (time_left, mut future) = (TimeLeft::of(caller, call), pin!(begin()));
    let mut outcome = match until_due(caller.exe, future.as_mut()).await {
        // These look for a signal even if they have no time to wait.
        Some(Ok(0)) if signals.is_due() && matches!(call.number, ppoll | pselect6) => {
            Err(Restart::WithoutHandler)
        }
        Some(result) => Ok(result),
        None => Box::pin(end_wait(caller, call, future)).await,
    };
    if let Some(time_left) = time_left {
        outcome = time_left.report(caller, call.number, outcome);
    }
    if let Ok(result) = outcome {
        signals.restore_mask();
        if matches!((call.number, result), (write | writev, Ok(1..))) {
            provoked::after_write(caller, call);
        }
    }
    outcome
}

/// Awaits a call's future, or returns `None` once the thread has a signal to act on. A call that is ready wins.
#[inline]
async fn until_due<F: Future + ?Sized>(
    thread: &ExeThread,
    mut future: Pin<&mut F>,
) -> Option<F::Output> {
    let signals = &thread.signals;
    poll_fn(|cx| {
        if signals.is_due() && signals.process.doom().is_some() {
            return Poll::Ready(None);
        }
        let outcome = match future.as_mut().poll(cx) {
            Poll::Ready(result) => Some(result),
            Poll::Pending if signals.is_due() && signals.refresh() => None,
            Poll::Pending => {
                signals.register(cx);
                return Poll::Pending;
            }
        };
        signals.unregister();
        Poll::Ready(outcome)
    })
    .await
}

/// Awaits `wait`, which only a signal that dooms the process can end early.
pub async fn unless_doomed(thread: &ExeThread, wait: impl Future<Output = ()>) {
    let (signals, mut wait) = (&thread.signals, pin!(wait));
    poll_fn(|cx| {
        if signals.process.doom().is_some() {
            return Poll::Ready(());
        }
        signals.register(cx);
        wait.as_mut().poll(cx)
    })
    .await;
    signals.unregister();
}

/// Goes on with a call that waits while its thread has a signal to act on.
async fn end_wait(
    caller: &ExeCaller<'_>,
    call: &Syscall,
    mut future: Pin<&mut dyn Future<Output = Result<usize>>>,
) -> Outcome {
    let (thread, signals) = (caller.exe, &caller.exe.signals);
    match rule_if_dropped(call) {
        Some(Restart::KeepingDeadline) => {
            let mut has_handler = false;
            while !has_handler && !thread.has_ended.get() {
                has_handler = next_handler(thread).await.is_some();
                // The call is polled even then, since a futex may have been woken while the process was stopped.
                if let Some(result) = until_due(thread, future.as_mut()).await {
                    return Ok(result);
                }
            }
            Err(Restart::Never)
        }
        Some(rule) => Err(rule),
        None => {
            let outcome = poll_fn(|cx| {
                if signals.process.doom().is_some() {
                    return Poll::Ready(Err(Restart::Never));
                }
                signals.register(cx);
                match cut_short(|| future.as_mut().poll(cx)) {
                    (Poll::Ready(Err(Errno(_))), true) => {
                        Poll::Ready(Err(rule_if_cut_short(caller, call)))
                    }
                    (other, _) => other.map(Ok),
                }
            })
            .await;
            signals.unregister();
            outcome
        }
    }
}

/// Ends a call that a signal has interrupted. The thread will make it again, or else find that it has failed.
pub async fn interrupt(thread: &ExeThread, number: Sysno, rule: Restart) {
    /// The length of the `syscall` instruction.
    const LENGTH: usize = 2;
    let action = next_handler(thread).await;
    let is_restarted = match (rule, action) {
        (Restart::Never, _) => false,
        (Restart::Always, _) | (_, None) => true,
        (rule, Some(action)) => rule == Restart::IfAsked && action.has(libc::SA_RESTART),
    };
    let mut context = thread.context.borrow_mut();
    let it = &mut context.registers;
    (it.rax, it.rip) = match is_restarted {
        true => (number as usize, it.rip.wrapping_sub(LENGTH)),
        false => (failure::reply(Err(Errno(EINTR))) as usize, it.rip),
    };
    drop(context);
    match action {
        Some(action) => enter_handler(thread, action),
        None => _ = thread.signals.restore_mask(),
    }
}
