//! smol, whose reactor, executor and pool of blocking threads are all statics.

use std::io::Result;

use sim::net::Host;
use sim::process::Command;
use smol::io::BufReader;
use smol::net::{TcpListener, TcpStream};
use smol::prelude::*;

use crate::common::{CURL, NEEDS_CURL, counts_through, lossy_hosts, repeats, response, serve};

async fn answer(mut stream: TcpStream) -> Result<()> {
    let mut lines = BufReader::new(stream.clone()).lines();
    while lines.next().await.transpose()?.is_some_and(|line| !line.is_empty()) {}
    let mut tally = smol::fs::OpenOptions::new().append(true).open("/tally").await?;
    tally.write_all(b"|").await?;
    tally.flush().await?;
    let number = tally.metadata().await?.len();
    tally.sync_all().await?;
    stream.write_all(response(number).as_bytes()).await
}

fn main() {
    smol::block_on(async {
        let listener = TcpListener::bind("0.0.0.0:8080").await.unwrap();
        loop {
            smol::spawn(answer(listener.accept().await.unwrap().0)).detach();
        }
    })
}

#[test]
fn smol_starts_afresh_after_each_crash() {
    repeats("smol_server", &[NEEDS_CURL]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    server.disk().write("/tally", [])?;
    serve(&server, || Command::function(main));
    counts_through(Host::crash, &server, &client, CURL).await
}
