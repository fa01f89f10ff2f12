//! A ring of queues on many cores: the experiment that Jason Liu published with MiniSSF.
//!
//! ```sh
//! cargo run --release --example ring --features parallel -- --queues 25600 --workers 2
//! cargo run --release --example ring --features parallel -- --queues 200 --live --seconds 5
//! cargo build --release --example ring --features mpi && mpirun -np 2 target/release/examples/ring
//! ```

#[path = "../support/digest.rs"]
mod digest;
mod flags;
mod model;

use std::process::ExitCode;
use std::time::Instant as WallInstant;

use flags::Flags;
use sim::time::Instant;

fn main() -> ExitCode {
    run(&Flags::from_command_line()).map_or_else(
        |error| (eprintln!("error: {error}"), ExitCode::FAILURE).1,
        |()| ExitCode::SUCCESS,
    )
}

fn run(flags: &Flags) -> Result<(), sim::Error> {
    let clock = if flags.live.is_some() { sim::Clock::Real } else { sim::Clock::Virtual };
    let builder = sim::Runtime::builder().seed(flags.seed).clock(clock);
    let engine = flags.workers.into_iter().fold(builder, sim::Builder::workers).build_parallel()?;
    let queues = flags.queues.unwrap_or(100 * engine.workers() * engine.ranks());
    let end = Instant::ZERO + flags.length;

    let (sensor, input) = flags.live.map(|_| sim::io::inlet(1024)).unzip();
    let model::Ring { mut model, first, histories } = model::ring(queues, flags.seed, end, input);
    if let Some((responsiveness, sensor)) = flags.live.zip(sensor) {
        model.emulate(first, responsiveness);
        model.place(first, 0);
        std::thread::spawn(move || model::inject(&sensor));
    }

    let start = WallInstant::now();
    let mut outcome = engine.run_until(model, end)?;
    let wall = start.elapsed().as_secs_f64();
    let histories = histories.into_iter().filter_map(|history| outcome.take(history));
    let (jobs, digest) =
        histories.fold((0, 0), |all, it| (all.0 + it.0, digest::fold(all.1, it.1)));
    if engine.rank() > 0 {
        return Ok(());
    }

    let (events, rounds) = (outcome.events(), outcome.rounds());
    let stats = outcome.stats(first).zip(flags.live);
    if flags.json {
        let mut figures = serde_json::json!({
            "events": events, "jobs": jobs, "rounds": rounds, "wall_seconds": wall,
            "digest": format!("{digest:016x}"),
        });
        if let Some((stats, demand)) = stats {
            let micros = |share| stats.timeliness().quantile(share).as_nanos() as f64 / 1e3;
            figures["timeliness_p50_us"] = micros(0.5).into();
            figures["timeliness_p99_us"] = micros(0.99).into();
            figures["emulated_events"] = stats.timeliness().count().into();
            figures["inputs_in_time"] = stats.responsiveness().share_within(demand).into();
        }
        println!("{figures}");
    } else {
        println!("{queues} queues served {jobs} jobs in {end}; digest {digest:016x}");
        println!("{events} events in {rounds} rounds took {wall:.3} s of wall time");
        stats.inspect(|(stats, _)| println!("{stats}"));
    }
    Ok(())
}
