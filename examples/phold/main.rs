//! PHOLD, the standard benchmark of parallel simulation, on each of three engines.
//!
//! ```sh
//! cargo run --release --example phold --features parallel -- --engine sequential
//! cargo run --release --example phold --features parallel -- --engine optimistic --workers 2
//! ```

#[path = "../support/digest.rs"]
mod digest;
mod flags;
mod model;

use std::time::Instant as WallInstant;

use flags::Flags;

fn main() -> Result<(), sim::Error> {
    let Flags { method, nodes, workers, lookahead, work, events, seed, json } =
        Flags::from_command_line();
    let builder = sim::Runtime::builder().seed(seed);
    let engine = workers.into_iter().fold(builder, sim::Builder::workers).build_parallel()?;
    let setup = model::Setup { nodes, lookahead, work: model::rounds_in(work), seed };

    let (nodes, start) = (setup.nodes(), WallInstant::now());
    let outcome = engine.run_nodes(nodes, method, setup.end(events))?;
    let wall = start.elapsed().as_secs_f64();

    let (events, rewound, bytes) = (outcome.events(), outcome.rewound(), outcome.peak_memory());
    let digest = format!("{:016x}", model::digest(outcome.states()));
    if json {
        let figures = serde_json::json!({
            "events": events, "rewound": rewound, "wall_seconds": wall, "digest": digest,
            "peak_bytes": bytes,
        });
        println!("{figures}");
    } else {
        println!("{events} events in {wall:.3} s of wall time; digest {digest}");
        println!(
            "{rewound} more were rewound; events and saved states took {} KiB at most",
            bytes >> 10
        );
    }
    Ok(())
}
