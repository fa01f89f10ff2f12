//! Unmodified tokio programs as processes: requests compared with turmoil, the cost of an isolated seed,
//! and memory.

use std::io;
use std::process::Command;
use std::time::{Duration, Instant};

use sim::net::{Conditions, Network};
use sim::process::run;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::measure::{figures, header, interleave, quantile};
use crate::network::{LATENCY, Load, answer, ask, micros_a_request, turmoil};

const ROUNDS: usize = 7;

/// Runs `main` on a new tokio runtime. With no workers, that is the current-thread runtime.
fn block_on<T>(workers: usize, main: impl Future<Output = io::Result<T>>) -> T {
    let mut builder = match workers {
        0 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    builder.worker_threads(workers.max(1)).enable_all().build().unwrap().block_on(main).unwrap()
}

async fn server() -> io::Result<()> {
    let listener = TcpListener::bind("0.0.0.0:7").await?;
    answer!(listener, tokio::spawn);
    Ok(())
}

/// If `server` is a name, tokio starts a thread to look it up, and keeps that thread for ten seconds.
async fn client(load: Load, server: &str) -> io::Result<()> {
    if load.requests == 0 {
        tokio::time::sleep(load.pause).await;
        return Ok(());
    }
    let mut stream = TcpStream::connect(server).await?;
    ask!(stream, load, tokio::time::sleep);
    Ok(())
}

/// The isolated run of `--child processes`. Given a load, it prints its peak resident memory and the
/// size of its page tables, in bytes. Given none, it runs one empty process.
#[sim::main(isolated, clock = "virtual")]
pub async fn main() {
    let [clients, requests, pause, workers, by_name] = workloads::arguments().1[..] else {
        return run(|| ()).await;
    };
    let (clients, requests, workers) = (clients as u32, requests as u32, workers as usize);
    let load = Load { clients, requests, pause: Duration::from_millis(pause) };
    let network = Network::new();
    network.set_conditions(Conditions::new().latency(LATENCY)).unwrap();
    network.host("server").start(move || run(move || block_on(workers, server())));
    let (mut clients, server) = (Vec::new(), if by_name == 1 { "server:7" } else { "10.0.0.1:7" });
    for number in 0..load.clients {
        let host = network.host(format!("client-{number}"));
        clients.push(host.spawn(run(move || block_on(workers, client(load, server)))));
        // Spreads out the connections, because tokio's listener has a backlog of 128.
        if number % 100 == 99 {
            sim::time::sleep(LATENCY).await;
        }
    }
    sim::time::sleep(load.pause / 2).await;
    let page_tables = workloads::memory("VmPTE:");
    for client in clients {
        client.await.unwrap();
    }
    println!("{} {page_tables}", workloads::memory("VmHWM:"));
}

fn child(workload: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--child", workload]);
    command
}

fn ours(load: Load, workers: u32, by_name: bool, settings: &[(&str, &str)]) -> Vec<f64> {
    let sizes =
        [load.clients, load.requests, load.pause.as_millis() as u32, workers, by_name.into()];
    let mut command = child("processes");
    figures(command.args(sizes.map(|size| size.to_string())).envs(settings.iter().copied()))
        .unwrap()
}

fn medians<const N: usize>(runs: Vec<Vec<f64>>) -> [f64; N] {
    std::array::from_fn(|index| quantile(&mut runs[index].clone(), 0.5))
}

/// twinclock is timed from outside its child process, so its time includes starting the isolated run and
/// every simulated process.
fn requests() {
    println!("\nRequests between tokio programs: µs a request, median of {ROUNDS} runs\n");
    header(&[
        "clients",
        "pause",
        "turmoil",
        "one thread",
        "ratio",
        "two workers",
        "SIM_LEND_THREADS=0",
    ]);
    for (clients, requests, pause) in [(50, 500, 0), (1, 25_000, 0), (50, 20, 1)] {
        let load = Load { clients, requests, pause: Duration::from_secs(pause) };
        let contenders: [fn(Load); 4] = [
            turmoil,
            |load| drop(ours(load, 0, true, &[])),
            |load| drop(ours(load, 2, true, &[])),
            |load| drop(ours(load, 0, true, &[("SIM_LEND_THREADS", "0")])),
        ];
        let [theirs, one, two, handed] =
            medians(interleave(ROUNDS, &contenders, |run| micros_a_request(load, || run(load))));
        let (pause, ratio) = (load.pause, theirs / one);
        println!(
            "| {clients} | {pause:?} | {theirs:.1} | {one:.2} | {ratio:.1} | {two:.2} | {handed:.1} |"
        );
    }
}

fn seeds() {
    const SEEDS: u32 = 500;
    fn sweep(mut command: Command) {
        // The sweep's summary lists every site of this program, so it is captured and ignored.
        let output = command.env("SIM_SEEDS", SEEDS.to_string()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }
    fn on_one_core(checkpoints: &str) {
        let (mut pinned, child) = (Command::new("taskset"), child("processes"));
        pinned.args(["--cpu-list", "0"]).arg(child.get_program()).args(child.get_args());
        pinned.env("SIM_CHECKPOINTS", checkpoints);
        sweep(pinned);
    }
    let contenders: [fn(); 3] =
        [|| on_one_core("1"), || on_one_core("0"), || sweep(child("processes"))];
    let [forked, fresh, all] = medians(interleave(ROUNDS, &contenders, |run| {
        let start = Instant::now();
        run();
        start.elapsed().as_secs_f64() * 1e3 / f64::from(SEEDS)
    }));
    println!(
        "\nIsolated seeds that each run an empty process: ms a seed, median of {ROUNDS} sweeps\n"
    );
    header(&["on one core", "with SIM_CHECKPOINTS=0", "ratio", "on all cores"]);
    println!("| {forked:.2} | {fresh:.2} | {:.2} | {all:.2} |", forked / fresh);
}

fn memory() {
    println!("\n2,000 hosts with a tokio runtime each, all alive at once: MB\n");
    header(&["each has", "peak resident", "the kernel's page tables"]);
    for (name, requests, workers, by_name) in [
        ("one thread, and a timer", 0, 0, false),
        ("one thread, and a connection", 5, 0, false),
        ("the same, and a thread for name lookups", 5, 0, true),
        ("three threads, and a connection", 5, 2, false),
    ] {
        let load = Load { clients: 2_000, requests, pause: Duration::from_secs(10) };
        let bytes = ours(load, workers, by_name, &[]);
        println!("| {name} | {:.0} | {:.0} |", bytes[0] / 1e6, bytes[1] / 1e6);
    }
}

pub fn report() {
    requests();
    seeds();
    memory();
}
