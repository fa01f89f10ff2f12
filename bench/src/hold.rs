//! The hold workload: N tasks each sleep 1 to 2,000 whole milliseconds, again and again.

use std::time::{Duration, Instant};

use crate::measure::{XorShift, interleave, quantile};

const EVENTS: u64 = 4_000_000;
const ROUNDS: usize = 5;

/// The same model for both runtimes. It gives the sleeps done and the simulated time taken.
macro_rules! model {
    ($runtime:ident, $tasks:expr) => {
        async {
            let start = $runtime::time::Instant::now();
            let sleeps = EVENTS / $tasks;
            let task = |stream| async move {
                let (mut rng, mut done) = (XorShift::new(stream), 0);
                while done < sleeps {
                    $runtime::time::sleep(Duration::from_millis(1 + rng.below(2_000))).await;
                    done += 1;
                }
                done
            };
            let tasks: Vec<_> = (0..$tasks).map(|stream| $runtime::spawn(task(stream))).collect();
            let mut done = 0;
            for task in tasks {
                done += task.await.unwrap();
            }
            (done, start.elapsed())
        }
    };
}

fn ours(tasks: u64) -> (u64, Duration) {
    sim::Runtime::builder().build().unwrap().block_on(model!(sim, tasks)).unwrap()
}

fn theirs(tasks: u64) -> (u64, Duration) {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(model!(tokio, tasks))
}

pub fn report() {
    println!("\nHold: ns an event, median of {ROUNDS} runs of {EVENTS} events\n");
    println!("| tasks | tokio | twinclock | tokio / twinclock |\n|---|---|---|---|");
    for tasks in [10, 1_000, 100_000] {
        let runs = interleave(ROUNDS, &[theirs, ours], |run| {
            let start = Instant::now();
            (run(tasks), start.elapsed().as_nanos() as f64 / EVENTS as f64)
        });
        let work = (EVENTS, runs[0][0].0.1);
        assert!(runs.iter().flatten().all(|run| run.0 == work), "the work differed: {runs:?}");
        let [tokio, ours] = [0, 1].map(|index: usize| {
            quantile(&mut runs[index].iter().map(|run| run.1).collect::<Vec<_>>(), 0.5)
        });
        println!("| {tasks} | {tokio:.0} | {ours:.0} | {:.1} |", tokio / ours);
    }
}
