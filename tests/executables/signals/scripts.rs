//! Random scripts of signal calls. Each runs in a child of its own, since a signal may end it.

use std::mem::zeroed;

use libc::*;

use super::{SS_AUTODISARM, bits, call, in_child, mask, new_stack, pending, set_action};
use crate::harness::{same_as_linux, seeds};

const SIGNALS: [i32; 9] = [SIGHUP, SIGUSR1, SIGFPE, SIGCHLD, SIGCONT, SIGTTIN, SIGURG, 40, 41];

fn describe(info: &siginfo_t) -> String {
    let (is_own, value) = unsafe { (info.si_pid() == getpid(), info.si_value().sival_ptr) };
    format!("signal {} code {} {is_own} {value:?}", info.si_signo, info.si_code)
}

extern "C" fn log(_: i32, info: &siginfo_t, context: &mut ucontext_t) {
    let (mut stack, saved) =
        unsafe { (zeroed::<stack_t>(), (&raw const context.uc_sigmask).cast::<u64>().read()) };
    call!(SYS_sigaltstack, 0, &raw mut stack);
    let stack_t { ss_sp, ss_size, ss_flags } = context.uc_stack;
    let is_on_stack = (&raw const stack as usize).wrapping_sub(ss_sp as usize) < ss_size;
    println!("  {}, masks {saved:x} {:x}", describe(info), mask(SIG_BLOCK, 0));
    println!("  stack {is_on_stack} {ss_flags:x} {:x}", stack.ss_flags);
}

fn script(seed: u64) {
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let (pid, none) = (std::process::id(), 0u64);
    let signalfd = call!(SYS_signalfd4, -1i32, &raw const none, 8, SFD_NONBLOCK);
    let (epoll, mut event) =
        (call!(SYS_epoll_create1), epoll_event { events: EPOLLIN as u32, u64: 0 });
    call!(SYS_epoll_ctl, epoll, EPOLL_CTL_ADD, signalfd, &raw const event);
    let first_stack = new_stack(1 << 17, 0);
    call!(SYS_sigaltstack, &raw const first_stack);
    SIGNALS.into_iter().for_each(|signal| set_action(signal, log as *const () as usize, 0, 0));
    for _ in 0..80 {
        let (signal, kind) = (random.choice(SIGNALS).unwrap(), random.u8(..17));
        let set = bits(&Vec::from_iter(SIGNALS.into_iter().filter(|_| random.bool())));
        let (mut info, mut no_time) = unsafe { (zeroed::<siginfo_t>(), zeroed::<timespec>()) };
        let mut words = [0, SI_QUEUE as u32 as u64, pid.into(), random.u64(..9), 0, 0];
        let result = match kind {
            0 | 1 => {
                // `SIGTTIN` never gets its default action, which would stop the script. Nor does `SIGFPE`, whose
                // backtrace is slow.
                let may_reset = !matches!(signal, SIGTTIN | SIGFPE) && random.u8(..3) == 0;
                let flags =
                    SA_NODEFER | SA_ONSTACK | SA_RESTART | if may_reset { SA_RESETHAND } else { 0 };
                let handler = match random.u8(..4) {
                    0 => SIG_IGN,
                    1 if may_reset => SIG_DFL,
                    _ => log as *const () as usize,
                };
                call!(SYS_rt_sigaction, signal, 0, &raw mut words, 8);
                set_action(signal, handler, random.i32(..) & flags, set);
                println!("  was {} {:x} {:x}", words[0].min(2), words[1], words[3]);
                0
            }
            2 | 3 => {
                mask(random.choice([SIG_BLOCK, SIG_UNBLOCK, SIG_SETMASK]).unwrap(), set) as i64
            }
            4 | 5 => call!(SYS_kill, pid, signal),
            6 => call!(SYS_tgkill, pid, pid, signal),
            7 | 8 => call!(SYS_rt_sigqueueinfo, pid, signal, &raw const words),
            9 => call!(SYS_rt_tgsigqueueinfo, pid, pid, signal, &raw const words),
            10 => {
                let result = call!(
                    SYS_rt_sigtimedwait,
                    &raw const set,
                    &raw mut info,
                    &raw const no_time,
                    8
                );
                println!("  {}", describe(&info));
                result
            }
            11 => call!(SYS_signalfd4, signalfd, &raw const set, 8).min(0),
            12 => {
                let mut records = unsafe { zeroed::<[signalfd_siginfo; 2]>() };
                let result = call!(SYS_read, signalfd, &raw mut records, random.usize(100..=256));
                println!(
                    "  {:?}",
                    records.map(|it| (it.ssi_signo, it.ssi_code, it.ssi_pid == pid, it.ssi_int))
                );
                result
            }
            13 => {
                let mut entry = pollfd { fd: signalfd as i32, events: POLLIN, revents: 0 };
                call!(SYS_ppoll, &raw mut entry, 1, &raw mut no_time, &raw const set, 8)
            }
            14 => {
                let both = [&raw const set as usize, 8];
                call!(SYS_pselect6, 0, 0, 0, 0, &raw mut no_time, &raw const both)
            }
            15 => call!(SYS_epoll_pwait, epoll, &raw mut event, 1, 0, &raw const set, 8),
            _ => {
                let stack = stack_t {
                    ss_flags: random.choice([0, SS_DISABLE, SS_AUTODISARM]).unwrap(),
                    ..first_stack
                };
                call!(SYS_sigaltstack, &raw const stack)
            }
        };
        println!("{kind} {signal} {set:x}: {result}, pending {:x}", pending());
    }
}

#[sim::test(isolated)]
async fn random_scripts_of_signal_calls_give_what_linux_gives() {
    same_as_linux(|| seeds(6).for_each(|seed| in_child("status", || script(seed)))).await;
}
