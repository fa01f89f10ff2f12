//! The faults that `Chaos::all_kinds` adds, as programs see them, and how it places all faults.

mod placing;
#[cfg(all(feature = "process", target_arch = "x86_64"))]
mod programs;
mod tasks;

use sim::net::{Host, Network};
use sim::search::Chaos;
use sim::time::Duration;
use twinclock_executor::seam::warnings::Policy;
use twinclock_executor::{Config, Executor};
use twinclock_search::case::Order;
use twinclock_search::{Case, Detail, Request, Trial};

/// Starts the chaos of `one-each.case`, whose faults last from 1 s to 11 s. Returns the host with this name, and
/// one that has no fault.
fn attacked(name: &str) -> (Host, Host) {
    let network = Network::new();
    let names = ["buffers", "short", "resets", "accept", "interrupts", "lookups", "stop", "drift"];
    let chaos = Chaos::new(names.map(|name| network.host(name)));
    sim::spawn(async move { chaos.run(Duration::from_secs(12)).await });
    (network.host(name), network.host("peer"))
}

/// Runs a model with a case. Returns the model's output, and the case that lists what has happened.
fn run<T>(case: &Case, model: impl Future<Output = T>) -> (T, Case) {
    let mut config = Config::default();
    (config.seed, config.shuffle) = (case.seed, case.order != Order::Fixed);
    let (runtime, request) =
        (Executor::new(config, None), Request::quiet(case.clone(), Detail::Lists));
    let trial = runtime.enter(|| Trial::install(request, false, Policy::Print));
    let output = runtime.block_on(model).unwrap();
    (output, trial.finish(None).listed.unwrap())
}

fn listing(seed: u64, faults: &str) -> Case {
    Case::parse(&format!("twinclock case 2\nseed {seed}\n{faults}\nend")).unwrap()
}
