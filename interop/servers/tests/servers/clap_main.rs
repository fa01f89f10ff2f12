//! A `main` as people write it: clap for its arguments, tokio's runtime, and a graceful stop at `SIGTERM`.

use std::io::{Result, Write};

use clap::{Arg, value_parser};
use sim::process::Command;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{SignalKind, signal};

use crate::common::{CURL, NEEDS_CURL, lossy_hosts, repeats, response, run, wait_for};

/// Only a request for `/` is counted.
async fn answer(stream: TcpStream, count: &mut u64) -> Result<()> {
    let mut lines = BufReader::new(stream).lines();
    while let Some(line) = lines.next_line().await?.filter(|line| !line.is_empty()) {
        *count += u64::from(line.starts_with("GET / "));
    }
    lines.get_mut().write_all(response(*count).as_bytes()).await
}

#[tokio::main]
async fn main() {
    let arguments = clap::Command::new("counter")
        .arg(Arg::new("port").long("port").required(true).value_parser(value_parser!(u16)))
        .arg(Arg::new("state").long("state").required(true).env("STATE"))
        .get_matches();
    let (port, state) =
        (arguments.get_one::<u16>("port").unwrap(), arguments.get_one::<String>("state").unwrap());
    let mut count = std::fs::read_to_string(state).unwrap().parse().unwrap();
    let mut terminate = signal(SignalKind::terminate()).unwrap();
    let listener = TcpListener::bind(("0.0.0.0", *port)).await.unwrap();
    loop {
        tokio::select! {
            accepted = listener.accept() => drop(answer(accepted.unwrap().0, &mut count).await),
            _ = terminate.recv() => break,
        }
    }
    let mut file = std::fs::File::create(state).unwrap();
    write!(file, "{count}").and_then(|()| file.sync_all()).unwrap();
    println!("saved {count}");
}

#[test]
fn a_main_saves_its_state_at_a_signal_and_loses_it_in_a_crash() {
    repeats("clap_main", &[NEEDS_CURL]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    server.disk().write("/data/count", "0")?;
    let start = |arguments: &[&str]| {
        server.enter(|| Command::function(main).args(arguments).env("STATE", "/data/count").spawn())
    };
    assert_eq!(start(&["--port", "many"])?.wait().await?.code(), Some(2));

    let mut saved = 0;
    for is_graceful in [true, true, false, true] {
        let mut child = start(&["--port", "8080"])?;
        wait_for(&client, &format!("{CURL}ready"), "").await?;
        let number: u64 = run(&client, &format!("{CURL} --max-time 100")).await?.parse().unwrap();
        assert_eq!(number, saved + 1);
        if is_graceful {
            run(&server, &format!("sh -c 'kill -TERM {}'", child.id().unwrap())).await?;
            assert!(child.wait().await?.success());
            saved = number;
        }
        server.restart();
    }
    Ok(())
}
