//! Signals: handlers and their frames, threads, faults and stops.

mod interruption;
mod scripts;
mod timers;

use std::arch::asm;
use std::ffi::c_void;
use std::mem::zeroed;
use std::os::unix::process::CommandExt;
use std::ptr::{null, null_mut};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI32, AtomicUsize};
use std::sync::mpsc;

use libc::*;
use sim::net::Network;
use sim::time::now;

use crate::command::shell;
use crate::common::{at_ms, ms};
use crate::harness::same_as_linux;
use crate::kernel::outcome;

type Handler = extern "C" fn(i32, &siginfo_t, &mut ucontext_t);

const SS_AUTODISARM: i32 = 1 << 31;

fn bits(signals: &[i32]) -> u64 {
    signals.iter().fold(0, |set, signal| set | 1 << (signal - 1))
}

/// Makes a system call, and returns its result or its negated error number.
macro_rules! call {
    ($number:expr $(, $argument:expr)*) => {{
        let mut all = [0usize; 6];
        let given: &[usize] = &[$($argument as usize),*];
        all[..given.len()].copy_from_slice(given);
        let number = $number;
        #[allow(unused_unsafe, reason = "some callers are in an unsafe block")]
        let result = unsafe { libc::syscall(number, all[0], all[1], all[2], all[3], all[4], all[5]) };
        $crate::kernel::outcome(result)
    }};
}
use call;

fn set_action(signal: i32, handler: usize, flags: i32, mask: u64) {
    let mut action =
        sigaction { sa_sigaction: handler, sa_flags: flags | SA_SIGINFO, ..unsafe { zeroed() } };
    unsafe { (&raw mut action.sa_mask).cast::<u64>().write(mask) };
    assert_eq!(unsafe { sigaction(signal, &action, null_mut()) }, 0);
}

fn handle(signal: i32, flags: i32, handler: Handler) {
    set_action(signal, handler as usize, flags, 0);
}

/// Changes the thread's mask, and returns the old one.
fn mask(how: i32, set: u64) -> u64 {
    let mut old = 0u64;
    call!(SYS_rt_sigprocmask, how, &raw const set, &raw mut old, 8);
    old
}

/// Waits for a blocked signal.
fn take(signal: i32) -> siginfo_t {
    let (set, mut info) = (bits(&[signal]), unsafe { zeroed::<siginfo_t>() });
    assert_eq!(call!(SYS_rt_sigtimedwait, &raw const set, &raw mut info, 0, 8), i64::from(signal));
    info
}

fn pending() -> u64 {
    let mut set = 0u64;
    call!(SYS_rt_sigpending, &raw mut set, 8);
    set
}

fn spawn(child: impl FnOnce()) -> i32 {
    let pid = unsafe { fork() };
    if pid == 0 {
        unsafe { prctl(PR_SET_DUMPABLE, 0) };
        child();
        unsafe { _exit(0) };
    }
    pid
}

fn status_of(pid: i32, options: i32) -> i32 {
    let mut status = 0;
    assert_eq!(unsafe { waitpid(pid, &mut status, options) }, pid);
    status
}

fn in_child(name: &str, child: impl FnOnce()) {
    // The bit that is left out says whether core was dumped.
    println!("{name}: {:#x}", status_of(spawn(child), 0) & !0x80);
}

fn new_pipe() -> [i32; 2] {
    let mut ends = [0; 2];
    assert_eq!(unsafe { pipe(ends.as_mut_ptr()) }, 0);
    ends
}

fn new_pair(kind: i32) -> [i32; 2] {
    let mut ends = [0; 2];
    assert_eq!(unsafe { socketpair(AF_UNIX, kind, 0, ends.as_mut_ptr()) }, 0);
    ends
}

/// The stack has a guard page. A handler that ran past its end would seem not to be on it, and the next signal would
/// start at its top again.
fn new_stack(ss_size: usize, ss_flags: i32) -> stack_t {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    let guard = unsafe { libc::mmap(null_mut(), 4096 + ss_size, 3, flags, -1, 0) };
    assert_eq!(unsafe { libc::mprotect(guard, 4096, libc::PROT_NONE) }, 0);
    stack_t { ss_sp: guard.wrapping_byte_add(4096), ss_flags, ss_size }
}

extern "C" fn show(signal: i32, info: &siginfo_t, _: &mut ucontext_t) {
    println!("handled {signal} with code {}", info.si_code);
}

#[sim::test(isolated)]
async fn each_signal_has_the_default_action_that_it_has_on_linux() {
    same_as_linux(|| {
        // Whether a terminal's signals stop a process depends on its group. libc keeps 32 and 33 for itself.
        for signal in (1..=34).chain([64]).filter(|it| !matches!(*it, SIGSTOP..=SIGTTOU | 32 | 33))
        {
            in_child(&signal.to_string(), || unsafe {
                libc::signal(signal, SIG_DFL);
                // A small program dies faster than this one, since a fault is reported with a backtrace.
                let script = format!("kill -{signal} $$");
                panic!("{}", std::process::Command::new("sh").args(["-c", &script]).exec());
            });
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn a_handler_can_read_and_change_the_registers_in_its_frame() {
    extern "C" fn change(_: i32, info: &siginfo_t, context: &mut ucontext_t) {
        let (base, it) = (&raw const *context as usize, &mut context.uc_mcontext);
        let area = it.fpregs.cast::<u32>();
        let word = |offset: usize| unsafe { area.byte_add(offset).read() };
        println!("{} {} {}", &raw const *info as usize - base, base % 16, area as usize % 64);
        println!("{:x} {:x} {}", word(464), word(word(480) as usize), word(468) - word(480));
        println!(
            "{} {:x} {}",
            context.uc_flags, it.gregs[REG_CSGSFS as usize], it.gregs[REG_TRAPNO as usize]
        );
        println!("{} {} {:x}", it.gregs[REG_R12 as usize], word(160 + 7 * 16), word(24) & !0x3f);
        let mut own_control = 0u32;
        unsafe {
            asm!("stmxcsr [{}]", "pcmpeqd xmm6, xmm6", in(reg) &raw mut own_control, out("xmm6") _)
        };
        println!("{:x}", own_control & !0x3f);
        it.gregs[REG_RIP as usize] += 2;
        it.gregs[REG_RCX as usize] += 1;
        it.gregs[REG_R11 as usize] += 1;
        it.gregs[REG_EFL as usize] |= 1;
        unsafe { area.byte_add(160 + 7 * 16).write(70) };
    }
    same_as_linux(|| {
        handle(SIGILL, 0, change);
        let (mut rcx, mut r11, mut xmm6, mut xmm7, carry): (u64, u64, i64, i64, u8);
        (rcx, r11, xmm6, xmm7) = (1, 11, 6, 7);
        unsafe {
            asm!(
                "ldmxcsr [{0}]", "clc", "ud2", "setc {1}", "ldmxcsr [{0} + 4]",
                in(reg) &[0x3f80u32, 0x1f80], out(reg_byte) carry, in("r12") 12,
                inout("rcx") rcx, inout("r11") r11, inout("xmm6") xmm6, inout("xmm7") xmm7,
            );
        }
        println!("{rcx} {r11} {xmm6} {xmm7} {carry}");
    })
    .await;
}

#[sim::test(isolated)]
async fn a_damaged_frame_or_a_full_stack_ends_the_process_with_sigsegv() {
    static DAMAGE: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn damage(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
        let it = &mut context.uc_mcontext;
        let spoil = |offset| unsafe { it.fpregs.cast::<u32>().byte_add(offset).write(u32::MAX) };
        match DAMAGE.load(SeqCst) {
            0 => it.fpregs = null_mut(),
            1 => it.fpregs = 64 as _,
            2 => it.gregs[REG_RIP as usize] = 1 << 60,
            3 => it.gregs[REG_RSP as usize] = 1 << 60,
            offset => spoil(offset),
        }
    }
    extern "C" fn again(signal: i32, _: &siginfo_t, _: &mut ucontext_t) {
        unsafe { raise(signal) };
    }
    same_as_linux(|| unsafe {
        [SIGSEGV, SIGBUS].into_iter().for_each(|it| set_action(it, SIG_DFL, 0, 0));
        handle(SIGUSR1, 0, damage);
        for kind in [0, 1, 2, 24, 464, 480, 516, 520] {
            DAMAGE.store(kind, SeqCst);
            in_child(&kind.to_string(), || _ = raise(SIGUSR1));
        }
        in_child(
            "no frame",
            || asm!("mov rsp, 64", "syscall", in("rax") SYS_rt_sigreturn, options(noreturn)),
        );
        in_child("a full stack", || {
            sigaltstack(&new_stack(64 << 10, 0), null_mut());
            handle(SIGUSR1, SA_ONSTACK | SA_NODEFER, again);
            raise(SIGUSR1);
        });
        in_child("a wild handler", || {
            set_action(SIGUSR1, 1 << 60, 0, 0);
            raise(SIGUSR1);
        });
    })
    .await;
}

#[sim::test(isolated)]
async fn a_fault_has_its_code_and_address_and_kills_if_it_is_blocked_or_ignored() {
    static PAGE: AtomicUsize = AtomicUsize::new(0);
    extern "C" fn report(signal: i32, info: &siginfo_t, context: &mut ucontext_t) {
        let (address, rip) =
            (unsafe { info.si_addr() } as usize, context.uc_mcontext.gregs[REG_RIP as usize]);
        println!(
            "{signal} {} {} {}",
            info.si_code,
            address == PAGE.load(SeqCst) + 5,
            address == rip as usize
        );
        unsafe { _exit(1) };
    }
    same_as_linux(|| unsafe {
        let page = mmap(null_mut(), 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        let write = || page.cast::<u8>().add(5).write_volatile(1);
        PAGE.store(page as usize, SeqCst);
        [SIGSEGV, SIGFPE, SIGILL, SIGTRAP].into_iter().for_each(|it| handle(it, 0, report));
        in_child("read-only", write);
        in_child("unmapped", || (munmap(page, 4096), write()).1);
        in_child("blocked", || (mask(SIG_BLOCK, !0), write()).1);
        in_child("ignored", || (signal(SIGSEGV, SIG_IGN), write()).1);
        in_child("division", || asm!("div {0}", in(reg) 0u64, out("rax") _, out("rdx") _));
        in_child("undefined", || asm!("ud2"));
        in_child("privileged", || asm!("hlt"));
        in_child("breakpoint", || asm!("int3"));
    })
    .await;
}

#[sim::test(isolated)]
async fn a_signal_to_a_process_goes_to_a_thread_that_does_not_block_it() {
    static TAKER: AtomicI32 = AtomicI32::new(0);
    extern "C" fn note(_: i32, _: &siginfo_t, _: &mut ucontext_t) {
        TAKER.store(unsafe { gettid() }, SeqCst);
    }
    same_as_linux(|| unsafe {
        handle(SIGUSR1, 0, note);
        mask(SIG_BLOCK, bits(&[SIGUSR1, SIGUSR2]));
        let (sender, started) = mpsc::channel();
        let thread = std::thread::spawn(move || {
            sender.send(gettid()).unwrap();
            let only_second = bits(&[SIGUSR2]);
            println!("{}", call!(SYS_rt_sigsuspend, &raw const only_second, 8));
            println!("{:x} {}", pending(), take(SIGUSR2).si_code);
        });
        let id = started.recv().unwrap();
        call!(SYS_tgkill, getpid(), id, SIGUSR2);
        let own = pending();
        kill(getpid(), SIGUSR1);
        thread.join().unwrap();
        println!("{own:x} {}", TAKER.load(SeqCst) == id);
        in_child("a fatal signal ends every thread", || {
            std::thread::spawn(|| (kill(getpid(), SIGTERM), println!("too late"))).join().unwrap();
        });
    })
    .await;
}

#[sim::test(isolated)]
async fn a_parent_hears_when_its_child_stops_continues_and_ends() {
    same_as_linux(|| unsafe {
        mask(SIG_BLOCK, bits(&[SIGCHLD]));
        let child = spawn(|| _ = pause());
        setpgid(child, child);
        for (signal, options) in
            [(SIGTSTP, WUNTRACED), (SIGCONT, WCONTINUED), (SIGSTOP, WUNTRACED), (SIGKILL, 0)]
        {
            kill(-child, signal);
            let info = take(SIGCHLD);
            let status = status_of(child, options);
            println!("{} {} {} {status:x}", info.si_code, info.si_status(), info.si_pid() == child);
        }
        handle(SIGCHLD, SA_NOCLDSTOP | SA_NOCLDWAIT, show);
        let child = spawn(|| _ = raise(SIGSTOP));
        println!("{:x} {:x}", status_of(child, WUNTRACED), pending());
        // It acts on a signal other than `SIGKILL` only once it has been continued.
        kill(child, SIGTERM);
        println!("{}", outcome(waitpid(child, null_mut(), WNOHANG)));
        kill(child, SIGCONT);
        println!("{} {}", outcome(waitpid(child, null_mut(), 0)), take(SIGCHLD).si_status());
        set_action(SIGCHLD, SIG_DFL, 0, 0);
        in_child("an orphaned group does not stop", || _ = (setsid(), raise(SIGTSTP)));
    })
    .await;
}

#[sim::test(isolated)]
async fn a_write_that_nobody_reads_or_that_passes_a_limit_raises_a_signal() {
    same_as_linux(|| unsafe {
        [SIGPIPE, SIGXFSZ].into_iter().for_each(|it| handle(it, 0, show));
        let bytes = vec![0u8; 1 << 20].leak().as_ptr().cast::<c_void>();
        for [other, own] in [new_pipe(), new_pair(SOCK_STREAM), new_pair(SOCK_SEQPACKET)] {
            close(other);
            println!("{}", call!(SYS_write, own, bytes, 1));
            println!("{}", call!(SYS_sendto, own, bytes, 1, MSG_NOSIGNAL));
        }
        let [from, to] = new_pipe();
        spawn(|| _ = call!(SYS_read, from, bytes, 1));
        close(from);
        println!("partial: {}", call!(SYS_write, to, bytes, 1 << 20) > 0);
        let file = creat(c"file".as_ptr(), 0o600);
        setrlimit(RLIMIT_FSIZE, &rlimit { rlim_cur: 1 << 19, rlim_max: 1 << 19 });
        println!("{}", call!(SYS_pwrite64, file, bytes, 9, (1 << 19) - 4));
        println!("{}", call!(SYS_pwrite64, file, bytes, 9, 1 << 19));
        println!("{}", call!(SYS_ftruncate, file, 1 << 20));
    })
    .await;
}

#[sim::test(isolated)]
async fn bad_arguments_and_a_full_queue_fail_as_on_linux() {
    same_as_linux(|| unsafe {
        let (pid, zeros, absent) = (getpid(), [0u64; 16], i32::MAX);
        let (zeros, late) = (zeros.as_ptr(), timespec { tv_sec: 0, tv_nsec: 1 << 30 });
        let (small, odd) = (new_stack(100, 0), new_stack(1 << 16, 8));
        let pidfd = call!(SYS_pidfd_open, pid, 0);
        let results = [
            call!(SYS_kill, pid, 65),
            call!(SYS_kill, pid, -1i32),
            call!(SYS_kill, absent, 0),
            call!(SYS_kill, i32::MIN, 0),
            call!(SYS_tkill, 0, 0),
            call!(SYS_tgkill, pid, absent, 0),
            call!(SYS_rt_sigqueueinfo, absent, 0, zeros),
            call!(SYS_rt_sigqueueinfo, pid, 0, 8),
            call!(SYS_rt_sigaction, SIGKILL, zeros, 0, 8),
            call!(SYS_rt_sigaction, 0, 0, 0, 8),
            call!(SYS_rt_sigaction, SIGHUP, 8, 0, 8),
            call!(SYS_rt_sigprocmask, 3, zeros, 0, 8),
            call!(SYS_rt_sigpending, zeros, 9),
            call!(SYS_rt_sigsuspend, zeros, 4),
            call!(SYS_rt_sigtimedwait, zeros, 0, &raw const late, 8),
            call!(SYS_ppoll, 0, 0, 0, zeros, 4),
            call!(SYS_pselect6, 0, 0, 0, 0, 0, 8),
            call!(SYS_sigaltstack, &raw const small),
            call!(SYS_sigaltstack, &raw const odd),
            call!(SYS_signalfd4, 1, zeros, 8),
            call!(SYS_signalfd4, -1i32, zeros, 8, 1),
            call!(SYS_setitimer, 3, zeros),
            call!(SYS_timer_create, 99, 0, zeros),
            call!(SYS_timer_create, CLOCK_MONOTONIC, zeros, zeros),
            call!(SYS_timer_settime, 99, 0, zeros),
            call!(SYS_timer_delete, -1i32),
            call!(SYS_pidfd_send_signal, pidfd, 0),
            call!(SYS_pidfd_send_signal, pidfd, SIGHUP, zeros),
            call!(SYS_pidfd_send_signal, pidfd, 0, 0, 1 << 20),
            call!(SYS_pidfd_send_signal, 1, 0),
        ];
        println!("{results:?}");
        mask(SIG_BLOCK, !0);
        setrlimit(RLIMIT_SIGPENDING, &rlimit { rlim_cur: 0, rlim_max: 0 });
        println!("{} {}", call!(SYS_tkill, gettid(), 40), call!(SYS_kill, pid, 40));
        println!("{:x} {}", pending(), outcome(sigaltstack(null(), null_mut())));
    })
    .await;
}

#[sim::test(isolated, strict)]
async fn a_signal_to_a_paused_host_waits_until_the_host_runs_again() {
    let host = Network::new().host("server");
    for (round, script) in [(1, "exec sleep 99"), (2, "trap 'exit 0' TERM; sleep 99 & wait")] {
        let mut child = host.spawn(async { shell(script).spawn() }).await.unwrap().unwrap();
        sim::time::sleep(ms(500)).await;
        host.pause();
        child.signal(SIGTERM).unwrap();
        sim::time::sleep_until(at_ms(round * 1000)).await;
        assert_eq!(child.try_wait().unwrap(), None);
        host.resume();
        assert_eq!(child.wait().await.unwrap().success(), round == 2);
        assert!(now() < at_ms(round * 1000 + 100));
    }
}
