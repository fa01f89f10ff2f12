//! The table `[chaos]`.

use std::time::Duration;

use sim::search::FaultKind;

use super::item::{Item, Table};
use super::keys;
use super::mistake::Result;
use super::names::Names;

/// The most faults that the simulator causes in one stretch of chaos.
const MOST_FAULTS: u32 = 10_000;

/// The kinds of fault that each word stands for. A word for one kind comes before the groups.
const KINDS: &[(&str, &[FaultKind])] = &[
    ("partition", &[FaultKind::Partition]),
    ("flapping", &[FaultKind::Flapping]),
    ("loss", &[FaultKind::Loss]),
    ("delay", &[FaultKind::Delay]),
    ("hold", &[FaultKind::Hold]),
    ("crash", &[FaultKind::Crash]),
    ("kill", &[FaultKind::Kill]),
    ("pause", &[FaultKind::Pause]),
    ("clock-jump", &[FaultKind::ClockJump]),
    ("slow-disk", &[FaultKind::SlowDisk]),
    ("full-disk", &[FaultKind::FullDisk]),
    ("disk-errors", &[FaultKind::DiskErrors]),
    ("torn-writes", &[FaultKind::TornWrites]),
    ("small-buffers", &[FaultKind::SmallBuffers]),
    ("short-transfers", &[FaultKind::ShortTransfers]),
    ("resets", &[FaultKind::Resets]),
    ("accept-errors", &[FaultKind::AcceptErrors]),
    ("interrupts", &[FaultKind::Interrupts]),
    ("lookup-errors", &[FaultKind::LookupErrors]),
    ("stop", &[FaultKind::Stop]),
    ("clock-drift", &[FaultKind::ClockDrift]),
    ("call-delay", &[FaultKind::CallDelay]),
    ("slow-host", &[FaultKind::SlowHost]),
    ("stalled-thread", &[FaultKind::StalledThread]),
    ("network", FaultKind::NETWORK),
    ("disk", &[FaultKind::SlowDisk, FaultKind::FullDisk, FaultKind::DiskErrors]),
    (
        "sockets",
        &[
            FaultKind::SmallBuffers,
            FaultKind::ShortTransfers,
            FaultKind::Resets,
            FaultKind::AcceptErrors,
        ],
    ),
];

/// Returns the file's word for a kind of fault.
pub fn name_of_fault(kind: FaultKind) -> &'static str {
    KINDS.iter().find(|(_, kinds)| kinds.contains(&kind)).map_or("other", |(name, _)| name)
}

/// The faults to try.
pub struct ChaosPlan {
    pub length: Duration,
    /// The indices of the hosts to attack.
    pub hosts: Vec<usize>,
    pub kinds: Vec<FaultKind>,
    pub down_limit: usize,
    pub mean_gap: Option<Duration>,
}

impl ChaosPlan {
    pub fn read(item: &Item<'_>, names: &Names<'_>) -> Result<Self> {
        let table = item.table(&keys::CHAOS)?;
        let length = table
            .require("for", "say how long the faults go on, as in `for = \"30s\"`")?
            .time_above_zero()?;
        let hosts = table.read("hosts", |it| names.resolve(it))?.unwrap_or_else(|| names.servers());
        if hosts.is_empty() {
            let hint = "list them in `hosts`; by default they are those that have a `start`";
            return Err(table
                .get("hosts")
                .unwrap_or(item)
                .mistake("the chaos has no hosts to attack")
                .hint(hint));
        }
        let down_limit = table.read("down_limit", |it| match (it.as_text(), it.as_integer()) {
            (Some("minority"), _) if hosts.len() < 3 => Err(it.mistake(
                "a minority of fewer than three hosts is none, so no host would ever be down",
            )),
            (Some("minority"), _) => Ok((hosts.len() - 1) / 2),
            (_, Some(limit)) => Ok(limit as usize),
            _ => Err(it.expected("a number of hosts, or \"minority\"")),
        })?;
        let mean_gap = table.read("mean_gap", |it| match it.time_above_zero()? {
            gap if gap * MOST_FAULTS >= length => Ok(gap),
            _ => Err(it.mistake(format!(
                "this gap would give more than {MOST_FAULTS} faults in {length:?}"
            ))),
        })?;
        let down_limit = down_limit.unwrap_or(usize::MAX);
        let kinds = kinds(&table)?;
        let is_possible = |kind: &FaultKind| match kind {
            FaultKind::Crash
            | FaultKind::Kill
            | FaultKind::Pause
            | FaultKind::Stop
            | FaultKind::TornWrites => down_limit > 0,
            FaultKind::Resets => names.hosts.len() > 1,
            _ => names.hosts.len() > 1 || !FaultKind::NETWORK.contains(kind),
        };
        if !kinds.iter().any(is_possible) {
            let hint = "faults of links need a second host, and those that stop a host need a `down_limit` above 0";
            return Err(table
                .get("only")
                .unwrap_or(item)
                .mistake("no kind of fault is left that can happen")
                .hint(hint));
        }
        Ok(Self { length, hosts, kinds, down_limit, mean_gap })
    }
}

fn kinds(table: &Table<'_>) -> Result<Vec<FaultKind>> {
    let listed = |key| Ok(table.list(key, |it| it.choice(KINDS))?.concat());
    let mut kinds = match table.get("only") {
        Some(_) => listed("only")?,
        None => KINDS.iter().flat_map(|(_, kinds)| kinds.iter().copied()).collect(),
    };
    let mut without: Vec<_> = listed("without")?;
    if without.contains(&FaultKind::Crash) {
        without.push(FaultKind::TornWrites);
    }
    kinds.retain(|kind| !without.contains(kind));
    Ok(kinds)
}
