//! The task that drives a thread of an executable.
//!
//! It follows the rules of `program.rs`: a call that need not wait takes no simulated time and lets no other task
//! run, unless the run is shuffled or the thread has made very many calls at one instant.

use std::rc::Rc;

use syscalls::x86_64::Sysno;
use twinclock_executor::seam::tasks::is_shuffled;
use twinclock_executor::task::yield_now;

use super::caller::ExeCaller;
use super::calls;
use super::signals::{delivery, provoked, signalfd, waiting};
use super::thread::ExeThread;
use crate::failure::{self, Errno, Refused, Result};
use crate::platform::Trap;
use crate::program::Meter;
use crate::syscalls::{self as shared, Syscall};

/// Runs a thread until its process has ended. Its task may also be dropped at any await.
pub async fn drive(thread: &Rc<ExeThread>) {
    let (is_shuffled, mut meter, process) = (is_shuffled(), Meter::new(), &thread.base.process);
    let _reader = signalfd::Reader::new(&thread.signals);
    while !thread.has_ended.get() {
        if thread.signals.is_due() {
            Box::pin(delivery::deliver(thread)).await;
            continue;
        }
        let mappings = thread.process.mappings();
        let trap = mappings.space().run(&mut thread.context.borrow_mut());
        if let Trap::Fault { signal, code, address } = trap {
            let is_emulated = (signal, code) == (libc::SIGSEGV, libc::SI_KERNEL)
                && super::instructions::emulate(
                    &**mappings.space(),
                    &mut thread.context.borrow_mut().registers,
                );
            if !is_emulated {
                provoked::fault(thread, signal, code, address);
            }
            continue;
        }
        if !matches!(trap, Trap::Syscall { .. }) {
            return process.fail(format!("{} stopped with {trap:?}", thread.base.label()));
        }
        let Some(call) = decode(thread) else {
            set_result(thread, Err(Errno(libc::ENOSYS)));
            continue;
        };
        thread.base.latest_call.set(call.number.name());
        let caller = ExeCaller::new(thread, &mappings);
        let is_switch_point = shared::is_switch_point(&caller, &call);
        let result = match calls::answer_at_once(&caller, &call) {
            Some(result) => result,
            None => match waiting::answer(&caller, &call, || calls::answer(&caller, &call)).await {
                Ok(result) => result,
                Err(rule) => {
                    Box::pin(waiting::interrupt(thread, call.number, rule)).await;
                    if meter.count(is_switch_point) {
                        thread.base.charge().await;
                    }
                    continue;
                }
            },
        };
        if let Err(Refused(hint)) = result {
            let (label, name) = (thread.label(), call.number);
            return process.fail(format!("{label} called {name}, which is not modelled\n{hint}"));
        }
        if let Err(Errno(errno @ (libc::EPIPE | libc::EFBIG))) = result {
            provoked::after_error(&caller, &call, errno);
        }
        set_result(thread, result);
        drop(mappings);
        if meter.count(is_switch_point) {
            thread.base.charge().await;
            provoked::after_charge(thread);
        } else if is_shuffled && is_switch_point {
            yield_now().await;
        }
    }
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
