//! The timers that send signals.

use std::mem::zeroed;
use std::os::unix::process::CommandExt;
use std::time::Instant;

use libc::*;
use sim::process::Command;

use super::{bits, call, in_child, mask, pending, take};
use crate::harness::{same_as_linux, simulated};

/// The times are in microseconds.
pub fn start_interval_timer(which: i32, first: i64, interval: i64) {
    let setting = [interval, first].map(|time| [time / 1_000_000, time % 1_000_000]);
    assert_eq!(call!(SYS_setitimer, which, &raw const setting), 0);
}

/// Starts a POSIX timer that sends `SIGUSR1` with the value 7. The times are in milliseconds.
fn start_timer(clock: i32, notify: i32, first: i64, interval: i64) -> i32 {
    let (mut event, mut id) = (unsafe { zeroed::<sigevent>() }, -1);
    (event.sigev_notify, event.sigev_signo, event.sigev_value.sival_ptr) =
        (notify, SIGUSR1, 7 as _);
    event.sigev_notify_thread_id = unsafe { gettid() };
    assert_eq!(call!(SYS_timer_create, clock, &raw const event, &raw mut id), 0);
    let setting = [interval, first].map(|time| [time / 1_000, time % 1_000 * 1_000_000]);
    assert_eq!(call!(SYS_timer_settime, id, 0, &raw const setting), 0);
    id
}

#[sim::test(isolated)]
async fn timers_send_what_they_send_on_linux_and_only_alarms_survive_exec() {
    same_as_linux(|| unsafe {
        mask(SIG_BLOCK, bits(&[SIGUSR1, SIGALRM, SIGVTALRM, SIGPROF]));
        for (clock, notify) in [(CLOCK_REALTIME, SIGEV_SIGNAL), (CLOCK_MONOTONIC, SIGEV_THREAD_ID)]
        {
            let (id, info) = (start_timer(clock, notify, 1, 0), take(SIGUSR1));
            println!("{id} {} {} {:?}", info.si_code, info.si_pid(), info.si_value().sival_ptr);
        }
        for (which, signal) in
            [(ITIMER_REAL, SIGALRM), (ITIMER_VIRTUAL, SIGVTALRM), (ITIMER_PROF, SIGPROF)]
        {
            start_interval_timer(which, 1_000, 0);
            while pending() == 0 {
                (0..1_000).for_each(|it| _ = std::hint::black_box(it));
                sched_yield();
            }
            println!("{}", take(signal).si_code);
        }
        println!("{} {}", alarm(1_000), alarm(1_000) > 900);
        in_child("a child has no timers", || {
            println!("{} {}", alarm(0), call!(SYS_timer_delete, 0))
        });
        in_child("exec", || {
            start_timer(CLOCK_MONOTONIC, SIGEV_SIGNAL, 1, 1);
            start_interval_timer(ITIMER_REAL, 30_000, 30_000);
            signal(SIGALRM, SIG_DFL);
            extern "C" fn nothing(_: i32) {}
            signal(SIGUSR1, nothing as *const () as usize);
            mask(SIG_SETMASK, 0);
            panic!("{}", std::process::Command::new("sleep").arg("1000").exec());
        });
    })
    .await;
}

#[sim::test(isolated)]
async fn a_periodic_timer_counts_the_periods_for_which_its_signal_was_blocked() {
    let output = simulated(|| unsafe {
        mask(SIG_BLOCK, !0);
        let (start, mut setting) = (Instant::now(), [0i64; 4]);
        let silent = start_timer(CLOCK_MONOTONIC, SIGEV_NONE, 4_000_000, 0);
        let id = start_timer(CLOCK_MONOTONIC, SIGEV_SIGNAL, 5, 10);
        sleep(3_600);
        for _ in 0..2 {
            // `si_overrun` is where `si_uid` is.
            let overrun = take(SIGUSR1).si_uid();
            println!(
                "{overrun} {} {}",
                call!(SYS_timer_getoverrun, id),
                start.elapsed().as_millis()
            );
        }
        call!(SYS_timer_gettime, silent, &raw mut setting);
        println!("{}", setting[2]);
    });
    assert_eq!(output.await, "359999 359999 3600000\n0 0 3600005\n399\n");
}

#[sim::test(isolated)]
async fn a_process_that_spins_meets_its_limit_on_processor_time() {
    same_as_linux(|| unsafe {
        in_child("spinning", || {
            setrlimit(RLIMIT_CPU, &rlimit { rlim_cur: 0, rlim_max: 100 });
            loop {
                sched_yield();
            }
        });
    })
    .await;
}

#[sim::test(isolated)]
#[should_panic(expected = "deadlock at 60s")]
async fn a_run_waits_for_the_timers_of_living_processes_only() {
    let mut command = Command::function(|| unsafe {
        start_timer(CLOCK_MONOTONIC, SIGEV_SIGNAL, 3_600_000, 0);
        alarm(60);
        pause();
    });
    command.status().await.unwrap();
    std::future::pending::<()>().await;
}
