//! Small models with one planted bug each. None has a site, so only coverage or log lines can guide a
//! sweep. Each module has one test, named `test`, and the `SIM_` settings choose its sweep:
//!
//! ```sh
//! SIM_SEEDS=10000000 cargo test --release -- --exact pool::test                    # fails
//! SIM_SEEDS=10000000 PLANTED_MENDED=1 cargo test --release -- --exact pool::test   # passes
//! ```
//!
//! The message of each planted failure begins with `planted:`. The models were written without
//! knowledge of the guide, and calibrated only against blind sweeps. Do not change them to suit it.
#![cfg(test)]

// Driven by the workload's draws alone.
mod broker;
mod cache;
mod pool;
// Driven by chaos.
mod lease;
mod recovery;
mod snapshot;
// Isolated runs, with a process that prints log lines. The second has chaos too.
mod jobs;
mod tickets;
// No path through the code leads towards this one.
mod luck;

use std::io::Result;
use std::sync::LazyLock;

use sim::net::{Conditions, Network, UdpSocket};
use sim::time::{Duration, timeout};

/// Returns whether `PLANTED_MENDED` is set, which mends every bug.
fn is_mended() -> bool {
    static IS_MENDED: LazyLock<bool> =
        LazyLock::new(|| std::env::var_os("PLANTED_MENDED").is_some());
    *IS_MENDED
}

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn below(bound: u64) -> u64 {
    sim::rand::rng().below(bound)
}

/// Returns a network whose links take 1 to 2 ms.
fn network() -> Result<Network> {
    let network = Network::new();
    network.set_conditions(Conditions::new().latency(ms(1)).jitter(ms(1)))?;
    Ok(network)
}

/// Every request and answer is three numbers.
type Message = [u32; 3];

fn encode(message: Message) -> [u8; 12] {
    std::array::from_fn(|index| message[index / 4].to_le_bytes()[index % 4])
}

fn decode(bytes: [u8; 12]) -> Message {
    std::array::from_fn(|index| u32::from_le_bytes(bytes.as_chunks().0[index]))
}

/// Sends a request to the host `server`, and returns the answer if it comes within 50 ms.
async fn ask(request: Message) -> Option<Message> {
    let (socket, mut answer) = (UdpSocket::bind("0.0.0.0:0").await.ok()?, [0; 12]);
    socket.send_to(&encode(request), ("server", 7)).await.ok()?;
    timeout(ms(50), socket.recv_from(&mut answer)).await.ok()?.ok()?;
    Some(decode(answer))
}

/// Answers each request to the current host with the result of `handle`.
async fn serve(mut handle: impl FnMut(Message) -> Message) -> Result<()> {
    let (socket, mut request) = (UdpSocket::bind("0.0.0.0:7").await?, [0; 12]);
    loop {
        let (_, client) = socket.recv_from(&mut request).await?;
        socket.send_to(&encode(handle(decode(request))), client).await?;
    }
}

/// Does what [`serve`] does, in a process.
fn serve_blocking(mut handle: impl FnMut(Message) -> Message) -> Result<()> {
    let (socket, mut request) = (std::net::UdpSocket::bind("0.0.0.0:7")?, [0; 12]);
    loop {
        let (_, client) = socket.recv_from(&mut request)?;
        socket.send_to(&encode(handle(decode(request))), client)?;
    }
}
