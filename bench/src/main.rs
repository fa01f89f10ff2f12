//! Measures twinclock beside its peers. Run `cargo run --release -- [NAME...]` in this folder.

mod control;
mod hold;
mod lateness;
mod measure;
mod network;

use std::process::ExitCode;

const BENCHMARKS: &[(&str, fn())] = &[
    ("hold", hold::report),
    ("lateness", lateness::report),
    ("responsiveness", control::responsiveness),
    ("run-ahead", control::run_ahead),
    ("slow-host", control::slow_host),
    ("requests", network::requests),
    ("hosts", network::hosts),
];

type Child = fn(u32) -> Vec<f64>;

/// Measurements that each need a fresh process.
const CHILDREN: &[(&str, Child)] = &[("hosts", network::hosts_child)];

fn main() -> ExitCode {
    let asked: Vec<String> = std::env::args().skip(1).collect();
    if let [flag, name, size] = &asked[..]
        && flag == "--child"
        && let Some((_, child)) = CHILDREN.iter().find(|child| child.0 == name)
    {
        child(size.parse().unwrap()).iter().for_each(|figure| println!("{figure}"));
        return ExitCode::SUCCESS;
    }
    let names: Vec<_> = BENCHMARKS.iter().map(|(name, _)| *name).collect();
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
