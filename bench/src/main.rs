//! Measures twinclock beside its peers. Run `cargo run --release -- [NAME...]` in this folder.

mod basics;
mod chart;
#[cfg(feature = "executables")]
mod checkpoints;
mod contenders;
mod control;
#[path = "../../examples/support/digest.rs"]
mod digest;
mod disk;
mod dumbbell;
mod echo;
#[cfg(feature = "executables")]
mod executables;
#[cfg(feature = "guest")]
mod guests;
mod histories;
mod hold;
mod lateness;
#[cfg(feature = "guest")]
mod linux_tcp;
mod measure;
mod network;
mod phold;
#[cfg(feature = "process")]
mod processes;
mod queueing;
mod ring;
mod rosters;
mod search;

use std::process::ExitCode;

const BENCHMARKS: &[(&str, fn())] = &[
    ("hold", hold::report),
    ("ten-million", hold::ten_million),
    ("shapes", hold::shapes),
    ("basics", basics::report),
    ("mmc", queueing::mmc),
    ("cancelling", queueing::cancelling),
    ("preemption", queueing::preemption),
    ("shifts", rosters::shifts),
    ("clinic", rosters::clinic),
    ("lateness", lateness::report),
    ("rate", lateness::rate),
    ("echo", echo::report),
    ("recording", echo::cost_of_recording),
    ("replay", echo::replay),
    ("responsiveness", control::responsiveness),
    ("run-ahead", control::run_ahead),
    ("slow-host", control::slow_host),
    ("requests", network::requests),
    ("hosts", network::hosts),
    ("dumbbell", dumbbell::report),
    ("disk", disk::report),
    ("guided", search::guided),
    ("sites", search::sites),
    ("histories", histories::report),
    ("ring", ring::report),
    ("rounds", ring::rounds),
    ("ring-live", ring::live),
    ("phold", phold::report),
    ("phold-memory", phold::memory),
    #[cfg(feature = "guest")]
    ("guests", guests::report),
    #[cfg(feature = "guest")]
    ("linux-tcp", linux_tcp::grid),
    #[cfg(feature = "guest")]
    ("curl", linux_tcp::curl),
    #[cfg(feature = "process")]
    ("processes", processes::report),
    #[cfg(feature = "executables")]
    ("servers", executables::servers),
    #[cfg(feature = "executables")]
    ("calls", executables::calls),
    #[cfg(feature = "executables")]
    ("checkpoints", checkpoints::report),
];

/// Does one measurement, in a child process that a benchmark has started with `--child`. The peers are
/// measured in child processes too.
fn child() -> ExitCode {
    let (workload, sizes) = workloads::arguments();
    match &workload[..] {
        "planted" => return search::main(),
        "clinic" => rosters::clinic_child(sizes[0] as usize),
        "mmc" => queueing::mmc_child(sizes[0]),
        "requests" => network::requests_child(&sizes),
        "hosts" => network::hosts_child(sizes[0] as u32).iter().for_each(|it| println!("{it}")),
        "idle" => println!("{}", network::idle_child(sizes[0] as u32)),
        "dumbbell" => dumbbell::child(&sizes),
        "history" => histories::child(&sizes),
        "phold" => phold::memory_child(sizes[0]),
        "ring" => ring::child(sizes[0] as usize),
        "rounds" => ring::rounds_child(sizes[0] as usize),
        #[cfg(feature = "process")]
        "processes" => assert_eq!(processes::main(), ExitCode::SUCCESS),
        #[cfg(feature = "process")]
        "disk" => assert_eq!(disk::main(), ExitCode::SUCCESS),
        #[cfg(feature = "executables")]
        "executables" => assert_eq!(executables::main(), ExitCode::SUCCESS),
        #[cfg(feature = "executables")]
        "checkpoints" => assert_eq!(checkpoints::main(), ExitCode::SUCCESS),
        #[cfg(feature = "executables")]
        "etcd-client" => executables::etcd_client(sizes[0] == 1),
        #[cfg(feature = "executables")]
        "calls" => executables::calls_child(sizes[0], sizes[1]),
        _ => panic!("there is no workload {workload:?}"),
    }
    ExitCode::SUCCESS
}

fn main() -> ExitCode {
    let asked: Vec<String> = std::env::args().skip(1).collect();
    if asked.first().is_some_and(|flag| flag == "--child") {
        return child();
    }
    let names: Vec<_> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
    if asked.iter().any(|flag| flag == "--help" || flag == "-h") {
        println!("name any of these, or none to run them all: {}", names.join(", "));
        return ExitCode::SUCCESS;
    }
    if let Some(unknown) = asked.iter().find(|name| !names.contains(&name.as_str())) {
        eprintln!("there is no benchmark {unknown:?}; choose among {}", names.join(", "));
        return ExitCode::from(2);
    }
    for (name, report) in BENCHMARKS {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            report();
        }
    }
    ExitCode::SUCCESS
}
