//! Other people's crates under preemption. `bench/instrumented` times these tests too.

use std::collections::BTreeMap;
use std::io::Result;
use std::time::Duration;

use fjall::{Database, KeyspaceCreateOptions, PersistMode};
use serde_json::{Value, json};
use sim::net::{Network, UdpSocket};
use sim::process::{Command, run};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use twinclock_executor::seam::coverage;

const CLIENTS: u32 = 4;
const REQUESTS: u32 = 500;

/// Records a run's coverage as a guided sweep does, but leaves the runs as they are, so that their times compare.
struct Coverage;

impl Coverage {
    fn if_asked() -> Option<Self> {
        std::env::var("RECORD_COVERAGE")
            .is_ok_and(|it| it == "1")
            .then(coverage::start)
            .map(|()| Self)
    }
}

impl Drop for Coverage {
    fn drop(&mut self) {
        assert!(!coverage::take().is_empty());
    }
}

/// Has each client's thread write its own keys, with so small a memtable that the workers flush and compact meanwhile.
fn write_and_reopen() -> fjall::Result<()> {
    let open = || {
        let database = Database::builder("/data").open()?;
        let options = || KeyspaceCreateOptions::default().max_memtable_size(32 << 10);
        database.keyspace("items", options).map(|items| (database, items))
    };
    let entry =
        |client: u32, number: u32| (format!("{number:05}/{client}"), number.to_string().repeat(40));
    let (database, items) = open()?;
    let write = |client| {
        for (key, value) in (0..REQUESTS).map(|number| entry(client, number)) {
            items.insert(&key, &value).unwrap();
            assert_eq!(items.get(&key).unwrap().as_deref(), Some(value.as_bytes()));
        }
    };
    std::thread::scope(|scope| {
        (0..CLIENTS).for_each(|client| drop(scope.spawn(move || write(client))))
    });
    items.rotate_memtable_and_wait()?;
    database.persist(PersistMode::SyncAll)?;
    assert!(items.table_count() > 0, "no worker has flushed");
    drop((items, database));

    let (_database, items) = open()?;
    assert_eq!(items.len()?, (CLIENTS * REQUESTS) as usize);
    for (key, value) in
        (0..CLIENTS).flat_map(|client| (0..REQUESTS).map(move |it| entry(client, it)))
    {
        assert_eq!(items.get(&key)?.as_deref(), Some(value.as_bytes()));
    }
    Ok(())
}

#[sim::test(isolated, strict, seeds = 8)]
async fn fjall_with_its_default_workers() {
    let _coverage = Coverage::if_asked();
    Network::new().host("store").spawn(run(write_and_reopen)).await.unwrap().unwrap();
}

/// While its other workers wait for the disk, fjall's first worker passes a job to itself, in a loop with no call.
#[sim::test(isolated, strict, seeds = 8)]
#[cfg_attr(not(twinclock_instrumented), ignore = "it meets the watchdog in a plain build")]
async fn fjall_on_a_disk_that_takes_time() {
    sim::process::set_watchdog(Duration::from_secs(10));
    let host = Network::new().host("store");
    let conditions = sim::fs::Conditions::new().latency(Duration::from_micros(100));
    host.disk().set_conditions(conditions.sync_latency(Duration::from_millis(2))).unwrap();
    host.spawn(run(write_and_reopen)).await.unwrap().unwrap();
}

/// Adds to one of the sums, and answers with that sum.
fn answer(sums: &mut BTreeMap<String, u64>, line: &[u8]) -> String {
    let request: Value = serde_json::from_slice(line).unwrap();
    let sum = sums.entry(request["key"].as_str().unwrap().into()).or_default();
    *sum += request["add"].as_u64().unwrap();
    format!("{}\n", json!({ "key": request["key"], "sum": sum }))
}

fn request(client: u32, number: u32) -> String {
    format!("{}\n", json!({ "key": format!("client {client}"), "add": number }))
}

fn check(reply: &[u8], number: u32) {
    assert_eq!(serde_json::from_slice::<Value>(reply).unwrap()["sum"], number * (number + 1) / 2);
}

#[tokio::main]
async fn serve() -> Result<()> {
    let listener = tokio::net::TcpListener::bind("0.0.0.0:80").await?;
    let sums = std::sync::Arc::new(tokio::sync::Mutex::default());
    loop {
        let (mut stream, sums) = (BufReader::new(listener.accept().await?.0), sums.clone());
        tokio::spawn(async move {
            let mut line = Vec::new();
            while stream.read_until(b'\n', &mut line).await.unwrap() > 0 {
                let reply = answer(&mut *sums.lock().await, &std::mem::take(&mut line));
                stream.write_all(reply.as_bytes()).await.unwrap();
            }
        });
    }
}

#[tokio::main]
async fn ask(client: u32) -> Result<()> {
    let mut stream = BufReader::new(tokio::net::TcpStream::connect("server:80").await?);
    for number in 0..REQUESTS {
        let mut reply = Vec::new();
        stream.write_all(request(client, number).as_bytes()).await?;
        stream.read_until(b'\n', &mut reply).await?;
        check(&reply, number);
    }
    Ok(())
}

async fn run_clients<F: Future<Output = Result<()>> + 'static>(
    network: &Network,
    client: fn(u32) -> F,
) {
    sim::time::sleep(Duration::from_secs(1)).await;
    for client in Vec::from_iter(
        (0..CLIENTS).map(|it| network.host(&format!("client{it}")).spawn(client(it))),
    ) {
        client.await.unwrap().unwrap();
    }
}

#[sim::test(isolated, strict, seeds = 8)]
async fn tokio_in_processes() {
    let _coverage = Coverage::if_asked();
    let network = Network::new();
    network.host("server").start(|| run(serve));
    run_clients(&network, |client| run(move || ask(client))).await;
}

#[sim::test(isolated, strict, seeds = 8)]
async fn tokio_in_an_executable() {
    let _coverage = Coverage::if_asked();
    let network = Network::new();
    network
        .host("server")
        .start(|| async { Command::function(|| serve().unwrap()).status().await.map(drop) });
    run_clients(&network, |client| run(move || ask(client))).await;
}

#[sim::test(strict, seeds = 8)]
async fn json_in_tasks() {
    let _coverage = Coverage::if_asked();
    async fn serve() -> Result<()> {
        let (socket, mut sums, mut buffer) =
            (UdpSocket::bind("0.0.0.0:80").await?, BTreeMap::new(), [0; 100]);
        loop {
            let (length, client) = socket.recv_from(&mut buffer).await?;
            socket.send_to(answer(&mut sums, &buffer[..length]).as_bytes(), client).await?;
        }
    }

    async fn ask(client: u32) -> Result<()> {
        let (socket, mut buffer) = (UdpSocket::bind("0.0.0.0:0").await?, [0; 100]);
        for number in 0..REQUESTS {
            socket.send_to(request(client, number).as_bytes(), "server:80").await?;
            let length = socket.recv_from(&mut buffer).await?.0;
            check(&buffer[..length], number);
        }
        Ok(())
    }

    let network = Network::new();
    network.host("server").start(serve);
    run_clients(&network, ask).await;
}

#[sim::test(isolated, strict, seeds = 8)]
#[ignore = "`bench/instrumented` builds the program"]
async fn sqlite_in_c() {
    let _coverage = Coverage::if_asked();
    let output = Command::new(std::env::var("C_PROGRAM").unwrap()).output().await.unwrap();
    assert_eq!(output.stdout, b"5000\n", "{output:?}");
}
