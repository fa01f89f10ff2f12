//! The task that drives a thread of an executable.
//!
//! It follows the rules of `program.rs`: a call that need not wait takes no simulated time and lets no other task
//! run, unless the run is shuffled or the thread has made very many calls at one instant. Its calls may also
//! be given a cost, or be delayed (`pace.rs`).

use std::pin::pin;
use std::rc::Rc;

use syscalls::x86_64::Sysno;
use twinclock_executor::seam::tasks::is_shuffled;
use twinclock_executor::task::yield_now;
use twinclock_host::kinds::Calls;

use super::caller::ExeCaller;
use super::instructions::emulate;
use super::rewrite::rewrite_site;
use super::signals::{delivery, provoked, signalfd, waiting};
use super::thread::ExeThread;
use super::{backtrace, calls, hooks, trace};
use crate::failure::{self, Errno, Refused, Result};
use crate::platform::Trap;
use crate::program::Meter;
use crate::syscalls::{self as shared, Syscall};

/// Runs a thread until its process has ended. Its task may also be dropped at any await.
pub async fn drive(thread: &Rc<ExeThread>) {
    let (is_shuffled, mut meter, process) = (is_shuffled(), Meter::new(), &thread.base.process);
    let _reader = signalfd::Reader::new(&thread.signals);
    let mut points = None;
    let counter = Calls::new();
    while !thread.has_ended.get() {
        if thread.signals.is_due() {
            Box::pin(delivery::deliver(thread)).await;
            continue;
        }
        let mappings = thread.process.mappings();
        let trap = match mappings.hooks.get() {
            None => mappings.space().run(&mut thread.context.borrow_mut()),
            Some(page) => hooks::run(page, thread, &mappings, &mut points),
        };
        let (mut has_woken, is_call) = (false, matches!(trap, Trap::Syscall { .. }));
        let should_yield = match trap {
            Trap::Syscall { is_caught } => {
                if is_caught {
                    rewrite_site(&mappings, &mut thread.context.borrow_mut().registers);
                }
                if hooks::is_calling(&thread.context.borrow().registers) {
                    let point =
                        hooks::answer(&mappings, &mut thread.context.borrow_mut().registers);
                    drop(mappings);
                    if let Some((points, point)) = points.as_deref().zip(point) {
                        Box::pin(hooks::give_way(thread, points, point)).await;
                    }
                    continue;
                }
                let is_futex = thread.context.borrow().registers.rax == Sysno::futex as usize;
                let should_yield = answer(&ExeCaller::new(thread, &mappings), is_shuffled).await;
                if let Some(counter) = &counter {
                    let reply = thread.context.borrow().registers.rax as isize;
                    counter.count(thread.base.latest_call(), reply);
                }
                // A positive result of `futex` is the number of threads that it has woken.
                has_woken = is_futex && thread.context.borrow().registers.rax as isize > 0;
                should_yield
            }
            Trap::Fault { signal, code, address } => {
                let is_emulated = (signal, code) == (libc::SIGSEGV, libc::SI_KERNEL)
                    && emulate(&**mappings.space(), &mut thread.context.borrow_mut().registers);
                let can_resume = is_emulated
                    || (signal == libc::SIGSEGV && mappings.grow_stack(process, address));
                if !can_resume {
                    provoked::fault(thread, signal, code, address);
                }
                false
            }
            Trap::Stuck => return process.fail(describe_stuck(thread)),
        };
        drop(mappings);
        if meter.count_for_executable(has_woken) && !thread.has_ended.get() {
            thread.base.charge().await;
            provoked::after_charge(thread);
        } else if should_yield && !must_go_on(thread, &meter) {
            yield_now().await;
        }
        if thread.base.is_paced() && is_call && !thread.has_ended.get() {
            Box::pin(keep_pace(thread, &mut meter)).await;
        }
    }
}

/// Returns whether a shuffled run must not switch away from a thread here.
///
/// Go's sweeper spins, with no call, while another thread is in the middle of a sweep. Such a thread makes calls only to
/// take the runtime's locks and to wake other threads, so a program in Go is not switched at or soon after those.
fn must_go_on(thread: &ExeThread, meter: &Meter) -> bool {
    (thread.base.latest_call() == Sysno::futex.name() || meter.is_spared())
        && thread.process.signals.look_like_go()
}

/// Has a thread wait for its work and its host's lag. A signal that dooms its process ends the wait.
async fn keep_pace(thread: &ExeThread, meter: &mut Meter) {
    let wait = thread.base.keep_pace(meter.is_spared());
    meter.pace(waiting::unless_doomed(thread, wait)).await;
    provoked::after_charge(thread);
}

/// Answers the call that a thread has made, and returns whether that was a switch point of a shuffled run.
#[inline]
async fn answer(caller: &ExeCaller<'_>, is_shuffled: bool) -> bool {
    let thread = caller.exe;
    let Some(call) = decode(thread) else {
        set_result(thread, Err(Errno(libc::ENOSYS)));
        return false;
    };
    thread.base.latest_call.set(call.number.name());
    let is_switch_point = is_shuffled && {
        thread.base.note_descriptor(&call);
        shared::is_switch_point(caller, &call)
    };
    let traced = caller.kernel().traces_calls.get().then(|| trace::describe(caller, &call));
    let result = match calls::answer_at_once(caller, &call) {
        Some(result) => result,
        None => {
            let answer = pin!(waiting::answer(caller, &call, || calls::answer(caller, &call)));
            match trace::noting_wait(caller, traced.as_deref(), answer).await {
                Ok(result) => result,
                Err(rule) => {
                    traced.inspect(|it| trace::print(caller, it, Some(Err(Errno(libc::EINTR)))));
                    Box::pin(waiting::interrupt(thread, call.number, rule)).await;
                    return false;
                }
            }
        }
    };
    traced.inspect(|it| trace::print(caller, it, Some(result)));
    match result {
        Err(Refused(hint)) => {
            let (label, name) = (thread.label(), call.number);
            caller.process.fail(format!("{label} called {name}, which is not modelled\n{hint}"));
        }
        Err(Errno(errno @ (libc::EPIPE | libc::EFBIG))) => {
            provoked::after_error(caller, &call, errno)
        }
        _ => {}
    }
    set_result(thread, result);
    is_switch_point
}

#[cold]
fn describe_stuck(thread: &ExeThread) -> String {
    format!(
        "{} has run for too long without a system call\nbetween its calls no other thread runs and no time \
         passes: make the loop sleep or yield, or if it is only slow, raise sim::process::set_watchdog\nit is stuck in:{}",
        thread.label(),
        backtrace::describe(&thread.process.mappings(), &thread.context.borrow().registers),
    )
}

/// Returns the call that a thread's registers ask for, if Linux has a call of that number.
#[inline]
fn decode(thread: &ExeThread) -> Option<Syscall> {
    let it = &thread.context.borrow().registers;
    let arguments = [it.rdi, it.rsi, it.rdx, it.r10, it.r8, it.r9];
    Some(Syscall { number: Sysno::new(it.rax)?, arguments })
}

#[inline]
fn set_result(thread: &ExeThread, result: Result<usize>) {
    thread.context.borrow_mut().registers.rax = failure::reply(result) as usize;
}
