//! sled, which keeps a pool of threads and its epochs in statics.

use std::io::Result;

use sim::process::Command;

use crate::common::{
    CURL, NEEDS_CURL, counts_through_crashes, lossy_hosts, repeats, serve, serve_numbers,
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
fn sled_keeps_each_flushed_number_through_crashes() {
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
    counts_through_crashes(&server, &client, CURL).await
}
