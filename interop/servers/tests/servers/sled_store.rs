//! sled, which keeps a pool of threads and its epochs in statics.

use std::io::Result;

use sim::net::Host;
use sim::process::Command;

use crate::common::{
    CURL, NEEDS_CURL, counts_through, lossy_hosts, power_cut, repeats, serve, serve_numbers,
    wait_for,
};

fn main() {
    let database = sled::open("/data").unwrap();
    serve_numbers(|| {
        let number = database.len() as u64 + 1;
        database.insert(number.to_be_bytes(), &[7; 500][..]).unwrap();
        database.flush().unwrap();
        number
    });
}

#[test]
fn sled_keeps_each_flushed_number_through_kills_and_opens_after_a_crash() {
    repeats("sled_store", &[NEEDS_CURL]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    // sled syncs neither its configuration nor its folder, so a crash soon after it has made them may lose them.
    let create = async { Command::function(|| drop(sled::open("/data").unwrap())).status().await };
    assert!(server.spawn(create).await??.success());
    server.disk().sync();
    serve(&server, || Command::function(main));
    counts_through(Host::kill, &server, &client, CURL).await?;
    // On Linux, the flush of sled 0.34 calls `sync_file_range`, which makes nothing durable. So a power cut may lose
    // flushed numbers, and all that can be asked is that the database opens.
    power_cut(&[server]).await;
    wait_for(&client, CURL, "").await.map(drop)
}
