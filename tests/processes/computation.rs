//! Charging tasks and processes for their computation. `search/lag.rs` has the faults that slow them.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use sim::process::{compute, run};
use sim::time::sleep;

use crate::common::ms;
use crate::hosts;

fn processor_time(clock: libc::clockid_t) -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    assert_eq!(unsafe { libc::clock_gettime(clock, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

fn two_threads_compute_at_once() {
    let start = Instant::now();
    let other = std::thread::spawn(|| compute(ms(30)));
    compute(ms(20));
    assert_eq!(start.elapsed(), ms(20));
    other.join().unwrap();
    assert_eq!(start.elapsed(), ms(30));
    assert_eq!(processor_time(libc::CLOCK_THREAD_CPUTIME_ID), ms(20));
    assert_eq!(processor_time(libc::CLOCK_PROCESS_CPUTIME_ID), ms(50));
}

#[sim::test(isolated, strict)]
async fn computation_takes_simulated_time_and_counts_in_the_cpu_clocks() {
    run(two_threads_compute_at_once).await;
    #[cfg(target_arch = "x86_64")]
    assert!(
        sim::process::Command::function(two_threads_compute_at_once)
            .status()
            .await
            .unwrap()
            .success()
    );
}

/// 3,000 calls at one instant would be charged for spinning. These cost more than that, and are not.
fn yield_at_5_microseconds_a_call() {
    let start = Instant::now();
    let one_reading = start.elapsed();
    let used = processor_time(libc::CLOCK_PROCESS_CPUTIME_ID);
    (0..3_000).for_each(|_| std::thread::yield_now());
    assert_eq!(processor_time(libc::CLOCK_PROCESS_CPUTIME_ID) - used, ms(15) + one_reading);
    assert_eq!(start.elapsed(), ms(15) + 4 * one_reading);
}

#[sim::test(isolated, strict)]
async fn each_call_takes_its_hosts_cost_even_after_a_restart() {
    let (_network, server, _client) = hosts();
    server.set_call_cost(Duration::from_micros(5));
    server.restart();
    server.spawn(run(yield_at_5_microseconds_a_call)).await.unwrap();
    #[cfg(target_arch = "x86_64")]
    {
        let mut command = sim::process::Command::function(yield_at_5_microseconds_a_call);
        assert!(
            server.spawn(async move { command.status().await }).await.unwrap().unwrap().success()
        );
    }
}

#[sim::test(isolated, strict)]
async fn a_paused_host_makes_no_progress_with_its_computation() {
    let (_network, server, _client) = hosts();
    let task = server.spawn(async {
        sim::compute(ms(100)).await;
        sim::time::now()
    });
    let thread = server.spawn(run(|| {
        let start = Instant::now();
        compute(ms(100));
        (start.elapsed(), processor_time(libc::CLOCK_THREAD_CPUTIME_ID))
    }));
    // One pause ends before the computation would have, and the other after.
    for length in [20, 500] {
        sleep(ms(30)).await;
        server.pause();
        sleep(ms(length)).await;
        server.resume();
    }
    assert_eq!(task.await.unwrap(), sim::time::Instant::ZERO + ms(620));
    assert_eq!(thread.await.unwrap(), (ms(620), ms(100)));
}

#[sim::test(isolated, strict)]
async fn a_thread_that_computes_under_a_lock_lets_a_task_have_it_and_pays_later() {
    let lock = Arc::new(Mutex::new(0));
    let shared = lock.clone();
    let thread = sim::spawn(run(move || {
        let start = Instant::now();
        let mut guard = shared.lock().unwrap();
        compute(ms(100));
        *guard += 1;
        drop(guard);
        std::thread::yield_now();
        start.elapsed()
    }));
    sleep(ms(40)).await;
    assert_eq!(*lock.lock().unwrap(), 1);
    assert_eq!(thread.await.unwrap(), ms(100));
}

#[test]
fn outside_a_simulation_computation_is_free() {
    compute(Duration::MAX);
}

#[sim::test]
#[should_panic(expected = "in a task, use sim::compute(time).await")]
async fn a_task_cannot_block_to_compute() {
    compute(ms(1));
}
