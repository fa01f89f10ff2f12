//! The figures and identifiers that a host gives in more than one way.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use twinclock_executor::seam::runtime::extension;
use twinclock_executor::seam::tasks::Group;

use crate::executable::files::{Node, Viewer};
use crate::executable::process::ProcessTable;
use crate::failure::Result;
use crate::host::{HostId, MEMORY};

/// How much memory is always free, as `sysinfo` says too.
pub const FREE_MEMORY: u64 = MEMORY / 2;

pub const PAGE: usize = 4096;

/// Returns a time in the clock ticks that `/proc` uses, of which a second has 100.
pub fn ticks(time: Duration) -> u128 {
    time.as_millis() / 10
}

/// Returns how many threads the current host's executables have.
pub fn thread_count() -> usize {
    ProcessTable::of_current_host().all().iter().map(|it| it.threads().len()).sum()
}

/// Returns a file with the text that `generate` gives.
pub fn text(generate: impl Fn(Viewer<'_>) -> String + 'static) -> Node {
    Node::text(move |viewer| Ok(generate(viewer).into()))
}

/// Returns a file of one line.
pub fn line(value: impl ToString) -> Node {
    let line = value.to_string() + "\n";
    text(move |_| line.clone())
}

/// Returns a random UUID, of version 4.
pub fn new_uuid(viewer: Viewer<'_>) -> Result<String> {
    let mut bytes = [0; 16];
    viewer.process.kernel.fill_random(&mut bytes)?;
    bytes[6] = bytes[6] & 0x0f | 0x40;
    bytes[8] = bytes[8] & 0x3f | 0x80;
    let digits = format!("{:032x}", u128::from_be_bytes(bytes));
    Ok([0..8, 8..12, 12..16, 16..20, 20..32].map(|part| &digits[part]).join("-"))
}

/// The latest boot id of each host, with the life of the host that it belongs to.
#[derive(Default)]
struct BootIds(RefCell<BTreeMap<HostId, (Group, String)>>);

/// Returns the identifier that changes each time a host starts. It is drawn when it is first read.
pub fn boot_id(viewer: Viewer<'_>) -> Result<String> {
    let (all, life) = (extension("a process", Rc::<BootIds>::default), Group::of_host("a process"));
    let known = all.0.borrow().get(&HostId::current()).filter(|it| it.0 == life).cloned();
    let id = known.map_or_else(|| new_uuid(viewer), |(_, id)| Ok(id))?;
    all.0.borrow_mut().insert(HostId::current(), (life, id.clone()));
    Ok(id)
}
