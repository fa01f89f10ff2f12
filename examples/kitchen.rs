//! The model from the README: one cook, and orders that come faster than they are cooked.
//!
//! ```sh
//! cargo run --example kitchen
//! cargo run --example kitchen --features realtime
//! ```

use sim::time::{Duration, now, sleep};

#[sim::main]
async fn main() {
    let (orders, mut kitchen) = sim::sync::mpsc::channel(8);
    sim::spawn(async move {
        for table in 1..=3 {
            orders.send(table).await.unwrap();
            sleep(Duration::from_secs(1)).await;
        }
    });
    while let Some(table) = kitchen.recv().await {
        sleep(Duration::from_secs(2)).await;
        println!("{}: table {table} is served", now());
    }
}
