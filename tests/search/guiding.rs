//! Guiding a sweep without sites. `interop/instrumented` has the tests of coverage.

use std::collections::BTreeSet;

use sim::time::sleep;
use twinclock_executor::seam::warnings::Policy;
use twinclock_executor::{Config, Executor};
use twinclock_search::{Case, Detail, Record, Request, Trial};

use crate::common::{assert_contains, ms};
use crate::{failing, passing, word_after};

/// The digits that open a lock, which one seed in a million draws, and what is logged after each.
const LOCK: [(u64, &str); 6] =
    [(3, "greeted"), (1, "admitted"), (4, "queued"), (1, "served"), (5, "billed"), (9, "gone")];

/// This executable has sites, which would otherwise steer alone.
const ALL: (&str, &str) = ("SIM_GUIDED", "all");

fn digit() -> u64 {
    sim::rand::rng().below(10)
}

/// Tries the digits in turn, and logs each step with numbers that differ from run to run.
async fn try_lock(mut next: impl FnMut() -> u64) {
    for (wanted, step) in LOCK {
        sleep(ms(1)).await;
        if next() != wanted {
            return;
        }
        let id = sim::rand::seed();
        sim::search::log(&format!("client {id:x} at 10.0.0.{}:80 is {step}", id % 256));
    }
    panic!("the lock is open");
}

#[sim::test(seeds = 2000)]
#[ignore = "another test runs it"]
async fn logged_lock() {
    // One run of each thread logs this, and it must not make the runs depend on the threads.
    thread_local!(static GREETING: () = sim::search::log("a thread has started"));
    sleep(ms(1)).await;
    GREETING.with(|()| ());
    try_lock(digit).await;
}

#[test]
fn log_lines_guide_a_sweep_to_a_case_that_repeats() {
    let test = "guiding::logged_lock";
    passing(test, &[]);
    passing(test, &[("SIM_GUIDED", "sites")]);
    let output = failing(test, &[ALL]);
    let repeated = failing(test, &[("SIM_CASE", word_after(&output, "SIM_CASE="))]);
    assert_contains(repeated, "the lock is open");
}

#[cfg(target_os = "linux")]
#[test]
fn the_runs_do_not_depend_on_the_number_of_cores() {
    let find = || {
        let output = failing("guiding::logged_lock", &[ALL, ("SIM_SHRINK", "off")]);
        let case = std::fs::read_to_string(word_after(&output, "SIM_CASE=")).unwrap();
        let run = output.lines().find(|line| line.ends_with("is the first that fails"));
        (run.unwrap().to_owned(), case)
    };
    let on_all_cores = find();
    // SAFETY: zeros are a valid set, and the call gets its size. It affects only this thread and its children.
    #[allow(unsafe_code)]
    unsafe {
        let mut one_core = std::mem::zeroed();
        libc::CPU_SET(libc::sched_getcpu() as usize, &mut one_core);
        assert_eq!(libc::sched_setaffinity(0, size_of_val(&one_core), &one_core), 0);
    }
    assert_eq!(find(), on_all_cores);
}

#[sim::test(seeds = 5000)]
#[ignore = "another test runs it"]
async fn lock_drawn_at_once() {
    let mut digits = [(); 20].map(|()| digit()).into_iter();
    try_lock(|| digits.next().unwrap()).await;
}

#[test]
fn a_workload_may_draw_all_its_input_before_any_feature_shows() {
    let output = failing("guiding::lock_drawn_at_once", &[ALL, ("SIM_SHRINK", "off")]);
    assert_contains(output, "the lock is open");
}

#[sim::test(seeds = 1500)]
#[ignore = "another test runs it"]
async fn featureless() {
    sleep(ms(1)).await;
    assert_ne!(sim::rand::seed(), 1499, "the last seed");
}

#[test]
fn a_sweep_without_features_runs_every_seed() {
    let output = failing("guiding::featureless", &[ALL, ("SIM_SHRINK", "off")]);
    assert_contains(output, "run 1500 of the sweep is the first that fails");
}

#[test]
fn sites_give_the_runs_of_earlier_releases() {
    for (test, run) in [("combination_lock", 127), ("short_window", 58), ("ten_retries", 109)] {
        let output = failing(&format!("sweeps::{test}"), &[("SIM_SHRINK", "off")]);
        assert_contains(output, &format!("run {run} of the sweep is the first that fails"));
    }
}

#[test]
fn sites_are_features_too() {
    let output = failing("sweeps::combination_lock", &[ALL, ("SIM_SHRINK", "off")]);
    assert_contains(output, "the lock is open");
}

/// Returns the record of a guided run of `model`.
fn record_of(model: impl Future<Output = ()>) -> Record {
    let runtime = Executor::new(Config::default(), None);
    let request = Request::quiet(Case::default(), Detail::Trail);
    let trial = runtime.enter(|| Trial::install(request, false, Policy::Print));
    runtime.block_on(model).unwrap();
    trial.finish(None)
}

#[test]
fn a_line_keeps_its_kind_when_its_numbers_ids_and_addresses_change() {
    let kinds = |lines: &[&str]| {
        let record = record_of(async { lines.iter().for_each(|line| sim::search::log(line)) });
        BTreeSet::from_iter(record.trail.reached()).len()
    };
    let same = [
        "12:00:01.5 peer 10.0.0.1:80 (8e9e05c5) lost /tmp/x1/log after 3ms",
        "12:07:44.0 peer [fe80::a]:443 (deadbeef) lost /var/y22/data after -1.5s",
    ];
    assert_eq!(kinds(&same), 1);
    assert_eq!(kinds(&["peer 1 lost", "peer 1 found", "lost peer 1", "peer 2 lost"]), 3);
}

#[test]
fn a_trail_is_bounded_however_much_a_run_draws_and_logs() {
    let record = record_of(async {
        for _ in 0..50_000 {
            let word = String::from_iter((0..8).map(|_| char::from(b'g' + digit() as u8)));
            sim::search::log(&word);
        }
    });
    let stops = Vec::from_iter(record.trail.by_stop().map(|(moment, _)| moment));
    assert!(stops.len() <= 1 << 14 && stops.is_sorted());
    assert!((1_000..=1 << 13).contains(&record.trail.reached().count()));
    // Only some of the 400,000 draws are kept, but they are spread evenly.
    let last = stops[stops.len() - 1];
    assert!(record.trail.decided_before(last).abs_diff(last.draws) < 1_000);
}

/// A process that prints nothing. Each right digit leads to a different call or outcome.
#[cfg(feature = "process")]
#[sim::test(isolated, seeds = 1500)]
#[ignore = "another test runs it"]
async fn silent_lock() {
    use std::net::{TcpStream, UdpSocket};

    let steps: [fn(); 5] = [
        || drop(UdpSocket::bind("0.0.0.0:0")),
        || drop(UdpSocket::bind("192.0.2.1:0")),
        || drop(TcpStream::connect("127.0.0.1:1")),
        || drop(std::net::TcpListener::bind("0.0.0.0:1")),
        || panic!("the lock is open"),
    ];
    let process = sim::process::run(move || {
        let mut random = std::fs::File::open("/dev/urandom").unwrap();
        for step in steps {
            let mut byte = [0];
            std::io::Read::read_exact(&mut random, &mut byte).unwrap();
            if byte[0] >= 32 {
                return;
            }
            step();
        }
    });
    sim::net::Network::new().host("a").spawn(process).await.unwrap();
}

/// One seed in 32,768 fails.
#[cfg(feature = "process")]
#[test]
fn system_calls_guide_a_sweep() {
    let output = failing("guiding::silent_lock", &[ALL, ("SIM_SHRINK", "off")]);
    assert_contains(output, "the lock is open");
}
