//! Sites, strategies and histories inside processes.

use std::sync::{Arc, Mutex};

use sim::net::Network;
use sim::process::run;
use sim::search::{History, RegisterCall, Registers};

use crate::common::{assert_contains, ms};
use crate::{failing, lines_after, passing, word_after};

#[sim::test(isolated, seeds = 40)]
#[ignore = "another test runs it"]
async fn sites() {
    #[tokio::main(worker_threads = 2)]
    async fn main() {
        let task = async {
            for hit in 1..=10 {
                tokio::time::sleep(ms(10)).await;
                let has_fired = sim::buggify!("in a worker");
                sim::sometimes!(has_fired, "a worker's site fires");
                sim::always!(
                    !has_fired || hit != 4 || std::env::var("BUG").is_err(),
                    "not the fourth"
                );
            }
        };
        tokio::spawn(task).await.unwrap();
    }
    Network::new().host("server").spawn(run(main)).await.unwrap();
}

#[test]
fn sites_count_fire_fail_and_shrink_inside_a_process() {
    assert_contains(
        passing("processes::sites", &[]),
        "\"in a worker\": reached 400 times in 40 runs, fired",
    );
    let output = failing("processes::sites", &[("BUG", "1")]);
    assert_eq!(crate::shrinking::statements(&output)[4..], ["buggify \"in a worker\" at 4", "end"]);
    let case = ("SIM_CASE", word_after(&output, "SIM_CASE="));
    assert_contains(
        failing("processes::sites", &[("BUG", "1"), case]),
        "\"not the fourth\" is false",
    );
    passing("processes::sites", &[case]);
}

/// Runs two threads that take the given numbers of steps. Returns which thread took each step.
fn threads(steps: [usize; 2]) -> String {
    let order = Arc::new(Mutex::new(String::new()));
    for (name, count) in ('a'..).zip(steps) {
        let order = order.clone();
        std::thread::spawn(move || {
            std::thread::sleep(ms(1));
            for _ in 0..count {
                order.lock().unwrap().push(name);
                std::thread::yield_now();
            }
        });
    }
    std::thread::sleep(ms(1_000));
    order.lock().unwrap().clone()
}

#[sim::test(isolated, pct = 1, seeds = 20)]
#[ignore = "another test runs it"]
async fn priorities() {
    println!("\nsaw {}", run(|| threads([20, 20])).await);
}

#[test]
fn threads_have_priorities() {
    let output = passing("processes::priorities", &[]);
    let seen = std::collections::BTreeSet::from_iter(lines_after(&output, "saw "));
    let (a, b) = ("a".repeat(20), "b".repeat(20));
    assert_eq!(Vec::from_iter(seen), [a.clone() + &b, b + &a]);
}

#[sim::test(isolated, exhaustive)]
#[ignore = "another test runs it"]
async fn every_order() {
    assert_ne!(run(|| threads([2, 2])).await, "baab", "the one bad order");
}

#[test]
fn every_order_of_threads_is_tried() {
    assert_contains(failing("processes::every_order", &[]), "the one bad order");
}

/// A reader and a writer each make a call on a file and then take a step. The writer must not be first.
fn race() {
    use std::os::fd::AsRawFd;
    use std::os::unix::fs::FileExt;

    let file = std::fs::File::options().create_new(true).read(true).write(true).open("f").unwrap();
    println!("the file is {}", file.as_raw_fd());
    let (file, order) = (&file, &Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for name in ["reader", "writer"] {
            let work = move || {
                std::thread::sleep(ms(1));
                let done = if name == "reader" {
                    file.read_at(&mut [0], 0)
                } else {
                    file.write_at(b"x", 0)
                };
                order.lock().unwrap().push((name, done.unwrap()));
            };
            std::thread::Builder::new().name(name.into()).spawn_scoped(scope, work).unwrap();
        }
    });
    assert_ne!(order.lock().unwrap()[..], [("writer", 1), ("reader", 0)], "a stale read");
}

#[sim::test(isolated, shuffle, seeds = 100)]
#[ignore = "another test runs it"]
async fn race_in_a_function() {
    sim::net::Network::new().host("a").spawn(run(race)).await.unwrap();
}

#[cfg(target_arch = "x86_64")]
#[sim::test(isolated, shuffle, seeds = 100)]
#[ignore = "another test runs it"]
async fn race_in_an_executable() {
    let status = async { sim::process::Command::function(race).status().await };
    assert!(sim::net::Network::new().host("a").spawn(status).await.unwrap().unwrap().success());
}

/// Checks that the story of a `race` names both threads and their calls, and that the case keeps the names of
/// version 1.
#[track_caller]
fn names_the_threads(test: &str) {
    let output = failing(test, &[]);
    let descriptor = word_after(&output, "the file is ");
    let story = output.rsplit_once("shrunk from").unwrap().1;
    let (first, second) =
        story.lines().rev().find_map(|it| it.split_once(", runs before ")).expect(story);
    assert!(
        first.contains("thread \"writer\" (") && second.contains("thread \"reader\" ("),
        "{story}"
    );
    assert!(first.contains(" on a, returning from "), "{story}");
    assert!(second.ends_with(&format!(" on a, returning from pread64({descriptor})")), "{story}");
    let case = crate::shrinking::statements(&output);
    assert!(case[0] == "twinclock case 1" && case[4].ends_with("\"task thread on a\""), "{case:?}");
}

#[test]
fn a_reordering_names_the_threads_of_a_function_and_their_calls() {
    names_the_threads("processes::race_in_a_function");
}

#[cfg(target_arch = "x86_64")]
#[test]
fn a_reordering_names_the_threads_of_an_executable_and_their_calls() {
    names_the_threads("processes::race_in_an_executable");
}

#[sim::test(isolated)]
async fn a_history_has_the_hosts_and_times_of_its_callers() {
    let history = History::<Registers<u8, u8>>::new();
    let shared = history.clone();
    let client = run(move || {
        let call = shared.call(RegisterCall::Read(0));
        std::thread::sleep(ms(5));
        call.returned(Some(1));
    });
    Network::new().host("client").spawn(client).await.unwrap();
    assert_contains(history.check().unwrap_err(), "0s to 5ms, client: Read(0) gives Some(1)");
}
