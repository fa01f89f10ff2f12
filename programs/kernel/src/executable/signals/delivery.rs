//! Acting on the signals that a thread is due to take: ending or stopping its process, or entering a handler.

use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;

use libc::{SIGCHLD, SIGSEGV};

use super::action::{Action, Effect, only};
use super::frame;
use super::info::Info;
use crate::executable::backtrace;
use crate::executable::process::{Change, ExeProcess};
use crate::executable::thread::ExeThread;
use crate::syscalls::FAULTS;

/// Takes signals until the next one has a handler, and returns that action without taking the signal. Returns `None`
/// once no signal is left, or the process has ended. It waits for as long as the process is stopped.
pub async fn next_handler(thread: &ExeThread) -> Option<Action> {
    let (signals, process) = (&thread.signals, &thread.process);
    while !thread.has_ended.get() && signals.refresh() {
        if let Some(signal) = process.signals.doom() {
            process.die_of(signal);
        } else if process.signals.is_stopped() {
            poll_fn(|cx| {
                signals.register(cx);
                let is_held = process.signals.is_stopped() && process.signals.doom().is_none();
                if is_held { Poll::Pending } else { Poll::Ready(()) }
            })
            .await;
            signals.unregister();
        } else {
            let signal = signals.next(!signals.mask())?;
            let action = process.signals.action(signal);
            match action.effect(signal) {
                Effect::Handler => return Some(action),
                effect => take_without_handler(thread, signal, effect),
            }
        }
    }
    None
}

fn take_without_handler(thread: &ExeThread, signal: i32, effect: Effect) {
    let process = &thread.process;
    thread.signals.take(only(signal));
    match effect {
        Effect::End => {
            if FAULTS.contains(&signal) {
                let frames =
                    backtrace::describe(&process.mappings(), &thread.context.borrow().registers);
                let mut words = process.last_words.borrow_mut();
                if words.is_empty() {
                    *words = format!("{} took the signal", thread.label());
                }
                *words += &frames;
            }
            process.die_of(signal);
        }
        // Nobody would continue a group that has no shell, so the signals of terminals do not stop one.
        Effect::Stop if signal == libc::SIGSTOP || !process.is_group_orphaned() => {
            let stopped = Rc::downgrade(process);
            process.signals.stop(move || {
                stopped.upgrade().inspect(|process| tell_parent(process, Change::Continued));
            });
            tell_parent(process, Change::Stopped(signal));
        }
        _ => {}
    }
}

/// Reports that a process has stopped or has been continued.
fn tell_parent(process: &ExeProcess, change: Change) {
    process.note_change(change);
    let Some(parent) = process.parent() else { return };
    if !parent.signals.ignores(SIGCHLD) && !parent.signals.action(SIGCHLD).has(libc::SA_NOCLDSTOP) {
        let (code, status) = change.code_and_status();
        parent.signals.send(Info::child(SIGCHLD, code, process.id(), real_user(process), status));
    }
}

/// Returns the user that a `siginfo_t` names for a process.
pub fn real_user(process: &ExeProcess) -> u32 {
    process.base.credentials().map_or(0, |it| it.user.real)
}

/// Acts on every signal that the thread does not block. If several have handlers, their frames are stacked, so the
/// handler of the last one runs first.
pub async fn deliver(thread: &ExeThread) {
    let signals = &thread.signals;
    loop {
        match next_handler(thread).await {
            Some(action) => enter_handler(thread, action),
            None if signals.restore_mask() => {}
            None => return,
        }
    }
}

/// Takes the signal for which [`next_handler`] has just returned `action`.
pub fn enter_handler(thread: &ExeThread, action: Action) {
    let signals = &thread.signals;
    let Some(info) = signals.take(!signals.mask()) else { return };
    if action.has(libc::SA_RESETHAND) {
        signals.process.reset_handler(info.signal);
    }
    let (mappings, stack) = (thread.process.mappings(), signals.stack.get());
    let mask = signals.saved_mask.get().unwrap_or(signals.mask());
    let context = &mut thread.context.borrow_mut();
    if frame::push(&**mappings.space(), context, (info, action), mask, stack).is_err() {
        if info.signal == SIGSEGV {
            signals.process.reset_handler(SIGSEGV);
        }
        return signals.force(Info::kernel(SIGSEGV));
    }
    let own = if action.has(libc::SA_NODEFER) { 0 } else { only(info.signal) };
    signals.saved_mask.take();
    signals.set_mask(signals.mask() | action.mask | own);
    if stack.disarms_itself() {
        signals.stack.take();
    }
}
