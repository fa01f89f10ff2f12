//! The key-value store of three openraft nodes, under chaos.

use std::io::Result;
use std::time::{Duration, Instant};

use raft_store::{Client, Failure, Flaw, NODES, Options};
use sim::net::{Conditions, Host, Network};
use sim::process::run;
use sim::search::{Chaos, History, RegisterCall, Registers};
use sim::{always, sometimes};
use tokio::time::sleep;

type Store = History<Registers<u64, u64>>;

const KEYS: u64 = 4;
const CHAOS: Duration = Duration::from_secs(10);

/// How long the store may take to recover, once all faults are healed.
const RECOVERY: Duration = Duration::from_secs(30);

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Runs a node as a service manager would: if the node exits with an error, it is started again.
fn start_node(host: &Host, id: u64, options: Options) {
    host.start(move || async move {
        while let Err(error) = run(move || raft_store::serve(id, options)).await {
            sim::reachable!("a node gives up");
            println!("n{id} gives up: {error}");
            sim::time::sleep(ms(500)).await;
        }
    });
}

/// Writes `value` if there is one, and otherwise reads. Returns whether the store answered.
async fn operate(client: &mut Client, history: &Store, key: u64, value: Option<u64>) -> bool {
    let call =
        history.call(value.map_or(RegisterCall::Read(key), |it| RegisterCall::Write(key, it)));
    let outcome = match value {
        Some(value) => client.write(key, value).await.map(|()| None),
        None => client.read(key).await,
    };
    sometimes!(outcome == Err(Failure::Unknown) && value.is_some(), "a write's outcome is unknown");
    match outcome {
        Ok(output) => call.returned(output),
        Err(Failure::Refused) => call.failed(),
        Err(Failure::Unknown) => drop(call),
    }
    outcome.is_ok()
}

#[tokio::main(flavor = "current_thread")]
async fn client(number: u64, history: Store) {
    let (mut client, began) = (Client::new(number), Instant::now());
    for value in (1_000 * (number + 1)..).take_while(|_| began.elapsed() < CHAOS) {
        let value = rand::random::<bool>().then_some(value);
        operate(&mut client, &history, rand::random_range(0..KEYS), value).await;
        sleep(ms(rand::random_range(0..600))).await;
    }
}

/// Waits until all keys can be read, and then writes once more.
#[tokio::main(flavor = "current_thread")]
async fn audit(history: Store) {
    let (mut client, began) = (Client::new(0), Instant::now());
    for key in 0..KEYS {
        while !operate(&mut client, &history, key, None).await {
            always!(began.elapsed() < RECOVERY, "reads recover");
            sleep(ms(300)).await;
        }
    }
    while !operate(&mut client, &history, 0, Some(0)).await {
        always!(began.elapsed() < RECOVERY, "writes recover");
        sleep(ms(300)).await;
    }
}

#[tokio::main(flavor = "current_thread")]
async fn await_agreement() {
    let (client, began) = (Client::new(0), Instant::now());
    loop {
        let applied = [client.applied(0).await, client.applied(1).await, client.applied(2).await];
        if applied.iter().all(|it| it.is_some() && *it == applied[0]) {
            break;
        }
        always!(began.elapsed() < RECOVERY, "all nodes catch up", "they have applied {applied:?}");
        sleep(ms(1_000)).await;
    }
}

async fn outlasts_chaos(flaw: Option<Flaw>) -> Result<()> {
    let (network, history, mut random) = (Network::new(), Store::new(), sim::rand::rng());
    network.set_conditions(Conditions::new().latency(ms(2)))?;
    let options =
        Options { flaw, snapshot_every: 3 + random.below(20), entries_kept: random.below(3) };
    let nodes = NODES.map(|name| network.host(name));
    (0..).zip(&nodes).for_each(|(id, host)| start_node(host, id, options));
    let clients = [0, 1].map(|number| {
        let history = history.clone();
        network.host(format!("client{number}")).spawn(run(move || client(number, history)))
    });

    Chaos::new(&nodes).run(CHAOS).await;

    for client in clients {
        client.await?;
    }
    let (auditor, shared) = (network.host("auditor"), history.clone());
    auditor.spawn(run(move || audit(shared))).await?;
    history.check()?;
    Ok(auditor.spawn(run(await_agreement)).await?)
}

#[sim::test(isolated, seeds = 1000)]
async fn it_stays_linearizable_and_recovers() -> Result<()> {
    outlasts_chaos(None).await
}

#[sim::test(isolated, seeds = 1000)]
#[ignore = "it fails, and another test runs it"]
async fn without_a_sync() -> Result<()> {
    outlasts_chaos(Some(Flaw::NoSync)).await
}

#[sim::test(isolated, seeds = 1000)]
#[ignore = "it fails, and is to be run by hand"]
async fn with_an_early_purge() -> Result<()> {
    outlasts_chaos(Some(Flaw::EarlyPurge)).await
}

#[test]
fn the_missing_sync_is_found_as_a_lost_write_and_shrunk() {
    let mut command = std::process::Command::new(std::env::current_exe().unwrap());
    let output =
        command.args(["--ignored", "without_a_sync"]).env("SIM_SHRINK", "10min").output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    let (_, story) = report.rsplit_once("shrunk from").expect(&report);
    println!("{story}");
    assert!(story.contains("the history is not linearizable"));
    let file = story.split_once("SIM_CASE=").unwrap().1.split(' ').next().unwrap();
    let case = std::fs::read_to_string(file).unwrap();
    assert!((1..=5).contains(&case.lines().filter(|line| line.starts_with("after")).count()));
}
