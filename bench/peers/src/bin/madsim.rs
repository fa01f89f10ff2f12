//! The hold workload in madsim. It needs `RUSTFLAGS="--cfg madsim"`.

use std::time::Duration;

use madsim::time::{Instant, sleep};

fn main() {
    madsim::runtime::Runtime::new().block_on(async {
        let start = Instant::now();
        for mut rng in workloads::hold() {
            madsim::task::spawn(async move {
                loop {
                    sleep(workloads::delay(&mut rng)).await;
                    workloads::event(|| start.elapsed());
                }
            });
        }
        sleep(Duration::from_secs(1 << 30)).await;
    });
}
