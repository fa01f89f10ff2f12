//! Cars share two pumps and one tank. When the tank runs low, a tanker is called.
//!
//! ```sh
//! cargo run --example fuel_station
//! ```

use std::rc::Rc;

use sim::Error;
use sim::model::{Container, Dist, Resource, Tally, summary};
use sim::sync::Notify;
use sim::time::{Duration, now, sleep};

const MINUTE: Duration = Duration::from_secs(60);
const LITRES_A_SECOND: f64 = 0.5;
const LOW: f64 = 400.0;

struct Station {
    pumps: Resource,
    tank: Container,
    sale: Notify,
}

async fn car(station: Rc<Station>, litres: f64) {
    let arrived = now();
    let _pump = station.pumps.acquire().await;
    station.tank.get(litres).await;
    station.sale.notify_one();
    sleep(Duration::from_secs_f64(litres / LITRES_A_SECOND) + MINUTE).await;
    Tally::named("time at the station").record(arrived.elapsed());
}

async fn tanker(station: Rc<Station>) {
    loop {
        while station.tank.level() > LOW {
            station.sale.notified().await;
        }
        sleep(30 * MINUTE).await;
        let litres = station.tank.capacity() - station.tank.level();
        station.tank.put(litres).await;
        Tally::named("litres a delivery").record(litres);
    }
}

#[sim::main]
async fn main() -> Result<(), Error> {
    let (pumps, tank) = (Resource::new(2).named("pumps"), Container::new(3e3, 3e3).named("tank"));
    let station = Rc::new(Station { pumps, tank, sale: Notify::new() });
    let gap = Dist::exponential(2 * MINUTE)?.stream("arrivals");
    let litres = Dist::triangular(10.0, 35.0, 60.0)?.stream("litres");
    sim::spawn(tanker(station.clone()));
    sim::spawn(async move {
        loop {
            sleep(gap.duration()).await;
            sim::spawn(car(station.clone(), litres.sample()));
        }
    });
    sleep(24 * 60 * MINUTE).await;
    println!("After a day:\n{}", summary());
    Ok(())
}
