//! The hold workload: N tasks each sleep 1 to 2,000 whole milliseconds, again and again.

use std::time::{Duration, Instant};

use sim::Queue;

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

/// Runs on one of our queues, or on tokio.
fn run(queue: Option<Queue>, tasks: u64) -> (u64, Duration) {
    if let Some(queue) = queue {
        let runtime = sim::Runtime::builder().queue(queue).build().unwrap();
        return runtime.block_on(model!(sim, tasks)).unwrap();
    }
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(model!(tokio, tasks))
}

pub fn report() {
    println!("\nHold: ns an event, median of {ROUNDS} runs of {EVENTS} events\n");
    println!(
        "| tasks | tokio | wheel | heap | calendar | tokio / wheel |\n|---|---|---|---|---|---|"
    );
    for tasks in [10, 1_000, 100_000, 1_000_000] {
        let contenders = [None, Some(Queue::Wheel), Some(Queue::Heap), Some(Queue::Calendar)];
        let runs = interleave(ROUNDS, &contenders, |&queue| {
            let start = Instant::now();
            (run(queue, tasks), start.elapsed().as_nanos() as f64 / EVENTS as f64)
        });
        let work = (EVENTS, runs[0][0].0.1);
        assert!(runs.iter().flatten().all(|run| run.0 == work), "the work differed: {runs:?}");
        let median = |index: usize| {
            quantile(&mut runs[index].iter().map(|run| run.1).collect::<Vec<_>>(), 0.5)
        };
        let [tokio, wheel, heap, calendar] = std::array::from_fn(median);
        let ratio = tokio / wheel;
        println!("| {tasks} | {tokio:.0} | {wheel:.0} | {heap:.0} | {calendar:.0} | {ratio:.1} |");
    }
}
