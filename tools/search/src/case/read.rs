//! Reading a case from its file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::version::LATEST;
use super::words::{Result, Words};
use super::{
    Branch, Build, Case, Fault, Firings, HostFault, LinkFault, Order, Preemption, Reordering,
    Steps, Target,
};

const LARGEST_FILE: u64 = 16 << 20;

const STATEMENTS: &[&str] = &[
    "after",
    "buggify",
    "build",
    "chaos",
    "draws",
    "end",
    "faults",
    "firings",
    "order",
    "preempt",
    "preemptions",
    "reorder",
    "reseed",
    "seed",
    "test",
];

/// The statements that a file may contain only once.
const SINGLE: &[&str] = &["build", "faults", "firings", "order", "preemptions", "seed", "test"];

const FAULTS: &[&str] = &[
    "partition",
    "flap",
    "lose",
    "delay",
    "hold",
    "crash",
    "crash-at",
    "kill",
    "pause",
    "clock-ahead",
    "clock-behind",
    "slow-disk",
    "stall-disk",
    "fill-disk",
    "disk-errors",
    "tear-writes",
    "crash-at-sync",
    "small-buffers",
    "short-transfers",
    "reset",
    "accept-errors",
    "interrupt",
    "lookup-errors",
    "stop",
    "clock-drift",
    "delay-calls",
    "slow-host",
    "stall-thread",
];

impl Case {
    /// Reads a file in UTF-8, or in UTF-16 with a byte order mark. An error says what is wrong.
    pub fn load(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes))
            .map_err(|error| match std::env::current_dir() {
                Ok(folder) if path.is_relative() => {
                    format!("it cannot be read from {}: {error}", folder.display())
                }
                _ => format!("it cannot be read: {error}"),
            })?;
        if bytes.len() as u64 > LARGEST_FILE {
            return Err("it is larger than 16 MiB, which no case is".into());
        }
        let wide = |unit: fn([u8; 2]) -> u16| {
            String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit))).ok()
        };
        let text = match bytes[..] {
            [0xff, 0xfe, ..] => wide(u16::from_le_bytes),
            [0xfe, 0xff, ..] => wide(u16::from_be_bytes),
            // This is UTF-16 or UTF-32 without a mark. A zero byte further on is harmless in a comment.
            [0, ..] | [_, 0, ..] => None,
            _ => String::from_utf8(bytes).ok(),
        };
        Self::parse(&text.ok_or("it is not text in UTF-8: save it as that")?)
    }

    /// Parses the text of a file. An error says what is wrong, and on which line.
    pub fn parse(text: &str) -> Result<Self> {
        let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n");
        let lines = (1..).zip(text.split(['\n', '\r']).map(Words::new));
        let mut lines =
            lines.filter_map(|(number, mut it)| (!it.is_at_end()).then_some((number, it)));
        let header = lines.next().and_then(|(_, mut words)| {
            let version = words.after("twinclock").ok()?.after("case").ok()?.count().ok()?;
            words.finish().ok().map(|()| version)
        });
        let version = match header {
            None => {
                return Err("it does not begin with `twinclock case 1`, or a later version".into());
            }
            Some(version @ ..=LATEST) => version,
            Some(later) => {
                return Err(format!(
                    "its format is version {later}, and this release reads up to {LATEST}: upgrade twinclock"
                ));
            }
        };
        let mut reader = Reader { call: 1, ..Reader::default() };
        for (number, mut words) in lines {
            let read = reader.statement(&mut words).and_then(|()| words.finish());
            read.map_err(|problem| format!("on line {number}, {problem}"))?;
        }
        let case = reader.finish()?;
        match case.statement_of_version_2().filter(|_| version < 2) {
            Some(statement) => Err(format!(
                "`{statement}` needs version 2 of the format: begin the file with `twinclock case 2`"
            )),
            None => Ok(case),
        }
    }
}

#[derive(Default)]
struct Reader {
    case: Case,
    seen: BTreeSet<&'static str>,
    /// The call of `Chaos::run` that the next faults belong to.
    call: u64,
    faults: Vec<Fault>,
    firings: BTreeMap<String, Firings>,
    reorderings: BTreeMap<(twinclock_executor::time::Instant, u64), Reordering>,
    preemptions: BTreeMap<(twinclock_executor::time::Instant, i32, u64), Preemption>,
}

impl Reader {
    fn statement(&mut self, words: &mut Words<'_>) -> Result<()> {
        if self.seen.contains("end") {
            return Err("there is more after `end`: move it up, or make it a comment with #".into());
        }
        let keyword = words.one_of(STATEMENTS)?;
        if !self.seen.insert(keyword) && SINGLE.contains(&keyword) {
            return Err(format!("`{keyword}` is given a second time"));
        }
        match keyword {
            "test" => self.case.test = Some(words.text()?),
            "seed" => self.case.seed = words.number()?,
            "order" => self.case.order = order(words)?,
            "faults" | "firings" => _ = words.after("drawn")?,
            "chaos" => self.call = words.count()?,
            "after" => self.faults.push(fault(self.call, words)?),
            "buggify" => {
                let earlier = self.firings.insert(words.text()?, firings(words)?);
                if earlier.is_some() {
                    return Err("this site has a line already".into());
                }
            }
            "reorder" => {
                let (time, choice) =
                    (words.after("at")?.instant()?, words.after("choice")?.count()?);
                let pick = words.after("pick")?.number()?.try_into().unwrap_or(usize::MAX);
                let what = if words.is_at_end() { String::new() } else { words.text()? };
                if self
                    .reorderings
                    .insert((time, choice), Reordering { time, choice, pick, what })
                    .is_some()
                {
                    return Err("this choice has a line already".into());
                }
            }
            "build" => self.case.build = Build::read(words)?,
            "preemptions" => _ = words.after("listed")?,
            "preempt" => {
                let preemption = Preemption::read(words)?;
                if self.preemptions.insert(preemption.key(), preemption).is_some() {
                    return Err("this point has a line already".into());
                }
            }
            "draws" => self.case.draws.read(words)?,
            "reseed" => self.case.branches.push(Branch::read(words)?),
            _ => {}
        }
        Ok(())
    }

    fn finish(self) -> Result<Case> {
        let Self { mut case, seen, faults, firings, reorderings, preemptions, .. } = self;
        let has = |keyword| seen.contains(keyword);
        let problem = match &mut case.order {
            _ if !has("end") => "it has no `end` line, so it may have been cut short",
            _ if !has("seed") => "it has no `seed` line",
            _ if has("faults") && has("after") => "it lists faults, and also says `faults drawn`",
            _ if has("firings") && has("buggify") => {
                "it lists firings, and also says `firings drawn`"
            }
            Order::Listed(listed) => {
                listed.extend(reorderings.into_values());
                ""
            }
            _ if has("reorder") => "it has `reorder` lines, which need `order listed`",
            _ => "",
        };
        case.faults = (!has("faults")).then_some(faults);
        case.firings = (!has("firings")).then_some(firings);
        case.preemptions =
            (has("preemptions") || has("preempt")).then(|| preemptions.into_values().collect());
        if problem.is_empty() { Ok(case) } else { Err(problem.into()) }
    }
}

fn order(words: &mut Words<'_>) -> Result<Order> {
    Ok(match words.one_of(&["fixed", "listed", "shuffled", "pct"])? {
        "fixed" => Order::Fixed,
        "listed" => Order::Listed(Vec::new()),
        "shuffled" => Order::Shuffled,
        _ => Order::priorities(words.count()?, steps(words)?)
            .ok_or("the depth of `pct` is from 1 to 100")?,
    })
}

fn steps(words: &mut Words<'_>) -> Result<Steps> {
    if words.is_at_end() {
        return Ok(Steps::GuessedWithDrops);
    }
    match words.after("steps")?.after("guessed") {
        Ok(_) => Ok(Steps::Guessed),
        Err(_) => words.count().map(Steps::Given),
    }
}

fn firings(words: &mut Words<'_>) -> Result<Firings> {
    if words.one_of(&["at", "drawn"])? == "drawn" {
        return Ok(Firings::Drawn);
    }
    let mut hits = BTreeSet::from([words.count()?]);
    while !words.is_at_end() {
        hits.insert(words.count()?);
    }
    Ok(Firings::At(hits))
}

fn fault(call: u64, words: &mut Words<'_>) -> Result<Fault> {
    let (after, length) = (words.duration()?, words.after("for")?.duration()?);
    if length.is_zero() {
        return Err("a fault cannot last 0s: give 1ns, or remove the line".into());
    }
    let kind = words.one_of(FAULTS)?;
    let (hosts, target) = match link_fault(kind, words)? {
        Some(fault) => {
            let is_one_way = words.one_of(&["between", "from"])? == "from";
            let hosts = words.hosts(false)?;
            let peers = words.after(if is_one_way { "to" } else { "and" })?.hosts(true)?;
            (hosts, Target::Links { fault, peers, is_one_way })
        }
        None => {
            let fault = host_fault(kind, words)?;
            (words.hosts_after_on()?, Target::Hosts(fault))
        }
    };
    Ok(Fault { call, after, length, hosts, target })
}

fn link_fault(kind: &str, words: &mut Words<'_>) -> Result<Option<LinkFault>> {
    Ok(Some(match kind {
        "partition" => LinkFault::Partition,
        "flap" => match words.duration()? {
            period if period.is_zero() => return Err("a link cannot flap every 0s".into()),
            period => LinkFault::Flap(period),
        },
        "lose" => LinkFault::Loss(words.percent()?),
        "delay" => LinkFault::Delay(words.duration()?),
        "hold" => LinkFault::Hold,
        _ => return Ok(None),
    }))
}

fn host_fault(kind: &str, words: &mut Words<'_>) -> Result<HostFault> {
    Ok(match kind {
        "crash" => HostFault::Crash,
        "crash-at" => HostFault::CrashAt(words.count()?),
        "kill" => HostFault::Kill,
        "pause" => HostFault::Pause,
        "clock-ahead" => HostFault::ClockAhead(words.duration()?),
        "clock-behind" => HostFault::ClockBehind(words.duration()?),
        "slow-disk" => HostFault::SlowDisk(words.duration()?),
        "stall-disk" => HostFault::StalledDisk,
        "fill-disk" => HostFault::FullDisk,
        "tear-writes" => HostFault::TornWrites,
        "crash-at-sync" => HostFault::CrashAtSync(words.count()?),
        "small-buffers" => {
            HostFault::SmallBuffers(words.parse("a number of bytes from 2048 up", |word| {
                word.parse().ok().filter(|&bytes| bytes >= 2048)
            })?)
        }
        "short-transfers" => HostFault::ShortTransfers(words.percent()?),
        "reset" => HostFault::Resets(words.percent()?),
        "accept-errors" => HostFault::AcceptErrors(words.percent()?),
        "interrupt" => HostFault::Interrupts(words.duration()?),
        "lookup-errors" => HostFault::LookupErrors,
        "stop" => HostFault::Stop(words.duration()?),
        "delay-calls" => HostFault::CallDelay(words.duration()?),
        "slow-host" => HostFault::SlowHost(words.parse("a factor from 2 to 1000000", |word| {
            word.parse().ok().filter(|times| (2..=1_000_000).contains(times))
        })?),
        "stall-thread" => HostFault::StalledThread(words.count()?),
        "clock-drift" => {
            HostFault::ClockDrift(words.parse("a rate from 1ppm to 100000ppm", |word| {
                word.strip_suffix("ppm")?.parse().ok().filter(|rate| (1..=100_000).contains(rate))
            })?)
        }
        _ => HostFault::DiskErrors(words.percent()?),
    })
}
