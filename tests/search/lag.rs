//! Delayed calls, slow hosts and stalled threads. `lag.case` gives one host each of them, from 1 s to 2 s.

use std::time::Duration;

use sim::net::{Host, Network};
use sim::search::{Chaos, FaultKind};
use sim::time::{Instant, now, sleep, sleep_until};

use crate::common::{assert_contains, ms};
use crate::{failing, passing};

const MICROSECOND: Duration = Duration::from_micros(1);

/// Returns the hosts that are slow, late and stuck, and starts the chaos.
fn lagging() -> [Host; 3] {
    let network = Network::new();
    let hosts = ["slow", "late", "stuck"].map(|name| network.host(name));
    let chaos = Chaos::new(&hosts).all_kinds();
    sim::task::Builder::new().background(true).spawn(async move { chaos.run(ms(2_500)).await });
    hosts
}

fn elapsed() -> Duration {
    now() - Instant::ZERO
}

/// Checks the start and the length of each of a series of sleeps of 1 ms.
fn check_delays(sleeps: &[(Duration, Duration)]) {
    let (during, outside): (Vec<_>, Vec<_>) =
        sleeps.iter().partition(|it| (ms(999)..ms(2_000)).contains(&it.0));
    assert!(outside.iter().all(|it: &&(_, _)| it.1 == ms(1)));
    let delays = Vec::from_iter(during.iter().map(|it| it.1 - ms(1)).filter(|it| !it.is_zero()));
    assert!(delays.iter().all(|&it| it <= ms(2)));
    // There are about 800 sleeps. Each bound is four standard deviations away.
    let share = delays.len() as f64 / during.len() as f64;
    let mean = delays.iter().sum::<Duration>().as_secs_f64() / delays.len() as f64;
    assert!((0.19..0.31).contains(&share) && (0.00083..0.00117).contains(&mean), "{share} {mean}");
}

/// Checks when each of four workers has woken from its sleeps, of which the first ends at 1.05 s.
fn check_stall(mut wakes: Vec<Vec<Duration>>) {
    wakes.sort();
    let (on_time, stalled) = ([1_050, 1_150].map(ms), [2_000, 2_100].map(ms));
    assert_eq!(wakes, [on_time, on_time, on_time, stalled]);
}

#[sim::test(case = "tests/search/lag.case")]
async fn a_slow_host_stretches_a_tasks_computation_for_as_long_as_it_is_slow() {
    let [slow, ..] = lagging();
    let compute = |start, work| {
        slow.spawn(async move {
            sleep(ms(start)).await;
            sim::compute(ms(work)).await;
            elapsed()
        })
    };
    let (inside, across) = (compute(1_100, 3), compute(1_500, 20));
    // Each turn is 100 µs late.
    assert_eq!(inside.await.unwrap(), ms(1_400) + 200 * MICROSECOND);
    assert_eq!(across.await.unwrap(), ms(2_015) + MICROSECOND);
}

#[sim::test(case = "tests/search/lag.case")]
async fn a_quarter_of_a_tasks_turns_are_delayed() {
    let [_, late, _] = lagging();
    let sleeps = late.spawn(async {
        let mut sleeps = Vec::new();
        while elapsed() < ms(2_100) {
            let start = elapsed();
            sleep(ms(1)).await;
            sleeps.push((start, elapsed() - start));
        }
        sleeps
    });
    check_delays(&sleeps.await.unwrap());
}

#[sim::test(case = "tests/search/lag.case")]
async fn one_task_stalls_while_the_others_go_on_and_a_pause_does_not_free_it() {
    let [.., stuck] = lagging();
    let worker = async || {
        sleep(ms(1_050)).await;
        let first = elapsed();
        sleep(ms(100)).await;
        vec![first, elapsed()]
    };
    let workers = Vec::from_iter((0..4).map(|_| stuck.spawn(worker())));
    sleep(ms(1_060)).await;
    stuck.pause();
    sleep(ms(10)).await;
    stuck.resume();
    check_stall(futures::future::try_join_all(workers).await.unwrap());
}

#[sim::test(case = "tests/search/lag.case")]
async fn lag_outlasts_a_restart_and_a_stalled_task_can_be_aborted() {
    let [slow, _, stuck] = lagging();
    sleep(ms(1_100)).await;
    slow.restart();
    assert_eq!(slow.spawn(async { elapsed() }).await.unwrap(), ms(1_100) + 100 * MICROSECOND);
    let [.., third] = [(); 3].map(|()| stuck.spawn(async {}));
    sleep_until(Instant::ZERO + ms(1_200)).await;
    third.abort();
    assert!(third.await.unwrap_err().is_cancelled());
    assert_eq!(elapsed(), ms(1_200));
}

/// A lease is checked, and used in the next turn. Only lag or a pause can come between the two.
#[sim::test(seeds = 200)]
#[ignore = "another test runs it"]
async fn lease() {
    let host = Network::new().host("holder");
    host.start(|| async {
        loop {
            let expiry = now() + ms(1);
            sim::yield_now().await;
            sim::always!(now() < expiry, "the lease is valid when it is used");
            sleep(ms(5)).await;
        }
    });
    let chaos = match std::env::var("KIND").as_deref() {
        Ok("delay") => Chaos::new(&host).only([FaultKind::CallDelay]),
        Ok("slow") => Chaos::new(&host).only([FaultKind::SlowHost]),
        Ok("stall") => Chaos::new(&host).only([FaultKind::StalledThread]),
        _ => Chaos::new(&host).without([FaultKind::Pause]),
    };
    chaos.run(ms(500)).await;
}

#[test]
fn each_kind_finds_a_race_between_two_turns_and_shrinks_it_to_one_fault() {
    passing("lag::lease", &[]);
    for (kind, word) in [("delay", "delay-calls"), ("slow", "slow-host"), ("stall", "stall-thread")]
    {
        let statements = crate::shrinking::statements(&failing("lag::lease", &[("KIND", kind)]));
        let faults = Vec::from_iter(statements.iter().filter(|it| it.starts_with("after ")));
        assert_eq!(faults.len(), 1, "{statements:?}");
        assert_contains(faults[0], word);
    }
}

#[cfg(all(feature = "process", target_arch = "x86_64"))]
mod processes {
    use std::sync::{Arc, Mutex};
    use std::thread;
    use std::time::Instant;

    use sim::process::{Command, compute, run};

    use super::*;

    fn slow_thread() {
        let start = Instant::now();
        thread::sleep(ms(1_500));
        compute(ms(20));
        // 5 ms are done while the host is slow, less a microsecond for the call before.
        assert_eq!(start.elapsed(), ms(2_015) + MICROSECOND);
    }

    fn late_thread() {
        let (began, mut sleeps) = (Instant::now(), Vec::new());
        let mut start = Duration::ZERO;
        while start < ms(2_100) {
            thread::sleep(ms(1));
            let end = began.elapsed();
            sleeps.push((start, end - start));
            start = end;
        }
        if std::env::var("EXECUTABLE").is_err() {
            return check_delays(&sleeps);
        }
        // An executable's reading of the clock is a call too, and so each sleep has two chances of a delay.
        let delayed = Vec::from_iter(sleeps.iter().filter(|it| it.1 > ms(1)));
        assert!(delayed.iter().all(|it| (ms(999)..=ms(2_000)).contains(&it.0) && it.1 <= ms(5)));
        assert!((230..350).contains(&delayed.len()), "{}", delayed.len());
    }

    fn stuck_threads() {
        let start = Instant::now();
        let worker = move || {
            thread::sleep(ms(1_050));
            let first = start.elapsed();
            thread::sleep(ms(100));
            vec![first, start.elapsed()]
        };
        let workers = Vec::from_iter((0..4).map(|_| thread::spawn(worker)));
        check_stall(workers.into_iter().map(|it| it.join().unwrap()).collect());
    }

    const PROGRAMS: [fn(); 3] = [slow_thread, late_thread, stuck_threads];

    #[sim::test(isolated, strict, case = "tests/search/lag.case")]
    async fn the_threads_of_functions_lag() {
        let processes = lagging().into_iter().zip(PROGRAMS).map(|(host, it)| host.spawn(run(it)));
        futures::future::try_join_all(processes).await.unwrap();
    }

    #[sim::test(isolated, strict, case = "tests/search/lag.case")]
    async fn the_threads_of_executables_lag() {
        let processes = lagging().into_iter().zip(PROGRAMS).map(|(host, program)| {
            host.spawn(
                async move { Command::function(program).env("EXECUTABLE", "1").status().await },
            )
        });
        for status in futures::future::try_join_all(processes).await.unwrap() {
            assert!(status.unwrap().success());
        }
    }

    #[sim::test(isolated, strict, case = "tests/search/lag.case")]
    async fn a_thread_that_stalls_under_a_lock_lets_a_task_have_it_and_stalls_again() {
        let ([.., stuck], lock) = (lagging(), Arc::new(Mutex::new(0)));
        let shared = lock.clone();
        let process = stuck.spawn(run(move || {
            let start = Instant::now();
            thread::sleep(ms(1_100));
            let mut guard = shared.lock().unwrap();
            (0..5).for_each(|_| thread::yield_now());
            *guard += 1;
            drop(guard);
            thread::yield_now();
            start.elapsed()
        }));
        sleep(ms(1_500)).await;
        assert!(lock.try_lock().is_err());
        assert_eq!(*lock.lock().unwrap(), 1);
        assert_eq!(process.await.unwrap(), ms(2_000));
    }

    #[sim::test(isolated, case = "tests/search/lag.case")]
    async fn a_signal_kills_an_executable_whose_only_thread_is_stalled() {
        let [.., stuck] = lagging();
        let program = || (0..1_000).for_each(|_| thread::sleep(ms(10)));
        let mut child = stuck.enter(|| Command::function(program).spawn()).unwrap();
        sleep(ms(1_500)).await;
        child.kill().await.unwrap();
        assert_eq!(elapsed(), ms(1_500));
    }
}
