//! `twinclock merge`: joining the reports of a sweep's shards.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::arguments::Merge;
use crate::report::{Finding, Report, VERSION};
use crate::shard::MOST_SHARDS;

/// The most bytes in one report.
const LARGEST: u64 = 256 << 20;

/// How many missing shards an error names.
const LISTED: usize = 20;

pub fn merge(arguments: &Merge) -> Result<ExitCode, String> {
    arguments.reports.check()?;
    // A shard empties its report when it starts.
    let is_unfinished = |path: &Path| path.metadata().is_ok_and(|it| it.is_file() && it.len() == 0);
    let paths = Vec::from_iter(
        arguments.shards.iter().filter(|it| !(arguments.partial && is_unfinished(it))),
    );
    let (first, others) =
        paths.split_first().ok_or("all of the reports are empty, so no shard has ended")?;
    let (mut joined, mut sources) = (read(first)?, BTreeMap::new());
    note_shards(&mut sources, &joined, first)?;
    for path in others {
        let report = read(path)?;
        if let Some(difference) = difference(&joined, &report) {
            return Err(format!(
                "{} and {} are not of one sweep: {difference}",
                first.display(),
                path.display()
            ));
        }
        note_shards(&mut sources, &report, path)?;
        add(&mut joined, report);
    }
    joined.shards = sources.into_keys().collect();
    if !joined.is_whole() && !arguments.partial {
        let missing =
            (1..=joined.shard_count).filter(|it| joined.shards.binary_search(it).is_err());
        let mut missing = Vec::from_iter(missing.take(LISTED + 1).map(|it| it.to_string()));
        missing.iter_mut().skip(LISTED).for_each(|it| *it = "...".into());
        return Err(format!(
            "of {} shards, there is no report from: {}\nrun what is missing with --shard, or join the rest with --partial",
            joined.shard_count,
            missing.join(", ")
        ));
    }
    joined.failures.sort_by_key(|it| it.seed);
    joined.warnings.sort_by_key(|it| it.seed);
    joined.conclude();
    joined.deliver(&arguments.reports)
}

fn read(path: &Path) -> Result<Report, String> {
    let (name, mut text) = (path.display(), String::new());
    let read = File::open(path).and_then(|it| it.take(LARGEST).read_to_string(&mut text));
    read.map_err(|error| format!("could not read {name}: {error}"))?;
    if text.is_empty() {
        return Err(format!(
            "{name} is empty, so its shard has not ended: run it again, or join the rest with --partial"
        ));
    }
    let invalid = |error| format!("{name} is not a JSON report of `twinclock run`: {error}");
    let value: serde_json::Value =
        serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(invalid)?;
    if let Some(version) = value["version"].as_u64().filter(|&it| it != VERSION) {
        return Err(format!(
            "{name} has version {version}, and this release reads only {VERSION}: install a newer twinclock"
        ));
    }
    let report: Report = serde_json::from_value(value).map_err(invalid)?;
    let is_shard = |number| (1..=report.shard_count).contains(number);
    if report.shards.is_empty()
        || !report.shards.iter().all(is_shard)
        || report.shard_count > MOST_SHARDS
    {
        return Err(format!("{name} is damaged: its `shards` do not fit its `shard_count`"));
    }
    Ok(report)
}

/// Notes which shards the report at `path` covers, and refuses one that is covered already.
fn note_shards(
    sources: &mut BTreeMap<u64, PathBuf>,
    report: &Report,
    path: &Path,
) -> Result<(), String> {
    for &shard in &report.shards {
        if let Some(earlier) = sources.insert(shard, path.into()) {
            return Err(format!(
                "shard {shard} is in both {} and {}: give each shard once",
                earlier.display(),
                path.display()
            ));
        }
    }
    Ok(())
}

/// Returns what shows that two reports belong to different sweeps.
fn difference(one: &Report, other: &Report) -> Option<String> {
    let planned = |it: &Report| it.planned_runs.map_or("a budget".into(), |runs| runs.to_string());
    Some(if one.digest != other.digest {
        "they ran different cluster files, `files` or values of --set".into()
    } else if one.shard_count != other.shard_count {
        format!("one is of {} shards, and the other of {}", one.shard_count, other.shard_count)
    } else if one.first_seed != other.first_seed {
        format!("one begins at seed {}, and the other at {}", one.first_seed, other.first_seed)
    } else if one.planned_runs != other.planned_runs {
        format!(
            "the number of seeds is {} in one, and {} in the other",
            planned(one),
            planned(other)
        )
    } else {
        return None;
    })
}

fn increase(sum: &mut u64, amount: u64) {
    *sum = sum.saturating_add(amount);
}

fn add(joined: &mut Report, report: Report) {
    increase(&mut joined.runs, report.runs);
    increase(&mut joined.failed_runs, report.failed_runs);
    joined.seconds = joined.seconds.max(report.seconds);
    joined.simulated_seconds += report.simulated_seconds;
    report.failures.into_iter().for_each(|it| add_finding(&mut joined.failures, it));
    report.warnings.into_iter().for_each(|it| add_finding(&mut joined.warnings, it));
    for (name, amount) in report.counts {
        increase(joined.counts.entry(name).or_default(), amount);
    }
    for new in report.assertions {
        match joined
            .assertions
            .iter_mut()
            .find(|it| (&it.kind, &it.label) == (&new.kind, &new.label))
        {
            Some(known) => {
                known.must_be_reached |= new.must_be_reached;
                increase(&mut known.times_reached, new.times_reached);
                increase(&mut known.times_true, new.times_true);
            }
            None => joined.assertions.push(new),
        }
    }
}

/// Adds a finding to the one with its cause. The run with the lowest seed stands for both.
fn add_finding(findings: &mut Vec<Finding>, mut new: Finding) {
    let Some(known) = findings.iter_mut().find(|it| it.cause == new.cause) else {
        return findings.push(new);
    };
    if new.seed < known.seed {
        std::mem::swap(known, &mut new);
    }
    increase(&mut known.runs, new.runs);
}
