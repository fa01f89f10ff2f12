//! A store with a write-ahead log, which it merges into a table from time to time. A start that finds
//! an unfinished merge repairs it, and one that finds an unfinished repair salvages what there is.
//!
//! The bug: the salvage removes the old log before the new table is in place. So a crash in a merge,
//! a second in the repair and a third in the salvage lose records.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::{ErrorKind, Result};
use std::rc::Rc;

use sim::fs::{self, Conditions, File};
use sim::search::{Chaos, FaultKind};
use sim::time::sleep;

use crate::{below, is_mended, ms, network};

/// A record is one byte, and is not zero.
type Records = BTreeSet<u8>;

async fn load(path: &str) -> Result<Option<Records>> {
    match fs::read(path).await {
        Ok(bytes) => Ok(Some(bytes.into_iter().filter(|byte| *byte != 0).collect())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

async fn sync_folder() -> Result<()> {
    File::open("/").await?.sync_all().await
}

async fn replace_table(draft: &str, records: &Records) -> Result<()> {
    let file = File::create(draft).await?;
    file.write_all_at(&Vec::from_iter(records.iter().copied()), 0).await?;
    file.sync_all().await?;
    fs::rename(draft, "/table").await?;
    sync_folder().await
}

async fn remove(path: &str) -> Result<()> {
    fs::remove_file(path).await?;
    sync_folder().await
}

async fn recover() -> Result<Records> {
    // A program that was killed may have left changes that are not yet on the disk.
    sync_folder().await?;
    let mut records = load("/table").await?.unwrap_or_default();
    records.extend(load("/log").await?.unwrap_or_default());
    let Some(old) = load("/log.old").await? else { return Ok(records) };
    records.extend(old);
    if load("/repair").await?.is_none() || is_mended() {
        replace_table("/repair", &records).await?;
        remove("/log.old").await?;
    } else {
        remove("/repair").await?;
        remove("/log.old").await?;
        replace_table("/salvage", &records).await?;
    }
    Ok(records)
}

async fn store(acknowledged: Rc<RefCell<Records>>) -> Result<()> {
    let mut records = recover().await?;
    assert!(records.is_superset(&acknowledged.borrow()), "planted: a record is lost");
    loop {
        let log = File::options().create(true).write(true).open("/log").await?;
        sync_folder().await?;
        for offset in log.metadata().await?.len()..4 {
            sleep(ms(below(200))).await;
            let record = records.last().map_or(1, |last| last.saturating_add(1));
            log.write_all_at(&[record], offset).await?;
            log.sync_data().await?;
            records.insert(record);
            acknowledged.borrow_mut().insert(record);
        }
        fs::rename("/log", "/log.old").await?;
        sync_folder().await?;
        replace_table("/merge", &records).await?;
        remove("/log.old").await?;
    }
}

#[sim::test]
async fn test() -> Result<()> {
    let (host, acknowledged) = (network()?.host("store"), Rc::<RefCell<Records>>::default());
    host.disk().set_conditions(Conditions::new().sync_latency(ms(5)))?;
    host.start(move || store(acknowledged.clone()));
    // The store gives up at its first disk error, so those faults are left out.
    let chaos = Chaos::new([host]).without([FaultKind::FullDisk, FaultKind::DiskErrors]);
    chaos.run(ms(4_000)).await;
    sleep(ms(100)).await;
    Ok(())
}
