//! Two real Linux kernels on a simulated link. One pings the other for ten minutes, and then fetches a
//! page from an async host.
//!
//! ```sh
//! scripts/guest-kernel    # once
//! cargo run --release --example guests --features guest
//! ```

#[path = "support/flags.rs"]
mod flags;

use std::path::PathBuf;
use std::time::Instant as WallInstant;

use futures::{AsyncBufReadExt, AsyncWriteExt, StreamExt};
use sim::guest::Image;
use sim::net::{Conditions, Network, TcpListener};
use sim::time::{Duration, Instant};

const PAGE: usize = 100_000;

#[sim::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (folder, json) = command_line();
    let (image, start) =
        (Image::new(folder.join("linux"), folder.join("root")), WallInstant::now());
    let network = Network::new();
    network.set_conditions(Conditions::new().latency(Duration::from_millis(50)))?;
    let [alice, bob, web] = ["alice", "bob", "web"].map(|name| network.host(name));
    web.start(serve);

    let bob = image.start(&bob, ["sleep", "1000000"])?;
    let script = "sleep 1; ping -4 -c 600 bob >&2 && wget -q -O - http://web/";
    let alice = image.start(&alice, ["sh", "-c", script])?.output().await?;
    bob.shutdown().await?;

    let ping = String::from_utf8_lossy(&alice.stderr);
    if !alice.status.success() {
        return Err(format!("the guest ended with {}:\n{ping}", alice.status).into());
    }
    let replies = ping.lines().filter(|line| line.contains("bytes from")).count();
    let mean = ping.rsplit_once(" = ").and_then(|it| it.1.split('/').nth(1)).ok_or("no mean")?;
    let (simulated, wall) = (Instant::ZERO.elapsed().as_secs_f64(), start.elapsed().as_secs_f64());
    if json {
        let figures = serde_json::json!({
            "simulated_seconds": simulated, "wall_seconds": wall, "replies": replies,
            "rtt_ms": mean.parse::<f64>()?, "fetched_bytes": alice.stdout.len(),
        });
        println!("{figures}");
    } else {
        println!(
            "ping got {replies} replies, with a mean of {mean} ms; wget got {} bytes",
            alice.stdout.len()
        );
        println!("{simulated:.1} simulated seconds took {wall:.2} s of wall time");
    }
    Ok(())
}

async fn serve() -> std::io::Result<()> {
    let listener = TcpListener::bind("[::]:80").await?;
    loop {
        let (mut stream, _) = listener.accept().await?;
        let mut request = futures::io::BufReader::new(&mut stream).lines();
        while request.next().await.transpose()?.is_some_and(|line| !line.is_empty()) {}
        let page = format!("HTTP/1.0 200 OK\r\nContent-Length: {PAGE}\r\n\r\n{}", "x".repeat(PAGE));
        stream.write_all(page.as_bytes()).await?;
    }
}

const USAGE: &str = "\
usage: guests [--image FOLDER] [--json]

  --image  what scripts/guest-kernel has built (default: ~/.cache/twinclock/guest)
  --json   print one JSON object";

fn command_line() -> (PathBuf, bool) {
    let cache = std::env::var_os("XDG_CACHE_HOME").filter(|it| !it.is_empty()).map(PathBuf::from);
    let cache = cache.unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".cache"));
    let (mut folder, mut json) = (cache.join("twinclock/guest"), false);
    flags::parse(USAGE, |flag| {
        match flag.name {
            "image" => folder = flag.path()?,
            "json" => json = true,
            _ => return Ok(false),
        }
        Ok(true)
    });
    (folder, json)
}
