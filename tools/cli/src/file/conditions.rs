//! The tables that set how links and disks behave.

use std::time::Duration;

use sim::fs::{self, CrashModel};
use sim::net;

use super::item::{Item, Table, Units};
use super::keys;
use super::mistake::Result;
use super::names::Names;

const BITS_A_SECOND: &Units = &[
    ("kbit", 1e3),
    ("mbit", 1e6),
    ("gbit", 1e9),
    ("bit", 1.0),
    ("kbps", 1e3),
    ("mbps", 1e6),
    ("gbps", 1e9),
];

const CRASH_MODELS: [(&str, CrashModel); 4] = [
    ("posix", CrashModel::Posix),
    ("ext4", CrashModel::Ext4),
    ("keep-nothing", CrashModel::KeepNothing),
    ("keep-everything", CrashModel::KeepEverything),
];

/// What `[network]` and `[[links]]` say.
pub struct NetworkPlan {
    pub has_ipv6: bool,
    pub conditions: net::Conditions,
    /// The directions that have conditions of their own, each from one host to another. A later one wins.
    pub links: Vec<(usize, usize, net::Conditions)>,
}

/// What `[disk]` and a host's own table say.
#[derive(Default)]
pub struct DiskPlan {
    pub conditions: fs::Conditions,
    pub crash_model: CrashModel,
    pub sector_size: Option<usize>,
    pub has_garbage: bool,
    pub write_back: Option<Duration>,
    pub capacity: Option<u64>,
}

impl NetworkPlan {
    pub fn read(top: &Table<'_>, names: &Names<'_>) -> Result<Self> {
        let mut plan =
            Self { has_ipv6: true, conditions: net::Conditions::new(), links: Vec::new() };
        if let Some(table) = top.read("network", |it| it.table(&keys::NETWORK))? {
            plan.has_ipv6 = table.read("ipv6", Item::boolean)?.unwrap_or(true);
            plan.conditions = link_conditions(&table, plan.conditions)?;
        }
        for table in top.list("links", |it| it.table(&keys::LINK))? {
            let (one, other, is_both_ways) =
                match ["between", "and", "from", "to"].map(|key| table.get(key)) {
                    [Some(one), Some(other), None, None] => (one, other, true),
                    [None, None, Some(one), Some(other)] => (one, other, false),
                    _ => {
                        return Err(table.item().mistake(
                            "a link needs either `between` and `and`, or `from` and `to`",
                        ));
                    }
                };
            let (conditions, before) =
                (link_conditions(&table, plan.conditions)?, plan.links.len());
            let others = names.resolve(other)?;
            for from in names.resolve(one)? {
                for &to in others.iter().filter(|&&to| to != from) {
                    plan.links.push((from, to, conditions));
                    plan.links.extend(is_both_ways.then_some((to, from, conditions)));
                }
            }
            if plan.links.len() == before {
                return Err(other.mistake("a link needs two different hosts"));
            }
        }
        Ok(plan)
    }
}

fn link_conditions(table: &Table<'_>, mut conditions: net::Conditions) -> Result<net::Conditions> {
    for item in table.item().entries()? {
        conditions = match item.key() {
            "latency" => conditions.latency(item.time()?),
            "jitter" => conditions.jitter(item.time()?),
            "bandwidth" => {
                let rate = item.quantity(BITS_A_SECOND).filter(|&it| it >= 1.0);
                let wrong = || {
                    item.expected(
                        "a number of bits a second above zero, or a rate such as \"100Mbit\"",
                    )
                };
                conditions.bandwidth(rate.ok_or_else(wrong)? as u64)
            }
            "queue" => conditions.queue(item.integer(0..=1_000_000)? as usize),
            "loss" => conditions.loss(item.probability()?),
            "duplication" => conditions.duplication(item.probability()?),
            "reordering" => conditions.reordering(item.probability()?),
            _ => conditions,
        };
    }
    Ok(conditions)
}

impl DiskPlan {
    /// Changes the settings that the table `item` has.
    pub fn change(&mut self, item: &Item<'_>) -> Result<()> {
        for item in item.table(&keys::DISK)?.item().entries()? {
            match item.key() {
                "crash_model" => self.crash_model = item.choice(&CRASH_MODELS)?,
                "sector_size" => {
                    let size = item
                        .as_integer()
                        .filter(|it| it.is_power_of_two() && (8..=4096).contains(it));
                    self.sector_size =
                        Some(size.ok_or_else(|| item.expected("a power of two from 8 to 4096"))?
                            as usize);
                }
                "garbage" => self.has_garbage = item.boolean()?,
                "write_back" => self.write_back = Some(item.time()?),
                "capacity" => self.capacity = Some(item.size()?),
                _ => self.conditions = disk_condition(&item, self.conditions)?,
            }
        }
        Ok(())
    }
}

fn disk_condition(item: &Item<'_>, conditions: fs::Conditions) -> Result<fs::Conditions> {
    Ok(match item.key() {
        "latency" => conditions.latency(item.time()?),
        "sync_latency" => conditions.sync_latency(item.time()?),
        "jitter" => conditions.jitter(item.time()?),
        "throughput" => conditions.throughput(item.size()?),
        "read_errors" => conditions.read_errors(item.probability()?),
        "write_errors" => conditions.write_errors(item.probability()?),
        "sync_errors" => conditions.sync_errors(item.probability()?),
        "evictions" => conditions.evictions(item.probability()?),
        "short_reads" => conditions.short_reads(item.probability()?),
        "short_writes" => conditions.short_writes(item.probability()?),
        "bit_flips" => conditions.bit_flips(item.probability()?),
        "misdirected_writes" => conditions.misdirected_writes(item.probability()?),
        key => unreachable!("`{key}` is among the keys of a disk, but is not read"),
    })
}
