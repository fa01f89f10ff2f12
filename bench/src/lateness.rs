//! How late a task sees its deadline on the real clock, at 1,000 deadlines a second.

use std::time::{Duration, Instant};

use sim::io::Spin;

use crate::measure::{core_share, interleave, quantile, real_clock};

const DEADLINES: u32 = 1_000;
const PERIOD: Duration = Duration::from_millis(1);
const ROUNDS: usize = 5;

/// Lateness in microseconds. `wait` gets each deadline as an offset from `start`.
async fn sample(start: Instant, wait: impl AsyncFn(Duration)) -> Vec<f64> {
    let mut lateness = Vec::with_capacity(DEADLINES as usize);
    for offset in (1..=DEADLINES).map(|number| PERIOD * number) {
        wait(offset).await;
        let late = start.elapsed().checked_sub(offset).expect("a deadline came early");
        lateness.push(late.as_secs_f64() * 1e6);
    }
    lateness
}

fn live(spin: Spin) -> sim::Runtime {
    real_clock().spin(spin).build().unwrap()
}

fn ours(spin: Spin) -> Vec<f64> {
    let wait = async |offset| sim::time::sleep_until(sim::time::Instant::ZERO + offset).await;
    let start = || sim::io::wall_time(sim::time::Instant::ZERO).unwrap();
    live(spin).block_on(async { sample(start(), wait).await }).unwrap()
}

fn async_io() -> Vec<f64> {
    let start = Instant::now();
    async_io::block_on(sample(start, async |offset| _ = async_io::Timer::at(start + offset).await))
}

pub fn report() {
    println!("\nLateness: {ROUNDS} runs of {DEADLINES} deadlines, {PERIOD:?} apart\n");
    println!("| | median µs | p99 µs | core | async-io / this |\n|---|---|---|---|---|");
    let contenders = [
        ("async-io", None),
        ("twinclock", Some(Spin::default())),
        ("`Spin::Off`", Some(Spin::Off)),
    ];
    let runs = interleave(ROUNDS, &contenders, |(_, spin)| {
        core_share(|| spin.map_or_else(async_io, ours))
    });
    let mut baseline = None;
    for ((name, _), runs) in contenders.iter().zip(runs) {
        let core = 100.0 * runs.iter().map(|run| run.1).sum::<f64>() / ROUNDS as f64;
        let mut all: Vec<f64> = runs.into_iter().flat_map(|run| run.0).collect();
        let (median, p99) = (quantile(&mut all, 0.5), quantile(&mut all, 0.99));
        let ratio = *baseline.get_or_insert(median) / median;
        println!("| {name} | {median:.2} | {p99:.1} | {core:.1}% | {ratio:.1} |");
    }

    let listen = async {
        let socket = sim::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        sim::time::timeout(Duration::from_secs(2), socket.recv(&mut [])).await.unwrap_err()
    };
    let (_, idle) = core_share(|| live(Spin::default()).block_on(listen).unwrap());
    println!("\nWaiting on a silent socket for 2 s: {:.3}% of a core", 100.0 * idle);
}
