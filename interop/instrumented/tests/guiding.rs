//! Coverage steers a sweep that has no sites and no further argument.

use std::hint::black_box;

use sim::search::Sweep;
use sim::time::{Duration, sleep};

/// A handshake of eight messages, which one seed in a hundred million completes.
async fn handshake() -> Result<(), String> {
    let step = async |wanted| {
        sleep(Duration::from_millis(1)).await;
        black_box(sim::rand::rng().below(10)) == wanted
    };
    let is_done = step(3).await
        && step(1).await
        && step(4).await
        && step(1).await
        && step(5).await
        && step(9).await
        && step(2).await
        && step(6).await;
    if is_done { Err("the handshake is complete".into()) } else { Ok(()) }
}

#[test]
fn a_sweep_is_guided_unless_it_says_otherwise() {
    let sweep = || Sweep::new("handshake").seeds(3_000);
    let report = sweep().run(handshake).unwrap();
    assert_eq!(report.failures()[0].summary(), "the handshake is complete");
    // The second sweep has no one-off code left to run, and yet does the same runs.
    assert_eq!(sweep().run(handshake).unwrap().runs(), report.runs());
    assert_eq!(sweep().guided(false).run(handshake).unwrap().failed_runs(), 0);
}
