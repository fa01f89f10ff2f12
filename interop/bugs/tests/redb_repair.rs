//! A table of random keys and values in redb, under chaos.
//!
//! When a crash has torn the slot of a commit, redb 4.1.0 begins its repair by writing that slot back with a valid
//! checksum. After a second crash during the repair it trusts the slot, and may go back to an older commit. The
//! workload is not shaped for that: it only commits, and checks the table whenever it has opened the database.

use std::collections::BTreeMap;
use std::fs::File;
use std::panic::{catch_unwind, resume_unwind};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use sim::net::Network;
use sim::process::run;
use sim::search::{Chaos, FaultKind};

use crate::{Dice, Result};

const PATH: &str = "/store.redb";
const VALUES: TableDefinition<u64, &[u8]> = TableDefinition::new("values");

/// The panic of the other bug of this version, which `redb.rs` finds. It would end most sweeps first.
const OTHER_BUG: &str = "storage.raw_file_len()? >= header.layout().len()";

type Contents = BTreeMap<u64, Vec<u8>>;

/// What the table may hold. It outlives the host's crashes.
#[derive(Default)]
struct Expected {
    acknowledged: Contents,
    /// The contents after each later commit whose outcome is unknown.
    in_doubt: Vec<Contents>,
    has_met_other_bug: bool,
}

fn create() -> Result {
    let database = Database::create(PATH)?;
    let transaction = database.begin_write()?;
    transaction.open_table(VALUES)?;
    transaction.commit()?;
    Ok(File::open("/")?.sync_all()?)
}

/// Opens the database, checks its table, and returns both. Returns `None` if the other bug keeps it from opening.
fn recover(expected: &Mutex<Expected>) -> Result<Option<(Database, Contents)>> {
    if expected.lock().unwrap().has_met_other_bug {
        return Ok(None);
    }
    let database = match catch_unwind(|| Database::open(PATH)) {
        Ok(opened) => opened?,
        Err(panic) if panic.downcast_ref::<&str>().is_some_and(|it| it.contains(OTHER_BUG)) => {
            expected.lock().unwrap().has_met_other_bug = true;
            return Ok(None);
        }
        Err(panic) => resume_unwind(panic),
    };
    let mut found = Contents::new();
    for entry in database.begin_read()?.open_table(VALUES)?.iter()? {
        let (key, value) = entry?;
        found.insert(key.value(), value.value().into());
    }
    let expected = expected.lock().unwrap();
    let is_allowed = found == expected.acknowledged || expected.in_doubt.contains(&found);
    drop(expected);
    assert!(is_allowed, "the table has lost a commit that was acknowledged");
    Ok(Some((database, found)))
}

/// Commits a few random changes at a time, until it is stopped or something fails.
fn work(expected: &Mutex<Expected>, dice: &mut Dice) -> Result {
    let Some((database, mut contents)) = recover(expected)? else { return Ok(()) };
    loop {
        let transaction = database.begin_write()?;
        let mut table = transaction.open_table(VALUES)?;
        for _ in 0..dice.pick(1..=4) {
            let key = dice.pick(0..=49) as u64;
            if dice.pick(0..=3) == 0 {
                table.remove(key)?;
                contents.remove(&key);
            } else {
                let value = vec![dice.pick(0..=255) as u8; dice.power_of_two(2..=9)];
                table.insert(key, &value[..])?;
                contents.insert(key, value);
            }
        }
        drop(table);
        expected.lock().unwrap().in_doubt.push(contents.clone());
        transaction.commit()?;
        *expected.lock().unwrap() =
            Expected { acknowledged: contents.clone(), ..Expected::default() };
        thread::sleep(dice.millis(1..=100));
    }
}

#[sim::test(isolated, seeds = 5_000, time_limit = "10m")]
async fn keeps_every_commit() -> Result {
    let host = Network::new().host("store");
    host.spawn(run(create)).await??;

    let expected = Arc::new(Mutex::new(Expected::default()));
    let shared = expected.clone();
    host.start(move || {
        let (expected, mut dice) = (shared.clone(), Dice::new());
        // After an error, such as that of a full disk, redb must be opened again.
        run(move || {
            while work(&expected, &mut dice).is_err() {
                thread::sleep(Duration::from_millis(100));
            }
        })
    });
    // No version of redb survives a failed sync that is followed by a crash.
    let chaos = Chaos::new(&host).all_kinds().without([FaultKind::DiskErrors]);
    chaos.run(Duration::from_secs(5)).await;

    host.kill();
    host.spawn(run(move || recover(&expected).map(drop))).await?
}
