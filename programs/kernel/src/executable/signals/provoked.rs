//! The signals that a thread brings on itself: by a fault, by writing where nobody reads, or by passing a limit.

use syscalls::x86_64::Sysno::{semop, semtimedop, sendmmsg, sendmsg, sendto, splice, tee};

use super::action::{Effect, SIGNALS};
use super::delivery::real_user;
use super::info::Info;
use crate::executable::caller::ExeCaller;
use crate::executable::thread::ExeThread;
use crate::file::ERR;
use crate::processor::User;
use crate::syscalls::Syscall;

/// Turns a fault of the processor into its signal.
pub fn fault(thread: &ExeThread, signal: i32, code: i32, address: usize) {
    let signal = if SIGNALS.contains(&signal) { signal } else { libc::SIGSEGV };
    thread.signals.force(Info::fault(signal, code, address));
    if thread.signals.process.action(signal).effect(signal) == Effect::End {
        let (label, rip) = (thread.base.label(), thread.context.borrow().registers.rip);
        let words =
            format!("{label} faulted on address {address:#x}, in the instruction at {rip:#x}");
        thread.process.last_words.replace(words);
    }
}

fn raise(thread: &ExeThread, signal: i32) {
    thread.signals.send(Info::user(signal, thread.process.id(), real_user(&thread.process)));
}

/// Raises the signal that goes with a call's error, if there is one.
#[cold]
pub fn after_error(caller: &ExeCaller<'_>, call: &Syscall, errno: i32) {
    let is_too_large = errno == libc::EFBIG && !matches!(call.number, semop | semtimedop);
    if is_too_large && caller.process.attributes.most_file_bytes.get().is_some() {
        return raise(caller.exe, libc::SIGXFSZ);
    }
    let (fd, flags) = match (call.number, call.arguments) {
        _ if errno != libc::EPIPE => return,
        (sendto | sendmmsg, [fd, _, _, flags, ..]) | (sendmsg, [fd, _, flags, ..]) => {
            (fd, flags as i32)
        }
        (splice, [_, _, fd, ..]) | (tee, [_, fd, ..]) | (_, [fd, ..]) => (fd, 0),
    };
    let has_messages = caller.file(fd as i32).is_ok_and(|file| {
        file.socket().is_ok_and(|socket| socket.options().kind != libc::SOCK_STREAM)
    });
    if flags & libc::MSG_NOSIGNAL == 0 && !has_messages {
        raise(caller.exe, libc::SIGPIPE);
    }
}

/// Raises `SIGPIPE` if a pipe has lost its last reader in the middle of a write, which then returns a partial count.
#[inline]
pub fn after_write(caller: &ExeCaller<'_>, call: &Syscall) {
    let Some(file) = caller.process.descriptors.own_file(call.arguments[0] as i32) else { return };
    if file.object().file_type() == libc::S_IFIFO && file.object().readiness() & ERR != 0 {
        raise(caller.exe, libc::SIGPIPE);
    }
}

/// Enforces the limit on processor time, after a thread has been charged.
pub fn after_charge(thread: &ExeThread) {
    let process = &thread.base.process;
    let Some(mut limit) = process.attributes.limit(libc::RLIMIT_CPU) else { return };
    let seconds = process.processor_time.of(User::Process).as_secs();
    if seconds >= limit.rlim_max {
        thread.process.signals.send(Info::kernel(libc::SIGKILL));
    } else if seconds >= limit.rlim_cur {
        // Linux raises the soft limit, so that the signal comes again after each second.
        limit.rlim_cur += 1;
        process.attributes.set_limit(libc::RLIMIT_CPU, limit);
        thread.process.signals.send(Info::kernel(libc::SIGXCPU));
    }
}
