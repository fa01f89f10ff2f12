//! A process that hands out unique numbers, and logs what it does. It reserves them in blocks, by
//! storing a limit. If its file cannot be written it uses a spare file, and later moves back.
//!
//! The bug: a start trusts the spare file whenever there is one, though removing it may have failed.
//! The numbers that were reserved after the move back are then handed out again.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Result};
use std::os::unix::fs::FileExt;

use sim::search::Chaos;
use sim::time::sleep;

use crate::{ask, below, is_mended, ms, network, serve_blocking};

const BLOCK: u32 = 2;

fn load(path: &str) -> Option<u32> {
    loop {
        match fs::read(path) {
            Ok(bytes) => return Some(u32::from_le_bytes(bytes.try_into().ok()?)),
            Err(error) if error.kind() == ErrorKind::NotFound => return None,
            Err(error) => println!("ERROR cannot read {path}: {error}"),
        }
        std::thread::sleep(ms(20));
    }
}

fn store(path: &str, limit: u32) -> Result<()> {
    let file = File::options().create(true).truncate(false).write(true).open(path)?;
    file.write_all_at(&limit.to_le_bytes(), 0)?;
    file.sync_all()?;
    File::open("/")?.sync_all()
}

/// Stores a new limit in one of the two files.
fn reserve(limit: u32, is_on_spare: &mut bool) -> Result<()> {
    let stored = store("/limit", limit).or_else(|error| {
        println!("WARN cannot store the limit, so trying again: {error}");
        store("/limit", limit)
    });
    if stored.is_err() {
        println!("ERROR cannot store the limit, so using the spare file");
        *is_on_spare = true;
        return store("/spare", limit);
    }
    if std::mem::take(is_on_spare) {
        println!("INFO moving back from the spare file");
        match fs::remove_file("/spare").and_then(|()| File::open("/")?.sync_all()) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                println!("WARN cannot remove the spare file: {error}");
            }
            _ => {}
        }
    }
    Ok(())
}

fn server() -> Result<()> {
    let (main, spare) = (load("/limit"), load("/spare"));
    let mut limit = if is_mended() { main.max(spare) } else { spare.or(main) }.unwrap_or(0);
    let (mut last, mut is_on_spare) = (limit, spare.is_some());
    println!(
        "INFO starting after {last}, from the {} file",
        if is_on_spare { "spare" } else { "main" }
    );
    serve_blocking(|_| {
        if last == limit {
            if let Err(error) = reserve(limit + BLOCK, &mut is_on_spare) {
                println!("ERROR refusing a request: {error}");
                return [0; 3];
            }
            limit += BLOCK;
        }
        last += 1;
        [last, 0, 0]
    })
}

#[sim::test(isolated)]
async fn test() -> Result<()> {
    let network = network()?;
    let host = network.host("server");
    host.start(|| sim::process::run(server));
    network.host("client").spawn(async {
        let mut seen = BTreeSet::new();
        loop {
            sleep(ms(below(60))).await;
            if let Some([ticket @ (1..), ..]) = ask([0; 3]).await {
                assert!(seen.insert(ticket), "planted: a number is handed out twice");
            }
        }
    });
    Chaos::new([host]).run(ms(2_000)).await;
    Ok(())
}
