//! Real executables on simulated hosts, beside the same programs run natively on loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use sim::net::{Conditions, Host, Network};

use crate::measure::{figures, header, interleave, quantile};

const ROUNDS: usize = 7;
const CALLS: u64 = 2_000_000;

/// Where native servers keep their files. It is in memory, as a simulated disk is.
const FOLDER: &str = "/dev/shm/twinclock-bench";

/// The first three hosts of a simulated network, and what stands for them natively.
pub const SIMULATED: [&str; 3] = ["10.0.0.1", "10.0.0.2", "10.0.0.3"];
const NATIVE: [&str; 3] = ["127.0.71.1", "127.0.71.2", "127.0.71.3"];

/// Some servers, each on a host of its own, and a client that ends the run.
struct Scenario {
    servers: Vec<String>,
    client: String,
}

fn own_command(workload: &str) -> String {
    format!("{} --child {workload}", std::env::current_exe().unwrap().display())
}

pub fn etcds(addresses: [&str; 3], folder: &str) -> Vec<String> {
    let cluster = addresses.map(|it| format!("{it}=http://{it}:2380")).join(",");
    let member = |it| {
        format!(
            "etcd --name {it} --data-dir {folder}/{it} --initial-cluster {cluster} \
             --listen-peer-urls http://{it}:2380 --initial-advertise-peer-urls http://{it}:2380 \
             --listen-client-urls http://{it}:2379 --advertise-client-urls http://{it}:2379"
        )
    };
    addresses.map(member).into()
}

fn redis(address: &str) -> String {
    format!("redis-server --bind {address} --protected-mode no")
}

impl Scenario {
    const NAMES: [&str; 3] = [
        "three etcds, 10 s and 300 writes",
        "redis, 20,000 SETs of one client",
        "redis, 20,000 SETs of 50 clients",
    ];

    fn new(index: u64, is_native: bool) -> Self {
        let (addresses, folder) = if is_native { (NATIVE, FOLDER) } else { (SIMULATED, "/tmp") };
        let sets = |clients| Self {
            servers: vec![redis(addresses[0])],
            client: format!("redis-benchmark -h {} -t set -n 20000 -c {clients} -q", addresses[0]),
        };
        match index {
            0 => Self {
                servers: etcds(addresses, folder),
                client: own_command(&format!("etcd-client {}", u8::from(is_native))),
            },
            1 => sets(1),
            _ => sets(50),
        }
    }

    fn run_natively(self) {
        let start = |line: &String| {
            command(line).spawn().unwrap_or_else(|error| panic!("{line} could not start: {error}"))
        };
        let servers = Vec::from_iter(self.servers.iter().map(start));
        std::thread::sleep(Duration::from_millis(500));
        let status = start(&self.client).wait().unwrap();
        for mut server in servers {
            server.kill().and_then(|()| server.wait()).unwrap();
        }
        let _ = std::fs::remove_dir_all(FOLDER);
        assert!(status.success(), "{} ended with {status}", self.client);
    }
}

fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdout(Stdio::null()).stderr(Stdio::null());
    command
}

pub fn start_servers(network: &Network, lines: Vec<String>) {
    for (number, line) in lines.into_iter().enumerate() {
        network.host(format!("server-{number}")).start(move || {
            let mut server = sim::process::Command::from(command(&line));
            async move { server.status().await.map(drop) }
        });
    }
}

async fn succeed(host: &Host, line: &str) {
    let mut client = sim::process::Command::from(command(line));
    let status = host.spawn(async move { client.status().await }).await.unwrap().unwrap();
    assert!(status.success(), "{line} ended with {status}");
}

/// `--child etcd-client`: writes 300 keys through etcd's HTTP gateway, and ends after 9.5 seconds.
pub fn etcd_client(is_native: bool) {
    let (start, address) = (Instant::now(), if is_native { NATIVE[0] } else { SIMULATED[0] });
    let wait_until =
        |millis| std::thread::sleep(Duration::from_millis(millis).saturating_sub(start.elapsed()));
    wait_until(3_500);
    let mut stream = BufReader::new(TcpStream::connect((address, 2379)).unwrap());
    for number in 0..300 {
        // Any four digits are valid base64.
        let body = format!(r#"{{"key": "{number:04}", "value": "0000"}}"#);
        let request = format!(
            "POST /v3/kv/put HTTP/1.1\r\nHost: etcd\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.get_mut().write_all(request.as_bytes()).unwrap();
        let head = Vec::from_iter(
            (&mut stream).lines().map(Result::unwrap).take_while(|line| !line.is_empty()),
        );
        assert!(head[0].contains("200 OK"), "{head:?}");
        let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: ")).unwrap();
        stream.read_exact(&mut vec![0; length.parse().unwrap()]).unwrap();
        wait_until(3_520 + 20 * number);
    }
}

const KINDS_OF_CALL: [&str; 3] =
    ["`getppid`", "`clock_gettime`", "`write` and `read` of 64 bytes of a pipe"];

/// `--child calls`: makes `count` calls of one of the [`KINDS_OF_CALL`].
pub fn calls_child(kind: u64, count: u64) {
    let ((mut reader, mut writer), mut bytes) = (io::pipe().unwrap(), [0; 64]);
    match kind {
        0 => (0..count).for_each(|_| _ = std::os::unix::process::parent_id()),
        1 => (0..count).for_each(|_| _ = Instant::now()),
        _ => (0..count / 2).for_each(|_| {
            writer.write_all(&bytes).and_then(|()| reader.read_exact(&mut bytes)).unwrap()
        }),
    }
}

/// The isolated run of `--child executables`. Its first argument says which benchmark it is for.
#[sim::main(isolated, clock = "virtual")]
pub async fn main() {
    let (network, sleep) =
        (Network::new(), |seconds| sim::time::sleep(Duration::from_secs_f64(seconds)));
    network.set_conditions(Conditions::new().latency(Duration::from_micros(100))).unwrap();
    match workloads::arguments().1[..] {
        [0, index] => {
            let Scenario { servers, client } = Scenario::new(index, false);
            start_servers(&network, servers);
            sleep(0.5).await;
            succeed(&network.host("client"), &client).await;
        }
        [1, kind, count] => {
            succeed(&network.host("client"), &own_command(&format!("calls {kind} {count}"))).await
        }
        [2, seconds] => {
            start_servers(&network, etcds(SIMULATED, "/tmp"));
            sleep(10.0).await;
            let start = Instant::now();
            sleep(seconds as f64).await;
            println!("{}", seconds as f64 / start.elapsed().as_secs_f64());
            succeed(&network.host("client"), "etcdctl --endpoints 10.0.0.1:2379 endpoint health")
                .await;
        }
        [3, count] => {
            start_servers(&network, vec![redis("0.0.0.0"); count as usize]);
            sleep(1.0).await;
            let client = network.host("client");
            for number in 0..count {
                succeed(&client, &format!("redis-cli -e -h server-{number} set key value")).await;
            }
            println!("{}", memory_of_run());
        }
        _ => panic!("there is no such benchmark"),
    }
}

/// Returns the bytes that this OS process and its children use, with each shared page counted once.
fn memory_of_run() -> u64 {
    let children = std::fs::read_to_string("/proc/thread-self/children").unwrap();
    let kilobytes = |id: &str, file: &str, field: &str| {
        let text = std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap();
        let line = text.lines().find_map(|line| line.strip_prefix(field)).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    let ids = children.split_whitespace().chain(["self"]);
    ids.map(|id| kilobytes(id, "smaps_rollup", "Pss:") + kilobytes(id, "status", "VmPTE:"))
        .sum::<u64>()
        << 10
}

fn simulate(arguments: &[u64], may_travel: bool) -> Vec<f64> {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--child", "executables"]).args(arguments.iter().map(u64::to_string));
    figures(command.env("SIM_TRAVEL", u8::from(may_travel).to_string())).unwrap()
}

/// Returns the milliseconds of processor time of all the OS processes that `run` starts and waits for.
fn processor_time(run: impl FnOnce()) -> f64 {
    let so_far = || {
        // SAFETY: the structure consists of integers, and the call writes one.
        let usage = unsafe {
            let mut usage: libc::rusage = std::mem::zeroed();
            libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
            usage
        };
        [usage.ru_utime, usage.ru_stime]
            .iter()
            .map(|it| it.tv_sec as f64 * 1e3 + it.tv_usec as f64 / 1e3)
            .sum::<f64>()
    };
    let before = so_far();
    run();
    so_far() - before
}

/// Prints a row that compares a native run with a simulated one, with and without travel.
fn compare(name: &str, measure: impl Fn(Option<bool>) -> f64) {
    let mut runs = interleave(ROUNDS, &[None, Some(true), Some(false)], |&travel| measure(travel));
    let [native, ours, at_home] = [0, 1, 2].map(|index| quantile(&mut runs[index], 0.5));
    println!("| {name} | {native:.0} | {ours:.0} | {:.2} | {at_home:.0} |", ours / native);
}

const COLUMNS: [&str; 5] = ["", "native", "simulated", "ratio", "SIM_TRAVEL=0"];

pub fn servers() {
    println!("\nReal servers: ms of processor time with their start, median of {ROUNDS} runs\n");
    header(&COLUMNS);
    for (index, name) in (0..).zip(Scenario::NAMES) {
        compare(name, |travel| {
            processor_time(|| match travel {
                None => Scenario::new(index, true).run_natively(),
                Some(travel) => drop(simulate(&[0, index], travel)),
            })
        });
    }
    let mut speeds = Vec::from_iter((0..ROUNDS).map(|_| simulate(&[2, 300], true)[0]));
    println!(
        "\nThree idle etcds run {:.0} times as fast as real time.",
        quantile(&mut speeds, 0.5)
    );
    let start = Instant::now();
    let megabytes = simulate(&[3, 200], true)[0] / 1e6;
    println!(
        "200 redis servers start and each serve a client in {:.1?}, and take {megabytes:.0} MB.",
        start.elapsed()
    );
}

pub fn calls() {
    println!("\nCalls that do not block: ns of processor time, median of {ROUNDS} runs\n");
    header(&COLUMNS);
    for (kind, name) in (0..).zip(KINDS_OF_CALL) {
        compare(name, |travel| {
            let count = if travel == Some(false) { CALLS / 20 } else { CALLS };
            let [all, start] = [count, 0].map(|count| {
                processor_time(|| match travel {
                    None => assert!(
                        command(&own_command(&format!("calls {kind} {count}")))
                            .status()
                            .unwrap()
                            .success()
                    ),
                    Some(travel) => drop(simulate(&[1, kind, count], travel)),
                })
            });
            (all - start) * 1e6 / count as f64
        });
    }
}
