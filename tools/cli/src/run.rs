//! `twinclock run`.
//!
//! Each run has an OS process of its own, which is this command started again with the same arguments. Such a *child*
//! gets the file's text from its parent, so editing the file does not disturb a sweep that is under way.
//!
//! | File | Its job |
//! |---|---|
//! | `run/environment.rs` | The variables by which the options reach the simulator and the children |
//! | `run/call.rs` | What the options and the variables ask for together, and the command that repeats a run |
//! | `run/debug.rs` | `twinclock debug` |
//! | `run/summary.rs` | Turning the simulator's report into the command's |
//! | `run/live.rs`, `run/outline.rs` | A run on the real clock, and `--dry-run` |

mod call;
mod debug;
mod environment;
mod live;
mod outline;
mod summary;

use std::path::Path;
use std::process::{ExitCode, Stdio};
use std::time::Instant;

use sim::search::{Sweep, SweepReport};

use self::call::Call;
use crate::arguments::{Debug, Kept, Run};
use crate::file::{self, Cluster};
use crate::report::{Finding, counted, print};
use crate::shard::Shard;
use crate::world::{Outputs, World};

/// The number of seeds for a file that gives neither `seeds` nor `budget`.
const USUAL_SEEDS: u64 = 100;

pub fn run(arguments: Run) -> Result<ExitCode, String> {
    if let Some((text, outputs)) = environment::from_parent() {
        let cluster = Box::leak(Box::new(Cluster::parse(&arguments.file, &text, &arguments.set)?));
        let outputs = Box::leak(Box::new(outputs));
        if environment::is_live(&arguments) {
            return Ok(live::run(cluster, outputs, arguments.length));
        }
        // A child exits inside this call.
        sweep(Sweep::new(""), cluster, outputs)?;
        return Err(format!("only twinclock may set {}: remove it", environment::TEXT));
    }
    let call = Call::new(arguments)?;
    let Run { file: path, set, dry_run, .. } = &call.arguments;
    if !dry_run {
        call.report_files().empty()?;
    }
    let text = file::read(path)?;
    let cluster = Box::leak(Box::new(Cluster::parse(path, &text, set)?));
    if *dry_run {
        print(&outline::describe(cluster));
        return Ok(ExitCode::SUCCESS);
    }
    let outputs = Box::leak(Box::new(outputs(&call)?));
    environment::for_children(&text, outputs)?;
    match call.is_live {
        true => Ok(live::run(cluster, outputs, call.arguments.length)),
        false => run_and_report(&call, &text, cluster, outputs),
    }
}

/// Returns only if gdb cannot be started.
pub fn debug(arguments: Debug) -> Result<ExitCode, String> {
    run(debug::prepare(arguments)?).map_err(|problem| problem.replace("in SIM_GDB", "with --gdb"))
}

fn run_and_report(
    call: &Call,
    text: &str,
    cluster: &'static Cluster,
    outputs: &'static Outputs,
) -> Result<ExitCode, String> {
    let files = call.report_files();
    if call.shard.is_some_and(|it| it.number == 1 && it.count > 1)
        && environment::launcher_stops_at_failure()
    {
        eprintln!(
            "note: mpirun stops all shards when one fails, unless it has --mca orte_abort_on_non_zero_status 0"
        );
    }
    if call.single.is_none() {
        let (file, hosts) =
            (call.arguments.file.display(), counted(cluster.hosts.len() as u64, "host"));
        let chaos = cluster
            .chaos
            .as_ref()
            .map_or("no chaos".into(), |it| format!("{:?} of chaos in each run", it.length));
        eprintln!(
            "running {file}{}: {hosts}, and {chaos}",
            call.shard
                .map(|it| format!(", shard {} of {}", it.number, it.count))
                .unwrap_or_default()
        );
    }
    let (began, digest) = (Instant::now(), summary::digest(text, cluster, call));
    let found = sweep(choose_runs(call, cluster), cluster, outputs).map_err(|problem| {
        if call.arguments.case.is_some() { problem.replace("SIM_CASE", "--case") } else { problem }
    })?;
    if let Some(first) = found.failures().first()
        && found.failures().iter().all(|it| cluster.is_blamed_in(it.message()))
    {
        return Err(first.message().into());
    }
    let report = summary::report(&found, call, digest, cluster.is_strict, began.elapsed());
    let status = report.deliver(&files)?;
    if let Some(path) = files.json.filter(|_| call.shard.is_some()) {
        print(&format!("the report for `twinclock merge` is {}\n", path.display()));
    }
    keep(call, report.failures.iter().find(|it| it.runs > 0))?;
    Ok(status)
}

/// Returns the settings that choose the runs. Only the parent needs them.
fn choose_runs(call: &Call, cluster: &Cluster) -> Sweep {
    let mut sweep = Sweep::new(&call.name).guided(cluster.is_guided);
    if let Some(seeds) = cluster.seeds.or(cluster.budget.is_none().then_some(USUAL_SEEDS)) {
        sweep = sweep.seeds(seeds);
    }
    if let Some(budget) = cluster.budget {
        sweep = sweep.budget(budget);
    }
    let Shard { number, count } = call.shard.unwrap_or(Shard::WHOLE);
    sweep.keep_going(call.arguments.keep_going).shard(number, count)
}

fn sweep(
    sweep: Sweep,
    cluster: &'static Cluster,
    outputs: &'static Outputs,
) -> Result<SweepReport, String> {
    let sweep = sweep.isolated(true).shuffle(cluster.is_shuffled).strict(cluster.is_strict);
    let sweep = sweep.shared_setup(cluster.shares_setup);
    let found =
        sweep.run(async || World::new(cluster, outputs).map_err(|it| it.to_string())?.run().await);
    found.map_err(|error| error.to_string())
}

/// Returns what the runs are to show and save, and prepares the folder for that.
fn outputs(call: &Call) -> Result<Outputs, String> {
    let folder =
        call.out.canonicalize().or_else(|_| std::path::absolute(&call.out)).unwrap_or_default();
    let mut outputs = Outputs { is_shown: call.single.is_some(), folder, ..Outputs::default() };
    let Some(folder) = call.folder_to_keep_in() else { return Ok(outputs) };
    clear(&folder).map_err(|error| format!("could not prepare {}: {error}", folder.display()))?;
    for kept in &call.arguments.keep {
        match kept {
            Kept::Logs => outputs.logs = Some(folder.clone()),
            Kept::Disks => outputs.disks = Some(folder.clone()),
            Kept::Capture => environment::set("SIM_PCAP", folder.join("capture.pcap")),
        }
    }
    Ok(outputs)
}

/// Creates `folder`, or removes from it what an earlier run has kept.
fn clear(folder: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(folder)?;
    for entry in folder.read_dir()? {
        let path = entry?.path();
        match path.extension().and_then(|it| it.to_str()) {
            Some("disk") => std::fs::remove_dir_all(path)?,
            Some("log" | "pcap") => std::fs::remove_file(path)?,
            _ => {}
        }
    }
    Ok(())
}

/// Says where the files of `--keep` are. A sweep has not written them, so its first failure is run again for that.
fn keep(call: &Call, failure: Option<&Finding>) -> Result<(), String> {
    if call.arguments.keep.is_empty() {
        return Ok(());
    }
    let folder = match (call.folder_to_keep_in(), failure) {
        (Some(folder), _) => folder,
        (None, Some(Finding { seed: Some(seed), case, .. })) => {
            let single = case
                .as_ref()
                .map_or(call::Single::Seed(seed.to_string()), |it| call::Single::Case(it.into()));
            let mut command = call.command_to_keep(&single).map_err(|it| it.to_string())?;
            let status = command.stdout(Stdio::null()).status().map_err(|it| it.to_string())?;
            if status.code() != Some(1) {
                eprintln!(
                    "note: the failure was run again for --keep, and that run has ended with {status}"
                );
            }
            call.folder_of(&single)
        }
        _ => {
            eprintln!(
                "note: no run has failed, so --keep has kept nothing; choose a run with --seed"
            );
            return Ok(());
        }
    };
    print(&format!("the files of the run are in {}\n", folder.display()));
    Ok(())
}
