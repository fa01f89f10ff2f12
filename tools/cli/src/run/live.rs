//! A cluster on the real clock, with ports that real clients can reach.

use std::process::ExitCode;
use std::sync::OnceLock;
use std::time::Duration;

use crate::arguments::MISUSE;
use crate::file::Cluster;
use crate::report::print;
use crate::world::{Outputs, World};

/// The host from which real clients seem to connect. No host of a file can have this name.
const GATEWAY: &str = "outside.twinclock";

/// The arguments of [`run`]. The function of `#[sim::main]` can take none.
static JOB: OnceLock<(&Cluster, &Outputs, Option<Duration>)> = OnceLock::new();

/// Runs the cluster's servers for `length`, or until Ctrl-C.
pub fn run(
    cluster: &'static Cluster,
    outputs: &'static Outputs,
    length: Option<Duration>,
) -> ExitCode {
    JOB.get_or_init(|| (cluster, outputs, length));
    main()
}

#[sim::main(isolated, clock = "real")]
async fn main() -> ExitCode {
    let &(cluster, outputs, length) = JOB.get().expect("`run` has set it");
    let (status, problem) = match open(cluster, outputs).await {
        Ok((world, addresses)) => match world.run_live(length, || print(&addresses)).await {
            Ok(()) => return ExitCode::SUCCESS,
            Err(problem) if cluster.is_blamed_in(&problem) => (MISUSE, problem),
            Err(problem) => (1, problem),
        },
        Err(problem) => (MISUSE, problem),
    };
    eprintln!("error: {problem}");
    status.into()
}

/// Creates the hosts and opens their ports. Also returns the lines that give the ports.
async fn open(
    cluster: &'static Cluster,
    outputs: &'static Outputs,
) -> Result<(World, String), String> {
    let world = World::new(cluster, outputs).map_err(|it| it.to_string())?;
    let (gateway, mut lines) = (world.network().host(GATEWAY), String::new());
    for host in &cluster.hosts {
        for &(outer, port) in &host.exposed {
            let inner = format!("{}:{port}", host.name);
            let opened =
                gateway.expose_tcp(outer, (world.network().host(&host.name).ipv4(), port)).await;
            let opened =
                opened.map_err(|error| format!("cannot expose {inner} at {outer}: {error}"))?;
            lines += &format!("{inner} is at {}\n", opened.local_addr());
        }
    }
    if lines.is_empty() {
        eprintln!("note: no host has an `expose`, so nothing outside can reach this cluster");
    }
    Ok((world, lines))
}
