//! What the scenarios share.

use std::io::{self, BufRead, BufReader, Result, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::{ExitStatus, Output};
use std::time::Duration;

use sim::net::{Conditions, Host, Network};
use sim::process::Command;
use sim::time::{now, sleep};

/// How long a server may take to answer after it has been started.
const PATIENCE: Duration = Duration::from_secs(120);

/// Runs a module's `scenario` twice for each seed, and asserts that it passes with the same capture and output.
///
/// `needs` has each program that the scenario runs, with the Debian package that has it.
pub fn repeats(module: &str, needs: &[(&str, &str)]) {
    for (program, package) in needs {
        assert!(Path::new(program).exists(), "{program} is missing: install the package {package}");
    }
    let seeds =
        std::env::var("SERVER_SEEDS").map_or(1, |it| it.parse().expect("SERVER_SEEDS is a number"));
    let mut captures = Vec::new();
    for seed in 0..seeds {
        let [first, second] = [1, 2].map(|run| run_scenario(module, seed, run));
        let difference = first.0.lines().zip(second.0.lines()).find(|(a, b)| a != b);
        assert!(
            first.0 == second.0,
            "two runs of seed {seed} print different lines: {difference:#?}"
        );
        assert!(first.1 == second.1, "two runs of seed {seed} have different captures");
        assert!(!captures.contains(&first.1), "seed {seed} has the capture of an earlier seed");
        captures.push(first.1);
        println!("{module}: seed {seed} repeats");
    }
}

/// Returns the output and the capture of one run. The capture's file stays, for a look at a failure.
fn run_scenario(module: &str, seed: u64, run: u32) -> (String, Vec<u8>) {
    let capture = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{module}-{run}.pcap"));
    let Output { stdout, stderr, .. } =
        std::process::Command::new(std::env::current_exe().unwrap())
            .args(["--ignored", "--nocapture", "--exact", &format!("{module}::scenario")])
            // With more threads, the harness prints a line when a test has taken a minute of wall time.
            .arg("--test-threads=1")
            .env("SIM_SEED", seed.to_string())
            .env("SIM_PCAP", &capture)
            .output()
            .unwrap();
    let [stdout, stderr] = [stdout, stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    // The rest of the last line has the wall time.
    let Some((printed, _)) = stdout.split_once("test result: ok. 1 passed") else {
        panic!("seed {seed} fails:\n{stdout}{stderr}");
    };
    let capture = std::fs::read(capture).unwrap();
    assert!(capture.len() > 1000, "seed {seed} has sent next to nothing");
    (printed.to_owned() + &stderr, capture)
}

/// Returns hosts with these names, on a network that loses one packet in 30.
pub fn lossy_hosts<const N: usize>(names: [&str; N]) -> [Host; N] {
    let network = Network::new();
    network
        .set_conditions(Conditions::new().latency(Duration::from_millis(5)).loss(1.0 / 30.0))
        .unwrap();
    names.map(|name| network.host(name))
}

/// Splits a line into a program and its arguments. What is between single quotes is one word.
pub fn command(line: &str) -> Command {
    let parts = line.split('\'').enumerate();
    let mut words = parts.flat_map(|(index, part)| match index % 2 {
        0 => part.split_whitespace().collect(),
        _ => vec![part],
    });
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// Runs a server now and after each restart. The run fails if the server ends by itself.
pub fn serve(host: &Host, command: impl Fn() -> Command + 'static) {
    host.start(move || {
        let mut command = command();
        async move {
            Err::<(), _>(io::Error::other(format!(
                "the server ended with {}",
                command.status().await?
            )))
        }
    });
}

/// Runs a command to its end, and returns its standard output. It also prints all that the command has written.
pub async fn attempt(host: &Host, line: &str) -> Result<(ExitStatus, String)> {
    let mut command = command(line);
    let Output { status, stdout, stderr } =
        host.spawn(async move { command.output().await }).await??;
    let [stdout, stderr] =
        [stdout, stderr].map(|it| String::from_utf8_lossy(&it).trim_end().to_owned());
    println!("{:?} {}$ {line}: {status}\n{stdout}\n{stderr}", now(), host.name());
    Ok((status, stdout))
}

/// Like [`attempt`], for a command that must succeed.
pub async fn run(host: &Host, line: &str) -> Result<String> {
    let (status, output) = attempt(host, line).await?;
    assert!(status.success(), "`{line}` ended with {status}");
    Ok(output)
}

/// Runs a command again and again, until it succeeds and prints `wanted`.
pub async fn wait_for(host: &Host, line: &str, wanted: &str) -> Result<String> {
    let deadline = now() + PATIENCE;
    loop {
        match attempt(host, line).await? {
            (status, output) if status.success() && output.contains(wanted) => return Ok(output),
            _ => assert!(now() < deadline, "`{line}` has not printed {wanted:?}"),
        }
        sleep(Duration::from_millis(500)).await;
    }
}

/// Cuts the power of some hosts at a random moment, one to two seconds from now, and restores it a second later.
pub async fn power_cut(hosts: &[Host]) {
    outage(hosts, Host::crash).await;
}

async fn outage(hosts: &[Host], stop: fn(&Host)) {
    sleep(Duration::from_micros(1_000_000 + sim::rand::rng().below(1_000_000))).await;
    hosts.iter().for_each(stop);
    sleep(Duration::from_secs(1)).await;
    for host in hosts {
        host.restart();
        stagger().await;
    }
}

/// Waits between the starts of two hosts, since real machines never start at one instant.
pub async fn stagger() {
    sleep(Duration::from_micros(1 + sim::rand::rng().below(50_000))).await;
}

/// Asks a counter for its next number.
pub const CURL: &str =
    "/usr/bin/curl --silent --show-error --fail --max-time 3 http://server:8080/";
pub const NEEDS_CURL: (&str, &str) = ("/usr/bin/curl", "curl");

/// Checks a server that answers each request with the next number, and stores that number first.
///
/// The server's host is stopped twice while a client runs `ask` again and again. No number may come a second time.
pub async fn counts_through(
    stop: fn(&Host),
    server: &Host,
    client: &Host,
    ask: &str,
) -> Result<()> {
    let mut latest: u64 = wait_for(client, ask, "").await?.parse().unwrap();
    let mut most = latest;
    for _ in 0..2 {
        let (hosts, deadline, mut answers_since) = ([server.clone()], now() + PATIENCE, 0);
        let cut = sim::spawn(async move { outage(&hosts, stop).await });
        while answers_since < 2 {
            let (was_over, (status, answer)) = (cut.is_finished(), attempt(client, ask).await?);
            // A request that got no answer may have been counted.
            most += 1;
            if status.success() {
                let number = answer.parse().unwrap();
                assert!((latest + 1..=most).contains(&number), "{number} has come after {latest}");
                latest = number;
                answers_since += u32::from(was_over);
            }
            assert!(now() < deadline, "the server has not come back");
            sleep(Duration::from_millis(400)).await;
        }
    }
    Ok(())
}

pub fn response(number: u64) -> String {
    let body = number.to_string();
    format!("HTTP/1.0 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len())
}

/// Answers each HTTP request with the number that `next` returns.
pub fn serve_numbers(mut next: impl FnMut() -> u64) {
    for stream in TcpListener::bind("0.0.0.0:8080").unwrap().incoming() {
        let stream = stream.unwrap();
        if BufReader::new(&stream).lines().map_while(Result::ok).any(|line| line.is_empty()) {
            // The client may have given up.
            let _ = (&stream).write_all(response(next()).as_bytes());
        }
    }
}
