//! The table of the calls that only executables have, or that they have in another form than functions.
//!
//! As in `syscalls.rs`, each call has one function, with the call's name and the argument names of its manual page.

use std::pin::Pin;

use syscalls::x86_64::Sysno;

use super::caller::ExeCaller;
use crate::failure::Result;
use crate::syscalls::{self as shared, FromRegister, IntoRegister, Syscall};

type Answer<'a> = Pin<Box<dyn Future<Output = Result<usize>> + 'a>>;

/// Calls the function for a system call, converting each register to the type of its parameter.
macro_rules! invoke {
    ($caller:ident, $call:ident, $($module:ident)::+, $name:ident($($argument:ident),*)) => {{
        let [$($argument,)* ..] = $call.arguments;
        super::$($module)::+::$name($caller, $(FromRegister::from_register($argument)),*)
    }};
}

macro_rules! table {
    (
        immediate { $($name:ident $arguments:tt in $($module:ident)::+;)* }
        waiting { $($waiting:ident $waiting_arguments:tt in $($waiting_module:ident)::+;)* }
    ) => {
        /// Answers a call that is known not to wait. Returns `None` for any other.
        #[inline]
        pub fn answer_at_once(caller: &ExeCaller<'_>, call: &Syscall) -> Option<Result<usize>> {
            match call.number {
                $(Sysno::$name => Some(invoke!(caller, call, $($module)::+, $name $arguments).into_register()),)*
                $(Sysno::$waiting => None,)*
                _ => shared::answer_at_once(caller, call).or_else(|| shared::answer_if_immediate(caller, call)),
            }
        }

        /// Answers a call for which [`answer_at_once`] has returned `None`.
        pub async fn answer(caller: &ExeCaller<'_>, call: &Syscall) -> Result<usize> {
            let own: Answer<'_> = match call.number {
                $(Sysno::$waiting => Box::pin(async move {
                    invoke!(caller, call, $($waiting_module)::+, $waiting $waiting_arguments).await.into_register()
                }),)*
                _ => return shared::answer(caller, call).await,
            };
            own.await
        }
    };
}

// A line reads `munmap(addr, length) in memory::calls;`.
table! {
    immediate {
        // Memory.

        // Threads, processes and users.

        // Signals and timers.
        rt_sigaction(signum, act, oldact, sigsetsize) in signals::calls;
        rt_sigprocmask(how, set, oldset, sigsetsize) in signals::calls;
        rt_sigpending(set, sigsetsize) in signals::calls;
        rt_sigreturn() in signals::calls;
        sigaltstack(ss, old_ss) in signals::calls;
        kill(pid, sig) in signals::sending;
        rt_sigqueueinfo(tgid, sig, info) in signals::sending;
        rt_tgsigqueueinfo(tgid, tid, sig, info) in signals::sending;
        tgkill(tgid, tid, sig) in signals::sending;
        tkill(tid, sig) in signals::sending;
        signalfd(fd, mask, sizemask) in signals::signalfd;
        signalfd4(fd, mask, sizemask, flags) in signals::signalfd;
        alarm(seconds) in signals::timer_calls;
        getitimer(which, curr_value) in signals::timer_calls;
        setitimer(which, new_value, old_value) in signals::timer_calls;
        timer_create(clockid, sevp, timerid) in signals::timer_calls;
        timer_delete(timerid) in signals::timer_calls;
        timer_getoverrun(timerid) in signals::timer_calls;
        timer_gettime(timerid, curr_value) in signals::timer_calls;
        timer_settime(timerid, flags, new_value, old_value) in signals::timer_calls;

        // Files.

        // Descriptors and sockets.
        ioctl(fd, request, argp) in control;
        setsockopt(sockfd, level, optname, optval, optlen) in control;

        // The host.
    }

    waiting {
        // Memory.

        // Threads, processes and users.

        // Signals and timers.
        rt_sigsuspend(mask, sigsetsize) in signals::calls;
        rt_sigtimedwait(set, info, timeout, sigsetsize) in signals::calls;

        // Files.

        // Descriptors and sockets.
        fcntl(fd, cmd, arg) in control;
        pselect6(nfds, readfds, writefds, exceptfds, timeout) in select;
        select(nfds, readfds, writefds, exceptfds, timeout) in select;
        splice(fd_in, off_in, fd_out, off_out, len, flags) in splice;
        tee(fd_in, fd_out, len, flags) in splice;
        vmsplice(fd, iov, nr_segs, flags) in splice;

        // The host.
    }
}
