//! Turning the simulator's report into the command's.

use std::hash::Hasher;
use std::path::Path;
use std::time::Duration;

use fnv::FnvHasher;
use sim::search::SweepReport;

use super::call::{Call, Single};
use crate::file::Cluster;
use crate::report::{Assertion, Finding, Odds, Report, VERSION};
use crate::shard::Shard;

pub fn report(
    found: &SweepReport,
    call: &Call,
    digest: String,
    is_strict: bool,
    wall_time: Duration,
) -> Report {
    let assertions = found.sites().map(|site| Assertion {
        kind: site.kind().into(),
        label: site.label().into(),
        must_be_reached: site.must_be_reached(),
        times_reached: site.times_reached(),
        times_true: site.times_true(),
    });
    let shard = call.shard.unwrap_or(Shard::WHOLE);
    let mut report = Report {
        version: VERSION,
        passed: false,
        file: call.arguments.file.display().to_string(),
        digest,
        strict: is_strict,
        first_seed: found.first_seed(),
        planned_runs: found.planned_runs(),
        shards: vec![shard.number],
        shard_count: shard.count,
        runs: found.runs(),
        failed_runs: found.failed_runs(),
        seconds: wall_time.as_secs_f64(),
        simulated_seconds: found.simulated_time().as_secs_f64(),
        failures: found.failures().iter().map(|it| finding(it, call)).collect(),
        warnings: found.warnings().iter().map(|it| finding(it, call)).collect(),
        assertions: assertions.collect(),
        counts: found.counts().map(|(name, sum)| (name.into(), sum)).collect(),
    };
    report.conclude();
    report
}

fn finding(found: &sim::search::Finding, call: &Call) -> Finding {
    let single = found
        .case()
        .map_or_else(|| Single::Seed(found.seed().to_string()), |it| Single::Case(it.into()));
    Finding {
        cause: found.cause().into(),
        summary: found.summary().into(),
        message: found.message().into(),
        // The simulator advises its own setting, for which the command has an option.
        story: found.story().replace("; SIM_SHRINK=", "; --shrink "),
        original_message: found.original_message().map(String::from),
        odds: found.odds().iter().map(odds).collect(),
        certain_from: found.certain_from().map(odds),
        runs: found.runs(),
        seed: Some(found.seed()),
        command: Some(call.command_line(&single)),
        debug_command: found.debug_time().map(|time| call.debug_line(&single, time)),
        case: found.case().map(|it| it.display().to_string()),
        case_text: found.case().and_then(|it| std::fs::read_to_string(it).ok()),
        page: found.page().map(|it| it.display().to_string()),
    }
}

fn odds(found: &sim::search::Odds) -> Odds {
    Odds {
        nanoseconds: found.time().as_nanos(),
        branches: found.branches(),
        failures: found.failures(),
    }
}

/// Returns a hash by which `twinclock merge` tells whether shards have run the same cluster. It covers the file's
/// `text`, the values of `--set`, and each regular file that `files` names. It leaves out folders, since the
/// command's own output may be in them.
pub fn digest(text: &str, cluster: &Cluster, call: &Call) -> String {
    let mut hasher = FnvHasher::default();
    let mut add = |bytes: &[u8]| {
        hasher.write(&(bytes.len() as u64).to_le_bytes());
        hasher.write(bytes);
    };
    add(text.as_bytes());
    let settings = std::collections::BTreeMap::from_iter(call.arguments.set.iter().cloned());
    settings.iter().for_each(|(name, value)| add(format!("{name}={value}").as_bytes()));
    let mut seen: Vec<&Path> = Vec::new();
    for file in cluster.hosts.iter().flat_map(|host| &host.files) {
        if !seen.contains(&&*file.real) {
            seen.push(&file.real);
            add(&std::fs::read(&file.real).unwrap_or_default());
        }
    }
    format!("{:016x}", hasher.finish())
}
