//! The hold workload in NeXosim: a model for each task, on one thread.

use nexosim::model::{Context, Model, schedulable};
use nexosim::simulation::{Mailbox, SimInit};
use nexosim::time::MonotonicTime;
use serde::{Deserialize, Serialize};
use workloads::XorShift;

#[derive(Serialize, Deserialize)]
struct Sleeper {
    rng: u64,
}

#[Model]
impl Sleeper {
    #[nexosim(init)]
    async fn init(&mut self, cx: &Context<Self>) {
        let mut rng = XorShift(self.rng);
        cx.schedule_event(workloads::delay(&mut rng), schedulable!(Self::wake), ()).unwrap();
        self.rng = rng.0;
    }

    #[nexosim(schedulable)]
    fn wake(&mut self, _: (), cx: &Context<Self>) {
        workloads::event(|| cx.time().duration_since(MonotonicTime::EPOCH));
        let mut rng = XorShift(self.rng);
        cx.schedule_event(workloads::delay(&mut rng), schedulable!(Self::wake), ()).unwrap();
        self.rng = rng.0;
    }
}

fn main() {
    let mut bench = SimInit::with_num_threads(1);
    for (number, rng) in workloads::hold().enumerate() {
        let mailbox = Mailbox::with_capacity(2);
        bench = bench.add_model(Sleeper { rng: rng.0 }, mailbox, &number.to_string());
    }
    bench.init(MonotonicTime::EPOCH).unwrap().run().unwrap();
}
