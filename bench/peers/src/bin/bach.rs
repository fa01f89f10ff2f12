//! The hold workload in bach.

use bach::ext::*;
use bach::time::{Instant, sleep};

fn main() {
    bach::sim(|| {
        for mut rng in workloads::hold() {
            let task = async move {
                loop {
                    sleep(workloads::delay(&mut rng)).await;
                    workloads::event(|| Instant::now().elapsed_since_start());
                }
            };
            task.primary().spawn();
        }
    });
}
