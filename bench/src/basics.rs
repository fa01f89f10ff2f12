//! Spawning, channels, timeouts and a whole runtime's life, beside tokio with its clock paused.

use std::time::{Duration, Instant};

use crate::measure::{header, interleave, paused_tokio, quantile};

const ROUNDS: usize = 9;
const HOUR: Duration = Duration::from_secs(3600);

/// The same operations for both runtimes. Each gives the sum of the numbers below `count`.
macro_rules! operations {
    ($module:ident, $runtime:ident, $block_on:expr) => {
        mod $module {
            use $runtime::spawn;
            use $runtime::sync::mpsc::channel;
            use $runtime::time::{sleep, timeout};

            use super::*;

            /// As a task, because tokio is slower to wake the future that `block_on` was given.
            fn run(model: impl Future<Output = u64> + Send + 'static) -> u64 {
                $block_on(async { spawn(model).await.unwrap() })
            }

            pub fn spawn_and_join(count: u64) -> u64 {
                run(async move {
                    let mut sum = 0;
                    for number in 0..count {
                        sum += spawn(async move { number }).await.unwrap();
                    }
                    sum
                })
            }

            pub fn round_trip<const TIMED: bool>(count: u64) -> u64 {
                run(async move {
                    let ((ask, mut asked), (answer, mut answers)) = (channel(1), channel(1));
                    spawn(async move {
                        while let Some(number) = asked.recv().await {
                            answer.send(number).await.unwrap();
                        }
                    });
                    let mut sum = 0;
                    for number in 0..count {
                        ask.send(number).await.unwrap();
                        sum += if TIMED {
                            timeout(HOUR, answers.recv()).await.unwrap().unwrap()
                        } else {
                            answers.recv().await.unwrap()
                        };
                    }
                    sum
                })
            }

            pub fn whole_runs(count: u64) -> u64 {
                let test = |number| async move {
                    sleep(Duration::from_millis(1)).await;
                    number
                };
                (0..count).map(|number| $block_on(test(number))).sum()
            }
        }
    };
}

operations!(theirs, tokio, |model| paused_tokio().block_on(model));
operations!(ours, sim, |model| sim::Runtime::builder().build().unwrap().block_on(model).unwrap());

type Operation = fn(u64) -> u64;

pub fn report() {
    println!("\nBasics: ns each, median of {ROUNDS} runs\n");
    header(&["", "tokio", "twinclock", "tokio / twinclock"]);
    let all: [(&str, u64, [Operation; 2]); 4] = [
        ("spawn and join", 500_000, [theirs::spawn_and_join, ours::spawn_and_join]),
        ("channel round trip", 500_000, [theirs::round_trip::<false>, ours::round_trip::<false>]),
        (
            "the same under a timeout",
            500_000,
            [theirs::round_trip::<true>, ours::round_trip::<true>],
        ),
        ("make a runtime, sleep once, drop it", 20_000, [theirs::whole_runs, ours::whole_runs]),
    ];
    for (name, count, contenders) in all {
        let mut runs = interleave(ROUNDS, &contenders, |operation| {
            let start = Instant::now();
            assert_eq!(operation(count), count * (count - 1) / 2, "the work differed");
            start.elapsed().as_nanos() as f64 / count as f64
        });
        let [tokio, ours] = [0, 1].map(|at: usize| quantile(&mut runs[at], 0.5));
        println!("| {name} | {tokio:.0} | {ours:.0} | {:.1} |", tokio / ours);
    }
}
