//! Threads that race or spin. The tests in `racy` must fail under `twinclock test`, and `run` checks how.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use instrumented::{compare_exchange, count, fetch_add, load_and_store};
use sim::process::{Command, run};
use twinclock_executor::seam::coverage;

const MILLISECOND: Duration = Duration::from_millis(1);

async fn printed_by(command: &mut Command) -> String {
    let output = command.output().await.unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().trim().into()
}

async fn count_in_rust(way: &str) -> String {
    printed_by(Command::new(env!("CARGO_BIN_EXE_counter")).arg(way)).await
}

async fn count_in_c(way: &str) -> String {
    let program = std::env::var("C_PROGRAM").expect("`run` builds it with clang");
    printed_by(Command::new(program).arg(way)).await
}

/// Two threads increment a counter, 100 µs apart.
fn count_one_after_the_other() -> u32 {
    let counter = &AtomicU32::new(0);
    thread::scope(|scope| {
        for micros in [1_000, 1_100] {
            scope.spawn(move || {
                thread::sleep(Duration::from_micros(micros));
                load_and_store(counter);
            });
        }
    });
    counter.load(SeqCst)
}

mod racy {
    use super::*;

    #[sim::test(isolated, seeds = 200)]
    #[ignore]
    async fn function() {
        assert_eq!(run(|| count(load_and_store, 3)).await, 6);
    }

    #[sim::test(isolated, seeds = 1000)]
    #[ignore]
    async fn at_different_times() {
        assert_eq!(run(count_one_after_the_other).await, 2);
    }

    #[sim::test(isolated, seeds = 200)]
    #[ignore]
    async fn between_two_locks() {
        let withdraw_twice = || {
            let balance = Mutex::new(10);
            let withdraw = || {
                if *balance.lock().unwrap() >= 10 {
                    *balance.lock().unwrap() -= 10; // The second lock.
                }
            };
            thread::scope(|scope| drop([scope.spawn(withdraw), scope.spawn(withdraw)]));
            balance.into_inner().unwrap()
        };
        assert_eq!(run(withdraw_twice).await, 0);
    }

    #[sim::test(isolated, seeds = 200)]
    #[ignore]
    async fn executable() {
        assert_eq!(count_in_rust("load_and_store").await, "6");
    }

    #[sim::test(isolated, seeds = 200)]
    #[ignore]
    async fn function_as_a_program() {
        let program = || println!("{}", count(load_and_store, 3));
        assert_eq!(printed_by(&mut Command::function(program)).await, "6");
    }

    #[sim::test(isolated, seeds = 200)]
    #[ignore]
    async fn clang() {
        assert_eq!(count_in_c("unlocked").await, "6");
    }
}

#[sim::test(isolated, strict, seeds = 200)]
async fn a_read_modify_write_loses_nothing() {
    assert_eq!(run(|| count(fetch_add, 3)).await, 6);
    assert_eq!(run(|| count(compare_exchange, 3)).await, 6);
}

#[sim::test(isolated, strict, seeds = 20)]
async fn executables_with_no_race_count_right() {
    assert_eq!(count_in_rust("fetch_add").await, "6");
    assert_eq!(count_in_c("spin_lock").await, "6");
}

#[sim::test(isolated, strict, seeds = 100)]
async fn a_limit_of_zero_keeps_times_exact() {
    sim::process::set_preemption_limit(Duration::ZERO);
    assert_eq!(run(count_one_after_the_other).await, 2);
    assert_eq!(sim::time::now().to_string(), "1.1ms");
}

fn spin_until_a_sleeper_wakes() {
    let is_awake = AtomicBool::new(false);
    thread::scope(|scope| {
        scope.spawn(|| {
            thread::sleep(5 * MILLISECOND);
            is_awake.store(true, SeqCst);
        });
        while !is_awake.load(SeqCst) {}
    });
}

#[sim::test(isolated, strict, seeds = 4)]
async fn a_loop_that_only_spins_lets_others_run_and_time_pass() {
    sim::process::set_preemption_limit(Duration::ZERO);
    run(spin_until_a_sleeper_wakes).await;
    assert_eq!(sim::time::now().to_string(), "5ms");
    assert_eq!(printed_by(&mut Command::function(spin_until_a_sleeper_wakes)).await, "");
    assert_eq!(sim::time::now().to_string(), "10ms");
}

#[sim::test(isolated, strict, seeds = 100)]
async fn a_crash_leaves_no_lock_with_a_preempted_thread() {
    static SHARED: Mutex<AtomicU32> = Mutex::new(AtomicU32::new(0));
    let increment_for_ever = || {
        loop {
            fetch_add(&SHARED.lock().unwrap());
            thread::sleep(MILLISECOND / 10);
        }
    };
    let host = sim::net::Network::new().host("server");
    host.start(move || {
        run(move || {
            thread::spawn(|| thread::sleep(Duration::MAX));
            increment_for_ever()
        })
    });
    sim::time::sleep(3 * MILLISECOND).await;
    host.crash();
    assert!(SHARED.try_lock().is_ok());
}

#[sim::test(isolated, strict, seeds = 100)]
async fn preempted_threads_share_locks_and_channels_with_tasks() {
    let (sender, mut receiver) = futures_channel::mpsc::unbounded();
    let sent = Arc::new(Mutex::new(Vec::new()));
    let log = sent.clone();
    let process = sim::spawn(run(move || {
        let send = |number| {
            let mut log = log.lock().unwrap();
            sender.unbounded_send(number).unwrap();
            log.push(number);
        };
        thread::scope(|scope| (0..6).for_each(|number| drop(scope.spawn(move || send(number)))));
    }));
    for index in 0..6 {
        let number = receiver.recv().await.unwrap();
        assert_eq!(sent.lock().unwrap()[index], number);
    }
    process.await.unwrap();
}

#[sim::test(isolated, strict)]
async fn every_kind_of_process_adds_to_the_coverage() {
    async fn features_of(work: impl Future) -> Vec<u32> {
        coverage::start();
        work.await;
        coverage::take()
    }
    let mut in_task = features_of(async { instrumented::repeat(200) }).await;
    in_task.retain(|feature| feature & 7 == 7);
    let in_process = features_of(run(|| instrumented::repeat(200))).await;
    assert!(!in_task.is_empty() && in_task.iter().all(|feature| in_process.contains(feature)));
    // An executable's features have the highest bit. Each is logged once, so a second run adds only new branches.
    let count = |features: Vec<u32>| features.iter().filter(|it| *it >> 31 == 1).count();
    for (first, second) in [
        (
            count(features_of(count_in_c("unlocked")).await),
            count(features_of(count_in_c("spin_lock")).await),
        ),
        (
            count(features_of(count_in_rust("fetch_add")).await),
            count(features_of(count_in_rust("load_and_store")).await),
        ),
    ] {
        assert!(first > 0 && second > 0, "{first} and {second}");
    }
}

#[sim::test(isolated, strict, shuffle, seeds = 50)]
async fn a_shuffled_run_is_preempted_too_and_loses_nothing() {
    assert_eq!(run(|| count(compare_exchange, 3)).await, 6);
}
