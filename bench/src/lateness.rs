//! How late a task sees its deadline on the real clock, at 1,000 deadlines a second.

use std::time::{Duration, Instant};

use sim::io::Spin;
use workloads::XorShift;

use crate::contenders::NS3;
use crate::measure::{core_share, header, interleave, quantile, real_clock};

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

fn pure_spin() -> Vec<f64> {
    let start = Instant::now();
    async_io::block_on(sample(start, async |offset| while start.elapsed() < offset {}))
}

/// Each deadline's lateness and the share of a core, or `None` if the contender is missing.
type Sampler = fn() -> Option<(Vec<f64>, f64)>;

pub fn report() {
    println!("\nLateness: {ROUNDS} runs of {DEADLINES} deadlines, {PERIOD:?} apart\n");
    header(&["", "median µs", "p99 µs", "core", "this / twinclock"]);
    let contenders: [(&str, Sampler); 5] = [
        ("twinclock", || Some(core_share(|| ours(Spin::default())))),
        ("twinclock, `Spin::Off`", || Some(core_share(|| ours(Spin::Off)))),
        ("async-io", || Some(core_share(async_io))),
        ("ns-3, real-time scheduler", || {
            NS3.run("lateness", &[DEADLINES.into()]).map(|all| (all[1..].to_vec(), all[0]))
        }),
        ("a pure spin", || Some(core_share(pure_spin))),
    ];
    NS3.command();
    let mut baseline = None;
    for ((name, _), runs) in contenders.iter().zip(interleave(ROUNDS, &contenders, |it| it.1())) {
        let Some(runs) = runs.into_iter().collect::<Option<Vec<_>>>() else {
            println!("| {name} | missing | | | |");
            continue;
        };
        let core = 100.0 * runs.iter().map(|run| run.1).sum::<f64>() / ROUNDS as f64;
        let mut all: Vec<f64> = runs.into_iter().flat_map(|run| run.0).collect();
        let (median, p99) = (quantile(&mut all, 0.5), quantile(&mut all, 0.99));
        let ratio = median / *baseline.get_or_insert(median);
        println!("| {name} | {median:.2} | {p99:.1} | {core:.1}% | {ratio:.2} |");
    }

    let listen = async {
        let socket = sim::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
        sim::time::timeout(Duration::from_secs(2), socket.recv(&mut [])).await.unwrap_err()
    };
    let (_, idle) = core_share(|| live(Spin::default()).block_on(listen).unwrap());
    println!("\nWaiting on a silent socket for 2 s: {:.3}% of a core", 100.0 * idle);
}

/// Whether 1,000 tasks that make this many events a second end a second within 1 ms of the wall
/// clock. Each event has an instant of its own.
fn keeps_up(rate: u64) -> bool {
    const TASKS: u64 = 1_000;
    let model = async {
        for mut rng in (0..TASKS).map(XorShift::new) {
            sim::spawn(async move {
                loop {
                    let nanos = 1 + rng.below(2 * TASKS * 1_000_000_000 / rate);
                    sim::time::sleep(Duration::from_nanos(nanos)).await;
                }
            });
        }
        sim::time::sleep(Duration::from_secs(1)).await;
        sim::io::wall_time(sim::time::now()).unwrap().elapsed()
    };
    live(Spin::default()).block_on(model).unwrap() < Duration::from_millis(1)
}

pub fn rate() {
    let (mut held, mut missed) = (0, 32_000_000);
    while missed - held > 250_000 {
        let middle = (held + missed) / 2;
        let is_held = (0..3).filter(|_| keeps_up(middle)).count() >= 2;
        *if is_held { &mut held } else { &mut missed } = middle;
    }
    println!(
        "\nThe highest rate that holds real time: {} million events a second",
        held as f64 / 1e6
    );
}
