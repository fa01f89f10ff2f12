//! What a signal does to a call that waits.

use std::mem::zeroed;
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use libc::*;

use super::timers::start_interval_timer;
use super::{call, handle, new_pair, new_pipe, spawn, status_of};
use crate::harness::{same_as_linux, simulated};

/// The call that is being tried.
static NUMBER: AtomicI64 = AtomicI64::new(-1);

/// If the call is about to be made again, this makes it fail with `ERESTART` instead.
extern "C" fn stop_restart(_: i32, _: &siginfo_t, context: &mut ucontext_t) {
    let it = &mut context.uc_mcontext.gregs;
    let [rax, rcx, rip] = [REG_RAX, REG_RCX, REG_RIP].map(|index| index as usize);
    if it[rax] == NUMBER.load(SeqCst) && it[rcx] == it[rip] + 2 {
        (it[rax], it[rip]) = ((-ERESTART).into(), it[rcx]);
    }
}

fn set_timeout(socket: i32, option: i32) -> i32 {
    let hour = timeval { tv_sec: 3600, tv_usec: 0 };
    call!(SYS_setsockopt, socket, SOL_SOCKET, option, &raw const hour, size_of::<timeval>());
    socket
}

fn try_each_wait() {
    macro_rules! attempt {
        ($number:ident $(, $argument:expr)*) => {{
            NUMBER.store($number, SeqCst);
            let result = call!($number $(, $argument)*);
            NUMBER.store(-1, SeqCst);
            println!("{}: {result}", stringify!($number $(, $argument)*));
        }};
    }
    let buffer = vec![0u64; 1 << 14].leak().as_mut_ptr();
    let (zeros, mut time) = (vec![0u64; 8].leak().as_mut_ptr(), [1i64 << 32, 0]);
    let (long, [from, to], [socket, peer]) = (&raw mut time, new_pipe(), new_pair(SOCK_STREAM));
    attempt!(SYS_read, from, buffer, 1);
    attempt!(SYS_write, to, buffer, 1 << 17);
    attempt!(SYS_write, to, buffer, 1);
    call!(SYS_write, peer, buffer, 3);
    attempt!(SYS_recvfrom, socket, buffer, 9, MSG_WAITALL);
    attempt!(SYS_recvfrom, socket, buffer, 9);
    attempt!(SYS_recvfrom, set_timeout(socket, SO_RCVTIMEO), buffer, 9);
    attempt!(SYS_pause);
    attempt!(SYS_rt_sigsuspend, zeros, 8);
    attempt!(SYS_rt_sigtimedwait, zeros, 0, 0, 8);
    attempt!(SYS_nanosleep, long, buffer);
    attempt!(SYS_nanosleep, long, 8);
    attempt!(SYS_clock_nanosleep, CLOCK_REALTIME, TIMER_ABSTIME, long);
    attempt!(SYS_poll, 0, 0, -1i32);
    attempt!(SYS_ppoll);
    attempt!(SYS_select);
    attempt!(SYS_epoll_wait, call!(SYS_epoll_create1), buffer, 1, -1i32);
    attempt!(SYS_futex, zeros, FUTEX_WAIT, 0);
    attempt!(SYS_futex, zeros, FUTEX_WAIT, 0, long);
    attempt!(SYS_futex, zeros, FUTEX_WAIT_BITSET, 0, long, 0, 1);

    let (semaphores, down) = (call!(SYS_semget, IPC_PRIVATE, 1, 0o600), [0i16, -1, 0]);
    attempt!(SYS_semop, semaphores, &raw const down, 1);
    call!(SYS_semctl, semaphores, 0, IPC_RMID);
    attempt!(SYS_read, call!(SYS_signalfd4, -1i32, zeros, 8), buffer, 128);
    attempt!(SYS_splice, peer, 0, new_pipe()[1], 0, 1);

    let open = || call!(SYS_open, c"file".as_ptr(), O_CREAT | O_RDWR, 0o600);
    let lock = flock { l_type: F_WRLCK as _, ..unsafe { zeroed() } };
    let (holder, other) = (open(), open());
    call!(SYS_flock, holder, LOCK_EX);
    call!(SYS_fcntl, holder, F_OFD_SETLK, &raw const lock);
    attempt!(SYS_write, holder, buffer, 1 << 17);
    attempt!(SYS_fsync, holder);
    attempt!(SYS_flock, other, LOCK_EX);
    attempt!(SYS_fcntl, other, F_OFD_SETLKW, &raw const lock);
    call!(SYS_close, holder);
    call!(SYS_mknod, c"fifo".as_ptr(), S_IFIFO | 0o600);
    attempt!(SYS_open, c"fifo".as_ptr(), O_RDONLY);

    let child = spawn(|| _ = call!(SYS_pause));
    attempt!(SYS_wait4, child);
    call!(SYS_kill, child, SIGKILL);

    // The listener's queue holds one connection, so a second one has to wait.
    let (listener, mut length) = (TcpListener::bind("127.0.0.1:0").unwrap(), 16);
    attempt!(SYS_accept, listener.as_raw_fd());
    call!(SYS_listen, listener.as_raw_fd(), 0);
    call!(SYS_getsockname, listener.as_raw_fd(), buffer, &raw mut length);
    let _first = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let mut entry = pollfd { fd: listener.as_raw_fd(), events: POLLIN, revents: 0 };
    while call!(SYS_poll, &raw mut entry, 1, -1i32) != 1 {}
    let client = call!(SYS_socket, AF_INET, SOCK_STREAM) as i32;
    attempt!(SYS_connect, client, buffer, length);
    attempt!(SYS_connect, set_timeout(client, SO_SNDTIMEO), buffer, length);
}

#[sim::test(isolated)]
async fn each_waiting_call_fails_restarts_or_returns_its_count_as_on_linux() {
    same_as_linux(|| {
        for flags in [0, SA_RESTART] {
            handle(SIGALRM, flags, stop_restart);
            // The signal repeats, so it does not matter when a call begins to wait.
            start_interval_timer(ITIMER_REAL, 500, 500);
            try_each_wait();
        }
    })
    .await;
}

#[sim::test(isolated)]
async fn an_interrupted_wait_reports_the_time_left_and_leaves_its_sets_alone() {
    let output = simulated(|| {
        handle(SIGALRM, 0, stop_restart);
        start_interval_timer(ITIMER_REAL, 1_000_000, 1_000_000);
        let (mut time, from) = ([10i64, 0], new_pipe()[0]);
        let (time, mut set) = (&raw mut time, 1u64 << from);
        call!(SYS_nanosleep, time, time);
        call!(SYS_clock_nanosleep, CLOCK_MONOTONIC, 0, time, time);
        call!(SYS_ppoll, 0, 0, time);
        call!(SYS_select, from + 1, &raw mut set, 0, 0, time);
        call!(SYS_pselect6, from + 1, &raw mut set, 0, 0, time);
        print!("{:?} {}", unsafe { *time }, set >> from);
    });
    assert_eq!(output.await, "[5, 0] 1");
}

#[sim::test(isolated)]
async fn a_stop_fails_epoll_wait_and_restarts_a_read() {
    same_as_linux(|| {
        let ([from, to], release, mut event) = (new_pipe(), new_pipe(), [0u64; 2]);
        let child = spawn(|| {
            println!(
                "{}",
                call!(SYS_epoll_wait, call!(SYS_epoll_create1), &raw mut event, 1, -1i32)
            );
            call!(SYS_write, to, &raw const event, 1);
            println!("{}", call!(SYS_read, release[0], &raw mut event, 1));
            // The site of a restarted call still works.
            println!("{}", call!(SYS_close, to));
        });
        let stop_and_continue = || {
            let mut entry = pollfd { fd: from, events: POLLIN, revents: 0 };
            call!(SYS_kill, child, SIGSTOP);
            status_of(child, WUNTRACED);
            call!(SYS_kill, child, SIGCONT);
            call!(SYS_poll, &raw mut entry, 1, 1)
        };
        while stop_and_continue() == 0 {}
        (0..3).for_each(|_| _ = stop_and_continue());
        call!(SYS_write, release[1], &raw const event, 1);
        println!("{}", status_of(child, 0));
    })
    .await;
}

#[sim::test(isolated)]
async fn a_sleep_keeps_its_deadline_over_a_stop() {
    let output = simulated(|| unsafe {
        for (stopped, signal) in [(2, SIGURG), (20, SIGURG), (2, SIGALRM)] {
            handle(SIGALRM, 0, stop_restart);
            let child = spawn(|| {
                let start = Instant::now();
                println!("{} {:.0?}", call!(SYS_poll, 0, 0, 10_000), start.elapsed());
            });
            sleep(1);
            kill(child, SIGSTOP);
            sleep(stopped);
            kill(child, signal);
            kill(child, SIGCONT);
            status_of(child, 0);
        }
    });
    assert_eq!(output.await, "0 10s\n0 21s\n-4 3s\n");
}

#[sim::test(isolated)]
async fn an_unwinder_finds_the_callers_of_a_call_that_a_handler_has_interrupted() {
    extern "C" fn count_frames(_: i32, _: &siginfo_t, _: &mut ucontext_t) {
        NUMBER.store(depth(), SeqCst);
    }
    fn depth() -> i64 {
        unsafe { backtrace([std::ptr::null_mut(); 99].as_mut_ptr(), 99) }.into()
    }
    same_as_linux(|| unsafe {
        let (own, mut set) = (depth(), zeroed());
        handle(SIGUSR1, 0, count_frames);
        sigemptyset(&raw mut set);
        super::mask(SIG_BLOCK, !0);
        // The site of the call has been rewritten by the second time.
        for _ in 0..2 {
            raise(SIGUSR1);
            sigsuspend(&raw const set);
            println!("{}", NUMBER.load(SeqCst) - own);
        }
    })
    .await;
}
