//! heed, which reads LMDB's file through a shared mapping, and lists the open databases in a static.

use std::io::Result;

use heed::types::Bytes;
use sim::net::Host;
use sim::process::Command;

use crate::common::{CURL, NEEDS_CURL, counts_through, lossy_hosts, repeats, serve, serve_numbers};

fn main() {
    // SAFETY: no other process uses the files.
    let environment = unsafe { heed::EnvOpenOptions::new().open("/data") }.unwrap();
    serve_numbers(|| {
        let mut transaction = environment.write_txn().unwrap();
        let numbers = environment.create_database::<Bytes, Bytes>(&mut transaction, None).unwrap();
        let number = numbers.len(&transaction).unwrap() + 1;
        numbers.put(&mut transaction, &number.to_be_bytes(), &[7; 500]).unwrap();
        transaction.commit().unwrap();
        number
    });
}

#[test]
fn heed_keeps_each_committed_number_through_crashes() {
    repeats("heed_store", &[NEEDS_CURL]);
}

#[sim::test(isolated)]
#[ignore = "the test above runs it"]
async fn scenario() -> Result<()> {
    let [server, client] = lossy_hosts(["server", "client"]);
    // LMDB does not sync the folder in which it makes its file.
    server.disk().write("/data/data.mdb", [])?;
    serve(&server, || Command::function(main));
    counts_through(Host::crash, &server, &client, CURL).await
}
