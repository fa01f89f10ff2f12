//! A UDP echo server on the real clock, beside one on tokio's single-threaded runtime.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{Sender, channel};
use std::time::{Duration, Instant};

use crate::measure::{header, interleave, quantile, real_clock};

const ROUNDS: usize = 9;
const DATAGRAMS: usize = 20_000;

/// Echoes until it gets an empty datagram.
macro_rules! server {
    ($runtime:ident, $bound:expr) => {
        async {
            let socket = $runtime::net::UdpSocket::bind("127.0.0.1:0").await.unwrap();
            $bound.send(socket.local_addr().unwrap()).unwrap();
            let mut buffer = [0; 1500];
            while let (length @ 1.., client) = socket.recv_from(&mut buffer).await.unwrap() {
                socket.send_to(&buffer[..length], client).await.unwrap();
            }
        }
    };
}

fn ours(bound: Sender<SocketAddr>) {
    real_clock().build().unwrap().block_on(server!(sim, bound)).unwrap();
}

fn theirs(bound: Sender<SocketAddr>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(server!(tokio, bound));
}

/// Microseconds a datagram, for a client on another thread that keeps `window` of them in flight.
fn exchange(server: fn(Sender<SocketAddr>), window: usize) -> f64 {
    let (bound, address) = channel();
    let server = std::thread::spawn(move || server(bound));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(address.recv().unwrap()).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(5))).unwrap();
    let start = Instant::now();
    for number in 0..DATAGRAMS + window {
        if number >= window {
            assert_eq!(socket.recv(&mut [0; 1500]).expect("an echo was lost"), 64);
        }
        if number < DATAGRAMS {
            socket.send(&[0; 64]).unwrap();
        }
    }
    let each = start.elapsed().as_secs_f64() * 1e6 / DATAGRAMS as f64;
    socket.send(&[]).unwrap();
    server.join().unwrap();
    each
}

pub fn report() {
    println!("\nUDP echo: µs a datagram, median of {ROUNDS} runs of {DATAGRAMS}\n");
    header(&["in flight", "tokio", "twinclock", "tokio / twinclock"]);
    for window in [1, 32] {
        let mut runs = interleave(ROUNDS, &[theirs, ours], |&server| exchange(server, window));
        let [tokio, ours] = [0, 1].map(|at: usize| quantile(&mut runs[at], 0.5));
        println!("| {window} | {tokio:.2} | {ours:.2} | {:.2} |", tokio / ours);
    }
}
