//! Branches of a checkpoint, beside the same runs from their start.

use std::process::Command;
use std::time::{Duration, Instant};

use futures::{AsyncReadExt, AsyncWriteExt};
use sim::net::{Conditions, Network, TcpStream};
use sim::time::sleep;

use crate::executables::{SIMULATED, etcds, start_servers};
use crate::measure::{header, interleave, quantile};

const ROUNDS: usize = 5;

/// Writes a random key through etcd's HTTP gateway.
async fn put(stream: &mut TcpStream) {
    // Any four digits are valid base64.
    let body = format!(r#"{{"key": "{:04}", "value": "0000"}}"#, sim::rand::rng().below(10_000));
    let head = format!("POST /v3/kv/put HTTP/1.1\r\nHost: etcd\r\nContent-Length: {}", body.len());
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
    let (mut answer, mut piece) = (Vec::new(), [0; 1024]);
    while !answer.ends_with(b"}}") {
        let length = stream.read(&mut piece).await.unwrap();
        assert!(length > 0, "etcd has closed the connection");
        answer.extend(&piece[..length]);
    }
    assert!(answer.starts_with(b"HTTP/1.1 200 OK"), "{}", String::from_utf8_lossy(&answer));
}

/// The isolated run of `--child checkpoints`: three etcds elect a leader, and then serve 30 writes in one second.
#[sim::main(isolated, clock = "virtual")]
pub async fn main() {
    let network = Network::new();
    network.set_conditions(Conditions::new().latency(Duration::from_micros(100))).unwrap();
    start_servers(&network, etcds(SIMULATED, "/tmp"));
    sleep(Duration::from_secs(5)).await;
    sim::search::end_setup();
    let client = network.host("client").spawn(async {
        let mut stream = TcpStream::connect((SIMULATED[0], 2379)).await.unwrap();
        for _ in 0..30 {
            put(&mut stream).await;
            sleep(Duration::from_millis(25)).await;
        }
    });
    sleep(Duration::from_secs(1)).await;
    assert!(client.is_finished(), "the writes have taken more than a second");
    client.await.unwrap();
}

/// Returns how many runs a sweep on one core does in a second of wall time, with its start.
fn rate(seeds: u32, has_checkpoints: bool) -> f64 {
    let mut command = Command::new("taskset");
    command.args(["--cpu-list", "0"]).arg(std::env::current_exe().unwrap());
    command.args(["--child", "checkpoints"]).env("SIM_SEEDS", seeds.to_string());
    let start = Instant::now();
    let output =
        command.env("SIM_CHECKPOINTS", u8::from(has_checkpoints).to_string()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    f64::from(seeds) / start.elapsed().as_secs_f64()
}

pub fn report() {
    let sweeps = [(100, true), (10, false)];
    let mut rates = interleave(ROUNDS, &sweeps, |&(seeds, forks)| rate(seeds, forks));
    let [branches, fresh] = [0, 1].map(|index| quantile(&mut rates[index], 0.5));
    println!(
        "\nThree etcds, for one second after five of set-up: runs a second on one core, median of {ROUNDS} sweeps\n"
    );
    header(&["from a checkpoint", "from the start", "ratio"]);
    println!("| {branches:.1} | {fresh:.1} | {:.1} |", branches / fresh);
}
